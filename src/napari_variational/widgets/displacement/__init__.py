"""What the Optical flow, Register and Inspect displacement panels share."""
