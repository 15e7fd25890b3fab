"""Masks and seeds: what the user paints or draws for the Inpaint and Segment panels."""
