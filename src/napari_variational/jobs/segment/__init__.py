"""The job `segment`."""
