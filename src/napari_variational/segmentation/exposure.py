"""How the items of an image compare with what was taught: in contrast, noise and pixel size."""

from collections.abc import Callable

import numpy as np

from napari_variational._errors import Caution
from napari_variational._types import Array, Index
from napari_variational.arrays.layout import Layout, read_layout
from napari_variational.estimation.survey import Survey, find
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.features import Features, find_features
from napari_variational.segmentation.illumination import MODEST, Levels

_NOISIER = 2.5  # times the taught noise, relative to the contrast, is worth a warning
_HARMLESS_NOISE = 0.1  # of the contrast
_HAZY = 0.6  # of the taught sharpness
_MOST_ZOOM = 8.0  # beyond that, the two pixel sizes are more likely in different units
_SAME_SIZE = 0.02


def pixel_size(layout: Layout) -> float:
    """The finest spacing, or 0 if that is 1, which is what an image without a calibration has."""
    return 0.0 if min(layout.spacing) == 1 else float(min(layout.spacing))


def zoom_for(known: Appearance | None, layout: Layout) -> float:
    """The number of pixels to one of the taught image; 1 unless both sizes are known."""
    if known is None or not (known._pixel and pixel_size(layout)):
        return 1.0
    zoom = known._pixel / pixel_size(layout)
    return zoom if abs(zoom - 1) > _SAME_SIZE and 1 / _MOST_ZOOM <= zoom <= _MOST_ZOOM else 1.0


class Exposure:
    """Gives each item its features, at the scale that the appearance allows.

    The frames of a series that teaches itself are each compared with the nearest one before, so
    that gradual bleaching is followed and a sudden change is not.
    """

    def __init__(self, layout: Layout, known: Appearance | None, normalize: bool) -> None:
        self._known, self._normalize = known, normalize
        self.pixel, self.zoom = pixel_size(layout), zoom_for(known, layout)
        self.pitch: Array = np.divide(layout.spacing, self.zoom * min(layout.spacing))
        self._taught = None if known is None else known._levels
        self._likes: dict[Index, Levels | None] = {}
        self._levels: dict[Index, Levels] = {}  # as measured
        self._scales: dict[Index, Array] = {}

    def features(
        self, index: Index, make: Callable[[Index, Levels | None, float], Features]
    ) -> Features:
        if index not in self._likes:
            self._likes[index] = self._like(index)
        features = make(index, self._likes[index], self.zoom)
        self._levels[index], self._scales[index] = features.levels, features.scales
        self._taught = self._taught or features.levels
        return features

    def _like(self, index: Index) -> Levels | None:
        if (like := self._taught) is None:
            return None
        if self._normalize:
            return like._replace(contrast=0 * like.contrast)
        if self._known is not None:
            return like
        nearest = min(self._levels, key=lambda seen: np.abs(np.subtract(seen, index)).sum())
        levels, scales = self._levels[nearest], self._scales[nearest]
        if (before := self._likes[nearest]) is not None:  # an empty frame changes nothing
            scales = np.where(np.isclose(scales, levels.contrast), scales, before.contrast)
        return like._replace(contrast=scales)

    @property
    def contrasts(self) -> Array:
        """Of each channel, in the item that has most."""
        return np.max([levels.contrast for levels in self._levels.values()], axis=0)

    def notes(self, channels: Array) -> list[str]:
        """What the user should know of the ``channels`` that tell the labels apart."""
        notes, known, taught = list[str](), self._known, self._taught
        if known is not None and known._pixel and self.pixel:
            sizes = f"The pixel size is {self.pixel:.4g}, but was {known._pixel:.4g} in training."
            if self.zoom != 1:
                notes.append(f"{sizes} That was allowed for.")
            elif abs(known._pixel / self.pixel - 1) > 1 / 2:
                notes.append(Caution(f"{sizes} That was ignored: check that the units agree."))
        if taught is None or not self._levels or (known is not None and known._is_tiled):
            return notes
        if not len(channels := channels[taught.contrast[channels] > 0]):
            return notes
        _, clarity, _, contrast, sharpness = np.stack([*self._levels.values()], 1)[..., channels]
        ratios = contrast / taught.contrast[channels]
        is_stretched = np.isclose(np.array([*self._scales.values()])[:, channels], contrast)
        is_unlike = (ratios < 1 / MODEST) | (ratios > MODEST)
        if (chosen := is_unlike & ~is_stretched).any() and not self._normalize:
            words = f"at {_worst(ratios[chosen])} of the training image's contrast."
            advice = "That was not corrected. If only the exposure differs, turn on normalize."
            notes.append(Caution(f"{_which(chosen)} {words} {advice}"))
        if (chosen := is_unlike & is_stretched).any():
            words = f"{_which(chosen)} at {_worst(ratios[chosen])} of the training image's"
            words += " contrast, which was made up for as a change of exposure."
            advice = "If the specimen fades, segment with the appearance and no strokes."
            notes.append(words if self._normalize else Caution(f"{words} {advice}"))
        noise = np.where(is_stretched, 1, ratios) / clarity.clip(1e-9)
        is_noisy = noise > np.maximum(_NOISIER / taught.clarity[channels], _HARMLESS_NOISE)
        is_hazy = is_stretched & (sharpness < _HAZY * taught.sharpness[channels])
        for chosen, word in ((is_noisy, "noisier"), (is_hazy, "hazier")):
            if chosen.any():
                words = f"{_which(chosen)} much {word} than the training image."
                notes.append(Caution(f"{words} Check the result, or add strokes on such an image."))
        return notes


def _which(is_meant: Array) -> str:
    count = int(is_meant.any(axis=1).sum())
    frames = f"{count} of {len(is_meant)} frames {'is' if count == 1 else 'are'}"
    return "The image is" if len(is_meant) == 1 else frames


def depths_of(item: Array, layout: Layout, known: Appearance, normalize: bool) -> Array | None:
    """Those of an item, ``(channels, *space)``, whose labels were made in tiles."""

    def make(_: Index, like: Levels | None, zoom: float) -> Features:
        own = read_layout(item.shape, 0, None, layout.spacing, False)
        sample = Survey(item, own, find(item, own, search=False)).sample(quick=True)
        return find_features(item, layout.spacing, sample.white_noise().levels, like, zoom)

    return known._apply(Exposure(layout, known, normalize).features((), make))[1]


def _worst(ratios: Array) -> str:
    return f"{ratios[np.abs(np.log(ratios + 1e-9)).argmax()]:.0%}"
