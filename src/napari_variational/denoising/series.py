"""Denoising a frame with the help of its neighbours in time.

The neighbours are aligned to the frame, which is then split into their common mean and the rest.
Each part is filtered at its own noise level. SURE decides, region by region, how much of that
estimate replaces the frame's own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Window
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.convex.sums import inner, length
from napari_variational.core.results import Solver, Tracker
from napari_variational.denoising import refinement
from napari_variational.denoising.frames import Frame
from napari_variational.denoising.patches import has_groups
from napari_variational.denoising.refinement import Channel, blurred, estimates_of
from napari_variational.fields.warping import nearest_pixels, sample_displaced
from napari_variational.motion.flow.refinement import FlowRefinement
from napari_variational.motion.flow.settings import Settings


@dataclass(frozen=True)
class Constants:
    """Scored on drawn series (benchmarks/constants.py)."""

    stiffness: float = 20.0  # the flow's weight. A supple flow would align the noise itself
    evidence: float = 20.0  # the drop in chi-square, within a window, from which on motion is real
    unlike: float = 0.7  # the squared difference, in noise variances, at which a neighbour fades
    shared: float = 0.45  # the correlation of two frames' removed parts at which they share noise


CONSTANTS = Constants()

_MOTION_WINDOW = {1: 256.0, 2: 16.0, 3: 6.0}  # pixels
_EVENT = 3.0  # pixels over which a frame is compared with the mean of all
_AROUND = 2.0  # pixels over which two frames are compared
_FLOW_TOL, _FLOW_ITERATIONS = 2e-2, 12


class Neighbour(NamedTuple):
    """A frame, and the motion that leads to it from the next nearer one."""

    frame: Frame
    motion: Array | None
    sign: int


def motion_between(first: Frame, second: Frame) -> Array | None:
    """The displacement from one refined frame to the next; None if nothing moves.

    It is zero wherever it explains no more of their difference than a fit to noise would.
    """
    before, after = (frame.estimates.mean(axis=1) for frame in (first, second))
    if min(first.space) < 4 or not (np.ptp(before) and np.ptp(after)):
        return None
    settings = Settings(
        weight=CONSTANTS.stiffness, huber=0.5, illumination=0.0, edges=0.0, median=0,
        ratio=2.0, finest=2, warps=2, iterations=_FLOW_ITERATIONS,
    )  # fmt: skip
    flow = FlowRefinement(before, after, first.spacing, settings)
    solver = Solver(find_algorithm("auto"), _FLOW_TOL, _FLOW_ITERATIONS)
    for _ in flow.steps(Tracker(solver, 1, lambda: None), solver):  # type: ignore[type-var]
        checkpoint()
    motion = flow.displacement()
    drops = np.square(before - after) - np.square(before - sample_displaced(after, motion, True))
    drop = sum(
        each / (own.at(image) + other.at(image))
        for each, image, own, other in zip(drops, before, first.noises, second.noises, strict=True)
    )
    widths = _MOTION_WINDOW[len(motion)] * min(first.spacing) / np.array(first.spacing)
    pixels = np.prod(np.clip(math.sqrt(2 * math.pi) * widths, 1, first.space))
    evidence = blurred(np.asarray(drop), widths) * np.float32(pixels / CONSTANTS.evidence)
    share = 2 - 2 / np.clip(evidence, 1, 2)
    return (motion * share).astype(np.float16) if share.any() else None


def denoise_with(frame: Frame, sides: Sequence[Sequence[Neighbour]], out: Array) -> None:
    """Write the frame's result into the item ``out``. Each side has its nearest neighbour first."""
    for piece in frame.pieces():
        channels = [frame.channel(n, piece.window) for n in range(len(frame.noisy))]
        owns = frame.estimates[:, :, *piece.window]
        sums = [_Sum(*each) for each in zip(channels, owns, strict=True)]
        for side in sides:
            for other, images, is_known in _aligned(side, piece.window):
                for n, total in enumerate(sums):
                    noise = other.noises[n].within(piece.window)
                    total.add(images[n, 0], images[n, 1], noise.at(total.image), is_known[n])
        for n, total in enumerate(sums):
            frame.write(n, total.channel.result(total.estimate()), piece, out)


