"""The job `register`."""
