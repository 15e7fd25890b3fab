"""The Segment panel."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Container, Label, PushButton, SpinBox
from napari.layers import Image, Labels, Layer, Points, Shapes
from napari.utils.colormaps import label_colormap
from qtpy.QtCore import Qt

from napari_variational._errors import BAD_INPUT, InputError, explain
from napari_variational._types import Array
from napari_variational.jobs.segment import appearance_of
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.objects import measure
from napari_variational.segmentation.result import SegmentationResult
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import BackgroundCall, Update
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.layers.marks import (
    SEEDS,
    MarksChoice,
    add_new_button,
    solve_edit,
    start_painting,
)
from napari_variational.widgets.layers.outputs import Output, highlight_style, label_colours
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import CHANNEL, Region, grid_shape

OBJECTS = "objects"
_TOOLTIP = "Teach on one image after another, and apply it to images that have no strokes."
_QUICK_TO_SCAN = 1 << 26  # pixels
_SEED_LAYERS = (Labels, Shapes, Points)
_SOURCES = (
    ("my strokes", "seeds"),
    ("automatic classes", "classes"),
    ("a classifier's probabilities", "probabilities"),
)
_FIRST_LABEL = "Paint a stroke on one region. Press M, and paint on the next."
_NEXT_LABEL = (
    "Now mark another region, such as the background, with another label: press M on a Labels "
    "layer, or give a shape or point another colour."
)


def on_grid(values: Array, region: Region) -> Array:
    """A copy, which the user may edit, that shows on every channel."""
    if CHANNEL in region.roles:
        values = np.expand_dims(values, region.roles.index(CHANNEL))
    return np.array(np.broadcast_to(values, region.shape))


def class_colours(result: SegmentationResult, colormap: Any) -> Any:
    """The seeds' colours, with a clear background so that it does not tint the whole image."""
    colormap = label_colormap() if colormap is None else colormap
    colours = dict(zip(result.ids, colormap.map(np.array(result.ids)), strict=True))
    if (background := result.background) in colours:
        colours[background] = colours[background] * (1, 1, 1, 0)
    return label_colours(colours)


def counted_class(result: SegmentationResult, chosen: int | None) -> int:
    """The chosen class if there is such a one, and else the first that is not the background."""
    if chosen in result.ids:
        return chosen
    return next(label for label in result.ids if label != result.background)


def objects_output(result: SegmentationResult, label: int, image: Array, region: Region) -> Output:
    objects = result.objects(label)
    kept = [axis for axis, role in enumerate(region.roles) if role != CHANNEL]
    to_world = region.to_world[np.ix_([*kept, -1], [*kept, -1])]
    names = [str(region.placement["axis_labels"][axis]) for axis in kept]
    if not all(map(str.isidentifier, names)) or len(set(names)) < len(names):  # as "-2", "-1"
        letters = dict(zip(region.spatial_axes[::-1], "xyz", strict=False))
        names = [letters.get(axis, f"axis_{axis}") for axis in kept]
    pixel = math.prod(region.pixel_size[axis] for axis in region.spatial_axes)
    table = measure(objects, image, result._layout, to_world, names, pixel)
    table["unit"] = np.full(len(table["label"]), str(region.placement["units"][-1]))
    features = {"index": table["label"], **table}  # napari finds a label's row by "index"
    return Output(OBJECTS, on_grid(objects, region), "labels", updates={"features": features})


class Memory(Container):
    """Two buttons. ``appearance`` is what they have remembered."""

    def __init__(self, remember: Callable[[], Any], forget: Callable[[], Any]) -> None:
        tooltip = "Keep what these strokes have taught, for other images. More strokes add to it."
        keep = PushButton(name="remember", text="Remember", tooltip=tooltip)
        drop = PushButton(name="forget", text="Forget", tooltip="Drop all that was remembered.")
        super().__init__(
            widgets=[keep, drop],
            layout="horizontal",
            labels=False,
            label="Appearance",
            tooltip=_TOOLTIP,
        )
        self.margins = (0, 0, 0, 0)
        for button, action in ((keep, remember), (drop, forget)):
            button.native.setFocusPolicy(Qt.FocusPolicy.TabFocus)  # the space bar pans
            button.native.clicked.connect(action)
        self.hold(None)

    def hold(self, appearance: Appearance | None) -> None:
        self.appearance = appearance
        self["forget"].enabled = appearance is not None


