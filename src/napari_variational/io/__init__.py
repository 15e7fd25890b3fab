"""Image files: `Picture`, units, and one module for each format."""
