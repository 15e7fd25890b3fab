"""Reading from and writing to the layers of a viewer."""
