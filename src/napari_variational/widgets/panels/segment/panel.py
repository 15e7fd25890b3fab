"""The Segment panel."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, Label, LineEdit, SpinBox
from napari.layers import Image, Labels, Points, Shapes

from napari_variational._types import Array
from napari_variational.jobs.segment.appearance import Appearance
from napari_variational.jobs.segment.job import segment
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update, explain
from napari_variational.widgets.controls.basic import LogSlider, OptionalNumber, choice
from napari_variational.widgets.layers.highlight import highlight_style
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import CHANNEL, Region, grid_shape
from napari_variational.widgets.marks.choice import (
    SEEDS,
    MarksChoice,
    add_new_button,
    solve_edit,
    start_painting,
)
from napari_variational.widgets.panels.segment.layers import (
    OBJECTS,
    class_colours,
    counted_class,
    objects_output,
    on_grid,
)
from napari_variational.widgets.panels.segment.memory import Memory
from napari_variational.widgets.panels.segment.seeds import (
    labels_lacking,
    read_seeds,
    seed_colormap,
)

_SEED_LAYERS = (Labels, Shapes, Points)
_SOURCES = (
    ("my strokes", "seeds"),
    ("automatic classes", "classes"),
    ("a classifier's probabilities", "probabilities"),
)
_RELAXATIONS = (
    ("automatic", "auto"),
    ("fast (simple)", "simple"),
    ("exact junctions (tight)", "tight"),
)
_FIRST_LABEL = "Paint a stroke on one region. Press M, and paint on the next."
_NEXT_LABEL = (
    "Now mark another region, such as the background, with another label: press M on a Labels "
    "layer, or give a shape or point another colour."
)


class SegmentPanel(JobPanel):
    job_name = "segment"
    result_key = "segmented"
    hint = "Press New seeds and paint on two or more regions, or choose seeds and press Run."
    joins_channels = True
    seconds_per_megapixel = 2.0

    def build(self) -> None:
        self._add_sources()
        add = self.form.add
        tooltip = "A multiple of the automatic weight. More gives smoother, fewer boundaries."
        self.strength = add(LogSlider("strength", "Smoothness", tooltip), option=True)
        tooltip = "Less finds every object that looks like a stroke; more keeps to the marked ones."
        self.locality = add(
            LogSlider("locality", "Keep to strokes", tooltip), option=True, when=self._uses("seeds")
        )
        tooltip = "Light up the places where another stroke would help most."
        self.show_unsure = self.add_output_switch("unsure", "Show where it is unsure", tooltip)
        self._add_objects()
        self._add_advanced()

    def _uses(self, *sources: str) -> Callable[[], bool]:
        return lambda: self.mode.value in sources

    def _add_sources(self) -> None:
        add, classes = self.form.add, self._uses("classes")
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
        tooltip = "How many classes of brightness or colour to find."
        count = SpinBox(name="n_labels", label="Classes", value=2, min=2, max=255, tooltip=tooltip)
        self.n_labels = add(count, option=True, when=classes)
        tooltip = "Fit each class's mean to its region in turn (Chan and Vese)."
        refine = CheckBox(name="refine_means", text="Refine the classes", tooltip=tooltip)
        self.refine_means = add(refine, option=True, when=classes)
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

    def _add_advanced(self) -> None:
        add = partial(self.form.add, option=True, advanced=True)
        tooltip = "The id of the class that is left clear and is not counted, or 0 for none."
        self.background = add(OptionalNumber("background", "Background", tooltip, whole=True))
        tooltip = "How boundary length is made convex. It matters where three regions meet."
        self.relaxation = add(choice("relaxation", "Relaxation", tooltip, _RELAXATIONS))
        tooltip = "The cost of a unit of boundary. Smoothness multiplies it."
        self.weight = add(OptionalNumber("weight", "Weight", tooltip))
        tooltip = "The discount, from 0 to 1, for a boundary that follows an edge of the image."
        self.edges = add(OptionalNumber("edges", "Follow edges", tooltip))
        tooltip = "A factor for each label's outline, in the order of the ids, such as 1, 1, 0.3."
        weights = LineEdit(name="label_weights", label="Label weights", tooltip=tooltip)
        self.label_weights = self.form.add(weights, advanced=True, live=True)
        weights.native.setPlaceholderText("all 1")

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
                raise ValueError(
                    "There are no seeds. Press New seeds and paint on two or more regions, "
                    "or take the regions from automatic classes."
                )
            inputs["seeds"] = read_seeds(seeds, region)
        return inputs

    def options(self, region: Region) -> dict[str, Any]:
        options, text = super().options(region), self.label_weights.value.strip()
        try:
            # A recipe's list arrives with its brackets.
            weights = [float(word) for word in re.findall(r"[^\s,()\[\]]+", text)]
        except ValueError:
            raise ValueError(
                f"Label weights must be numbers such as 1, 1, 0.3, but they are '{text}'."
            ) from None
        return {**options, "label_weights": weights} if weights else options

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

    def learned_from(self, request: Request) -> Appearance | None:
        """What the request's strokes teach, with what is remembered. The last solve speeds it."""
        if self.mode.value != "seeds":
            return None
        if "seeds" not in request.inputs:
            return self.memory.appearance
        arrays = {name: load() for name, load in request.inputs.items()}
        is_same = self._last is not None and self.can_warm_start(self._last.request, request)
        start = self.result if is_same else None
        steps = segment.iterate(**arrays, **request.options, warm_start=start)
        return next(step for step in steps if step.stage == "Segmenting").result().appearance

    def take_learned(self, path: Path | None) -> None:
        """Remember a recipe's appearance instead of the present one."""
        self.memory.hold(None if path is None else Appearance.load(path))
        if path is not None:
            self.seeds.value = None

    def remember(self) -> None:
        try:
            self.memory.hold(self.learned_from(self.make_request()))
        except (ValueError, TypeError) as error:
            self.status.say(self.reword(explain(error)), error=True)
            return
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
            raise ValueError(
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
