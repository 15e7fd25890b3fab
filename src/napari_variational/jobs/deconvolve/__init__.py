"""The job `deconvolve`."""
