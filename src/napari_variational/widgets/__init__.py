"""The napari panels: the only package that imports Qt or napari. Private."""
