"""What is fixed to the camera: a sensor pattern, stripes, dust, a scale bar or a field stop.

Whatever the images share in place is a suspect, but a specimen that lies still shares it too.
So the suspects are taken out, and the rest is searched for a motion. If there is one, those
suspects that stay behind are the camera's. If there is none, nothing is removed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import result_dtype, value_range
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.fields.warping import (
    nearest_pixels,
    resize,
    resize_displacement,
    sample_displaced,
    smooth,
)
from napari_variational.motion.artefacts import striped_axes, without_stripes
from napari_variational.motion.correlation import (
    ShiftSearch,
    correlation_at,
    local_contrast,
    local_correlation,
    shape_within,
)
from napari_variational.motion.deformation import Deformation, Fitting
from napari_variational.motion.images import Frame, Pyramid
from napari_variational.motion.linear import translation
from napari_variational.motion.matching import Matching, usable
from napari_variational.motion.metrics import Agreement, describe
from napari_variational.motion.placement import (
    Placement,
    agreement_of,
    judge_of,
    level_at,
    search_shrink,
)
from napari_variational.motion.stiffness import softest_weight

_PIXELS = {2: 2**16, 3: 2**17}  # at which places are compared
_LEAST_SIDE = 32
_OCTAVES = (0.7, 1.4, 2.8, 5.6)  # pixels; the blurs that part the bands of a sensor pattern
_PATCH = 256  # pixels a side, in which a sensor pattern is looked for
_BLOCK = 12
_RIM = 4  # pixels; the width of a blurred field stop
_SHADING_SIDE = 48
_SIGNIFICANT = 6.0  # standard errors
_FILLED = 0.75  # the least width of a field of view, in short sides of the frame
_POSSIBLE = -1.5  # log odds; even a doubtful motion is better than the camera's
_DARK = 0.25  # of the way from the corners' value to the median of the middle


@dataclass(frozen=True)
class Constants:
    """Fitted to drawn cases (benchmarks/constants.py)."""

    same: float = 0.8  # the local correlation from which on the images show the same
    margin: int = 1  # pixels that are hidden round such places
    solid: float = 0.4  # with this share in wide patches, what stays in place is specimen
    moving: float = 0.3  # the least area that moves, over the area that stays
    unpulled: float = 0.9  # the share of its evidence that a fit keeps if nothing holds it back
    shading: float = 0.1  # the share of the illumination that two images may differ by
    structure: float = 3.0  # times the power of noise


CONSTANTS = Constants()


@dataclass(frozen=True)
class Pattern:
    """What to take out of each image before it is matched.

    ``lines`` are the axes along which each line has its own offset. With a sensor pattern, the
    two images of a pair keep the black and the white squares of a chessboard of pixels, and so
    share none of it. The frames of a series lose ``offsets`` instead. ``hidden`` has a mask, on
    any grid, for each of the pair.
    """

    spacing: tuple[float, ...] = ()
    lines: tuple[int, ...] = ()
    has_sensor: bool = False
    hidden: tuple[Array, Array] | None = None
    has_shading: bool = False
    offsets: Array | None = None

    def __bool__(self) -> bool:
        return bool(self.lines) or self.has_sensor or self.has_shading or self.hidden is not None

    @property
    def notes(self) -> list[str]:
        share = 0.0 if self.hidden is None else float(self.hidden[0].mean())
        parts = (
            ["stripes"] * bool(self.lines)
            + ["uneven illumination"] * self.has_shading
            + ["a sensor pattern"] * self.has_sensor
            + [f"{share:.0%} of the image (dust, marks or a field stop)"] * (share > 0)
        )
        text = f"Taken as fixed to the camera, and kept out of the match: {'; '.join(parts)}."
        is_optional = bool(replace(self, lines=()))
        return [text + " mask_unusable=False turns this off." * is_optional] * bool(parts)

    def remove(self, frame: Frame, side: int = 0) -> Frame:
        """From the reference, or with ``side=1`` from the moving image."""
        values, known = frame.values, frame.known
        if self.lines:
            values = without_stripes(values, self.lines, known)
        if self.offsets is not None:  # each frame has its own units
            finest = _finest(self.offsets)
            gains = _sums(_finest(values) * finest) / (_sums(finest * finest) + 1e-30)
            values = values - gains * self.offsets
        elif self.has_sensor:
            values = _from_squares(values, side)
        known = self.hide(frame, side).known
        if self.has_shading:
            shading = _shading(Frame(values, known))
            values = values - _enlarged(shading - shading.mean(), values.shape[1:])
        if self.hidden is not None and known is not None:
            values = values.copy()
            fill_from_nearest(values, known > 0.5, self.spacing)
        return Frame(values, known)

    def hide(self, frame: Frame, side: int) -> Frame:
        if self.hidden is None:
            return frame
        seen = resize(self.hidden[side].astype(np.float32), frame.values.shape[1:]) < 0.5
        known = np.ones_like(frame.values) if frame.known is None else frame.known
        return Frame(frame.values, seen * known)

    def cleaned(self, pair: Pyramid) -> Pyramid:
        if not self:
            return pair
        return Pyramid(self.remove(pair.reference), self.remove(pair.moving, 1), pair.spacing)


class Separation(NamedTuple):
    """``placement`` is the specimen's, if it was seen to move against the camera.

    If it was not, a match must hold without the ``suspects`` too.
    """

    pattern: Pattern = Pattern()
    placement: Placement | None = None
    suspects: Pattern = Pattern()


# Of a pair, and whether it shows enough to be worth the widest search.
Search = Callable[[Pyramid, bool], Placement]


def separate(
    frames: Sequence[Frame], spacing: tuple[float, ...], search: Search | None = None
) -> Separation:
    """Tell the camera from the specimen, in a pair or in some frames of a series.

    Without a ``search`` the specimen is taken to shift. With one it may be rotated, so stripes
    that only one image has may be its own.
    """
    if not _have_planes(frames):
        return Separation()
    striped = _striped(frames, spacing, set.union if search is None else set.intersection)
    frames = [striped.remove(frame) for frame in frames]
    for other in sorted({len(frames) - 1, len(frames) // 2}, reverse=True):
        checkpoint()
        suspects = _Suspects(Pyramid(frames[0], frames[other], spacing), bool(striped))
        if (found := suspects.tried(search or _by_shifts)) is not None:
            offsets = _offsets(frames) if found.pattern.has_sensor and len(frames) > 2 else None
            pattern = replace(found.pattern, lines=striped.lines, offsets=offsets)
            return Separation(pattern, found.placement)
    return Separation(striped, None, suspects.needless)


def without_camera(
    reference: Array, moving: Array, spacing: tuple[float, ...], only_lines: bool = False
) -> tuple[Array, Array, list[str]]:
    """Two images ``(channels, *space)`` in which NaN is missing, and a note of what they lost."""
    images = reference, moving
    units = Units.spanning(*value_range(reference))
    frames = [Frame.of(image, units, spacing, np.dtype(np.float32)) for image in images]
    pattern = _striped(frames, spacing, set.union) if only_lines else separate(frames, spacing)[0]
    if not pattern:
        return reference, moving, []
    first, second = (
        np.where(
            True if f.known is None else f.known > 0.5,
            units.shift + units.scale * f.values.astype(result_dtype(reference)),
            np.nan,
        )
        for f in map(pattern.remove, frames, (0, 1))
    )
    return first, second, pattern.notes


def _striped(
    frames: Sequence[Frame], spacing: tuple[float, ...], join: Callable[..., set[int]]
) -> Pattern:
    if not _have_planes(frames):
        return Pattern()
    axes = join(*(set(striped_axes(frame.values, frame.known)) for frame in frames))
    return Pattern(spacing, tuple(sorted(axes)))


def _have_planes(frames: Sequence[Frame]) -> bool:
    return all(f.values.ndim > 2 and min(f.values.shape[-2:]) >= _LEAST_SIDE for f in frames)


def _by_shifts(pair: Pyramid, is_wide: bool) -> Placement:
    level = level_at(pair, search_shrink(pair) / 2)
    first, second = (
        local_contrast(f.values, usable(f.values, f.known), level.sides.tolist(), 1.0)
        for f in (level.reference, level.moving)
    )
    shift, evidence, _ = ShiftSearch(first).peaks(second)[0]
    found = Agreement(correlation_at(first, second, shift), evidence)
    return Placement(translation(shift * level.steps), found)


class _Suspects:
    """All that a pair shares in place. If it ``has_lines``, their removal has left broad bands."""

    def __init__(self, pair: Pyramid, has_lines: bool) -> None:
        is_one_grid = pair.reference.values.shape == pair.moving.values.shape
        self._pair, self._has_lines = pair, has_lines
        self._has_sensor = is_one_grid and _share_grain(pair)
        self._unshared = Pattern(has_sensor=self._has_sensor).cleaned(pair)
        shape = shape_within(pair.space, pair.spacing, _PIXELS[len(pair.space)])
        self._level = level = self._unshared.level(shape)
        frames = level.reference, level.moving
        self._images = first, second = frames[0].values, frames[1].values
        outsides = _outside_stop(first), _outside_stop(second)
        self._outsides = outsides if all(outside.any() for outside in outsides) else None
        self._same = self._cores = np.zeros(shape, bool)
        if is_one_grid:
            self._compare_in_place()
        self.pattern = Pattern(pair.spacing, (), self._has_sensor, self._hidden(self._same, True))
        self._shadings = [_shading(self.pattern.hide(f, side)) for side, f in enumerate(frames)]
        if has_lines or (is_one_grid and _unexplained(*self._shadings) < CONSTANTS.shading):
            self.pattern = replace(self.pattern, has_shading=True)

    def _compare_in_place(self) -> None:
        level, (first, second) = self._level, self._images
        self._likeness, power = local_correlation(first, second, level.sides)
        for known in (level.reference.known, level.moving.known):
            self._likeness *= 1 if known is None else known.min(axis=0) > 0.5
        rolled = np.roll(second, [n // 3 for n in level.shape[-2:]], (-2, -1))
        if _exceeds_chance(self._likeness, local_correlation(first, rolled, level.sides)[0]):
            self._same = self._likeness > CONSTANTS.same
            # A strong edge rules the windows round it too. Its core is the edge itself.
            self._cores = self._same & (power > 0.2 * _widened(power, 3, level.sides))
            if self._outsides is not None:
                self._cores &= ~_widened(self._outsides[0], 6, level.sides)

    def _hidden(self, same: Array, has_stop: bool) -> tuple[Array, Array] | None:
        sides, masks = self._level.sides, [np.zeros(x.shape[1:], bool) for x in self._images]
        if same.any():
            masks = [_widened(same, CONSTANTS.margin, sides)] * 2
        if has_stop and self._outsides is not None:
            masks = [
                a | _widened(b, _RIM, sides) for a, b in zip(masks, self._outsides, strict=True)
            ]
        first, second = masks
        return (first, second) if first.any() and not (first.all() or second.all()) else None

    @cached_property
    def _solid(self) -> Array:
        """Where the same is seen in wide patches. Specks, letters and edges are narrow."""
        width, sides = max(math.sqrt(math.prod(self._level.shape[-2:])) / 20, 6), self._level.sides
        density = smooth(self._cores.astype(np.float32), (width / sides).tolist())
        return _widened(density > 0.8, round(1.5 * width), sides) & self._cores

    @property
    def _is_solid(self) -> bool:
        return bool(self._solid.sum() > CONSTANTS.solid * self._cores.sum())

    @property
    def needless(self) -> Pattern:
        """Those suspects that a true match would do without."""
        if self._has_rest:
            return self.pattern
        return Pattern(has_sensor=self._has_sensor)

    @cached_property
    def _has_rest(self) -> bool:
        """Whether the images show enough beside what is hidden."""
        if self.pattern.hidden is None:
            return self._has_sensor
        if self._is_solid:
            return False
        rests = [
            np.sum(_has_structure(image, self._level.sides, hidden))
            for image, hidden in zip(self._images, self.pattern.hidden, strict=True)
        ]
        return bool(min(rests) > max(CONSTANTS.moving * self._cores.sum(), 0.005 * self._same.size))

    def tried(self, search: Search) -> Separation | None:
        """None unless the specimen moves and some suspects stay behind."""
        if not self.pattern or self._is_solid:
            return None
        rest = self.pattern.cleaned(self._pair)
        placement = search(rest, self.pattern.hidden is None or self._has_rest)
        if placement.odds < _POSSIBLE:
            return None
        if not self._staying(Deformation(placement.matrix, "affine")):  # spares the fits
            return None
        judge = judge_of(rest)
        free, held = (_roughly_fitted(pair, placement) for pair in (rest, self._unshared))
        fields = [Fitting(judge, fit).displacement() for fit in (free, held)]
        if _agreeing_share(judge, fields[0]) < CONSTANTS.moving * self._cores.mean():
            return None
        # If one smooth field brings both the suspects and the rest together, all is specimen.
        without, with_them = (agreement_of(judge, field).evidence for field in fields)
        fit = held if with_them >= CONSTANTS.unpulled * without else free
        pattern = self._staying(fit)
        return Separation(pattern, placement) if pattern else None

    def _staying(self, fit: Deformation) -> Pattern:
        """Those suspects that agree better in place than under the specimen's motion."""
        level, same = self._level, self._same
        field = Fitting(Matching(level, "intensity"), fit).displacement()
        if same.any():
            moved = sample_displaced(self._images[1], field, cubic=True)
            likeness = np.abs(local_correlation(self._images[0], moved, level.sides)[0])
            same = same & ~self._solid & (1 - likeness > 3 * (1 - self._likeness) + 0.02)
            inside = nearest_pixels(field, level.shape)[1]  # elsewhere the motion has no say
            same &= np.sum(same & inside) > 0.25 * np.sum(self._same & inside) + 0.002 * same.size
        has_stop = self._outsides is not None and _stops_stay(*self._outsides, field)
        has_sensor = self._has_sensor and _grain_stays(self._pair, fit)
        has_shading = self.pattern.has_shading and (
            self._has_lines or _shading_stays(self._shadings, field)
        )
        has_shading |= has_stop  # light falls off towards a stop, if unlike in two cameras
        return Pattern(
            self._pair.spacing, (), has_sensor, self._hidden(same, has_stop), has_shading
        )


