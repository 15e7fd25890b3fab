"""The Register panel and its parts."""
