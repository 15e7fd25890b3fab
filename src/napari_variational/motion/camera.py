"""What is fixed to the camera in a pair: a sensor pattern, stripes, dust, marks or a field stop.

Whatever the images share in place is a suspect, but a specimen that lies still shares it too.
So the suspects are taken out, and the rest is searched for a motion. If there is one, those
suspects that stay behind are the camera's. If there is none, nothing is removed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.checks import result_dtype, value_range
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.fields.warping import (
    nearest_pixels,
    resize,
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
from napari_variational.motion.illumination import (
    enlarged,
    outside_stop,
    shading_of,
    shading_stays,
    stops_stay,
    unexplained,
)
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
from napari_variational.motion.sensor import from_squares, pattern_stays, share_pattern
from napari_variational.motion.stiffness import softest_weight

_PIXELS = {2: 2**16, 3: 2**17}  # at which places are compared
_LEAST_SIDE = 32
_FEW_LINES = 48  # enough to rule out stripes that matter
_RIM = 4  # pixels; the width of a blurred field stop
_POSSIBLE = -1.5  # log odds; even a doubtful motion is better than the camera's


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
    two images keep the black and the white squares of a chessboard of pixels, and so share none
    of it. ``hidden`` has a mask, on any grid, for each image.
    """

    spacing: tuple[float, ...] = ()
    lines: tuple[int, ...] = ()
    has_sensor: bool = False
    hidden: tuple[Array, Array] | None = None
    has_shading: bool = False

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
        if self.has_sensor:
            values = from_squares(values, side)
        known = self.hide(frame, side).known
        if self.has_shading:
            shading = shading_of(Frame(values, known))
            values = values - enlarged(shading - shading.mean(), values.shape[1:])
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
    """Tell the camera from the specimen, in two images.

    Without a ``search`` the specimen is taken to shift. With one it may be rotated, so stripes
    that only one image has may be its own.
    """
    if not _have_planes(frames):
        return Separation()
    striped = _striped(frames, spacing, set.union if search is None else set.intersection)
    first, second = map(striped.remove, frames)
    suspects = _Suspects(Pyramid(first, second, spacing), bool(striped))
    checkpoint()
    if (found := suspects.tried(search or _by_shifts)) is None:
        return Separation(striped, None, suspects.needless)
    return Separation(replace(found.pattern, lines=striped.lines), found.placement)


def without_camera(
    reference: Array, moving: Array, spacing: tuple[float, ...], only_lines: bool = False
) -> tuple[Array, Array, list[str]]:
    """Two images ``(channels, *space)`` in which NaN is missing, and a note of what they lost."""
    images = reference, moving
    glances = (striped_axes(image, most=_FEW_LINES) for image in images)
    if only_lines and not (_has_planes(reference) and any(glances)):
        return reference, moving, []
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
    return all(_has_planes(frame.values) for frame in frames)


def _has_planes(image: Array) -> bool:
    return image.ndim > 2 and min(image.shape[-2:]) >= _LEAST_SIDE


def _by_shifts(pair: Pyramid, is_wide: bool) -> Placement:
    level = level_at(pair, search_shrink(pair) / 2)
    first, second = (
        local_contrast(
            f.values,
            np.broadcast_to(usable(f.values, f.known), f.values.shape),
            level.sides.tolist(),
            1.0,
        )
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
        self._has_sensor = is_one_grid and share_pattern(pair)
        self._unshared = Pattern(has_sensor=self._has_sensor).cleaned(pair)
        shape = shape_within(pair.space, pair.spacing, _PIXELS[len(pair.space)])
        self._level = level = self._unshared.level(shape)
        frames = level.reference, level.moving
        self._images = first, second = frames[0].values, frames[1].values
        outsides = outside_stop(first), outside_stop(second)
        self._outsides = outsides if all(outside.any() for outside in outsides) else None
        self._same = self._cores = np.zeros(shape, bool)
        if is_one_grid:
            self._compare_in_place()
        self.pattern = Pattern(pair.spacing, (), self._has_sensor, self._hidden(self._same, True))
        self._shadings = [shading_of(self.pattern.hide(f, side)) for side, f in enumerate(frames)]
        if has_lines or (is_one_grid and unexplained(*self._shadings) < CONSTANTS.shading):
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
        has_stop = self._outsides is not None and stops_stay(*self._outsides, field)
        has_sensor = self._has_sensor and pattern_stays(self._pair, fit)
        has_shading = self.pattern.has_shading and (
            self._has_lines or shading_stays(self._shadings, field)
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
