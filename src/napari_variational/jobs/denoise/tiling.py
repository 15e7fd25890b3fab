"""`denoise` in tiles."""

from dataclasses import asdict
from typing import Any

from napari_variational._types import Work
from napari_variational.analysis.survey import Sample
from napari_variational.arrays.layout import Layout
from napari_variational.arrays.lazy import as_dask
from napari_variational.engine.items import read_masking
from napari_variational.engine.tiles.rules import Options
from napari_variational.engine.tracking import Solver
from napari_variational.restoration.choice import choose
from napari_variational.restoration.denoising.forward import Identity
from napari_variational.restoration.model import Model
from napari_variational.restoration.tiling import RestorationTiling


class Tiling(RestorationTiling):
    own_copies = 8

    def estimates(self, image: Any, options: Options, layout: Layout) -> Work[dict[str, Any]]:
        """The settings that the whole image gets in memory: they come from the same few crops."""
        given = Model.of(options)
        solver = Solver.checked(options["algorithm"], 0, 1)
        masking = read_masking(options["mask_unusable"], solver, *given.stated)
        if (model := given.resolved()).is_complete:
            return {}
        sample = yield from Sample.of_lazy(as_dask(image), layout, masking is not False)
        choice = yield from choose(model, Identity(), sample)
        return asdict(choice.model) | {"mask_unusable": masking}
