"""The job `zoom`."""
