"""A tiny problem for each method, to ask before any work whether an algorithm can solve it."""

import numpy as np

from napari_variational._types import Shape
from napari_variational.convex import Problem
from napari_variational.jobs.inpaint.patch_energy import PatchEnergy
from napari_variational.jobs.inpaint.patch_grid import PatchGrid
from napari_variational.jobs.inpaint.patch_search import Library
from napari_variational.jobs.inpaint.settings import Settings
from napari_variational.jobs.inpaint.sparsity import SparseModel
from napari_variational.jobs.inpaint.spectra import SpectralModel
from napari_variational.jobs.inpaint.window import Window

_PATCH = 3


def miniature(method: str, settings: Settings, item_shape: Shape, has_holes: bool) -> Problem:
    channels, axes = item_shape[0], len(item_shape) - 1
    crop = np.random.default_rng(0).random((channels, *[4 * _PATCH] * axes))
    own = np.zeros(crop.shape[1:], bool)
    own[(slice(_PATCH, 2 * _PATCH),) * axes] = True
    window = Window(crop, np.broadcast_to(own & has_holes, crop.shape), own, crop.dtype)
    if method == "fourier":
        model = SpectralModel(window, _PATCH)
        return model.problem(model.weights(model.start, 1.0))
    if method != "patches":
        return SparseModel(window, method, settings, (1.0,) * axes).problem()
    grid, library = PatchGrid(window.values, own, own, _PATCH), Library(window.values, ~own, _PATCH)
    ids = np.flatnonzero(library.is_whole)[None]
    return PatchEnergy(grid, library, ids, settings, float(settings.correspondence != 0)).problem()
