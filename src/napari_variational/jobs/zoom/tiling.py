"""`zoom` in tiles."""

import math

import numpy as np

from napari_variational.arrays.layout import Layout
from napari_variational.core.tiles.tiling import Options
from napari_variational.restoration.tiling import RestorationTiling


class Tiling(RestorationTiling):
    own_copies = 16

    def enlargement(self, options: Options, axes: int) -> int:
        return math.prod(np.resize(options["factor"], axes).tolist())

    def operator_reach(self, options: Options, layout: Layout) -> float:
        return 6 * np.max(options["blur"])
