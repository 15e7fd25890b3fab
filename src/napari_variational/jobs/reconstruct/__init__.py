"""The job `reconstruct`."""
