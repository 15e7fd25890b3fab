"""Everything that one solve needs, taken from the panel at one moment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from napari.layers import Image, Layer

from napari_variational.models.results import Result
from napari_variational.widgets.region import Region

RECIPE_VERSION = 1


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

    def metadata(self, result: Result) -> dict[str, Any]:
        """What a result layer remembers."""
        recipe = {"version": RECIPE_VERSION, "job": self.job_name, "parameters": self.options}
        return {
            "recipe": recipe,
            "source": self.source.name,
            "parameters": result.parameters,
            "converged": result.converged,
            "iterations": result.iterations,
            "gap": result.gap,
            "criterion": result.criterion,
        }
