"""`optical_flow` in tiles: over batch axes only."""

from napari_variational.engine.tiles.rules import TilingRules

Tiling = TilingRules
