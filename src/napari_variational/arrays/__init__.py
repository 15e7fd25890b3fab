"""What every layer knows of an array: its checks, axes, units, crops, gaps and memory."""