def _colours(layer: Layer) -> list[tuple[float, ...]]:
    """The opaque colour of each shape or point. Lines have no face."""
    colours = np.array(layer.face_color)
    if isinstance(layer, Shapes):
        for index, kind in enumerate(layer.shape_type):
            if kind in ("line", "path") or colours[index, 3] == 0:
                colours[index] = layer.edge_color[index]
    return [(*map(float, colour[:3]), 1.0) for colour in colours]


def _mark_ids(layer: Layer) -> list[int]:
    """From the feature "label" if there is one; else marks of one colour share an id."""
    if "label" in layer.features:
        values = np.asarray(layer.features["label"])
        if values.dtype.kind in "iuf" and np.all((values > 0) & (values % 1 == 0)):
            return [int(value) for value in values]
        kinds: list[Any] = [str(value) for value in values]
    else:
        kinds = _colours(layer)
    ids = {kind: number for number, kind in enumerate(dict.fromkeys(kinds), 1)}
    return [ids[kind] for kind in kinds]


def labels_lacking(layer: Layer) -> int:
    """How many labels are missing of the two that are needed; 0 if that is slow to tell."""
    if not isinstance(layer, Labels):
        return max(2 - len(set(_mark_ids(layer))), 0)
    if not isinstance(layer.data, np.ndarray) or layer.data.size > _QUICK_TO_SCAN:
        return 0
    marks = layer.data[layer.data != 0]
    return int(marks.min() == marks.max()) if marks.size else 2


def seed_colormap(layer: Layer) -> Any:
    """The colormap in which a result looks like its seeds; None if they have no colours."""
    if isinstance(layer, Labels):
        return layer.colormap.model_copy(update={"use_selection": False})
    colours = dict(zip(_mark_ids(layer), _colours(layer), strict=True))
    if len(set(colours.values())) < len(colours):
        return None
    return label_colours(colours)


def read_seeds(layer: Layer, region: Region, *, may_be_empty: bool = False) -> Callable[[], Array]:
    """Take a snapshot for the worker. Seeds count whichever channel they were drawn on."""
    draw = rasterise(layer, region, ids=None if isinstance(layer, Labels) else _mark_ids(layer))
    name = layer.name

    def load() -> Array:
        seeds = draw()
        if not (may_be_empty or seeds.any()):
            raise InputError(
                f"'{name}' has no seeds in this region. Mark two or more regions with different "
                "labels, or choose a wider region under 'Apply to'."
            )
        return seeds.max(axis=region.roles.index(CHANNEL)) if CHANNEL in region.roles else seeds

    return load


