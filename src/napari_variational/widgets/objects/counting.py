"""The Segment panel's numbered objects: their count, and corrections that outlast a solve."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from magicgui.widgets import CheckBox, Label, SpinBox
from napari.layers import Layer
from qtpy.QtWidgets import QSizePolicy

from napari_variational._csv import with_unit
from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.io.metadata import unit_name
from napari_variational.segmentation import corrections
from napari_variational.segmentation.corrections import ERASED, LEFT_OUT, Correction
from napari_variational.segmentation.measurements import Measurements, channels_of, named
from napari_variational.segmentation.result import SegmentationResult
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.layers.marks import add_new_button
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.layers.seeds import batch_axes_of
from napari_variational.widgets.layers.stacking import is_painting
from napari_variational.widgets.objects.live import (
    Edit,
    LiveTable,
    counts_in_words,
    first_channel,
    forget_history,
    frame_in_view,
    without,
)
from napari_variational.widgets.objects.sources import (
    Intensities,
    channel_axis_of,
    grid_of,
    raw_of,
)
from napari_variational.widgets.objects.tools import CorrectionTools

OBJECTS = "objects"
_MAIN = 0  # the class that is counted by default, whose id changes with the strokes
_STYLE = {"opacity": 0.4}  # the image must show through, to be outlined and corrected


def on_grid(values: Array, region: Region) -> Array:
    """A copy, which the user may edit, that shows on every channel."""
    if (axis := channel_axis_of(region.roles)) is not None:
        values = np.expand_dims(values, axis)
    return np.array(np.broadcast_to(values, region.shape))


def _key(region: Region, slot: int) -> tuple[Any, ...]:
    return region.layer_id, region.level, channel_axis_of(region.roles), slot


def _box(region: Region) -> tuple[slice, ...]:
    return without([slice(*ends) for ends in region.bounds], channel_axis_of(region.roles))


@dataclass(frozen=True)
class Corrected:
    """The corrections of each image, in its indices. A worker may read it.

    A ``slot`` is the id of a class, or `_MAIN`.
    """

    steps: dict[tuple[Any, ...], tuple[Correction, ...]]

    def of(self, region: Region, slot: int) -> tuple[Correction, ...]:
        return self.steps.get(_key(region, slot), ())

    def replaced(self, region: Region, slot: int, steps: Any) -> "Corrected":
        return Corrected(self.steps | {_key(region, slot): tuple(steps)})

    def apply(self, objects: Array, region: Region, slot: int) -> Array:
        if not (steps := self.of(region, slot)):
            return objects
        marks, spacing = corrections.drawn(steps, _box(region)), region.axis_options["spacing"]
        return corrections.corrected(objects, marks, batch_axes_of(region), spacing)

    def on_seeds(
        self, seeds: Array, region: Region, classes: Mapping[int, int], background: int
    ) -> Array:
        """Objects get the id of their slot's class, and what was erased that of the background.

        The strokes may have changed since, so an id that none of them has is not brought in.
        """
        ids, seeds = np.unique(seeds), seeds.astype(np.result_type(seeds, np.int32))
        known = ids if ids.any() else [*classes.values(), background]
        for slot, label in classes.items():
            if steps := self.of(region, slot):
                marks = corrections.drawn(steps, _box(region))
                seeds[marks > 0] = label * (label in known)
                seeds[marks == ERASED] = background * (background in known)
        return seeds


def correction_of(edit: Edit, live: LiveTable, region: Region) -> Correction:
    found = live.found
    is_erased = found.labels[edit.pixels] == 0
    parts = [tuple(at[is_erased] for at in edit.pixels)]
    parts += map(found.pixels, found.rows_of(edit.numbers, edit.box))
    # An object at the border is deleted for being cut off, however it looks.
    plane = ((edit.box[axis], found.labels.shape[axis]) for axis in found.grid.spatial_axes[-2:])
    gone = LEFT_OUT if any(cut.start == 0 or cut.stop == n for cut, n in plane) else ERASED
    values = np.repeat([gone, *range(1, len(parts))], [len(part[0]) for part in parts])
    along = zip(zip(*parts, strict=True), _box(region), strict=True)
    return Correction(tuple(np.concatenate(at) + cut.start for at, cut in along), values)


def _classes(result: SegmentationResult) -> dict[int, int]:
    """The class of each slot. The main one is that of the examples, or the first of objects."""
    others = (label for label in result.ids if label != result.background)
    main = result.object_class or next(others)
    return {_MAIN: main, **{label: label for label in result.ids if label != main}}


@dataclass(frozen=True, kw_only=True)
class Objects(Output):
    """The layer of one class's numbered objects."""

    slot: int
    found: Measurements  # of ``data``, in place
    corrected: Corrected


def _features(found: Measurements, unit: str) -> dict[str, Any]:
    table = with_unit(found.table(), unit)
    return {"index": table["label"], **table}  # napari finds a label's row by "index"


