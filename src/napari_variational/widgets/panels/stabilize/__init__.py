"""The Stabilize panel and its parts."""
