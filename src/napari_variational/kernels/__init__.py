"""Fused Numba sweeps that the default algorithms run on. Private."""
