"""The layers that a panel writes to, and when it must leave one alone."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_variational._types import Array
from napari_variational.arrays.values import value_range


@dataclass(frozen=True)
class Output:
    """One layer's worth of a result.

    ``key`` ends the layer's name and tells it from the panel's other layers. ``style`` is set
    when the layer is made, after which it is the user's. ``updates`` is set with every iterate,
    in order, after the data; but contrast limits only until the user sets their own.
    """

    key: str
    data: Any
    layer_type: str = "image"
    style: dict[str, Any] = field(default_factory=dict)
    updates: dict[str, Any] = field(default_factory=dict)


def image_style(layer: Image) -> dict[str, Any]:
    """What makes a result look like its source."""
    names = ("colormap", "contrast_limits", "gamma", "blending", "rendering", "rgb")
    return {name: getattr(layer, name) for name in names}


def covering_style(layer: Image) -> dict[str, Any]:
    """For a result that lies on its source. Added to that, it would look noisy and too bright."""
    return image_style(layer) | {"blending": "translucent_no_depth"}


def visible_range(image: Array) -> tuple[float, float]:
    """Contrast limits that leave out a few outliers, from a sample of the pixels."""
    sample = image.ravel()[:: max(image.size // 200_000, 1) | 1]
    sample = sample[~np.isnan(sample)]
    low, high = np.quantile(sample, [0.001, 0.9995]) if sample.size else (0.0, 0.0)
    return float(low), float(high if high > low else low + (abs(low) or 1))


def symmetric_limits(values: Array) -> tuple[float, float]:
    """Contrast limits round zero that show all but the outliers of signed values."""
    sample = np.abs(values.ravel()[:: max(values.size // 50_000, 1) | 1])
    sample = sample[~np.isnan(sample)]
    reach = float(np.quantile(sample, 0.995)) if sample.size else 0.0
    reach = reach or value_range(np.abs(values))[1]
    return (-reach, reach) if reach > 0 else (-1.0, 1.0)


@dataclass
class _Written:
    """A result layer, and what was last set on it. Whatever differs is the user's doing."""

    layer: Layer
    name: str
    place: dict[str, Any]
    limits: list[float] | None


class ResultLayers:
    """Creates and updates result layers. One that the user edits or keeps is left alone."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._written: dict[str, _Written] = {}
        self.writing = False

    def __contains__(self, layer: Layer) -> bool:
        return any(layer is mine.layer for mine in self._written.values())

    def __len__(self) -> int:
        return len(self._written)

    def get(self, key: str) -> Layer | None:
        return self._written[key].layer if key in self._written else None

    def release(self, layer: Layer | None = None) -> None:
        """Leave this layer, or all of them, to the user."""
        for key, mine in list(self._written.items()):
            if layer is None or layer is mine.layer:
                for emitter in _edit_events(mine.layer):
                    emitter.disconnect(self._on_edit)
                del self._written[key]

    def release_renamed(self) -> None:
        """A user who names a result means to keep it."""
        for mine in list(self._written.values()):
            if mine.layer.name != mine.name:
                self.release(mine.layer)

    def remove(self, key: str) -> None:
        """Delete a result layer, unless the user has named it."""
        if (mine := self._written.get(key)) is not None:
            self.release(mine.layer)
            if mine.layer.name == mine.name:
                with self._writing():
                    self._viewer.layers.remove(mine.layer)

    def show(
        self,
        outputs: Iterable[Output],
        source: Layer,
        placement: dict[str, Any],
        metadata: dict[str, Any],
    ) -> None:
        """Show one iterate. An output's ``updates`` may override the placement."""
        with self._writing():
            for output in outputs:
                place = {name: output.updates.get(name, value) for name, value in placement.items()}
                layer = self.get(output.key)
                if layer is not None and layer.ndim != len(place["scale"]):
                    self.release(layer)
                if output.key in self._written:
                    self._written[output.key].layer.data = output.data
                else:
                    self._add(output, source, place, metadata)
                _update(self._written[output.key], output, place, metadata)

    def _add(
        self, output: Output, source: Layer, place: dict[str, Any], metadata: dict[str, Any]
    ) -> None:
        settings = {"name": f"{source.name} {output.key}", "metadata": dict(metadata), **place}
        layer = Layer.create(output.data, settings | output.style, output.layer_type)
        layers = self._viewer.layers
        # Just above the source and earlier results, so that masks and seeds stay on top.
        below = [i for i, other in enumerate(layers) if other is source or other in self]
        layers.insert(max(below, default=len(layers) - 1) + 1, layer)
        self._written[output.key] = _Written(layer, layer.name, place, _limits_of(layer))
        for emitter in _edit_events(layer):
            emitter.connect(self._on_edit)

    def _on_edit(self, event: Any) -> None:
        if not self.writing:
            self.release(event.source)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Adding a layer selects it and may move the sliders; neither should disturb the user."""
        layers, dims = self._viewer.layers, self._viewer.dims
        selected, point = list(layers.selection), dims.point
        self.writing = True
        try:
            yield
            selected = [layer for layer in selected if layer in layers]
            if set(selected) != set(layers.selection):
                layers.selection = set(selected)
            if len(point) == dims.ndim and point != dims.point:
                dims.point = point
        finally:
            self.writing = False


def _update(
    mine: _Written, output: Output, place: dict[str, Any], metadata: dict[str, Any]
) -> None:
    layer = mine.layer
    for name, value in place.items():
        if not np.array_equal(value, mine.place[name]):
            setattr(layer, name, value)
    mine.place = place
    for name, value in output.updates.items():
        if name == "contrast_limits":
            if _limits_of(layer) == mine.limits != list(value):
                layer.contrast_limits = value
                mine.limits = _limits_of(layer)
        elif name not in place:
            setattr(layer, name, value)
    layer.metadata.update(metadata)


def _limits_of(layer: Layer) -> list[float] | None:
    return list(layer.contrast_limits) if isinstance(layer, Image) else None


def _edit_events(layer: Layer) -> list[Any]:
    return [getattr(layer.events, name) for name in ("data", "paint") if name in layer.events]
