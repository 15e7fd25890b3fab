"""One item in the refinement's units, and its refinement piece by piece."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_variational._types import Array, Shape, Window
from napari_variational.arrays.values import Units
from napari_variational.core.tiles.grid import Grid, fitting_sides
from napari_variational.denoising.refinement import Channel, ChannelNoise, estimates_of, refine
from napari_variational.denoising.stabiliser import Stabiliser
from napari_variational.estimation.noise import Variance
from napari_variational.restoration.denoising import trial_solve
from napari_variational.restoration.model import Model

_SINGLE = np.dtype(np.float32)
# In pixels, by the number of axes: how far a cut is felt, and the grid of cells and blocks.
_REACH = {1: 2048, 2: 128, 3: 16}
_GRID = {1: 256, 2: 16, 3: 8}
PIECE = 1 << 22  # the most pixels that are refined at once
PIECE_COPIES = 28  # the arrays of its size that this takes, for one channel on two threads


def refinement_halo(
    correlation: Sequence[Array], spacing: tuple[float, ...], pilot: Shape | int = 0
) -> Shape:
    """The overlap of tiles along each axis, if that of the ``pilot`` solve is given."""
    reach, grid = _REACH[len(spacing)] * min(spacing) / np.array(spacing), _grid(correlation)
    lengths = np.maximum(reach, np.array(pilot) + reach / 4)
    return tuple((grid * np.ceil(lengths / grid - 1e-6).astype(int)).tolist())


def _grid(correlation: Sequence[Array]) -> Array:
    """Blocks are longer along lines that have offsets."""
    return _GRID[len(correlation)] * np.array([2 if lags[-1] > 0 else 1 for lags in correlation])


class Piece(NamedTuple):
    window: Window  # with the halo
    core: Window
    inner: Window  # the core within the window


class Frame:
    """The channels of an item that have noise. Axes of length one are left out.

    Attributes
    ----------
    numbers : list of int
        The item's channel that each of the frame's is.
    noisy : array
        ``(channels, *space)``, with the pilot's values where there were none.
    measured : array or None
        False where a pixel was missing, or holds no noise.
    estimates : array
        ``(channels, 2, *space)``: for each channel a pair, as `LocalRisk` describes. Until they
        are refined, both are the pilot.
    """

    def __init__(
        self,
        item: Array,
        pilots: Array,
        noises: dict[int, ChannelNoise],
        units: dict[int, Units],
        spacing: tuple[float, ...],
        origin: Shape,
        noiseless: Array | None,
    ) -> None:
        axes = [axis for axis, n in enumerate(item.shape[1:]) if n > 1] or [0]
        self.numbers, self._units = list(noises), units
        space = tuple(item.shape[1 + axis] for axis in axes)
        self.spacing = tuple(spacing[axis] for axis in axes)
        self.noises = [_in_units(noise, units[n], axes) for n, noise in noises.items()]
        noisy, pilots = (
            np.stack([units[n].to_working(each[n], _SINGLE).reshape(space) for n in noises])
            for each in (item, pilots)
        )
        unknown = np.isnan(noisy)
        np.copyto(noisy, pilots, where=unknown)
        if noiseless is not None:
            unknown |= noiseless[self.numbers].reshape(unknown.shape)
        # A tile is extended back to the grid on which the whole image has its cells and blocks.
        start = np.array([origin[axis] if origin else 0 for axis in axes])
        self._margin = start % _grid(self.noises[0].correlation)
        self._origin = start - self._margin
        if self._margin.any():
            margins = [(0, 0), *((before, 0) for before in self._margin)]
            noisy, pilots, unknown = (
                np.pad(a, margins, "symmetric") for a in (noisy, pilots, unknown)
            )
            self.noises = [noise.padded(self._margin) for noise in self.noises]
        self.noisy, self.space = noisy, noisy.shape[1:]
        self.estimates = np.broadcast_to(pilots[:, None], (len(pilots), 2, *self.space))
        self.measured = ~unknown if unknown.any() else None

    def pieces(self) -> Iterator[Piece]:
        halo = refinement_halo(self.noises[0].correlation, self.spacing)
        grid = Grid(self.space, fitting_sides(self.space, halo, PIECE), halo)
        for index in grid.indices():
            window, core = grid.window(index), grid.core(index)
            sides = zip(window, core, strict=True)
            inner = tuple(slice(c.start - w.start, c.stop - w.start) for w, c in sides)
            yield Piece(window, core, inner)

    def channel(self, number: int, window: Window) -> Channel:
        # Each channel has its own part of the probe, as its noise is its own.
        origin = [int(at) + side.start for at, side in zip(self._origin, window, strict=True)]
        origin[-1] += 37 * self.numbers[number]
        measured = None if self.measured is None else self.measured[number][window]
        noisy = np.ascontiguousarray(self.noisy[number][window])
        noise = self.noises[number].within(window)
        return Channel(noisy, noise, self.spacing, tuple(origin), measured)

    def refine(self, model: Model, out: Array | None) -> None:
        """Refine the minimiser of ``model`` into the item ``out``, or else into the estimates."""
        pilots = self.estimates[:, 0]
        if out is None:
            self.estimates = np.empty(self.estimates.shape, _SINGLE)
        for piece in self.pieces():
            channels = [self.channel(n, piece.window) for n in range(len(self.noisy))]
            minimisers = self._minimisers(model, channels, pilots[:, *piece.window])
            for n in range(len(self.noisy)):
                channel = channels.pop(0)
                estimate = refine(channel, minimisers.pop(0))
                if out is None:
                    self.estimates[n][:, *piece.core] = estimate[:, *piece.inner]
                else:
                    self.write(n, channel.result(estimate), piece, out)
                del channel, estimate

    def _minimisers(self, model: Model, channels: list[Channel], pilots: Array) -> list[Array]:
        """Each pilot as a pair, moved as far as the probe moves the minimiser."""
        stabiliser = Stabiliser([noise.variance for noise in self.noises], 1.0)
        model = replace(model, weight=(model.weight or 0.0) / (model.noise_level or 1.0))

        def minimiser(trial: Array) -> Array:
            image = trial_solve(model, self.spacing, stabiliser.apply(trial, _SINGLE))
            stabiliser.invert(image, image)
            return image

        trials = np.stack([channel.risk.trials for channel in channels], axis=1)
        ((above, below),) = estimates_of([minimiser], trials)
        return [np.stack([p + r, p - r]) for p, r in zip(pilots, (above - below) / 2, strict=True)]

    def write(self, number: int, image: Array, piece: Piece, out: Array) -> None:
        """Put one channel of a piece into the item ``out``."""
        channel, margins = self.numbers[number], self._margin.tolist()
        cuts = list(zip(piece.core, margins, strict=True))
        place = tuple(
            slice(max(core.start - margin, 0), core.stop - margin) for core, margin in cuts
        )
        values = image[piece.inner][tuple(slice(max(m - core.start, 0), None) for core, m in cuts)]
        target = out[channel].squeeze()[place] if out[channel].size > 1 else out[channel]
        self._units[channel].to_user(values.astype(out.dtype, copy=False), target)


def working_units(pilot: Array, variance: Variance) -> Units:
    return Units(float(np.mean(pilot, dtype=np.float64)), math.sqrt(variance.floor))


def _in_units(noise: ChannelNoise, units: Units, axes: list[int]) -> ChannelNoise:
    (gain, intercept, floor), (shift, scale) = noise.variance, units
    variance = Variance(gain / scale, (gain * shift + intercept) / scale**2, floor / scale**2)
    factors = noise.factors
    if isinstance(factors, np.ndarray):
        factors = factors.reshape([factors.shape[axis] for axis in axes]).astype(_SINGLE)
    return ChannelNoise(variance, tuple(noise.correlation[axis] for axis in axes), factors)