def _show_features(table: LiveTable, unit: str, _: object = None) -> None:
    table.layer.features = _features(table.found, unit)


def _objects_in(outputs: list[Output]) -> Objects | None:
    return next((output for output in outputs if isinstance(output, Objects)), None)


def objects_output(request: Request, result: SegmentationResult, image: Array) -> Objects:
    """This runs in the worker."""
    region, display = request.region, request.display
    classes, corrected = _classes(result), display["corrected"]
    slot = display["counted"] if display["counted"] in classes else _MAIN
    data = on_grid(corrected.apply(result.objects(classes[slot]), region, slot), region)
    labels, place = first_channel(data, channel_axis_of(region.roles)), region.placement
    grid = grid_of(region.roles, region.pixel_size, region.to_world, place["axis_labels"])
    channels = channels_of(image, result._layout)
    if all(raws := list(map(display["raw"].get, region.channels or [region.layer_id]))):
        channels = named([each for raw in raws for each in raw.on(grid.to_world, labels.shape)])
    found = Measurements(labels, grid, channels)
    updates = {"features": _features(found, unit_name(place["units"][-1]))}
    return Objects(
        OBJECTS, data, "labels", _STYLE, updates, slot=slot, found=found, corrected=corrected
    )


class _Shown(NamedTuple):
    """What the objects in the viewer are of."""

    region: Region
    slot: int
    classes: dict[int, int]
    background: int


# What a closed panel leaves with each image, for the next one.
_left: "weakref.WeakKeyDictionary[Layer, tuple[Corrected, _Shown | None]]" = (
    weakref.WeakKeyDictionary()
)


