"""The command ``napari-variational``. Until there is work to do, it imports no solver."""

from napari_variational.cli.command import main

__all__ = ["main"]
