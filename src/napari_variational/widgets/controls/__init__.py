"""The form of a panel, and the controls that several panels put in it."""
