"""`optical_flow` in tiles: over batch axes only."""

from napari_variational.core.tiles.tiling import TilingRules

Tiling = TilingRules
