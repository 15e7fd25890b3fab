"""Point spread functions for `deconvolve`. Each sums to one, and is centred at ``shape // 2``."""

from napari_variational.psf.beads import from_beads
from napari_variational.psf.blind import estimate
from napari_variational.psf.models import confocal, disc, gaussian, motion, widefield
from napari_variational.psf.shapes import widths

__all__ = [
    "confocal",
    "disc",
    "estimate",
    "from_beads",
    "gaussian",
    "motion",
    "widefield",
    "widths",
]
