"""`denoise` in tiles."""

from dataclasses import asdict
from typing import Any

from napari_variational._types import Work
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.lazy import as_dask
from napari_variational.engine.tiles.rules import Options
from napari_variational.restoration.choice import choose
from napari_variational.restoration.denoising.forward import Identity
from napari_variational.restoration.model import Model
from napari_variational.restoration.tiling import RestorationTiling


class Tiling(RestorationTiling):
    own_copies = 8

    def estimates(self, image: Any, options: Options, layout: Layout) -> Work[dict[str, Any]]:
        """The settings that the whole image gets in memory: they come from the same few crops."""
        choice = yield from choose(Model.of(options), Identity(), as_dask(image), layout)
        return asdict(choice.model)