class Counter:
    """Adds its rows to ``panel``. Every edit of the objects' layer is a correction."""

    def __init__(self, panel: JobPanel) -> None:
        self._panel, add = panel, panel.form.add
        self.table: LiveTable | None = None
        left = [_left.pop(layer) for layer in panel.viewer.layers if layer in _left]
        steps = {key: own for corrected, _ in left for key, own in corrected.steps.items()}
        self._corrected, self._undone = Corrected(steps), list[Correction]()
        self._shown = next((shown for _, shown in left if shown), None)
        tooltip = "Add a layer of numbered objects, with their measurements in its features table."
        switch = panel.add_output_switch(OBJECTS, "Count objects", tooltip, value=bool(steps))
        switch.changed.connect(lambda: panel.form.refresh())
        row: dict[str, Any] = {"when": lambda: switch.value}
        self.count = add(Label(label="Found", tooltip="The number of objects."), **row)
        self.count.name = ""  # it is no setting for a recipe
        self.count.native.setWordWrap(True)
        self.count.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        tools = CorrectionTools(panel, self.live_table, panel.status.say, self._take_back)
        self.tools = add(tools, labelled=False, **row)
        tooltip = (
            "Untick it if you delete objects that look like those you keep. They stay deleted."
        )
        learns = CheckBox(name="learns", text="Learn from corrections", value=True, tooltip=tooltip)
        self.learns = add(learns, **row)
        tooltip = "The id of the class to count. At 0, the examples', or the first of objects."
        chosen = SpinBox(name="counted", label="Class", min=0, max=2**31 - 1, tooltip=tooltip)
        self.counted = add(chosen, advanced=True, **row)
        self.counted.changed.connect(panel.redraw)
        tooltip = "Drop all corrections of these objects, and solve again."
        add_new_button(panel, "Forget corrections", tooltip, self._forget, advanced=True, **row)
        panel.results.paintable.add(OBJECTS)
        panel.listeners.add(panel.viewer.dims.events.point, self._show_count)
        self._show_count()

    def live_table(self) -> LiveTable:
        if self.table is None:
            raise InputError("There are no objects yet. Tick Count objects, and press Run.")
        return self.table

    def display(self) -> dict[str, Any]:
        """What `objects_output` needs."""
        panel, raws = self._panel, {}
        if (last := panel.request) is not None:  # it may be shown again, whatever is chosen now
            ids = {layer.unique_id for layer in last.layers}
            raws = {key: raw for key, raw in last.display["raw"].items() if key in ids}
        axis = channel_axis_of(panel.axes.roles)
        for layer in panel.channel_layers():
            raws.pop(layer.unique_id, None)
            if (raw := raw_of(panel.viewer, layer)) is not layer:
                raws[layer.unique_id] = Intensities.of(raw, axis, layer.units[-1])
        return {"counted": self.counted.value, "raw": raws, "corrected": self._corrections()}

    def lessons(self, inputs: Mapping[str, Any], region: Region) -> dict[str, Callable[[], Any]]:
        """The marks with the corrections in them: objects as examples, the erased as background."""
        corrected, shown = self._corrections(), self._shown
        if shown is None or not self.learns.value:
            return {}
        _, _, classes, background = shown
        if not any(corrected.of(region, slot) for slot in classes):
            return {}
        if "examples" in inputs:  # they say what the corrected objects are
            classes = classes | {_MAIN: 0}
        shape = without(region.shape, channel_axis_of(region.roles))
        none = partial(np.zeros, shape, np.uint8)
        seeds, examples = inputs.get("seeds", none), inputs.get("examples", none)
        return {
            "seeds": lambda: corrected.on_seeds(seeds(), region, classes, background),
            "examples": lambda: corrected.apply(examples(), region, _MAIN),
        }

    def make_room(self, outputs: list[Output]) -> list[Output]:
        """Those to show. Objects that miss a correction made during their solve are made anew."""
        if (objects := _objects_in(outputs)) is None:
            return outputs
        if objects.corrected is not self._corrections():
            self._panel.owes_redraw = True
            return [output for output in outputs if output is not objects]
        if self.table is not None and self.table.layer in self._panel.results:
            self.table.stop()
        return outputs

    def follow(self, update: Update) -> None:
        """Take up the objects that have just been shown."""
        objects, layer = _objects_in(update.outputs), self._panel.results.get(OBJECTS)
        if objects is None or layer is None:
            return
        region, result, viewer = update.request.region, update.result, self._panel.viewer
        if self.table is None or self.table.layer is not layer:
            if len(result.ids) == 2:
                self._show_classes(False)
            if not is_painting(viewer):
                viewer.layers.selection.active = layer
        self._leave_table()
        forget_history(layer)
        unit, axis = unit_name(layer.units[-1]), channel_axis_of(region.roles)
        self.table, self._undone = LiveTable(layer, objects.found, axis, stays=True), []
        self.table.changed.connect(partial(_show_features, self.table, unit))
        self.table.changed.connect(self._on_edit)
        self._shown = _Shown(region, objects.slot, _classes(result), result.background)
        self._show_count()

    def layer_removed(self, layer: Layer) -> None:
        if self.table is not None and layer is self.table.layer:
            self._leave_table()
            self._show_classes(True)
        if self._shown is not None and layer.unique_id == self._shown.region.layer_id:
            self._shown = None  # let its memory go
        self._show_count()

    def close(self) -> None:
        self.tools.release()
        self._leave_table()
        steps, shown = self._corrected.steps, self._shown
        for layer in self._panel.viewer.layers:
            if own := {key: s for key, s in steps.items() if s and key[0] == layer.unique_id}:
                is_shown = shown is not None and shown.region.layer_id == layer.unique_id
                _left[layer] = Corrected(own), shown if is_shown else None

    def _leave_table(self) -> None:
        """It stays with its layer, and keeps its features up to date."""
        if self.table is not None:
            self.table.flush()
            self.table.changed.disconnect(self._on_edit)
            self.table = None

    def _corrections(self) -> Corrected:
        if self.table is not None:
            self.table.flush()
        return self._corrected

    def _show_classes(self, visible: bool) -> None:
        """Their tint hides the image, and would go on marking a deleted object."""
        if (layer := self._panel.results.get(self._panel.result_key)) and layer.visible != visible:
            layer.visible = visible

    def _show_count(self) -> None:
        if (table := self.table) is None or self._shown is None:
            count = sum(map(len, self._corrected.steps.values()))
            self.count.value = f"nothing yet; corrections kept: {count}" * bool(count)
            return
        axes = [(table.layer, a) for a in without(range(table.layer.ndim), table.channel_axis)]
        frame = frame_in_view(self._panel.viewer, table.found, axes)
        which = f" of class {self._shown.classes[self._shown.slot]}"
        self.count.value = counts_in_words(table.found.counts(), frame, which)

    def _on_edit(self, edit: Edit | None) -> None:
        self._show_count()
        table, shown = self.table, self._shown
        if edit is None or table is None or shown is None or table.layer not in self._panel.results:
            return
        self._show_classes(False)
        steps = list(self._corrected.of(shown.region, shown.slot))
        if edit.kind == "undone":
            self._undone += steps[-1:]
            del steps[-1:]
        elif edit.kind == "redone" and self._undone:
            steps.append(self._undone.pop())
        else:
            steps.append(correction_of(edit, table, shown.region))
            self._undone.clear()
        self._corrected = self._corrected.replaced(shown.region, shown.slot, steps)

    def _take_back(self, *, all_of_them: bool = False) -> bool:
        """A correction that a solve has learned from goes only by solving again."""
        if (shown := self._shown) is None:
            return False
        if steps := self._corrections().of(shown.region, shown.slot):
            kept = () if all_of_them else steps[:-1]
            self._corrected = self._corrected.replaced(shown.region, shown.slot, kept)
            self._panel.run()
        return bool(steps)

    def _forget(self) -> None:
        if not self._take_back(all_of_them=True):
            self._panel.status.say("There are no corrections.")
