"""The Optical flow panel and its parts."""
