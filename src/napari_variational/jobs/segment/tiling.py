"""`segment` in tiles: over batch axes only, with the means of the pilot run."""

from typing import Any

from napari_variational.engine.tiles.rules import Options, TilingRules


class Tiling(TilingRules):
    def pilot_must_converge(self, options: Options, is_cut: bool) -> bool:
        return bool(options["refine_means"])

    def settle(self, options: dict[str, Any], has_seams: bool) -> list[str]:
        options["refine_means"] = False
        return []
