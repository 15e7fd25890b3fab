"""Saving and loading a panel's settings, and copying them as Python or as a command."""
