"""The job `denoise`."""
