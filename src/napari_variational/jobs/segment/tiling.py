"""`segment` in tiles: with the means of the pilot run, or with one appearance for all tiles."""

import math
from typing import Any

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.arrays.layout import Layout
from napari_variational.core.tiles.grid import cut, fitting_sides, pieces
from napari_variational.core.tiles.tiling import Options, TilingRules
from napari_variational.jobs.segment.description import DESCRIPTION
from napari_variational.jobs.segment.job import learn
from napari_variational.segmentation.appearance import Appearance, read_appearance
from napari_variational.segmentation.features import SCALES

_ONE_PIECE = 1 << 20  # elements; so few are solved in one tile, unless tiles are asked for
_LESSON = 1 << 23  # elements that are read at a time to learn from their seeds
_HALO = 2 * SCALES[-1]
_FAINTEST = 0.5  # of the pilot's range; a tile with less shows only ground


class Tiling(TilingRules):
    def learned(
        self, arrays: Options, options: Options, layout: Layout, must_cut: bool
    ) -> Work[dict[str, Any]]:
        """Learn from all seeds first, because most tiles have none."""
        known = options["appearance"]
        known = None if known is None else read_appearance(known, layout)
        size = math.prod(layout.shape)
        is_whole = size <= (_LESSON if layout.item_count == 1 and known is None else _ONE_PIECE)
        if not _is_taught_by_seeds({**options, **arrays}) or (is_whole and not must_cut):
            return {"appearance": known}
        none = (0,) * len(layout.space)
        grid = cut(layout, fitting_sides(layout.space, none, _LESSON / layout.item_shape[0]), none)
        given, seeded = {name: arrays[name] for name in ("image", "seeds")}, []
        for index in grid.indices():
            parts = pieces(DESCRIPTION, given, options, layout, grid.core(index))
            seeds = parts["seeds"].read()
            if variety := len(np.unique(seeds[seeds != 0])):
                seeded.append((variety, parts))
            yield
        for _, parts in sorted(seeded, key=lambda each: -each[0]):
            image, seeds = parts["image"].read(), parts["seeds"].read()
            known = yield from learn(image, seeds, known, options)
        is_enough = known is not None and len(known.ids) > 1  # or else the pilot run says why not
        return {"appearance": known._changed(_is_final=True) if known and is_enough else None}

    def obstacle(self, arguments: Options) -> str:
        if arguments["appearance"] is None:
            return "without seeds or an appearance, segment is solved in tiles over batch axes only"
        return ""

    def halos(self, options: Options, layout: Layout, sample: Array) -> tuple[Shape, list[str]]:
        finest = min(layout.spacing)
        return tuple(math.ceil(_HALO * finest / step) for step in layout.spacing), []

    def pilot_must_converge(self, options: Options, is_cut: bool) -> bool:
        return bool(options["refine_means"])

    def from_pilot(self, result: Any, has_seams: bool) -> dict[str, Any]:
        """Each tile corrects its own light, but must not take a haze for its objects."""
        appearance: Appearance | None = result.appearance
        if appearance is None or not has_seams:
            return {}
        levels = appearance._levels._replace(least_range=_FAINTEST * np.array(result._ranges))
        return {"appearance": appearance._changed(_levels=levels, _is_final=True), "locality": 0.0}

    def settle(self, options: dict[str, Any], has_seams: bool) -> list[str]:
        options["refine_means"] = False
        is_seeded = has_seams and options["appearance"] is not None
        return ["In tiles the labels follow their appearance alone."] * is_seeded


def _is_taught_by_seeds(arguments: Options) -> bool:
    stated = (arguments.get(name) is not None for name in ("means", "costs", "probabilities"))
    return arguments.get("seeds") is not None and not any(stated)
