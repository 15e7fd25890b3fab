"""The napari panels: the only package that imports Qt or napari. Private.

Each module here is an entry of ``napari.yaml`` or the demo. The packages hold their parts.
"""
