"""The plan of `segment`, and the image as its costs see it, which is kept from stroke to stroke."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from napari_variational._types import Array, Index, Shape
from napari_variational.core.plan import Plan, fingerprint, listed_values
from napari_variational.estimation.bad_pixels import DEFECTS, GLARE, PADDING, Treatment
from napari_variational.estimation.survey import Survey
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.exposure import zoom_for
from napari_variational.segmentation.features import SCALES, Features, find_features
from napari_variational.segmentation.illumination import Levels
from napari_variational.segmentation.learned import Choices
from napari_variational.segmentation.potts import DataTerm, Means
from napari_variational.segmentation.regions import Scene, find_colours, summarise

_HALO = 2 * SCALES[-1]
_FAINTEST = 0.5  # of the pilot's range; a tile with less shows only background
_TREATMENT = Treatment(missing=PADDING, repaired=DEFECTS, capped=GLARE)


@dataclass(frozen=True, kw_only=True)
class SegmentationPlan(Plan):
    """Its fields are the job's arguments. ``source`` says where the costs come from."""

    has_device = True

    weight: float | None
    strength: float
    relaxation: str
    edges: float
    scope: str
    locality: float
    normalize: bool
    label_weights: tuple[float, ...]
    refine_means: bool
    background: int | None
    n_labels: int | None
    means: Any
    appearance: Appearance | None
    source: str
    has_examples: bool

    @property
    def choices(self) -> Choices:
        return Choices(self.scope, self.locality, self.normalize)

    @property
    def parameters(self) -> dict[str, Any]:
        left_out = ["appearance", "source", "has_examples"]
        left_out += ["means", "n_labels"] * (self.source != "means")
        left_out += ["scope", "normalize"] * (self.source != "strokes")
        own = {name: value for name, value in self.own_values().items() if name not in left_out}
        return own | super().parameters

    def describe(self) -> str:
        learned = "learned from marked pixels, by a classifier on multiscale features"
        if self.scope == "marked":
            learned = "learned from marked pixels, by a model of the marked regions"
        elif self.has_examples:
            learned = "learned from outlined objects, by a neural network on multiscale features"
        costs = {
            "means": "half the squared distances from the class means",
            "strokes": learned + ", after normalising each image's contrast" * self.normalize,
            "given": "given for each pixel",
        }[self.source]
        values = listed_values(
            weight=self.weight,
            relaxation=self.relaxation,
            edge_discount=self.edges,
            locality=self.locality if self.source == "strokes" else None,
            means=self.parameters.get("means"),
        )
        return (
            f"Images were segmented into {len(self.label_weights)} classes by a convex relaxation "
            f"of the Potts model, solved with a primal-dual method (Chambolle and Pock 2010). The "
            f"costs of the classes were {costs} ({values})."
        )

    def halo(self, sample: Array) -> tuple[Shape, list[str]]:
        spacing, reach = self.layout.spacing, _HALO * zoom_for(self.appearance, self.layout)
        return tuple(math.ceil(reach * min(spacing) / step) for step in spacing), []

    def needs_full_pilot(self, is_cut: bool) -> bool:
        return self.refine_means

    def for_tiles(self, pilot: Any, has_seams: bool) -> Self:
        """Each tile corrects its own illumination, but must not take a haze for its objects."""
        if pilot.appearance is None or not has_seams:
            return self
        levels = pilot.appearance._levels._replace(least_range=_FAINTEST * np.array(pilot._ranges))
        appearance = pilot.appearance._changed(_levels=levels, _is_final=True, _is_tiled=True)
        plan = replace(self, appearance=appearance, locality=0.0)
        return plan.noting("In tiles the labels follow their appearance alone.", *pilot._unlike)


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

    def features(self, index: Index, like: Levels | None, zoom: float) -> Features:
        def make() -> Features:
            noise = self._noise(index).tolist()
            return find_features(self.item(index), self._survey.layout.spacing, noise, like, zoom)

        return self._recall("features", index, (self.key, zoom, like and fingerprint(*like)), make)

    def scene(self, index: Index, channels: Array) -> Scene:
        scene = self.outline(index, channels, with_scene=True).scene
        assert scene is not None
        return scene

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
