"""The Denoise panel, where scripts for version 0.1 import it from."""

from napari_variational.widgets.panels.denoise import DenoisePanel

__all__ = ["DenoisePanel"]
