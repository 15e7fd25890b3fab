"""The parameters of the model and of its coarse-to-fine schedule."""

from dataclasses import dataclass, replace
from typing import NamedTuple


@dataclass(frozen=True)
class Settings:
    """Intensities are in units of the mean gradient length, at each level of the pyramid.

    Attributes
    ----------
    weight : float
        Of the smoothness of the motion and of the light.
    huber : float
        The slope of the motion below which its penalty is quadratic.
    illumination : float
        The intensity that costs as much to vary as one pixel of motion; 0 for constant brightness.
    edges : float
        How much the reference's edges lower the weight; 0 for not at all.
    median : int
        The radius of the median filter between warps, at most 1 in 3D; 0 for none.
    blur : float
        Of the images at full resolution, in pixels.
    ratio : float
        Of the pixel sizes of neighbouring levels.
    finest : int
        How many of the finest levels are left out, as long as the next is not small.
    warps : int
        Linearisations on each level.
    iterations : int
        For each linearisation but the very last, which runs to the tolerance.
    structure : bool
        Whether normalised gradients are compared, instead of brightness and a field of light.
    proposals : bool
        With ``structure``: whether pixels try their neighbours' motions on each level.
    hasty : bool
        Whether large levels get one warp, only one level proposals, and the noise a rough estimate.
    """

    weight: float = 0.7
    huber: float = 0.05
    illumination: float = 0.6
    edges: float = 0.2
    median: int = 2
    blur: float = 0.5
    ratio: float = 1.25
    finest: int = 0
    warps: int = 5
    iterations: int = 16
    structure: bool = False
    proposals: bool = False
    hasty: bool = False


class Quality(NamedTuple):
    settings: Settings
    structure: Settings
    tol: float

    def tolerance(self, match: str, pixels: int) -> float:
        """Haste gains nothing on a small image."""
        is_hasty = match == "structure" and self.structure.hasty and pixels >= 4 * LEAST_HASTY
        return _HASTY_TOL if is_hasty else self.tol


LEAST_HASTY = 100 * 100  # pixels of a level
_HASTY_TOL = 0.1
_FAST = Settings(ratio=2.0, finest=1, warps=3, iterations=12, median=1)
QUALITIES = {
    "accurate": Quality(
        Settings(),
        Settings(ratio=1.4, warps=2, iterations=20, structure=True, proposals=True),
        1e-3,
    ),
    "fast": Quality(_FAST, replace(_FAST, warps=2, structure=True, hasty=True), 2e-2),
}
MATCHES = ("structure", "brightness")
