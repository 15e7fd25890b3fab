"""The Reconstruct panel and its parts."""
