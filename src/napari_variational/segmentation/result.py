"""What `segment` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout
from napari_variational.convex.problem import relative_gap
from napari_variational.core.results import Result
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.learned import find_background
from napari_variational.segmentation.objects import find_objects, measure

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
        What the seeds, and any ``appearance`` that was given, have taught. None if the costs
        came from elsewhere.
    """

    labels: Array
    ids: tuple[int, ...]
    assignment: Array
    uncertainty: Array
    energy: float
    lower_bound: float
    appearance: Appearance | None = None
    _layout: Layout
    _image: Array  # it shows where touching objects part
    _ranges: tuple[float, ...] = ()  # of each channel, in the item that has most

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
        return find_objects(self.labels == id, self._image, self._layout, least, split)

    @property
    def suboptimality(self) -> float:
        """The certificate: ``energy`` exceeds the least possible by at most this share."""
        return relative_gap(self.energy, self.lower_bound)


def tabulate(
    labels: Array,
    image: Array,
    result: SegmentationResult,
    to_world: Array,
    names: Sequence[str],
    pixel: float,
) -> dict[str, Array]:
    """The table of a file: the objects of every class but the background.

    ``result`` is that of the image, or of the pilot run if ``labels`` were made in tiles.
    """
    layout, tables = replace(result._layout, shape=image.shape), []
    shown = result._image if labels is result.labels else image
    for label in result.ids:
        if label != result.background:
            objects = find_objects(labels == label, shown, layout)
            columns = measure(objects, image, layout, to_world, names, pixel)
            tables.append({"class": np.full(len(columns["label"]), label), **columns})
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
