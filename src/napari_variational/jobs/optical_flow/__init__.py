"""The job `optical_flow`."""
