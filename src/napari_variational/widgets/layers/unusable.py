"""The pixels that a job found to be no measurements, as a Labels layer."""

from typing import Any

import numpy as np

from napari_variational.analysis import kinds
from napari_variational.widgets.layers.highlight import label_colours
from napari_variational.widgets.layers.outputs import Output

KEY = "unusable"
_COLOURS = {
    kinds.HOT: "red",
    kinds.DEAD: "cyan",
    kinds.SATURATED: "yellow",
    kinds.CLIPPED: "blue",
    kinds.PADDING: "magenta",
}
LEGEND = ", ".join(f"{name} in {_COLOURS[kind]}" for kind, name in kinds.NAMES.items())


def unusable_outputs(result: Any, shape: tuple[int, ...]) -> list[Output]:
    """On the source's grid ``shape``. A moving image of that shape adds its pixels too."""
    labels = np.zeros(shape, np.uint8)
    for found in reversed(result._unusable):
        if found is not None and found.shape[: len(shape)] == shape:
            found = found.max(axis=-1) if found.ndim > len(shape) else found  # of any colour
            np.copyto(
                labels,
                np.where(found & kinds.SATURATED, np.uint8(kinds.SATURATED), found),
                where=found != 0,
            )
    colours = label_colours(_COLOURS, others="white")
    names = {"index": list(kinds.NAMES), "kind": list(kinds.NAMES.values())}
    return [Output(KEY, labels, "labels", {"colormap": colours, "features": names, "opacity": 0.7})]
