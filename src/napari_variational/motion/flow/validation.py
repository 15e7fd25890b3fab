"""The choice of the blur and of the smoothness of the motion by cross-validation.

One image is a second measurement of the other, so the blur is that at which one best predicts the
other. The motion is then fitted without a third of the pixels, and judged on those.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays.checks import value_range
from napari_variational.arrays.layout import read_layout
from napari_variational.arrays.values import Units
from napari_variational.core.results import Solver, Tracker
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.warping import resize, sample_displaced, smooth
from napari_variational.motion.correlation import shape_within
from napari_variational.motion.flow.refinement import FlowRefinement
from napari_variational.motion.flow.settings import Settings, automatic_settings
from napari_variational.motion.flow.structure import StructureLevel
from napari_variational.motion.images import Frame, has_blank, per_component


@dataclass(frozen=True)
class Constants:
    """Fitted to generated pairs (benchmarks/constants.py)."""

    blur: float = 1.3  # times the blur that predicts best
    weight: float = 4.5  # of the first candidate, at a blur of one pixel
    growth: float = 2.0  # the power of the blur that this grows with
    most_blur: float = 1.3  # times what would suit the noise of one image
    most_weight: float = 1.05  # likewise
    most_growth: float = 1.7  # the power of that weight, which is 1 without noise
    step: float = 2.0  # between the candidates' weights
    sharp: float = 0.025  # the huber of motion with edges
    smooth: float = 0.2  # and that of a current
    errors: float = 2.0  # the standard errors by which a candidate must beat the first
    judge: float = 0.7  # the least blur at which they are compared


CONSTANTS = Constants()
MOST_PAIRS = 4
_PIXELS = 128 * 128  # of a pair
_BLOCK = 8  # pixels a side; the blur hardly reaches into its middle
_BLURS = np.geomspace(0.27, 2.16, 7)
_LEAST_BLUR = 0.47  # less makes the images no sharper than interpolation leaves them
_TRIAL = Settings(
    weight=2.0, huber=0.1, blur=0.8, ratio=2.0, warps=2, iterations=16, median=1,
    structure=True, adaptive=True,
)  # fmt: skip


class _Crop(NamedTuple):
    """A part of a pair, from 0 to 1, with a first estimate of its motion."""

    reference: Frame
    moving: Frame
    spacing: tuple[float, ...]
    counted: Array  # and `blocks`: see `_hold_out`
    blocks: Array
    motion: Array  # fitted to what is counted
    trust: Array  # of the other pixels, where they show more than noise

    @property
    def sides(self) -> Array:
        return np.divide(self.spacing, min(self.spacing))


def cross_validated(
    pairs: Iterable[tuple[Array, Array]], spacing: tuple[float, ...], given: dict[str, float]
) -> dict[str, float]:
    """One ``weight``, ``huber`` and ``blur`` for all pairs of images ``(channels, *space)``."""
    k = CONSTANTS
    crops = [_crop(*pair, spacing) for pair in pairs if not has_blank(*pair)]
    # A motion that the trial has missed passes for noise, so one image alone sets a bound.
    most = automatic_settings([_survey(crop) for crop in crops]) if crops else {}
    if (blur := given.get("blur")) is None:
        blur = round(min(_best_blur(crops), k.most_blur * most.get("blur", math.inf)), 2)
    weight = k.weight * max(blur, _LEAST_BLUR) ** k.growth
    weight = min(weight, k.most_weight * most.get("weight", math.inf) ** k.most_growth)
    candidates: list[dict[str, Any]] = []
    for factor, huber in product((1, k.step), (k.sharp, k.smooth)):
        each = {"weight": round(factor * weight, 2), "huber": huber, "blur": blur} | given
        candidates += [each] * (each not in candidates)
    if len(candidates) == 1 or not crops:
        return candidates[0]
    losses = np.concatenate([_held_out_losses(crop, candidates) for crop in crops], axis=1)
    changes = losses - losses[0]
    errors = changes.std(axis=1) * math.sqrt(losses.shape[1])
    return candidates[int(np.argmin(changes.sum(axis=1) + k.errors * errors))]


def _survey(crop: _Crop) -> Survey:
    image = _with_gaps(crop.reference)
    layout = read_layout(image.shape, 0, None, crop.spacing, False)
    return Survey(image, layout, find(image, layout, search=False))


def _with_gaps(frame: Frame) -> Array:
    return (
        frame.values if frame.known is None else np.where(frame.known > 0.5, frame.values, np.nan)
    )


def _fitted(
    frames: Iterable[Frame], spacing: tuple[float, ...], settings: Settings, **options: Any
) -> FlowRefinement:
    first, second = map(_with_gaps, frames)
    refinement = FlowRefinement(first, second, spacing, settings, **options)
    solver = Solver(find_algorithm("auto"), 1e-2, settings.iterations)
    for _ in refinement.steps(Tracker(solver, 1, lambda: None), solver):  # type: ignore[type-var]
        checkpoint()
    return refinement


def _crop(reference: Array, moving: Array, spacing: tuple[float, ...]) -> _Crop:
    """Where a rough match has evidence and varies most. The part of ``moving`` follows it."""
    if len(spacing) == 1:  # a line is an image of one row
        reference, moving, spacing = reference[:, None], moving[:, None], spacing * 2
    frames = [
        Frame.of(image, Units.spanning(*value_range(image)), spacing, np.dtype(np.float32))
        for image in (reference, moving)
    ]
    space, start = reference.shape[1:], None
    shape = _crop_shape(space)
    if shape != space:
        steps = np.divide(space, shape_within(space, spacing, _PIXELS // 2))
        small = [frame.shrunk(steps.tolist()) for frame in frames]
        rough = _fitted(small, tuple(steps * spacing), _TRIAL, is_judged=True)
        sides = np.maximum(shape // steps, 1).astype(int)
        field = rough.displacement()
        change = np.sqrt(np.sum(_differences(field) ** 2, axis=0))
        sums = rough.confidence() * (change + change.mean() + 1e-3)
        for axis, side in enumerate(sides):
            sums = np.lib.stride_tricks.sliding_window_view(sums, side, axis).sum(axis=-1)
        best = np.array(np.unravel_index(sums.argmax(), sums.shape))
        start = resize(field[_box(best, sides)] * per_component(steps), shape)
        room = np.subtract(space, shape)
        corner = np.rint(best * steps).clip(0, room)
        other = np.rint(corner + start.reshape(len(shape), -1).mean(axis=1)).clip(0, room)
        start -= per_component(other - corner)
        frames = [
            Frame(f.values[box].copy(), None if f.known is None else f.known[box].copy())
            for f, box in zip(frames, (_box(corner, shape), _box(other, shape)), strict=True)
        ]
    counted, blocks = _hold_out(shape, np.divide(spacing, min(spacing)))
    coarsest = None if start is None else 8
    fit = _fitted(
        frames, spacing, _TRIAL, start=start, coarsest=coarsest, counted=counted, is_judged=True
    )
    trust = fit.confidence() * (blocks > 0)
    return _Crop(frames[0], frames[1], spacing, counted, blocks, fit.displacement(), trust)


def _hold_out(shape: Shape, sides: Array) -> tuple[Array, Array]:
    """The weights of the fit, and a number for the middle of each block that it leaves out."""
    lengths = per_component(np.maximum(np.rint(_BLOCK / sides), 1), int)
    places, within = np.divmod(np.indices(shape), lengths)
    is_held = places.sum(axis=0) % 3 == 1
    rims = lengths // 6 * per_component(np.greater(shape, 1), int)
    is_judged = is_held & ((within >= rims) & (within < lengths - rims)).all(axis=0)
    blocks = np.zeros(shape, int)
    names = np.ravel_multi_index(tuple(places), shape)[is_judged]
    blocks[is_judged] = 1 + np.unique(names, return_inverse=True)[1]
    return np.float32(1.5) * ~is_held, blocks


def _box(corner: Array, shape: Iterable[int]) -> tuple[slice, ...]:
    return slice(None), *(slice(int(c), int(c + n)) for c, n in zip(corner, shape, strict=True))


def _crop_shape(space: Shape) -> Shape:
    """A cube, cut to the image. A volume needs more pixels, to have room for the motion."""
    pixels = _PIXELS * 2 ** (len(space) - 2)
    sides = range(max(space), 0, -1)
    side = next(s for s in sides if math.prod(min(n, s) for n in space) <= pixels)
    return tuple(min(n, side) for n in space)


def _best_blur(crops: list[_Crop]) -> float:
    """At which the gradients of the aligned images correlate best, if only one is blurred."""
    scores = np.zeros(len(_BLURS))
    for crop in crops:
        warped = sample_displaced(crop.moving.values, crop.motion, cubic=True)
        target = _differences(crop.reference.values)
        power = np.sum(target * target + _differences(warped) ** 2, axis=0)
        power = smooth(power, (3 / crop.sides).tolist())
        # So that bright debris has no more say than the rest.
        weights = crop.trust / (power + np.median(power) + 1e-3 * power.mean() + 1e-20)
        for number, blur in enumerate(_BLURS):
            guess = _differences(smooth(warped, (blur / crop.sides).tolist()))
            cross, first, second = (
                np.sum(weights * a * b, dtype=float)
                for a, b in ((guess, target), (guess, guess), (target, target))
            )
            scores[number] += crop.trust.sum() * cross / math.sqrt(first * second + 1e-30)
    best = float(np.argmax(scores)) if scores.any() else len(scores) - 1
    if 0 < best < len(scores) - 1:  # the top of a parabola
        before, top, after = scores[int(best) - 1 : int(best) + 2]
        best += (after - before) / (2 * (2 * top - before - after))
    return round(CONSTANTS.blur * float(np.interp(best, range(len(_BLURS)), _BLURS)), 2)


def _differences(image: Array) -> Array:
    """Central ones along each axis, as channels."""
    axes = [axis for axis in range(1, image.ndim) if image.shape[axis] > 1]
    return np.concatenate([np.gradient(image, axis=axis) for axis in axes] or [image])


def _held_out_losses(crop: _Crop, candidates: list[dict[str, Any]]) -> Array:
    """Of each candidate, in each block."""
    frames, blur = (crop.reference, crop.moving), max(candidates[0]["blur"], CONSTANTS.judge)
    judge = StructureLevel(*frames, crop.spacing, Settings(blur=blur))
    trust = crop.trust * judge.overlap(crop.motion)
    start = smooth(crop.motion, (_BLOCK / crop.sides).tolist())  # the outline favours none
    losses = []
    for candidate in candidates:
        settings = replace(_TRIAL, **candidate)
        fit = _fitted(frames, crop.spacing, settings, start=start, coarsest=4, counted=crop.counted)
        loss = trust * judge.differences(fit.displacement())
        losses.append(np.bincount(crop.blocks.ravel(), loss.ravel()))
    return np.array(losses)
