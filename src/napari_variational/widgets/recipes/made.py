"""What a result layer remembers of the steps that made it."""

import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from napari.layers import Layer

from napari_variational._types import Array, Shape
from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import VERSION, joined, main_product, obstacle
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.layers.calibration import is_whole
from napari_variational.widgets.layers.region import Region

if TYPE_CHECKING:
    from napari_variational.widgets.base.request import Request

CHAIN_KEY, FILLED_KEY = "chain", "filled"  # in a layer's metadata
PARENTS_KEY = "parents"  # in that of tracked labels: pairs of a daughter and her mother
_SAMPLE = 4096  # pixels by which a result is known again


class Taken(NamedTuple):
    """Where a step's main input came from."""

    earlier: "Made | None" = None
    channel: int | None = None  # of the earlier step's result, or else of the file
    is_whole: bool = True


class Made:
    """A step that was solved. It keeps its side arrays, but no layer and not its main input."""

    def __init__(self, request: "Request", result: Any) -> None:
        self.job, self.options, self.controls = request.job_name, request.options, request.controls
        self.taken, self.is_whole_layer = request.taken or Taken(), request.is_whole_layer
        self.main, self.sides, self.methods = request.main, _sides(request, result), result.methods
        self.layers = weakref.WeakSet(request.layers)
        # These go with their layers.
        self.regions = weakref.WeakKeyDictionary({request.source: request.region})
        self.readers = weakref.WeakKeyDictionary[Layer, Callable[[], Any]]()
        if (layer := request.main_layer) is not None:
            self.readers[layer] = request.inputs[self.main]
        self._pixels = _Pixels(result, main_product(self.job).name, self.options)

    @property
    def steps(self) -> list["Made"]:
        return [*(self.taken.earlier.steps if self.taken.earlier else ()), self]

    def as_step(self) -> dict[str, Any]:
        """As in a recipe, but without the arrays, which have no file yet."""
        channel = {} if self.taken.channel is None else {"channel": self.taken.channel}
        formulas = {k: str(v) for k, v in self.sides.items() if isinstance(v, Generated)}
        inputs = {"inputs": formulas} if formulas else {}
        return {"job": self.job, **channel, "parameters": self.options, **inputs}


class _Pixels:
    """Tells a result, or one channel of it, from an overlay, a residual or an edited copy."""

    def __init__(self, result: Any, name: str, options: Mapping[str, Any]) -> None:
        self._sample: Array | None = None
        if (array := getattr(result, name, None)) is None:  # it was solved into a file
            self._shape: Shape = tuple(result.levels[0].shape)
            return
        self._shape, self._channel = array.shape, options.get("channel_axis")
        side = math.ceil(_SAMPLE ** (1 / array.ndim))
        steps = (1 if a == self._channel else max(n // side, 1) for a, n in enumerate(array.shape))
        self._cuts = tuple(slice(step // 2, None, step) for step in steps)
        self._sample = np.array(array[self._cuts])

    def find(self, layer: Layer, region: Region) -> list[int | None]:
        """None for all of it, or the channels that the region's layer may be; else nothing."""
        shape = tuple((layer.data[0] if region.level else region.data).shape)
        if self._sample is None:
            return [None] * (shape == self._shape)
        if not isinstance(layer.data, np.ndarray):
            return []
        axis, cuts = self._channel, self._cuts
        options: dict[int | None, Array] = {None: self._sample}
        if shape != self._shape:
            if axis is None or shape != self._shape[:axis] + self._shape[axis + 1 :]:
                return []
            options = dict(enumerate(np.moveaxis(self._sample, axis, 0)))
            cuts = cuts[:axis] + cuts[axis + 1 :]
        found = region.data[cuts[: layer.ndim]]
        return [k for k, known in options.items() if np.array_equal(found, known, equal_nan=True)]


class _Chain(dict[str, Any]):
    """Plain JSON to whoever saves a layer's metadata."""

    made: Made

    def __deepcopy__(self, _: object) -> "_Chain":  # napari copies it with a layer
        return self

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


def made_of(layer: Layer) -> Made | None:
    """A layer that was read from a file has none: a chain starts at a file."""
    chain = layer.metadata.get(CHAIN_KEY)
    return chain.made if isinstance(chain, _Chain) else None


def records(made: Made) -> dict[str, Any]:
    """The entries of a result layer's metadata."""
    chain = _Chain(joined([step.as_step() for step in made.steps]))
    chain.made = made
    return stored_records(chain) | {CHAIN_KEY: chain}


def stored_records(record: Any) -> dict[str, Any]:
    """The same entries from a file's record. "recipe" is the last step alone."""
    steps = record.get("steps") if isinstance(record, dict) else None
    if not isinstance(steps, list) or not steps or not isinstance(steps[-1], dict):
        return {"recipe": dict(record) if isinstance(record, dict) else record}
    last = {key: value for key, value in steps[-1].items() if key != "channel"}
    return {"recipe": {"version": VERSION, **last}, CHAIN_KEY: record}


def part_of_file(layer: Layer) -> dict[str, int]:
    """Which scene and channel of its file the layer shows, as options of the command."""
    known = layer.metadata if "path" in layer.metadata else {}
    return {key: known[key] for key in ("scene", "channel") if isinstance(known.get(key), int)}


def taken_by(request: "Request") -> Taken:
    if (layer := request.main_layer) is None:
        return Taken()
    own = request.region_of(request.main)
    made = made_of(layer)
    if made is None:
        is_joined = bool(request.region.channels)
        return Taken(channel=None if is_joined else part_of_file(layer).get("channel"))
    if obstacle(made.job, request.job_name):
        return Taken()
    # A moving image that is resampled is no region, but its layer tells as much.
    region = own or _all_of(layer, request.region)
    if not (channels := made._pixels.find(layer, region)):
        return Taken()
    return Taken(made, channels[0], own is not None and is_whole(own) and not own.level)


def _all_of(layer: Layer, like: Region) -> Region:
    return replace(like, level=0, data=layer.data[0] if layer.multiscale else layer.data)


def _sides(request: "Request", result: Any) -> dict[str, Callable[[], Any]]:
    """As they were solved with. What marks have taught stands in for their positions."""
    job, sides = JOBS[request.job_name], dict(request.inputs)
    del sides[request.main]
    sides |= {name: _giving(value) for name, value in request.loaded.items() if name in sides}
    if job.learned and (learned := getattr(result, job.learned, None)) is not None:
        sides = {name: load for name, load in sides.items() if not job.arguments[name].is_marks}
        sides[job.learned] = _giving(learned)
    return sides


def _giving(value: Any) -> Callable[[], Any]:
    return lambda: value
