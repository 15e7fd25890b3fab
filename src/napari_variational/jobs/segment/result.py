"""What `segment` returns."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout
from napari_variational.convex.problem import relative_gap
from napari_variational.engine.results import Result
from napari_variational.jobs.segment.appearance import Appearance
from napari_variational.jobs.segment.extent import find_background
from napari_variational.jobs.segment.objects import speck_size, split_objects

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
            raise ValueError(f"id is {id}, but the ids are {list(self.ids)}.")
        least = checks.optional_whole_number("min_size", min_size, at_least=0)
        split = checks.flag("split", split)
        return find_objects(self.labels == id, self._image, self._layout, least, split)

    @property
    def suboptimality(self) -> float:
        """The certificate: ``energy`` exceeds the least possible by at most this share."""
        return relative_gap(self.energy, self.lower_bound)


def by_item(layout: Layout, array: Array) -> Array:
    """A view in which the last axes, those of the pixels, are ordered ``(*batch, *space)``.

    An axis of labels comes between the two, so that an item's index gives ``(labels, *space)``.
    """
    order = np.argsort(np.argsort([*layout.batch_axes, *layout.spatial_axes]))
    leading = array.ndim - len(order)
    batch, space = np.split(leading + order, [len(layout.batch_axes)])
    return array.transpose(*batch, *range(leading), *space)


def find_objects(
    mask: Array, image: Array, layout: Layout, min_size: int | None = None, split: bool = True
) -> Array:
    objects, count = np.zeros(mask.shape, np.int32), 0
    for index in layout.indices():
        own, item = by_item(layout, mask)[index], layout.items(image)[index]
        parts = split_objects(own, layout.spacing, item) if split else ndimage.label(own)[0]
        np.add(parts, count, out=by_item(layout, objects)[index], where=parts > 0)
        count += int(parts.max())
    sizes = np.bincount(objects[mask], minlength=count + 1)
    is_kept = sizes >= max(speck_size(sizes) if min_size is None else min_size, 1)
    return (np.cumsum(is_kept) * is_kept).astype(np.int32)[objects]
