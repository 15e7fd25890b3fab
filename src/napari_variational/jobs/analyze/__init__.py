"""The call `analyze`."""
