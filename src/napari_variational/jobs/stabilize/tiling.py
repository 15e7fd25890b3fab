"""`stabilize` in tiles: the course is found first, and then runs of frames are warped."""

from typing import Any

from napari_variational._types import Window, Work
from napari_variational.arrays.layout import Layout
from napari_variational.core.tiles.tiling import Options, TilingRules
from napari_variational.jobs.stabilize.options import read_options
from napari_variational.jobs.stabilize.plan import Plan


class Tiling(TilingRules):
    def copies(self, options: Options) -> int:
        return 8

    def learned(
        self, arrays: Options, options: Options, layout: Layout, must_cut: bool
    ) -> Work[dict[str, Any]]:
        if must_cut:  # that is refused next
            return {}
        series = arrays["series"]
        return {"warm_start": (yield from Plan.of(series, read_options(series.shape, options)))}

    def within(self, options: Options, window: Window) -> dict[str, Any]:
        return {**options, "warm_start": options["warm_start"].within(window)}

    def findings(self, options: Options) -> dict[str, Any]:
        found = options["warm_start"].findings
        return {name: value for name, value in found.items() if name not in ("notes", "_doubts")}
