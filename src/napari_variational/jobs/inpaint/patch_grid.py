"""The unknown patches that cover a hole, and the image that they add up to (Esser, 5.2)."""

import numpy as np

from napari_variational._types import Array


class PatchGrid:
    """Patches two thirds of their size apart, wherever they hold a pixel of the hole.

    Attributes
    ----------
    corners : array (patches, 2)
    pixels : array (patches, size**2)
        Flat indices into the window.
    beta : array (patches, size**2)
        Gaussian weights that sum to one over the patches that share a pixel.
    links : array (pairs, 2)
        The patches that are neighbours.
    """

    def __init__(self, values: Array, missing: Array, own: Array, size: int) -> None:
        self.size, self.stride = size, 2 * size // 3
        self.shape = own.shape
        self.values = values.reshape(len(values), -1)
        self.missing = missing.ravel()
        rows, columns = (self._starts(np.asarray(own.any(axis=axis))) for axis in (1, 0))
        corners = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1)
        offsets = (np.arange(size)[:, None] * self.shape[1] + np.arange(size)).ravel()
        pixels = (corners @ (self.shape[1], 1))[..., None] + offsets
        is_needed = own.ravel()[pixels].any(axis=-1)
        self.corners, self.pixels = corners[is_needed], pixels[is_needed]
        ids = np.where(is_needed, np.cumsum(is_needed).reshape(is_needed.shape) - 1, -1)
        pairs = [np.column_stack([n[:-1].ravel(), n[1:].ravel()]) for n in (ids, ids.T)]
        self.links = np.concatenate([pair[(pair >= 0).all(axis=1)] for pair in pairs])
        bell = np.exp(-0.5 * ((np.arange(size) - (size - 1) / 2) / (size / 3)) ** 2)
        bells = np.broadcast_to(np.outer(bell, bell).ravel(), self.pixels.shape)
        self.beta = (bells / self.add_up(bells)[self.pixels]).astype(values.dtype)

    def __len__(self) -> int:
        return len(self.corners)

    def _starts(self, occupied: Array) -> Array:
        """Centred on the hole, and reaching a third of a patch beyond it on both sides."""
        first, last = np.flatnonzero(occupied)[[0, -1]]
        span = last + 1 - first + 2 * (self.size // 3)
        count = max(-(-(span - self.size) // self.stride), 0) + 1
        begin = (first + last + 1 - self.size - (count - 1) * self.stride) // 2
        starts = begin + self.stride * np.arange(count)
        return np.unique(np.clip(starts, 0, len(occupied) - self.size))

    def add_up(self, contributions: Array) -> Array:
        """For each pixel of the window, the sum over the patches that hold it."""
        return np.bincount(self.pixels.ravel(), contributions.ravel(), self.missing.size)

    def mean(self, patches: Array) -> Array:
        """The closest image ``(channels, pixels)`` to ``(patches, channels, size**2)``."""
        weights = self.beta**2
        total = np.maximum(self.add_up(weights), 1e-30)
        sums = [self.add_up(weights * channel) for channel in patches.swapaxes(0, 1)]
        return (np.array(sums) / total).astype(patches.dtype)

    def median(self, patches: Array) -> Array:
        """As `mean`, for least absolute differences."""
        image, pixels = np.zeros_like(self.values), self.pixels.ravel()
        covered = np.unique(pixels)
        for out, channel in zip(image, patches.swapaxes(0, 1), strict=True):
            order = np.lexsort((channel.ravel(), pixels))
            # Each pixel's weights sum to one, so its median lies where the total passes n + 1/2.
            totals = np.cumsum(self.beta.ravel()[order], dtype=np.float64)
            middles = np.searchsorted(totals, np.arange(len(covered)) + 0.5)
            out[covered] = channel.ravel()[order[middles]]
        return image
