"""What a result keeps, so that the next stroke costs little."""

from dataclasses import dataclass, field
from typing import NamedTuple

from napari_variational._types import Array, Index
from napari_variational.models.layout import Layout
from napari_variational.models.results import Result
from napari_variational.models.segmentation.arguments import per_pixel
from napari_variational.models.segmentation.result import SegmentationResult
from napari_variational.models.segmentation.scene import Scene
from napari_variational.models.warm import KEPT_BYTES, kept_by


class Survey(NamedTuple):
    contrast: Array
    scene: Scene | None


@dataclass
class Warm:
    """Surveys hold for the same ``picture``, and duals for the same ``constraints``."""

    picture: object = None
    constraints: object = None
    surveys: dict[Index, Survey] = field(default_factory=dict)
    duals: dict[Index, Array] = field(default_factory=dict)

    def inherit(self, earlier: "Warm") -> None:
        if earlier.picture == self.picture:
            self.surveys.update(earlier.surveys)
        if earlier.constraints == self.constraints:
            self.duals.update(earlier.duals)

    def keep_survey(self, index: Index, survey: Survey) -> None:
        if 2 * survey.contrast.nbytes * len(self.surveys) < KEPT_BYTES:
            self.surveys[index] = survey

    def keep_dual(self, index: Index, dual: Array) -> None:
        if index in self.duals or dual.nbytes * len(self.duals) < KEPT_BYTES:
            self.duals[index] = dual


def read_warm_start(warm_start: object, layout: Layout, ids: Array, out: Array) -> Warm:
    """Write the earlier shares of the labels that still exist into ``out``, which is zero."""
    if warm_start is None:
        return Warm()
    if isinstance(warm_start, SegmentationResult):
        if warm_start.labels.shape != layout.pixel_shape:
            raise ValueError(
                f"warm_start has labels of shape {warm_start.labels.shape}, but this image needs "
                f"{layout.pixel_shape}. Pass a result for the same shape, or leave it out."
            )
        earlier = dict(zip(warm_start.ids, warm_start.assignment, strict=True))
        for label, shares in zip(ids.tolist(), out, strict=True):
            shares[...] = earlier.get(label, 0)
        return kept_by(warm_start, Warm)
    if isinstance(warm_start, Result):
        raise TypeError(f"warm_start must hold labels, but found {type(warm_start).__name__}.")
    labels = per_pixel("warm_start", warm_start, layout)
    for label, shares in zip(ids, out, strict=True):
        shares[...] = labels == label
    return Warm()
