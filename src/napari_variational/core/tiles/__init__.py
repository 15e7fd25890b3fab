"""Solving an image that is too large for memory as overlapping tiles."""
