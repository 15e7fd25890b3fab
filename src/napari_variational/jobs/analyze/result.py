"""What `analyze` returns."""

from dataclasses import dataclass, field

from napari_variational._types import Array
from napari_variational.analysis.kinds import NAMES
from napari_variational.arrays import checks


@dataclass(frozen=True, kw_only=True)
class ChannelAnalysis:
    """What one channel is like.

    Attributes
    ----------
    noise_level : float
        The noise's standard deviation, in the image's units. If it follows the brightness, this
        is its root mean square. It is zero for a drawing.
    range : tuple of float
        The least and the greatest measurement.
    counts : dict
        How many pixels are "hot", "dead", "saturated", "clipped" and "padding".
    """

    noise_level: float
    range: tuple[float, float]
    counts: dict[str, int]


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """What an image is like.

    Attributes
    ----------
    channels : tuple of ChannelAnalysis
        One for each channel, without alpha; or one for an image that has no channel axis.
    unusable : ndarray of bool
        The pixels that are no measurements, in the image's shape. NaN is not among them.
    notes : tuple of str
        The findings in words.
    """

    channels: tuple[ChannelAnalysis, ...]
    unusable: Array = field(repr=False)
    notes: tuple[str, ...]
    _kinds: Array = field(repr=False)

    def mask(self, kind: str) -> Array:
        """The pixels of one kind: "hot", "dead", "saturated", "clipped" or "padding"."""
        codes = {name: code for code, name in NAMES.items()}
        return self._kinds & codes[checks.choice("kind", kind, codes)] != 0
