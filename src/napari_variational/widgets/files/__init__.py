"""napari's reader and writer of images and labels."""