def _widened(values: Array, reach: int, sides: Array) -> Array:
    return np.asarray(ndimage.maximum_filter(values, 2 * np.rint(reach / sides).astype(int) + 1))


def _roughly_fitted(pair: Pyramid, placement: Placement) -> Deformation:
    fit = Deformation(placement.matrix, "affine", softest_weight(placement.agreement.correlation))
    fitting = Fitting(Matching(level_at(pair, search_shrink(pair) / 1.5), "correlation"), fit)
    fitting.settle(0.05, 5)
    return fitting.outcome()


def _agreeing_share(judge: Matching, field: Array) -> float:
    """The share of the image over which the agreement is spread (its participation ratio)."""
    warped, trust = judge.warp(field)
    level = judge.level
    first, second = (describe(x, trust, level.sides) for x in (level.reference.values, warped))
    products = first * second
    products[0] *= np.sign(products[0].sum())
    local = smooth(products.sum(axis=0), (3 / level.sides).tolist())
    return float(max(local.mean(), 0) ** 2 / (np.mean(local * local) + 1e-30))


def _exceeds_chance(likeness: Array, by_chance: Array) -> bool:
    bars = CONSTANTS.same, 1 - (1 - CONSTANTS.same) / 5
    return any(np.mean(likeness > x) > 2 * np.mean(by_chance > x) + 0.005 for x in bars)


