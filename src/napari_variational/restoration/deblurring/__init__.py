"""Blur and pixel averaging as a forward operator: its energy, and the choice of its weight."""
