"""The maps, curves and words that show the speeds of a series. For the worker."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_variational import fields
from napari_variational._csv import with_unit
from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.arrays.memory import require_memory
from napari_variational.batch.speeds import length_unit, unit_symbols
from napari_variational.io.metadata import unit_name
from napari_variational.widgets.displacement.layers import placement_for
from napari_variational.widgets.displacement.pairing import Pairing
from napari_variational.widgets.displacement.views import rescaling, scalar_style, signed_style
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import CHANNEL, SPACE

SPEED, NET_SPEED, DIVERGENCE, CURL, COVERAGE = QUANTITIES = (
    "speed",
    "net speed",
    "divergence",
    "curl",
    "coverage",
)
_OPACITY = 0.65


@dataclass(frozen=True)
class SeriesFlow:
    """A result of optical flow from frame to frame, which may be lazy, and its grid."""

    flow: Any
    pairing: Pairing

    @property
    def time_axis(self) -> int:
        return int(self.flow.parameters["time_axis"])

    @property
    def units(self) -> tuple[str, str]:
        """The names of those of length and of time."""
        used, pairing = self.flow.parameters, self.pairing
        length = unit_name(pairing.units[pairing.region.spatial_axes[-1]])
        return length_unit(length, used["spacing"]), used["time_unit"] or "frame"

    def unit_of(self, quantity: str) -> str:
        speed, rate = unit_symbols(*self.units)
        return {SPEED: speed, NET_SPEED: speed, COVERAGE: "share"}.get(quantity, rate)

    def table(self, found: fields.Speeds) -> dict[str, Any]:
        return with_unit(found.table, *self.units)

    def column(self, found: fields.Speeds, quantity: str) -> Array:
        """A value for each row of the table."""
        table = found.table
        if quantity == NET_SPEED:
            return np.linalg.norm([v for k, v in table.items() if k.startswith("velocity")], axis=0)
        return table.get(quantity, table.get(f"{quantity}_z", table[SPEED]))

    def words(self, found: fields.Speeds | None = None) -> str:
        """The mean speed: of the rows of a table, or else of the whole result."""
        if found is None:
            steps = np.moveaxis(self.flow.speed, self.time_axis, 0)[:-1]
            counts: Any = [(np.nansum(s, dtype=float), np.sum(~np.isnan(s)), s.size) for s in steps]
        else:
            known = found.table["coverage"] * found.table["pixels"]
            counts = np.transpose([found.table[SPEED] * known, known, found.table["pixels"]])
        total, known, size = np.nansum(counts, axis=0)
        if not known:
            return ""
        whose = "labelled " * (found is not None and "label" in found.table)
        return (
            f"Mean speed {total / known:.3g} {self.unit_of(SPEED)}, known on "
            f"{100 * known / size:.0f} % of the {whose}pixels."
        )

    def map(
        self, found: fields.Speeds, quantity: str, is_mean: bool
    ) -> tuple[Output, dict[str, Any]]:
        """With the keywords that place it. In 3D the curl is that about z."""
        region, time = self.pairing.region, self.time_axis
        if quantity == CURL and found.curl is None:
            raise InputError("Motion along a line has no curl.")
        is_mean |= quantity in (NET_SPEED, COVERAGE)
        values = self._mean(found, quantity) if is_mean else self._by_frame(quantity)
        sample = values if isinstance(values, np.ndarray) else found.speed
        if quantity in (DIVERGENCE, CURL):
            style = signed_style(sample)
        else:
            style = scalar_style("viridis", (0, 1 if quantity == COVERAGE else _top(sample)))
        # A mean shows on every frame. napari repeats a layer by itself only along its first axes.
        lacking = [
            a for a, role in enumerate(region.roles) if role == CHANNEL or (is_mean and a == time)
        ]
        first = int(is_mean and time == 0)
        values = np.expand_dims(values, tuple(axis - first for axis in lacking[first:]))
        place = placement_for(
            self.pairing.to_world[first:, first:],
            self.pairing.units[first:],
            region.placement["axis_labels"][first:],
        )
        name = "mean " * (is_mean and quantity in (SPEED, DIVERGENCE, CURL)) + quantity
        values = np.broadcast_to(values, region.shape[first:])
        return rescaling(
            f"{name} ({self.unit_of(quantity)})", values, style | {"opacity": _OPACITY}
        ), place

    def _mean(self, found: fields.Speeds, quantity: str) -> Array:
        if quantity == NET_SPEED:
            return np.linalg.norm(found.velocity, axis=0)
        values: Array = getattr(found, quantity)
        return values[0] if values.ndim > found.speed.ndim else values

    def _by_frame(self, quantity: str) -> Any:
        flow, used = self.flow, self.flow.parameters
        if quantity == SPEED:
            return flow.speed
        require_memory(4 * flow.displacement.nbytes, "This map", "Average it over time.")
        roles = [role for role in self.pairing.region.roles if role != CHANNEL]
        shared = {
            "interval": used["interval"],
            "batch_axes": [axis for axis, role in enumerate(roles) if role != SPACE],
        }
        if quantity == DIVERGENCE:
            values = fields.divergence(flow.displacement, **shared)
        else:
            values = fields.curl(flow.displacement, spacing=used["spacing"], **shared)
            values = values[0] if values.ndim > flow.speed.ndim else values
        return np.where(np.isnan(np.asarray(flow.speed)), np.nan, values)


def _top(speeds: Array) -> float:
    """The end of the colour scale. Rest does not count, as there may be little else."""
    sample = speeds.ravel()[:: max(speeds.size // 200_000, 1) | 1]
    return float(np.quantile(sample[sample > 0], 0.99)) if (sample > 0).any() else 1.0
