"""The job `inpaint`."""
