"""Esser's convex model of large displacements (2010, chapter 4)."""
