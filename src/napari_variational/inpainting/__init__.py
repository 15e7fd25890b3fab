"""The methods that fill holes."""
