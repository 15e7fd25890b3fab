"""The unknown patches that cover a hole (Esser 5.2), and the search for their candidates."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.inpainting.holes import whole_patches

_SWEEPS = 2
_TRUST_IN_FILL = 0.3  # beside a known pixel's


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


class Library:
    """The known patches of an image ``(channels, rows, columns)``, numbered by their corners."""

    def __init__(self, image: Array, usable: Array, size: int) -> None:
        self.size, self.is_whole = size, whole_patches(usable, size)
        self._image = np.where(usable, image, 0)
        self._padded = tuple(fft.next_fast_len(n, real=True) for n in usable.shape)
        planes = np.concatenate([-2 * self._image, np.square(self._image).sum(0, keepdims=True)])
        self._spectra = fft.rfft2(planes, self._padded)

    def corners(self, ids: Array) -> Array:
        return np.stack(np.unravel_index(ids, self.is_whole.shape), axis=-1)

    def patches(self, ids: Array) -> Array:
        """``(*ids.shape, channels, size**2)``."""
        windows = sliding_window_view(self._image, (self.size, self.size), (1, 2))
        rows, columns = np.unravel_index(ids, self.is_whole.shape)
        return np.moveaxis(windows, 0, 2)[rows, columns].reshape(*ids.shape, -1, self.size**2)

    def shifted(self, ids: Array, shift: Array) -> Array:
        """The patches that lie ``shift`` further on, or -1 where those are not known."""
        corners = self.corners(ids) + shift
        moved = np.ravel_multi_index(
            tuple(np.moveaxis(corners, -1, 0)), self.is_whole.shape, "clip"
        )
        is_inside = ((corners >= 0) & (corners < self.is_whole.shape)).all(axis=-1)
        return np.where(is_inside & self.is_whole.ravel()[moved], moved, -1)

    def distances(self, template: Array, weights: Array) -> Array:
        """Each patch's weighted squared distance from the template, less a constant."""
        kernels = np.concatenate([template * weights, weights[None]]).astype(self._image.dtype)
        kernels = fft.rfft(kernels.reshape(-1, self.size, self.size), self._padded[1])
        product = (fft.fft(kernels, self._padded[0], axis=1).conj() * self._spectra).sum(axis=0)
        found = fft.irfft2(product, self._padded)[tuple(map(slice, self.is_whole.shape))]
        return np.where(self.is_whole, found, np.inf)


