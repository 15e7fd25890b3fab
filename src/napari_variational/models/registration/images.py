"""The two images of one item, at any resolution."""

from dataclasses import dataclass, replace

import numpy as np

from napari_variational._types import Array, Shape, Work
from napari_variational.fields.pyramids import resize, smooth
from napari_variational.kernels.filters import correlate_axis
from napari_variational.models.motion import Frame
from napari_variational.models.registration.geometry import Geometry, per_component
from napari_variational.models.units import Units

_OUTLYING = 2.0  # ranges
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


class Images:
    """A reference and a moving image of shape ``(channels, *space)``, with values of order one."""

    def __init__(self, geometry: Geometry, reference: Frame, moving: Frame) -> None:
        self.geometry, self.reference, self.moving = geometry, reference, moving

    @classmethod
    def prepare(
        cls, geometry: Geometry, pair: tuple[Array, Array], units: list[Units], dtype: np.dtype
    ) -> Work["Images"]:
        reference = Frame.of(pair[0], units[0], geometry.spacing, dtype)
        yield
        moving = Frame.of(pair[1], units[1], geometry.moving_spacing, dtype)
        yield
        return cls(geometry, reference, moving.shrunk(geometry.ratios))

    def tame_outliers(self) -> None:
        """Clip what lies far outside the supported range: one hot pixel can outweigh an image."""
        for frame in (self.reference, self.moving):
            np.clip(frame.values, -_OUTLYING, 1 + _OUTLYING, out=frame.values)

    def level(self, shape: Shape, match: str = "intensity", blur: float = 0.0) -> Level:
        steps = np.divide(self.geometry.space, shape).tolist()
        spacing = np.multiply(self.geometry.spacing, steps).tolist()
        frames = self.reference.shrunk(steps), self.moving.shrunk(steps)
        level = Level(*frames, tuple(steps), tuple(spacing)).blurred(blur)
        return level.gradients() if match == "gradient" else level
