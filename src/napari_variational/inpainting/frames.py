"""What the frames before and after show at a frame's pixels, following the motion."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.layout import read_layout
from napari_variational.estimation.survey import Survey, find
from napari_variational.fields.warping import warp_item
from napari_variational.inpainting.holes import Box
from napari_variational.inpainting.window import side_tracker
from napari_variational.motion.flow.refinement import FlowRefinement
from napari_variational.motion.flow.settings import QUALITIES, automatic_settings
from napari_variational.motion.images import has_blank

REACH = 3  # frames on each side
_JOLT = 0.5  # a motion that leaves more than this share of the misfit is not taken


@dataclass(frozen=True)
class Frames:
    """A series, as seen from its frame ``now``.

    ``read(frame, box)`` gives a crop ``(channels, *space)`` with NaN where it is unknown.
    """

    read: Callable[[int, Box], Array]
    now: int
    count: int
    spacing: tuple[float, ...]

    def beside(self, box: Box, own: Array, channels: Array) -> list[list[tuple[int, Array]]]:
        """Before and after: steps and crops of the frames that show most of the pixels ``own``.

        Of those that show as much, the nearest come first.
        """
        sides = []
        for direction in (-1, 1):
            steps = (direction * n for n in range(1, REACH + 1))
            crops = [
                (step, self.read(self.now + step, box)[channels])
                for step in steps
                if 0 <= self.now + step < self.count
            ]
            crops = [(n, crop) for n, crop in crops if not any(np.isnan(c).all() for c in crop)]
            # A few bad pixels are no reason to go a frame further.
            crops.sort(key=lambda pair: round(float(np.isnan(pair[1][:, own]).mean()), 1))
            sides += [crops] * bool(crops)
        return sides

    def predict(self, box: Box, own: Array, channels: Array, hidden: Array) -> Array | None:
        """The crop ``box`` of this frame, with NaN where no other shows it.

        This frame's ``hidden`` pixels have no say.
        """
        if not (sides := self.beside(box, own, channels)):
            return None
        frame = np.where(hidden, np.nan, self.read(self.now, box)[channels])
        seen = self._from([crops[0] for crops in sides], frame)
        is_unseen = np.isnan(seen[:, own])
        # Under dust that sits still, more of a moving specimen shows in frames further away.
        if is_unseen.any() and not is_unseen.all() and any(crops[1:] for crops in sides):
            far = self._from([crops[-1] for crops in sides], frame)
            seen = np.where(np.isnan(seen), far, seen)
        return seen

    def _from(self, others: list[tuple[int, Array]], frame: Array) -> Array:
        """Two frames show the motion within the hole, and its rim shows any jolt between them."""
        seen = others[0][1]
        if len(others) == 2:
            (back, before), (ahead, after) = others
            seen = _between(before, after, -back / (ahead - back), self._flow(before, after))
        if any(np.isnan(channel).all() for channel in (*frame, *seen)):
            return seen
        moved = warp_item(seen, self._flow(frame, seen), "cubic", np.nan)
        # On bare background the flow follows the noise, and would displace what is in the hole.
        is_compared = ~np.isnan(frame + seen + moved)
        misfits = [_misfit(frame - image, is_compared) for image in (moved, seen)]
        return moved if misfits[0] < _JOLT * misfits[1] else seen

    def _flow(self, reference: Array, moving: Array) -> Array:
        if has_blank(reference, moving):
            return np.zeros((len(self.spacing), *reference.shape[1:]), np.float32)
        layout = read_layout(reference.shape, 0, None, self.spacing, False)
        survey = Survey(reference, layout, find(reference, layout, search=False))
        chosen: dict[str, Any] = automatic_settings([survey], hasty=True)
        settings, tracker = replace(QUALITIES["accurate"].settings, **chosen), side_tracker()
        refinement = FlowRefinement(reference, moving, self.spacing, settings)
        for _ in refinement.steps(tracker, tracker.solver):
            checkpoint()
        return refinement.displacement()


def _misfit(difference: Array, where: Array) -> float:
    """The energy of the difference, without its finest noise and each channel's level."""
    axes = tuple(range(1, difference.ndim))
    difference = np.where(where, difference, 0).astype(np.float64)
    levels = difference.sum(axes, keepdims=True) / np.maximum(where.sum(axes, keepdims=True), 1)
    return float(
        np.square(ndimage.gaussian_filter((difference - levels) * where, 1, axes=axes)).sum()
    )


def _between(before: Array, after: Array, share: float, motion: Array) -> Array:
    """The image at ``share`` of the way, if everything moves in a straight line."""
    here = motion
    for _ in range(3):  # the motion is known where things were before
        here = warp_item(motion, -share * here, "linear")
    first = warp_item(before, -share * here, "cubic", np.nan)
    second = warp_item(after, (1 - share) * here, "cubic", np.nan)
    mean = (1 - share) * first + share * second
    return np.where(np.isnan(mean), np.fmax(first, second), mean)
