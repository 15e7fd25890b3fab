"""What an input is like: its bad pixels and its noise."""
