"""The job `stabilize`."""
