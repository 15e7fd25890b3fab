"""The checked arguments of one call."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from napari_variational._types import Index, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout, first_free_axis, read_layout
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.estimation.survey import Survey
from napari_variational.jobs.common import MOTION_MODELS
from napari_variational.motion.series import with_time_axis
from napari_variational.motion.stabilization.frames import Frames

_TOL = 0.03


@dataclass(frozen=True)
class Options:
    """The layout's batch axes include ``time_axis``."""

    layout: Layout
    time_axis: int
    model: str | None
    stiffness: float
    match_channel: int | None
    reference_frame: int
    crop: bool
    fill: float | None
    masking: bool
    solver: Solver

    @property
    def count(self) -> int:
        return self.layout.shape[self.time_axis]

    def split(self, index: Index) -> tuple[Index, int]:
        """An item's index as that of its series, and its time."""
        at = self.layout.batch_axes.index(self.time_axis)
        return (*index[:at], *index[at + 1 :]), index[at]

    def joined(self, which: Index, time: Any) -> tuple[Any, ...]:
        at = self.layout.batch_axes.index(self.time_axis)
        return (*which[:at], time, *which[at:])

    def frames(self, series: Any, which: Index, survey: Survey | None) -> Frames:
        return Frames(
            series,
            self.layout,
            lambda time: self.joined(which, time),
            self.match_channel,
            self.masking,
            survey,
        )


def read_options(shape: Shape, given: Mapping[str, Any], is_tile: bool = False) -> Options:
    """A tile of a longer series may have any number of frames."""
    channel, batch, time = given["channel_axis"], given["batch_axes"], given["time_axis"]
    if time is None:
        time = first_free_axis(shape, batch, channel)
    axes = with_time_axis("series", shape, time, batch, channel, 1 if is_tile else 2)
    layout = read_layout(shape, channel, axes, given["spacing"], given["alpha"], "series")
    solver = Solver.checked(
        "auto", _TOL if given["tol"] is None else given["tol"], given["max_iter"]
    )
    model, fill, match = given["model"], given["fill"], given["match_channel"]
    is_nan = isinstance(fill, float) and math.isnan(fill)
    frame = checks.whole_number("reference_frame", given["reference_frame"])
    return Options(
        layout,
        axes[0],
        None if model is None else checks.choice("model", model, MOTION_MODELS),
        checks.number("stiffness", given["stiffness"], above=0),
        None if match is None else _index("match_channel", match, layout.item_shape[0], "channels"),
        frame if is_tile else _index("reference_frame", frame, shape[axes[0]], "frames"),
        checks.flag("crop", given["crop"]),
        fill if is_nan else checks.optional_number("fill", fill),
        bool(read_masking(given["mask_unusable"], solver)),
        solver,
    )


def _index(name: str, value: object, count: int, what: str) -> int:
    index = checks.whole_number(name, value)
    if not -count <= index < count:
        raise ValueError(f"{name} is {index}, but the {what} are 0 to {count - 1}.")
    return index % count