class SegmentPanel(JobPanel):
    job_name = "segment"
    result_key = "segmented"
    hint = "Press New seeds and paint on two or more regions, or choose seeds and press Run."
    joins_channels = True
    seconds_per_megapixel = 2.0

    def build(self) -> None:
        self._add_sources()
        self.strength, self.locality = self.add_option("strength"), self.add_option("locality")
        tooltip = "Light up the places where another stroke would help most."
        self.show_unsure = self.add_output_switch("unsure", "Show where it is unsure", tooltip)
        self._add_objects()
        self._learner = BackgroundCall(self)
        self._learner.failed.connect(self._on_not_learned)
        self._learner.runner.updated.connect(self._show_buttons)

    def applies(self, name: str) -> bool:
        source = {"locality": "seeds", "n_labels": "classes", "refine_means": "classes"}.get(name)
        return source in (None, self.mode.value)

    @property
    def busy(self) -> bool:
        return super().busy or self._learner.runner.busy

    def cancel(self) -> None:
        if self._learner.runner.busy:
            self.status.say("Cancelled. Nothing was remembered or saved.")
        self._learner.cancel()
        super().cancel()

    def _uses(self, *sources: str) -> Callable[[], bool]:
        return lambda: self.mode.value in sources

    def _add_sources(self) -> None:
        add = self.form.add
        tooltip = "What tells the regions apart."
        self.mode = add(choice("mode", "Regions from", tooltip, _SOURCES))
        tooltip = "One probability map for each class along the first axis, on the image's grid."
        self.probabilities = self.add_layer_choice(
            Image, "Probabilities", tooltip, name="probabilities", when=self._uses("probabilities")
        )
        tooltip = "Marks that keep their label. Shapes or points of one colour form one label."
        marked = self._uses("seeds", "probabilities")
        self.seeds = MarksChoice(self, _SEED_LAYERS, SEEDS, "Seeds", tooltip, when=marked)
        self.seeds.edited.connect(self._on_edit)
        self.seeds.changed.connect(self._on_other_seeds)
        tooltip = "Add a Labels layer on this image, ready to paint. Press M for the next label."
        self.new_seeds = add_new_button(self, "New seeds", tooltip, self._on_new_seeds, when=marked)
        self.memory = add(Memory(self.remember, self.forget), when=self._uses("seeds"))
        self.n_labels = self.add_option("n_labels", SpinBox(value=2, min=2, max=255))
        self.mode.changed.connect(self._on_input)
        self.probabilities.changed.connect(self._on_input)

    def _add_objects(self) -> None:
        tooltip = "Add a layer of numbered objects, with their measurements in its features table."
        self.show_objects = self.add_output_switch(OBJECTS, "Count objects", tooltip)
        counting: dict[str, Any] = {"when": lambda: self.show_objects.value}
        tooltip = "The id of the class to count. At 0, the first that is not the background."
        chosen = SpinBox(name="counted", label="Class", min=0, max=2**31 - 1, tooltip=tooltip)
        self.counted = self.form.add(chosen, **counting)
        self.counted.changed.connect(self.redraw)
        self.count = self.form.add(
            Label(label="Found", tooltip="The number of objects."), **counting
        )
        self.count.name = ""  # it is no setting for a recipe
        self.show_objects.changed.connect(lambda: self.form.refresh())

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        inputs, seeds = super().inputs(region), self._seed_layer()
        if self.mode.value == "probabilities":
            inputs["probabilities"] = self._read_probabilities(region)
            if seeds is not None:
                inputs["seeds"] = read_seeds(seeds, region, may_be_empty=True)
        elif self.mode.value == "seeds" and (known := self.memory.appearance) is not None:
            inputs["appearance"] = lambda: known
            if seeds is not None:
                inputs["seeds"] = read_seeds(seeds, region, may_be_empty=True)
        elif self.mode.value == "seeds":
            if seeds is None:
                raise InputError(
                    "There are no seeds. Press New seeds and paint on two or more regions, "
                    "or take the regions from automatic classes."
                )
            inputs["seeds"] = read_seeds(seeds, region)
        return inputs

    def display(self) -> dict[str, Any]:
        seeds = self._seed_layer()
        colormap = None if seeds is None else seed_colormap(seeds)
        return {**super().display(), "colormap": colormap, "counted": self.counted.value}

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        region, colormap = request.region, request.display["colormap"]
        labels, colours = on_grid(result.labels, region), class_colours(result, colormap)
        outputs = [
            Output(cls.result_key, labels, "labels", {"opacity": 0.4}, {"colormap": colours})
        ]
        if request.display["unsure"]:
            doubt = on_grid(result.uncertainty, region)
            outputs.append(Output("unsure", doubt, style=highlight_style("yellow", (0.2, 0.8))))
        if request.display[OBJECTS] and np.isfinite(result.energy):  # not for every iterate
            label = counted_class(result, request.display["counted"])
            outputs.append(objects_output(result, label, arrays["image"], region))
        return outputs

    def after_show(self, update: Update) -> None:
        for output in update.outputs:
            if output.key == OBJECTS:
                count = len(output.updates["features"]["label"])
                label = counted_class(update.result, update.request.display["counted"])
                self.count.value = f"{count} object{'s' * (count != 1)} of class {label}"

    def learn(self, request: Request, then: Callable[[Appearance | None], None]) -> None:
        """Pass on what the strokes teach, with what is remembered. The last solve speeds it."""
        if self.mode.value != "seeds" or "seeds" not in request.inputs:
            then(self.memory.appearance if self.mode.value == "seeds" else None)
            return
        if self._learner.runner.busy:  # a second request would drop the first
            raise InputError("Still learning from the strokes. Try again when that has ended.")
        is_same = self._last is not None and self.can_warm_start(self._last.request, request)
        options = request.options | {"warm_start": self.result if is_same else None}
        self._learner.start(lambda: appearance_of(**request.load(), **options), then)
        self.status.say("Learning from the strokes\N{HORIZONTAL ELLIPSIS}")
        self._show_buttons()

    def take_learned(self, path: Path | None) -> None:
        """Remember a recipe's appearance instead of the present one."""
        self.memory.hold(None if path is None else Appearance.load(path))
        if path is not None:
            self.seeds.value = None

    def remember(self) -> None:
        try:
            self.learn(self.make_request(), self._on_learned)
        except BAD_INPUT as error:
            self._on_not_learned(explain(error))

    def _on_not_learned(self, why: str) -> None:
        self.status.say(self.reword(why), error=True)

    def _on_learned(self, appearance: Appearance | None) -> None:
        self.memory.hold(appearance)
        with self.status.not_live():  # on another image these strokes would mark other things
            self.seeds.value = None
        self.status.say("Remembered. Choose another image and press Run. New seeds add to it.")

    def forget(self) -> None:
        self.memory.hold(None)
        self.status.say("Forgotten. Only the chosen seeds count now.")

    def describe(self, result: Any) -> str:
        return f"Found {len(result.ids)} classes."

    def can_preview(self, request: Request) -> bool:
        """Where strokes alone tell the regions apart, a slice needs its own on two of them."""
        if self.mode.value != "seeds" or self.memory.appearance is not None:
            return True
        seeds = read_seeds(self.seeds.layer, request.region, may_be_empty=True)()
        return len(np.unique(seeds[seeds != 0])) > 1

    def details(self, result: Any) -> str:
        words = f"Weight {result.parameters['weight']:.3g}."
        if np.isfinite(result.suboptimality):
            words += f" The energy is within {result.suboptimality:.1%} of the least possible."
        return words

    def _seed_layer(self) -> Any:
        return None if self.mode.value == "classes" else self.seeds.layer

    def _read_probabilities(self, region: Region) -> Callable[[], Array]:
        layer, keep = self.probabilities.layer, [role != CHANNEL for role in region.roles]
        assert layer is not None  # the list holds at least the image
        grid = tuple(n for n, kept in zip(grid_shape(self.source.layer), keep, strict=True) if kept)
        if layer.multiscale or region.level or tuple(layer.data.shape[1:]) != grid:
            raise InputError(
                f"The probabilities need one map of shape {grid} for each class, at full "
                f"resolution, but '{layer.name}' has shape {tuple(layer.data.shape)}."
            )
        window = [slice(*ends) for ends, kept in zip(region.bounds, keep, strict=True) if kept]
        data = layer.data
        return lambda: np.asarray(data[:, *window])

    def _on_new_seeds(self) -> None:
        start_painting(self, self.seeds, _FIRST_LABEL)

    def _on_other_seeds(self) -> None:
        if self.seeds.layer is not None and not labels_lacking(self.seeds.layer):
            self._on_input()

    def _on_input(self) -> None:
        if self.results:
            self.run_live()

    def _on_edit(self) -> None:
        needs_two = self.mode.value == "seeds" and self.memory.appearance is None
        if needs_two and (lacking := labels_lacking(self.seeds.layer)):
            if self.status.live.value:
                self._take_back()
            self.status.say(_NEXT_LABEL if lacking == 1 else _FIRST_LABEL)
        elif self.mode.value != "classes":
            solve_edit(self)

    def _take_back(self) -> None:
        """Remove the result of strokes that have been undone or erased."""
        if self.request is not None and self.seeds.layer in self.request.layers:
            self.stop("")
            self.results.release_renamed()
            for key in (self.result_key, *self.switches):
                self.results.remove(key)
