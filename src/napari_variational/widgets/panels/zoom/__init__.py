"""The Zoom panel and its parts."""
