"""The Denoise panel and its parts."""
