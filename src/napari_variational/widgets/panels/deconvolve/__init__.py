"""The Deconvolve panel and its parts."""
