"""A pair of images with missing pixels: where they lie, and their pyramid.

The moving image is first brought to the reference's pixel size. A *motion* is a displacement
between the two in those pixels; it may be stored on a coarser grid of the reference's extent.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.checks import known_mask, value_range
from napari_variational.arrays.portable import Place, to_place
from napari_variational.arrays.values import Units, fill_from_nearest
from napari_variational.core.results import Progress
from napari_variational.fields.warping import resize, shape_at, smooth
from napari_variational.kernels.filters import correlate_axis

_REDUNDANT = 0.85  # of the variance, with each channel at one contrast
DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12  # fourth order
_DEFAULT_REACH = 0.25  # of the smaller image's side
_T = TypeVar("_T")
CENTRAL_DIFFERENCE = np.array([-0.5, 0.0, 0.5])


@dataclass(frozen=True)
class Frame:
    """An image ``(channels, *space)`` without NaN, and what share of each pixel was known."""

    values: Array
    known: Array | None

    @classmethod
    def of(
        cls, image: Array, units: Units, spacing: tuple[float, ...], dtype: np.dtype[Any]
    ) -> "Frame":
        """An item in working units. Its NaN take the nearest known values."""
        values, known = units.to_working(image, dtype), known_mask(image)
        if known is None:
            return cls(values, None)
        fill_from_nearest(values, known, spacing)
        return cls(values, known.astype(dtype))

    def at(self, place: Place) -> "Frame":
        known = None if self.known is None else to_place(self.known, place)
        return Frame(to_place(self.values, place), known)

    def principal(self) -> "Frame | None":
        """The channels' first principal component from 0 to 1, if it shows nearly all they do."""
        sample = self.values.reshape(len(self.values), -1)
        sample = sample[:, :: 1 + sample.shape[1] // 20_000]
        detail = np.diff(sample, axis=1).astype(np.float64)
        spreads = np.sqrt(np.mean(detail * detail, axis=1, keepdims=True)) + 1e-12
        variances, directions = np.linalg.eigh((detail / spreads) @ (detail / spreads).T)
        if variances[-1] <= _REDUNDANT * variances.sum():
            return None
        mix = directions[:, -1] / spreads[:, 0]
        mix = (mix / np.abs(mix).sum() * np.sign(mix.sum() or 1)).astype(self.values.dtype)
        values = np.einsum("c,c...->...", mix, self.values)[None] - mix[mix < 0].sum()
        return Frame(values, None if self.known is None else self.known.min(axis=0, keepdims=True))

    def shrunk(self, steps: list[float]) -> "Frame":
        sides = zip(self.values.shape[1:], steps, strict=True)
        shape = tuple(max(round(n / step), 1) for n, step in sides)
        known = None if self.known is None else resize(self.known, shape, steps)
        return Frame(resize(self.values, shape, steps), known)


def has_blank(*images: Array) -> bool:
    """Whether an image is constant or wholly missing, and so shows no motion."""

    def varies(values: Array) -> bool:
        low, high = value_range(values)
        return low < high

    return not all(varies(x[..., ::64]) or varies(x) for x in images)  # a few pixels mostly tell


def per_component(values: ArrayLike, dtype: DTypeLike = np.float32) -> Array:
    """One value for each component of a field, in a shape that broadcasts against it."""
    array = np.asarray(values, dtype)
    return array.reshape(-1, *[1] * len(array))


@dataclass(frozen=True)
class Geometry:
    """The spatial shapes and the pixel sizes of the reference and the moving image."""

    space: Shape
    spacing: tuple[float, ...]
    moving_space: Shape
    moving_spacing: tuple[float, ...]

    @property
    def ratios(self) -> list[float]:
        """The reference's pixel size, in moving pixels."""
        return [a / b for a, b in zip(self.spacing, self.moving_spacing, strict=True)]

    @property
    def resampled_space(self) -> Shape:
        """The shape of the moving image at the reference's pixel size."""
        sides = zip(self.moving_space, self.ratios, strict=True)
        return tuple(max(round(n / ratio), 1) for n, ratio in sides)

    def to_displacement(self, motion: Array) -> Array:
        """The user's displacement for a motion at full resolution."""
        return self._rescale(motion, self.ratios)

    def to_motion(self, displacement: Array) -> Array:
        return self._rescale(displacement, [1 / ratio for ratio in self.ratios])

    def shift_to_motion(self, shift: Array) -> Array:
        """The constant motion that takes the reference's first pixel to moving pixel ``shift``."""
        return per_component((shift + 0.5) / self.ratios - 0.5)

    def _rescale(self, field: Array, ratios: list[float]) -> Array:
        result = np.array(np.broadcast_to(field, (len(ratios), *self.space)))
        grid = np.indices(self.space, sparse=True)
        for component, x, ratio in zip(result, grid, ratios, strict=True):
            if ratio != 1:
                component *= ratio
                component += (ratio - 1) * (x + 0.5)
        return result

    def default_reach(self) -> Array:
        """Covers every place of the smaller image in the larger, and a good way beyond."""
        sides = np.array([self.space, self.resampled_space])
        reach: Array = np.ptp(sides, axis=0) / 2 + _DEFAULT_REACH * (sides.min(axis=0) - 1)
        return reach

    def centring(self) -> Array:
        """The motion that puts one image's centre on the other's."""
        return per_component(np.subtract(self.resampled_space, self.space) / 2)

    def overlaps(self, motion: Array, reach: Array) -> bool:
        """Whether some search window about ``motion`` touches the moving image."""
        grid = np.indices(self.space, sparse=True)
        inside = np.ones(self.space, bool)
        for x, component, r, n in zip(grid, motion, reach, self.resampled_space, strict=True):
            inside &= np.abs(x + component - (n - 1) / 2) <= n / 2 + r
        return bool(inside.any())

    def shape_at(self, shrink: float) -> Shape:
        """The reference's shape when its finest pixel side is ``shrink`` times as long."""
        return shape_at(self.space, self.spacing, shrink * min(self.spacing))

    def shapes_from(self, shrink: float) -> list[Shape]:
        """Shapes from that of ``shrink`` to the reference's, each at most twice as fine."""
        factors = np.geomspace(shrink, 1, math.ceil(math.log2(shrink) - 1e-6) + 1)
        return list(dict.fromkeys(self.shape_at(factor) for factor in factors))

    def radii(self, shape: Shape, reach: Array) -> Shape:
        """The radii, in pixels of a level, of a window that covers ``reach``."""
        useful = np.minimum(reach, np.add(self.space, self.resampled_space))
        return tuple(math.ceil(r - 1e-6) for r in useful * np.divide(shape, self.space))


@dataclass(frozen=True)
class Level:
    """Both images at one pixel size. ``steps`` is that size in pixels of the reference."""

    reference: Frame
    moving: Frame
    steps: tuple[float, ...]
    spacing: tuple[float, ...]

    @property
    def shape(self) -> Shape:
        return self.reference.values.shape[1:]

    @property
    def sides(self) -> Array:
        """The sides of a pixel, in units of the shortest."""
        return np.divide(self.spacing, min(self.spacing))

    def from_motion(self, motion: Array) -> Array:
        """A motion of any resolution as a displacement in this level's pixels."""
        dtype = self.reference.values.dtype
        return resize(motion.astype(dtype), self.shape) / per_component(self.steps, dtype)

    def to_motion(self, displacement: Array) -> Array:
        return displacement * per_component(self.steps, displacement.dtype)

    def with_frames(self, reference: Frame, moving: Frame) -> "Level":
        return replace(self, reference=reference, moving=moving)

    def blurred(self, sigma: float) -> "Level":
        frames = self.reference, self.moving
        sigmas = (sigma / self.sides).tolist()
        return self.with_frames(*(Frame(smooth(f.values, sigmas), f.known) for f in frames))

    def matching(self, match: str, blur: float = 0.0) -> "Level":
        """What is compared: the blurred images, or for "gradient" their gradients."""
        level = self.blurred(blur)
        return level.gradients() if match == "gradient" else level

    def gradients(self) -> "Level":
        """The level whose channels are the components of this one's gradients (Esser 4.5.1)."""

        def differentiate(frame: Frame) -> Frame:
            slopes = [
                correlate_axis(frame.values, CENTRAL_DIFFERENCE / side, axis)
                for axis, side in enumerate(self.sides, 1)
            ]
            known = None if frame.known is None else np.concatenate([frame.known] * len(slopes))
            return Frame(np.concatenate(slopes), known)

        return self.with_frames(differentiate(self.reference), differentiate(self.moving))


class Pyramid:
    """A reference and a moving image ``(channels, *space)`` of one origin and pixel size."""

    def __init__(self, reference: Frame, moving: Frame, spacing: tuple[float, ...]) -> None:
        self.reference, self.moving, self.spacing = reference, moving, spacing
        self.space: Shape = reference.values.shape[1:]
        self._built: dict[Shape, tuple[Frame, Frame]] = {}

    def build(self, shapes: Sequence[Shape], wanted: Sequence[Shape]) -> None:
        """Make each of ``shapes`` from the one before, which is quicker for many close levels.

        Only the ``wanted`` levels are kept, each until it has been asked for.
        """
        frames = self.reference, self.moving
        del self.reference, self.moving
        for shape in shapes:
            if shape != self.space:
                checkpoint()
                steps = np.divide(frames[0].values.shape[1:], shape).tolist()
                frames = frames[0].shrunk(steps), frames[1].shrunk(steps)
            if shape in wanted:
                self._built[shape] = frames

    def level(self, shape: Shape, keep: bool = False) -> Level:
        """A level that has been built is let go, unless it is to ``keep``."""
        steps = np.divide(self.space, shape).tolist()
        frames = self._built.get(shape) or self._shrunk(shape)
        if not keep:
            self._built.pop(shape, None)
        return Level(*frames, tuple(steps), tuple(np.multiply(self.spacing, steps).tolist()))

    def _shrunk(self, shape: Shape) -> tuple[Frame, Frame]:
        """From the nearest level that has been built, or else from the images."""
        finer = [built for built in self._built if all(np.greater_equal(built, shape))]
        nearest = min(finer, key=math.prod, default=next(iter(self._built), None))
        frames = (self.reference, self.moving) if nearest is None else self._built[nearest]
        steps = np.divide(frames[0].values.shape[1:], shape).tolist()
        return frames[0].shrunk(steps), frames[1].shrunk(steps)


class Stage(NamedTuple):
    """One level of `coarse_to_fine`."""

    number: int  # from 0
    is_last: bool
    words: str


def coarse_to_fine(
    pyramid: Pyramid,
    shapes: Sequence[Shape],
    refine: Callable[[Level, _T, Stage], Generator[Progress[Any], None, _T]],
    estimate: _T,
    words: str,
) -> Generator[Progress[Any], None, _T]:
    """Hand an estimate of the motion from level to level, and have ``refine`` improve it on each.

    ``words`` names a stage; it may have fields for its ``number`` and the ``count``.
    """
    for number, shape in enumerate(shapes):
        text = words.format(number=number + 1, count=len(shapes))
        stage = Stage(number, number == len(shapes) - 1, text)
        refining = refine(pyramid.level(shape), estimate, stage)
        del estimate  # so that ``refine`` can free it
        estimate = yield from refining
    return estimate
