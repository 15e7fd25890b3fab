"""What the input is like: its unusable pixels, its range and its noise."""
