"""The drift and the score of each frame, as columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_variational._types import Array


def tabulate(
    warped: object, series: object, result: Any, to_world: Array, names: Sequence[str], pixel: float
) -> dict[str, Array]:
    """``to_world`` takes the indices along the axes ``names``, without channels, to positions."""
    options = result.parameters
    time, channel = options["time_axis"], options["channel_axis"]
    kept = [axis for axis in range(len(names) + (channel is not None)) if axis != channel]
    batch = sorted((time, *options["batch_axes"]))
    indices = dict(zip(batch, np.indices(result.scores.shape).reshape(len(batch), -1), strict=True))
    space = [kept.index(axis) for axis in kept if axis not in batch]
    drift = to_world[np.ix_(space, space)] @ result.drift.reshape(-1, len(space)).T
    return {
        "frame": indices.pop(time),
        **{names[kept.index(axis)]: index for axis, index in indices.items()},
        **{f"drift_{names[axis]}": along for axis, along in zip(space, drift, strict=True)},
        "score": result.scores.ravel(),
        "bad": result.bad_frames.ravel().astype(int),
    }