class Search:
    """Block coordinate descent on the energy of binary weights, over all known patches.

    ``link_cost`` is the price, in weighted squared distance, of neighbours that do not correspond.
    """

    def __init__(
        self, grid: PatchGrid, library: Library, agreement: float, link_cost: float
    ) -> None:
        self.grid, self.library = grid, library
        self.agreement, self.link_cost = agreement, link_cost
        self.chosen = np.full(len(grid), -1)
        self._neighbours: list[list[int]] = [[] for _ in range(len(grid))]
        for first, second in grid.links:
            self._neighbours[first].append(second)
            self._neighbours[second].append(first)

    def misfit(self) -> float:
        """The energy for each patch of a first, greedy fill."""
        self._peel()
        return self._energy() / len(self.grid)

    def candidates(self, count: int) -> Array:
        """``(patches, count)`` distinct ids. The first column is the best binary choice found."""
        found = []
        for begin in (self._peel, self._translate):
            if begin():
                rivals = np.empty((len(self.grid), count), int)
                for _ in range(_SWEEPS):
                    self._sweep(rivals)
                found.append((self._energy(), rivals))
        found.sort(key=lambda pair: pair[0])
        rivals, second, lists = found[0][1], found[-1][1], []
        for patch, own in enumerate(rivals):
            # What continues the neighbours' best lets whole areas change their source together.
            borrowed = [self._continued(patch, rivals[:, rank]) for rank in range(count // 4)]
            first = [own[:1], second[patch, :1], *borrowed[:1], own[1 : count // 3]]
            ids = np.concatenate([*first, *borrowed[1:], own])
            lists.append(list(dict.fromkeys(ids.tolist()))[:count])
        return np.array(lists)

    def _continued(self, patch: int, sources: Array) -> Array:
        """The known patches that correspond to the sources of this patch's neighbours."""
        others = [other for other in self._neighbours[patch] if sources[other] >= 0]
        shifts = self.grid.corners[patch] - self.grid.corners[others]
        ids = self.library.shifted(sources[others], shifts)
        return ids[ids >= 0]

    def _costs(self, patch: int, template: Array, weights: Array) -> Array:
        costs = self.library.distances(template, weights)
        np.subtract.at(costs.reshape(-1), self._continued(patch, self.chosen), self.link_cost)
        return costs

    def _peel(self) -> bool:
        """Fill from the rim inward, first where much is known and there is structure to follow."""
        grid = self.grid
        self.chosen[:] = -1
        image, trust = grid.values.copy(), (~grid.missing).astype(np.float32)
        urgency = np.array([_urgency(image[:, pixels], trust[pixels]) for pixels in grid.pixels])
        for _ in range(len(grid)):
            patch = int(np.argmax(np.where(self.chosen < 0, urgency, -1)))
            pixels = grid.pixels[patch]
            weights = trust[pixels] * grid.beta[patch]
            self.chosen[patch] = self._costs(patch, image[:, pixels], weights).argmin()
            is_new = trust[pixels] == 0
            image[:, pixels[is_new]] = self.library.patches(self.chosen[[patch]])[0][:, is_new]
            trust[pixels[is_new]] = _TRUST_IN_FILL
            for other in self._neighbours[patch]:
                urgency[other] = _urgency(image[:, grid.pixels[other]], trust[grid.pixels[other]])
            checkpoint()
        return True

    def _translate(self) -> bool:
        """Copy the one piece whose rim fits best. False if no known piece is large enough."""
        grid, is_whole = self.grid, self.library.is_whole
        offsets = grid.corners - grid.corners.min(axis=0)
        rows, columns = np.maximum(is_whole.shape - offsets.max(axis=0), 0)
        places = [np.s_[y : y + rows, x : x + columns] for y, x in offsets]
        costs = np.zeros((rows, columns))
        for place in places:
            costs[~is_whole[place]] = np.inf
        if not np.isfinite(costs).any():
            return False
        for place, pixels, beta in zip(places, grid.pixels, grid.beta, strict=True):
            if (weights := beta**2 * ~grid.missing[pixels]).any():
                costs += self.library.distances(grid.values[:, pixels], weights)[place]
                checkpoint()
        corners = offsets + np.unravel_index(costs.argmin(), costs.shape)
        self.chosen = np.ravel_multi_index(tuple(corners.T), is_whole.shape)
        return True

    def _energy(self) -> float:
        grid, patches = self.grid, self.library.patches(self.chosen)
        image = np.where(grid.missing, grid.mean(patches), grid.values)
        errors = np.square(patches - image[:, grid.pixels].swapaxes(0, 1)).sum(axis=1)
        weights = grid.beta**2 * np.where(grid.missing[grid.pixels], self.agreement, 1)
        first, second = grid.links.T
        wanted = self.library.shifted(
            self.chosen[first], grid.corners[second] - grid.corners[first]
        )
        return float(
            np.sum(weights * errors) + self.link_cost * np.sum(wanted != self.chosen[second])
        )

    def _sweep(self, rivals: Array) -> None:
        """Give each patch the source that suits the others best, and note the runners-up."""
        grid = self.grid
        squares, patches = grid.beta**2, self.library.patches(self.chosen)
        total = grid.add_up(squares)
        sums = grid.mean(patches) * total
        for patch, (pixels, own) in enumerate(zip(grid.pixels, squares, strict=True)):
            sums[:, pixels] -= own * patches[patch]
            others, missing = np.maximum(total[pixels] - own, 1e-6), grid.missing[pixels]
            template = np.where(missing, sums[:, pixels] / others, grid.values[:, pixels])
            weights = np.where(missing, self.agreement * own * others / total[pixels], own)
            rivals[patch] = _best_apart(self._costs(patch, template, weights), rivals.shape[1])
            self.chosen[patch] = rivals[patch, 0]
            sums[:, pixels] += own * self.library.patches(rivals[patch, :1])[0]
            checkpoint()


def _urgency(values: Array, trust: Array) -> float:
    seen = values[:, trust > 0]
    return float(trust.mean() * (0.3 + seen.std(axis=1).mean())) if seen.size else 0.0


def _best_apart(costs: Array, count: int) -> Array:
    """The ids of least cost, local minima first: a patch moved by a pixel offers nothing new."""
    flat = costs.ravel()
    shortlist = np.argpartition(flat, min(30 * count, flat.size - 1))[: 30 * count]
    shortlist = shortlist[np.isfinite(flat[shortlist])]
    rows, columns = np.unravel_index(shortlist, costs.shape)
    around = np.min(
        [
            flat[np.ravel_multi_index((rows + down, columns + right), costs.shape, "clip")]
            for down in (-1, 0, 1)
            for right in (-1, 0, 1)
        ],
        axis=0,
    )
    return shortlist[np.lexsort((shortlist, flat[shortlist], flat[shortlist] > around))[:count]]