def _has_structure(image: Array, sides: Array, hidden: Array) -> Array:
    """Where, of what is not hidden, broad detail is stronger than noise would make it."""
    seen = (~hidden).astype(image.dtype)

    def blurred(values: Array, sigma: float) -> Array:
        widths = [0.0] * (len(sides) - 2) + [sigma] * 2
        return smooth(values * seen, widths) / (smooth(seen, widths) + 1e-6)

    fine, middle, broad = (blurred(image, sigma) for sigma in (0.8, 1.6, 3.2))
    noise, power = (
        blurred(np.sum(band * band, axis=0), 5.0) for band in (fine - middle, middle - broad)
    )
    # White noise has a quarter of the power in each coarser octave.
    return (power > CONSTANTS.structure * noise / 4 + 1e-8) & ~hidden


# A sensor pattern: an offset or a gain for each pixel.


def _blurred_planes(values: Array, sigma: float) -> Array:
    return smooth(values, [sigma, sigma])


def _finest(values: Array) -> Array:
    return values - _blurred_planes(values, _OCTAVES[0])


def _sums(values: Array) -> Array:
    """Of each channel."""
    return np.asarray(values.sum(axis=tuple(range(1, values.ndim)), keepdims=True))


def _patch(shape: Shape) -> tuple[slice, ...]:
    sides = [4] * (len(shape) - 2) + [_PATCH] * 2
    return tuple(slice(max(n - s, 0) // 2, (n + s) // 2) for n, s in zip(shape, sides, strict=True))


def _shared_grain(first: Array, second: Array) -> float:
    """The correlation of the finest detail's signs in a typical block, where edges have no say."""
    same = np.sign(_finest(first)) * np.sign(_finest(second))
    rows, columns = (n // _BLOCK for n in same.shape[-2:])
    blocks = same[..., : rows * _BLOCK, : columns * _BLOCK].reshape(
        -1, rows, _BLOCK, columns, _BLOCK
    )
    return float(np.median(blocks.mean(axis=(0, 2, 4))))


def _share_grain(pair: Pyramid) -> bool:
    patch = (slice(None), *_patch(pair.space))
    first, second = pair.reference.values[patch], pair.moving.values[patch]
    shared = _shared_grain(first, second)
    if shared < max(_SIGNIFICANT / math.sqrt(first.size), 0.05):
        return False
    # In white noise, neighbours have opposite detail. In what a lens has imaged, they do not.
    beside = [_shared_grain(first, np.roll(second, k, axis)) for k in (-1, 1) for axis in (-2, -1)]
    return bool(np.mean(beside) < -0.05 * shared)


def _from_squares(values: Array, colour: int) -> Array:
    """With every other pixel replaced by the mean of its four neighbours."""
    edged = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2, "reflect")
    around = (
        edged[..., :-2, 1:-1] + edged[..., 2:, 1:-1] + edged[..., 1:-1, :-2] + edged[..., 1:-1, 2:]
    )
    y, x = np.ogrid[: values.shape[-2], : values.shape[-1]]
    return np.where((y + x) % 2 == colour, values, around / 4)


def _offsets(frames: Sequence[Frame]) -> Array:
    """The white part of the frames' mean that they all share.

    Each octave of the mean is shrunk until it is no stronger than it would be without that part.
    """
    patch = (slice(None), *_patch(frames[0].values.shape[1:]))
    first = frames[0].values[patch]
    scales = [np.sqrt(_sums(_finest(f.values[patch]) ** 2) / first[0].size) + 1e-12 for f in frames]
    mean = np.mean([f.values / scale for f, scale in zip(frames, scales, strict=True)], axis=0)
    impulse = np.zeros((1, 49, 49), mean.dtype)
    impulse[0, 24, 24] = 1
    bands, responses = _octaves(mean), [np.sum(band * band) for band in _octaves(impulse)]
    powers = [_sums(band[patch] ** 2) / first[0].size for band in bands]
    shared = np.maximum(len(frames) * powers[0] - 1, 0) / (len(frames) - 1) / responses[0]
    offsets = np.zeros_like(mean)
    for band, power, response in zip(bands, powers, responses, strict=True):
        offsets += band * (1 - np.sqrt(np.maximum(1 - shared * response / (power + 1e-30), 0)))
    return offsets


def _octaves(values: Array) -> list[Array]:
    blurs = [values, *(_blurred_planes(values, sigma) for sigma in _OCTAVES)]
    return [finer - coarser for finer, coarser in pairwise(blurs)]


def _grain_stays(pair: Pyramid, fit: Deformation) -> bool:
    patch = (slice(None), *_patch(pair.space))
    first, second = pair.reference.values, pair.moving.values
    moved = sample_displaced(second, fit.motion(pair.space, first.dtype), cubic=True)
    in_place, along = (_shared_grain(first[patch], other[patch]) for other in (second, moved))
    # A specimen that lies still agrees better in its coarser detail than in its finest.
    coarser = _shared_grain(*(_blurred_planes(x[patch], 1.5) for x in (first, moved)))
    return in_place > 1.2 * min(abs(along), coarser)


# Uneven illumination.


def _shading(frame: Frame) -> Array:
    """The smooth part of each plane, on a small grid.

    What a blur leaves is blurred again and added (Tukey's twicing), so that ramps reach the edge.
    """
    shape = (*frame.values.shape[1:-2], _SHADING_SIDE, _SHADING_SIDE)
    known = np.ones_like(frame.values) if frame.known is None else frame.known
    sums, weights = (resize(x, shape) for x in (frame.values * known, known))
    inner = np.zeros_like(weights)
    inner[..., 1:-1, 1:-1] = weights[..., 1:-1, 1:-1]
    sums, width = sums * inner / (weights + 1e-9), _SHADING_SIDE / 10
    mass, shading = _blurred_planes(inner, width) + 1e-6, np.zeros_like(sums)
    for _ in range(4):
        shading += _blurred_planes(sums - inner * shading, width) / mass
    return shading


def _enlarged(shading: Array, space: Shape) -> Array:
    """Without the creases of linear interpolation."""
    middle = (*space[:-2], *(min(n, 4 * _SHADING_SIDE) for n in space[-2:]))
    return resize(_blurred_planes(resize(shading, middle), middle[-1] / _SHADING_SIDE / 2), space)


def _unexplained(first: Array, second: Array) -> float:
    """One less the correlation."""
    a, b = (x - x.mean(axis=tuple(range(1, x.ndim)), keepdims=True) for x in (first, second))
    return float(1 - np.sum(a * b) / (math.sqrt(np.sum(a * a) * np.sum(b * b)) + 1e-30))


def _shading_stays(shadings: Sequence[Array], field: Array) -> bool:
    first, second = shadings
    moved = sample_displaced(second, resize_displacement(field, first.shape[1:]))
    return _unexplained(first, moved) > 1.2 * _unexplained(first, second)


# A field stop, which need not lie at one place if there were two cameras.


def _outside_stop(image: Array) -> Array:
    """The dark corners beyond the convex hull of what is lit."""
    outside = np.zeros(image.shape[1:], bool)
    plane = image.reshape(-1, *image.shape[-2:]).mean(axis=0)
    corner = np.median(plane[[0, 0, -1, -1], [0, -1, 0, -1]])
    middle = plane[tuple(slice(n // 4, n - n // 4) for n in plane.shape)]
    if not np.quantile(middle, 0.1) > corner + _DARK * (np.median(middle) - corner) > corner:
        return outside
    lit = ndimage.binary_opening(
        _blurred_planes(plane, 1.0) > corner + _DARK * (np.median(middle) - corner)
    )
    ends = lit & ((lit.cumsum(axis=1) == 1) | (lit[:, ::-1].cumsum(axis=1) == 1)[:, ::-1])
    if lit.mean() < 0.3 or np.ptp(np.argwhere(ends), axis=0).min() < _FILLED * min(plane.shape):
        return outside
    edges = ConvexHull(np.argwhere(ends)).equations
    y, x = np.indices(plane.shape, np.float32, sparse=True)
    for down, across, offset in edges:
        outside |= down * y + across * x > 0.5 - offset
    return outside if outside.mean() > 0.02 else np.zeros_like(outside)


def _stops_stay(first: Array, second: Array, field: Array) -> bool:
    """The outline of an object goes along with it; that of a field of view does not."""
    second = second.astype(np.float32)[None]
    in_place, along = (
        np.mean(first != (other[0] > 0.5))
        for other in (resize(second, first.shape), sample_displaced(second, field))
    )
    return bool(along > min(1.5 * in_place + 0.002, 0.04))
