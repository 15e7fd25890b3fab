"""The Inspect displacement panel and its parts."""
