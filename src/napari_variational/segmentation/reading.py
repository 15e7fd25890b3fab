"""An image as the costs of its labels see it, and what is kept of it from stroke to stroke."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Index
from napari_variational.core.warm import fingerprint
from napari_variational.estimation.bad_pixels import DEFECTS, GLARE, PADDING, Treatment
from napari_variational.estimation.survey import Survey
from napari_variational.segmentation.data_terms import DataTerm, Means
from napari_variational.segmentation.features import Features, Levels, find_features
from napari_variational.segmentation.regions import Scene, find_colours, summarise

_TREATMENT = Treatment(missing=PADDING, repaired=DEFECTS, capped=GLARE)


class Outline(NamedTuple):
    """The contrast of an item's edges, and its superpixels if they were asked for."""

    contrast: Array
    scene: Scene | None

    @property
    def nbytes(self) -> int:
        return 2 * self.contrast.nbytes


class Reading:
    """Saturated areas stay, as they belong to objects. Padding is masked, unless it is a label.

    It prepares ``data`` on the image. ``recall`` is as in `Run`.
    """

    def __init__(
        self, survey: Survey, data: DataTerm, masking: bool | None, recall: Callable[..., Any]
    ) -> None:
        self._survey, self._recall, layout = survey, recall, survey.layout
        sample = survey.sample(quick=not isinstance(data, Means))

        def prepare(treatment: Treatment) -> None:
            applied = treatment if masking else Treatment()
            self.image, self.key = survey.treated(applied), (survey.key, applied)
            data.prepare(self.image, sample, treatment)

        prepare(_TREATMENT)
        self.padding_is_label = False
        if (padding := survey.marked(PADDING)) is not None:
            padding = np.asarray(padding.all(axis=(batch := len(layout.batch_axes))))
            values = np.moveaxis(layout.items(survey.image), batch, -1)[padding]
            if len(values) and data.claims(padding, np.median(values, axis=0)):
                prepare(_TREATMENT._replace(missing=0))
                self.padding_is_label = True

    def item(self, index: Index) -> Array:
        return self._survey.layout.items(self.image)[index]

    def features(self, index: Index, like: Levels | None) -> Features:
        def make() -> Features:
            noise = self._noise(index).tolist()
            return find_features(self.item(index), self._survey.layout.spacing, noise, like)

        return self._recall("features", index, (self.key, like and fingerprint(*like)), make)

    def outline(self, index: Index, channels: Array, with_scene: bool) -> Outline:
        """In the ``channels`` that tell the labels apart."""

        def make() -> Outline:
            values, spacing = self.item(index), self._survey.layout.spacing
            telling = values if len(channels) == len(values) else values[channels]
            colours = find_colours(telling, spacing, self._noise(index)[channels].tolist())
            scene = summarise(colours, spacing) if with_scene else None
            if values.dtype.kind == "f":  # the edges of a filled hole are not the picture's
                colours.contrast[np.isnan(values).all(axis=0)] = 0
            return Outline(colours.contrast, scene)

        return self._recall("scene", index, (self.key, channels.tolist(), with_scene), make)

    def _noise(self, index: Index) -> Array:
        def make() -> Array:
            return np.array(self._survey.sample(index, quick=True).white_noise().levels)

        return self._recall("noise", index, self.key, make)
