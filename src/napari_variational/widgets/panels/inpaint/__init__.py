"""The Inpaint panel and its parts."""
