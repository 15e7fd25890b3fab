"""What `segment` returns."""

from dataclasses import dataclass

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array, Index
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout
from napari_variational.convex.problem import relative_gap
from napari_variational.core.results import Result
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.exposure import depths_of, zoom_for
from napari_variational.segmentation.numerics import by_item, find_background
from napari_variational.segmentation.objects import Guide, find_objects

_GLANCE = 1 << 16  # pixels


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SegmentationResult(Result):
    """The `Result` of `segment`.

    Attributes
    ----------
    labels : ndarray of int
        The id of each pixel's label. It has the image's shape without the channel axis.
    ids : tuple of int
        In increasing order: those of the seeds, or 1, 2, 3 and so on.
    assignment : ndarray
        The minimiser of the convex model, of shape ``(len(ids), *labels.shape)``. Each pixel's
        shares sum to one, and ``labels`` takes the largest.
    uncertainty : ndarray
        From 0, where the data alone clearly favour the assigned label, to 1, where they favour
        another and only the boundary length decided.
    energy : float
        The energy of ``labels``; infinite until the job is done.
    lower_bound : float
        No partition has less energy than this.
    appearance : Appearance or None
        What the seeds, the examples and any given ``appearance`` have taught. None if the
        costs came from elsewhere.
    scope : {"similar", "marked"} or None
        Whether the labels are everything like the strokes, or only what they mark. None if the
        costs were not learned.
    """

    labels: Array
    ids: tuple[int, ...]
    assignment: Array
    uncertainty: Array
    energy: float
    lower_bound: float
    appearance: Appearance | None = None
    scope: str | None = None
    _layout: Layout
    _image: Array  # it shows where touching objects part
    _ranges: tuple[float, ...] = ()  # of each channel, in the item that has most
    _unlike: tuple[str, ...] = ()  # the notes on how the image differs from what was taught
    _examples: Array | None = None  # (*batch, *space)
    _depths: Array | None = None  # (*batch, *space): of each pixel in its object, up to 255

    @property
    def object_class(self) -> int:
        """The id of the class that examples have taught, or 0."""
        lesson = None if self.appearance is None else self.appearance._lesson
        return 0 if lesson is None else lesson.label

    @property
    def background(self) -> int:
        """The id of the class that is no object: as given, or the one that dominates, or 0."""
        if (stated := self.parameters.get("background")) is not None:
            return stated
        if self.appearance is not None and self.appearance._background:
            return self.appearance._background
        step = max(round((self.labels.size / _GLANCE) ** (1 / self.labels.ndim)), 1)
        return find_background(self.labels[(slice(None, None, step),) * self.labels.ndim]) or 0

    def objects(self, id: int, *, min_size: int | None = None, split: bool = True) -> Array:
        """Split one class into numbered objects.

        Parameters
        ----------
        id : int
            One of ``ids``.
        min_size : int, optional
            Objects of fewer pixels are dropped. By default a tenth of the typical object.
        split : bool
            Whether to part objects that touch, at a neck of their outline or a seam in the image.

        Returns
        -------
        ndarray of int
            Like ``labels``, with 1, 2, ... for the objects and 0 elsewhere. The slices of a batch
            are split one by one, and no number is used twice.
        """
        if checks.whole_number("id", id, at_least=0) not in self.ids:
            raise InputError(f"id is {id}, but the ids are {list(self.ids)}.")
        least = checks.optional_whole_number("min_size", min_size, at_least=0)
        split = checks.flag("split", split)
        layout, known, is_taught = self._layout, self.appearance, id == self.object_class
        pitch = np.divide(layout.spacing, zoom_for(known, layout) * min(layout.spacing))
        is_released = known is not None and known._version == 1

        def guide(index: Index) -> Guide:
            plain = Guide(layout.items(self._image)[index], pitch, is_released)
            if not (is_taught and known and known._lesson):
                return plain
            if self._depths is None or self._depths.shape != by_item(layout, self.labels).shape:
                depths = depths_of(plain.item, layout, known, self.parameters["normalize"])
                return plain._replace(depths=depths, shapes=known._lesson.shapes)
            examples = None if self._examples is None else self._examples[index]
            shapes = known._lesson.shapes
            return plain._replace(depths=self._depths[index], shapes=shapes, examples=examples)

        return find_objects(self.labels == id, layout, guide, least, split)

    @property
    def suboptimality(self) -> float:
        """The certificate: ``energy`` exceeds the least possible by at most this share."""
        return relative_gap(self.energy, self.lower_bound)
