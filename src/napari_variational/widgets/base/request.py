"""Everything that one solve needs, taken from the panel at one moment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_variational._types import Array
from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import VERSION
from napari_variational.core.results import Result
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.layers.calibration import OPTICS_KEY
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.recipes.made import FILLED_KEY, Made, Taken, records, taken_by


@dataclass(frozen=True)
class Request:
    """The worker may use everything here but the layers, which belong to the GUI thread."""

    job_name: str
    source: Image
    layers: tuple[Layer, ...]  # every input layer
    region: Region
    inputs: dict[str, Callable[[], Any]]  # array arguments, loaded in the worker
    options: dict[str, Any]  # the other arguments
    style: dict[str, Any]  # how the source looks
    display: dict[str, Any]  # the panel's choices of what to show
    is_whole_layer: bool = False
    controls: dict[str, Any] = field(default_factory=dict)  # the panel's others, for a recipe
    taken: Taken | None = None  # found when the request is made, as its input may change later
    loaded: dict[str, Any] = field(default_factory=dict)  # see `load`

    def __post_init__(self) -> None:
        if self.taken is None and self.job_name in JOBS:
            object.__setattr__(self, "taken", taken_by(self))

    @property
    def main(self) -> str:
        """The input that each file of a batch becomes."""
        entry = JOBS[self.job_name]
        return entry.main if entry.main in self.inputs else entry.arrays[0]

    @property
    def main_layer(self) -> Layer | None:
        if self.main not in self.inputs:
            return None
        if (region := self.region_of(self.main)) is not None:
            return self.layer_of(region)
        name = getattr(self, "names", {}).get(self.main)  # of a pair's layers
        return next((layer for layer in self.layers if layer.name == name), None)

    def load(self) -> dict[str, Any]:
        """Every input. Those that are drawn or computed are kept as they first were, for chains."""
        arrays = {name: load() for name, load in self.inputs.items()}
        for name, load in self.inputs.items():
            if self.region_of(name) is None and not isinstance(load, Generated):
                self.loaded.setdefault(name, arrays[name])
        return arrays

    def region_of(self, name: str) -> Region | None:
        """The region that an input is, if it is simply a part of a layer."""
        owner = getattr(self.inputs[name], "__self__", None)
        return owner if isinstance(owner, Region) else None

    def layer_of(self, region: Region) -> Layer:
        return next(layer for layer in self.layers if layer.unique_id == region.layer_id)

    def layers_of(self, region: Region) -> list[Layer]:
        """The region's layer, or each of the channel layers that it joins."""
        by_id = {layer.unique_id: layer for layer in self.layers}
        return [by_id[each] for each in getattr(region, "channels", ()) or [region.layer_id]]

    def like_source(self, key: str, image: Array, **updates: Any) -> Output:
        """An image in the source's units, for a layer that looks like the source."""
        limits = {"contrast_limits": self.style["contrast_limits"]}
        return Output(key, image, style=self.style, updates=limits | updates)

    def metadata(self, result: Result) -> dict[str, Any]:
        """What a result layer remembers."""
        alone = {"recipe": {"version": VERSION, "job": self.job_name, "parameters": self.options}}
        optics = {k: v for k, v in self.source.metadata.items() if k == OPTICS_KEY}
        return {
            **optics,
            **self._filled(result),
            **(records(Made(self, result)) if self.job_name in JOBS else alone),
            "source": self.source.name,
            "parameters": result.parameters,
            "converged": result.converged,
            "iterations": result.iterations,
            "gap": result.gap,
            "criterion": result.criterion,
        }

    def _filled(self, result: Result) -> dict[str, Any]:
        """The pixels that this job or an earlier one has filled, if they have not moved."""
        found, image = getattr(result, "filled", None), getattr(result, "image", None)
        earlier, region = self.source.metadata.get(FILLED_KEY), self.region
        ndim, whole = len(region.shape), tuple(region.data.shape)
        is_same_grid = image is not None and image.shape[:ndim] == region.shape
        if (
            is_same_grid
            and isinstance(earlier, np.ndarray)
            and earlier.shape[:ndim] == whole[:ndim]
        ):
            masks = [earlier[tuple(slice(*pair) for pair in region.bounds)], found]
            planes = [m.reshape(*region.shape, -1).any(axis=-1) for m in masks if m is not None]
            found = np.any(planes, axis=0)
        return {} if found is None else {FILLED_KEY: found}
