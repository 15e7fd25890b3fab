"""The two images of one item at any resolution, and the loop from coarse to fine."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.engine.results import Progress
from napari_variational.fields.pyramids import resize, smooth
from napari_variational.kernels.filters import correlate_axis
from napari_variational.motion.frames import Frame
from napari_variational.motion.geometry import per_component

_T = TypeVar("_T")

_CENTRAL_DIFFERENCE = np.array([-0.5, 0.0, 0.5])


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
                correlate_axis(frame.values, _CENTRAL_DIFFERENCE / side, axis)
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

    def build(self, shapes: Sequence[Shape], wanted: Sequence[Shape]) -> Work[None]:
        """Make each of ``shapes`` from the one before, which is quicker for many close levels.

        Only the ``wanted`` levels are kept, each until it has been asked for.
        """
        frames = self.reference, self.moving
        del self.reference, self.moving
        for shape in shapes:
            if shape != self.space:
                yield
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
    """One turn of `coarse_to_fine`."""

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
