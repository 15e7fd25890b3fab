"""Convex functions, each with its value, prox and conjugate."""
