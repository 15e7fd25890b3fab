"""The layers that a panel writes to, and when it must leave one alone."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.viewer import Viewer

from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.calibration import OPTICS_KEY
from napari_variational.widgets.layers.outputs import Output, per_channel


@dataclass(frozen=True)
class Provenance:
    """What some outputs were made from."""

    job: str = ""
    inputs: Sequence[Layer] = ()
    main_key: str = ""  # of the output that is the result proper
    originals: Sequence[Layer] = ()  # the image that it is made of, or each of its channels
    style: dict[str, Any] | None = None  # that of the outputs which look like their source
    is_part: bool = False


@dataclass
class _Written:
    """A result layer, and what was last set on it. Whatever differs is the user's doing."""

    layer: Layer
    name: str
    place: dict[str, Any]
    limits: list[float] | None


_Slots = dict[tuple[str, int], _Written]  # by the output's key and its channel


class ResultLayers:
    """Creates and updates result layers. One that the user edits or keeps is left alone."""

    def __init__(self, viewer: Viewer) -> None:
        self._viewer = viewer
        self._written: _Slots = {}
        self._whole: _Slots | None = None  # set aside for the time of a preview
        self._made = Provenance()
        self.writing = False
        self.paintable: set[str] = set()  # the outputs whose edits the panel carries on

    def __contains__(self, layer: Layer) -> bool:
        return any(layer is mine.layer for mine in self._written.values())

    def __len__(self) -> int:
        return len(self._written)

    @property
    def layers(self) -> list[Layer]:
        return [mine.layer for mine in self._written.values()]

    @property
    def set_aside(self) -> list[Layer]:
        """The result for the whole layer, while a preview is shown."""
        return [mine.layer for mine in (self._whole or {}).values()]

    def get(self, key: str) -> Layer | None:
        """The output's layer; that of its first channel, if it has several."""
        return next(iter(self.channels(key)), None)

    def channels(self, key: str) -> list[Layer]:
        return [mine.layer for (own, _), mine in self._written.items() if own == key]

    def release(self, layer: Layer | None = None) -> None:
        """Leave this layer, or all of them, to the user."""
        for slots in (self._written, self._whole or {}):
            for slot, mine in list(slots.items()):
                if layer is None or layer is mine.layer:
                    for emitter in _edit_events(mine.layer):
                        emitter.disconnect(self._on_edit)
                    del slots[slot]
        if not (self._written or self._whole):
            self._made = Provenance()  # let its layers go

    def release_renamed(self) -> None:
        """A user who names a result means to keep it."""
        for mine in [*self._written.values(), *(self._whole or {}).values()]:
            if mine.layer.name != mine.name:
                self.release(mine.layer)

    def remove(self, key: str) -> None:
        """Delete an output's layers, unless the user has named them."""
        for slots in (self._written, self._whole or {}):
            self._delete([mine for (own, _), mine in slots.items() if own == key])

    def set_previewing(self, is_preview: bool) -> None:
        """A preview has layers of its own, so that a result which took long is not lost to it."""
        if is_preview and self._whole is None:
            self._whole, self._written = self._written, {}
        elif not is_preview and self._whole is not None:
            self._delete(list(self._written.values()))
            self._written = self._whole
            self._whole = None

    def show(
        self,
        outputs: Iterable[Output],
        source: Layer,
        placement: dict[str, Any],
        metadata: dict[str, Any],
        made: Provenance | None = None,
    ) -> None:
        """Show one iterate. An output's ``updates`` may override the placement."""
        made = made or Provenance(inputs=[source])
        with self._writing():
            for output in outputs:
                place = {name: output.updates.get(name, value) for name, value in placement.items()}
                parts = _split(output, len(place["scale"]), made)
                is_version = output.key == made.main_key and output.layer_type == "image"
                for index, part in enumerate(parts):
                    own = made.originals[index] if len(parts) > 1 or is_version else None
                    mine = self._written.get(slot := (output.key, index))
                    if mine is not None and mine.layer.ndim != len(place["scale"]):
                        self.release(mine.layer)
                    if is_new := slot not in self._written:
                        self._written[slot] = self._create(part, source, place, metadata)
                    else:
                        self._written[slot].layer.data = part.data
                    layer, first = self._written[slot].layer, self.channels(output.key)[0]
                    stacking.record(
                        layer,
                        made.job,
                        made.inputs,
                        own if is_version else None,
                        siblings=first.unique_id if len(parts) > 1 else None,
                        is_part=made.is_part,
                        solve=self.layers[0].unique_id,
                    )
                    if is_new:
                        self._insert(layer)
                    optics = {} if own is None else _optics(own)
                    _update(self._written[slot], part, place, metadata | optics)
        self._made = made

    def present(self, *, any_image: bool = True) -> None:
        """Make the canvas show these layers, on what they were made from."""
        if not (mine := self.layers):
            return
        inputs = self._present(self._made.inputs)
        if all(map(stacking.is_annotation, mine)):
            originals = self._present(self._made.originals)
            stacking.uncover(self._viewer, originals, [*mine, *inputs], any_image=any_image)
        stacking.hide(self.set_aside)
        stacking.uncover(self._viewer, mine, (), any_image=any_image)
        stacking.hide_rivals(self._viewer, mine, inputs)

    def show_originals(self) -> None:
        """Show the image as it was before the job. `present` takes that back."""
        stacking.hide(self.layers)
        stacking.uncover(self._viewer, self._present(self._made.originals), (), any_image=False)

    def select(self) -> None:
        """So that Save Selected Layers saves the result, and the next panel starts from it."""
        if layers := self.channels(self._made.main_key):
            self._viewer.layers.selection.active = layers[0]
            self._viewer.layers.selection.update(layers)

    def _present(self, layers: Iterable[Layer]) -> list[Layer]:
        return [layer for layer in layers if layer in self._viewer.layers]

    def _create(
        self, output: Output, source: Layer, place: dict[str, Any], metadata: dict[str, Any]
    ) -> _Written:
        settings = {"name": f"{source.name} {output.key}", "metadata": dict(metadata), **place}
        settings |= output.style | ({"multiscale": True} if isinstance(output.data, list) else {})
        settings["name"] += " preview" * (self._whole is not None)
        layer = Layer.create(output.data, settings, output.layer_type)
        for emitter in [layer.events.data] if output.key in self.paintable else _edit_events(layer):
            emitter.connect(self._on_edit)
        return _Written(layer, layer.name, place, _limits_of(layer))

    def _insert(self, layer: Layer) -> None:
        stacking.insert(self._viewer, layer, self.layers if stacking.is_annotation(layer) else ())
        # The list numbers a name that it has already.
        next(mine for mine in self._written.values() if mine.layer is layer).name = layer.name

    def _delete(self, doomed: list[_Written]) -> None:
        for mine in doomed:
            self.release(mine.layer)
            if mine.layer.name == mine.name:
                with self._writing():
                    self._viewer.layers.remove(mine.layer)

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


def _split(output: Output, ndim: int, made: Provenance) -> list[Output]:
    is_joined = len(made.originals) > 1 and output.layer_type == "image"
    finest = output.data[0] if isinstance(output.data, list) else output.data
    if not is_joined or output.style.get("rgb") or finest.ndim == ndim:
        return [output]
    return per_channel(output, made.originals, output.style is made.style)


def _optics(layer: Layer) -> dict[str, Any]:
    return {key: value for key, value in layer.metadata.items() if key == OPTICS_KEY}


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