def _aligned(side: Sequence[Neighbour], window: Window) -> Iterator[tuple[Frame, Array, Array]]:
    """Each frame, its noisy and its denoised image for each channel, and where they are known."""
    path: Array | None = None
    for frame, motion, sign in side:
        checkpoint()
        estimates = frame.estimates[:, :, *window]
        images = np.stack([frame.noisy[:, *window], (estimates[:, 0] + estimates[:, 1]) / 2], 1)
        space = images.shape[2:]
        is_known = (
            np.ones((len(images), *space), bool)
            if frame.measured is None
            else frame.measured[:, *window]
        )
        if motion is not None:
            step = sign * motion[:, *window].astype(np.float32)
            path = step if path is None else path + sample_displaced(step, path)
        if path is not None:
            images = sample_displaced(images.reshape(-1, *space), path, True).reshape(images.shape)
            index, is_inside = nearest_pixels(path, space)
            is_known = is_known.reshape(len(images), -1).take(index, axis=1) & is_inside
        yield frame, images, is_known


class _Sum:
    """One channel of a frame and of its aligned neighbours, in a weighted sum."""

    def __init__(self, channel: Channel, own: Array) -> None:
        self.channel, self._own, self.image = channel, own, own.mean(axis=0)
        self._removed = (channel.noisy - self.image) / np.sqrt(channel.variance)
        self._noisy, self._denoised = np.zeros((2, *self.image.shape), np.float32)
        self._weight, self._variance = np.ones_like(self.image), channel.variance.copy()

    def add(self, noisy: Array, denoised: Array, variance: Array, is_known: Array) -> None:
        """A neighbour fades where it shows something else, and is of no use with the same noise."""
        removed = (noisy - denoised) * is_known / np.sqrt(variance)
        if inner(removed, self._removed) > CONSTANTS.shared * length(removed) * length(
            self._removed
        ):
            return
        squares = np.square(denoised - self.image) * is_known
        squares /= CONSTANTS.unlike * np.maximum(self.channel.variance, variance)
        weight = (
            np.exp(-np.square(np.minimum(self.channel.blurred(squares, _AROUND), 4))) * is_known
        )
        self._noisy += weight * noisy
        self._denoised += weight * denoised
        self._variance += weight * weight * variance
        self._weight += weight

    def estimate(self) -> Array:
        channel, own, weight, trials = (
            self.channel,
            self._own,
            self._weight,
            self.channel.risk.trials,
        )
        if weight.max() == 1:
            return own
        mean, pilot = (trials + self._noisy) / weight, (own + self._denoised) / weight
        variance = self._variance / np.square(weight)
        rest = np.maximum(channel.variance * (1 - 2 / weight) + variance, 1e-3 * variance)
        filtered = [_filtered(channel, mean, pilot, variance, True)]
        if has_groups(channel.noisy.shape):
            # At most half of it, and only where SURE asks: it draws streaks in smooth parts.
            filtered.append((filtered[0] + channel.ridge(mean, filtered[0], variance)) / 2)
        change = _filtered(channel, trials - mean, own - pilot, rest, False)
        for each in filtered:
            each += change
        del change
        # Where no neighbour is alike, as at a brief event, the frame's own estimate must stay.
        helped = np.minimum(weight - 1, 1)
        apart = (channel.noisy - pilot.mean(axis=0)) / np.sqrt(channel.variance)
        apart *= 1 if channel.measured is None else channel.measured
        score = np.abs(channel.blurred(apart, _EVENT)) / np.sqrt(channel.passed(_EVENT))
        is_event = np.clip(score - refinement.CONSTANTS.significant + 1, 0, 1)
        helped *= 1 - np.minimum(4 * channel.blurred(is_event, _EVENT), 1)
        estimates = [own, *(own + helped * (each - own) for each in (*filtered, mean))]
        return channel.risk.mix(estimates, channel.window)


def _filtered(
    channel: Channel, part: Array, pilot: Array, variance: Array, keeps_mean: bool
) -> Array:
    """Single frames' estimates lack what only their sum shows, so a threshold adds to the pilot."""
    if channel.has_white_noise:
        blocks, levels = channel.blocks(1, variance), refinement.CONSTANTS.threshold
        threshold = partial(blocks.threshold, levels=levels, keeps_mean=keeps_mean)
        pilot = (pilot + estimates_of([threshold], part)[0]) / 2
    blocks = channel.blocks(0, refinement.CONSTANTS.fine * variance)
    return estimates_of([partial(blocks.wiener, keeps_mean=keeps_mean)], part, pilot)[0]
