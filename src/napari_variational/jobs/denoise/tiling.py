"""`denoise` in tiles."""

from dataclasses import asdict
from typing import Any

from napari_variational._types import Array, Shape, Work
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.lazy import as_dask
from napari_variational.core.run import read_masking
from napari_variational.core.tiles.tiling import Options
from napari_variational.core.tracking import Solver
from napari_variational.estimation.survey import Sample
from napari_variational.jobs.denoise.detector import Given, read_refine
from napari_variational.restoration.choice import choose
from napari_variational.restoration.denoising import Identity
from napari_variational.restoration.model import Model
from napari_variational.restoration.refinement import GRID
from napari_variational.restoration.tiling import RestorationTiling

_REFINEMENT_REACH = {1: 32, 2: 24, 3: 6}  # pixels


class Tiling(RestorationTiling):
    own_copies = 12

    def estimates(self, image: Any, options: Options, layout: Layout) -> Work[dict[str, Any]]:
        """The settings that the whole image gets in memory: they come from the same few crops."""
        given = Model.of(options)
        solver = Solver.checked(options["algorithm"], 0, 1)
        masking = read_masking(options["mask_unusable"], solver, *given.stated)
        model, arrays = given.resolved(), (options["noise_variance"], options["noise_correlation"])
        noise = Given.checked(model.noise_level, *arrays, layout)
        refines = read_refine(options["refine"], given, solver, noise, layout)
        if noise.known(model) if refines else model.is_complete:
            return {}
        sample = yield from Sample.of_lazy(as_dask(image), layout, masking is not False)
        shared = {"mask_unusable": masking, "refine": refines}
        if refines:
            return (yield from noise.choose(model, sample, layout)).parameters | shared
        return asdict((yield from choose(model, Identity(), sample)).model) | shared

    def halos(self, options: Options, layout: Layout, sample: Array) -> tuple[Shape, list[str]]:
        lengths, notes = super().halos(options, layout, sample)
        step = GRID if options["refine"] else 1
        return tuple(-(-length // step) * step for length in lengths), notes

    def operator_reach(self, options: Options, layout: Layout) -> float:
        return _REFINEMENT_REACH[len(layout.space)] if options["refine"] else 0
