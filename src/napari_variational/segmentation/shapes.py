"""The size and shape of objects, from moments that add up when objects are merged."""

import math
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array
from napari_variational.segmentation.numerics import slabs


def ball_radius(size: Any, ndim: int) -> Any:
    """That of a ball of this length, area or volume."""
    return (size * math.gamma(ndim / 2 + 1)) ** (1 / ndim) / math.sqrt(math.pi)


class Moments(NamedTuple):
    """Sums over the pixels of each label, 0 included, in the units of ``pitch``."""

    sums: Array  # (labels, 1 + ndim, 1 + ndim): of the outer product of (1, *position)
    pitch: Array

    @classmethod
    def of(cls, labels: Array, pitch: Array) -> "Moments":
        count, terms = int(labels.max()) + 1, labels.ndim + 1
        sums, start = np.zeros((count, terms, terms)), 0
        for slab in slabs(labels.shape):
            index = np.nonzero(part := labels[slab])
            own, places = part[index], [np.ones(len(index[0])), *(np.array(index).T * pitch).T]
            places[1] += start * pitch[0]
            for i, j in zip(*np.triu_indices(terms), strict=True):
                sums[:, j, i] = sums[:, i, j] = sums[:, i, j] + np.bincount(
                    own, places[i] * places[j], count
                )
            start += len(part)
        return cls(sums, pitch)

    def shapes(self) -> Array:
        """For each label the logarithms of its radius, its half-width and its fill.

        The radius is that of a ball of its size. The half-width and the fill are of the ellipsoid
        with its moments: its shortest semi-axis, and the object's size over the ellipsoid's.
        """
        ndim, counts = len(self.pitch), np.maximum(self.sums[:, 0, 0], 1)
        means = self.sums / counts[:, None, None]
        covariance = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:]
        variances = np.linalg.eigvalsh(covariance + np.diag(self.pitch**2 / 12))
        axes = np.log((ndim + 2) * variances.clip(1e-3)) / 2
        radius = np.log(ball_radius(counts * math.prod(self.pitch), ndim))
        return np.stack([radius, axes[:, 0], 2 * (radius - axes.mean(axis=1))], axis=1)
