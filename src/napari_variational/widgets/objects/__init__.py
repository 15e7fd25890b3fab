"""Numbered objects in the viewer: their live table, and the tools that correct them."""
