"""Everything that one solve needs, taken from the panel at one moment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from napari.layers import Image, Layer

from napari_variational._types import Array
from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import VERSION
from napari_variational.engine.results import Result
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.pictures import OPTICS_KEY
from napari_variational.widgets.layers.region import Region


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

    def region_of(self, name: str) -> Region | None:
        """The region that an input is, if it is simply a part of a layer."""
        owner = getattr(self.inputs[name], "__self__", None)
        return owner if isinstance(owner, Region) else None

    def layer_of(self, region: Region) -> Layer:
        return next(layer for layer in self.layers if layer.unique_id == region.layer_id)

    def like_source(self, key: str, image: Array, **updates: Any) -> Output:
        """An image in the source's units, for a layer that looks like the source."""
        limits = {"contrast_limits": self.style["contrast_limits"]}
        return Output(key, image, style=self.style, updates=limits | updates)

    def metadata(self, result: Result) -> dict[str, Any]:
        """What a result layer remembers."""
        recipe = {"version": VERSION, "job": self.job_name, "parameters": self.options}
        if formulas := {k: str(v) for k, v in self.inputs.items() if isinstance(v, Generated)}:
            recipe["inputs"] = formulas
        optics = {k: v for k, v in self.source.metadata.items() if k == OPTICS_KEY}
        return {
            **optics,
            "recipe": recipe,
            "source": self.source.name,
            "parameters": result.parameters,
            "converged": result.converged,
            "iterations": result.iterations,
            "gap": result.gap,
            "criterion": result.criterion,
        }
