"""The Segment panel."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Container, PushButton, SpinBox
from napari.layers import Image, Labels, Layer, Points, Shapes
from napari.utils.colormaps import label_colormap
from qtpy.QtCore import Qt

from napari_variational._errors import BAD_INPUT, InputError, explain
from napari_variational._types import Array
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.segment import appearance_of
from napari_variational.segmentation.appearance import Appearance
from napari_variational.segmentation.result import SegmentationResult
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import BackgroundCall, Update
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.layers.marks import (
    EXAMPLES,
    SEEDS,
    MarksChoice,
    add_new_button,
    solve_edit,
    start_painting,
)
from napari_variational.widgets.layers.outputs import Output, highlight_style, label_colours
from napari_variational.widgets.layers.region import CHANNEL, Region, grid_shape
from napari_variational.widgets.layers.results import Provenance
from napari_variational.widgets.layers.seeds import (
    labels_lacking,
    read_examples,
    read_seeds,
    seed_colormap,
)
from napari_variational.widgets.objects.counting import OBJECTS, Counter, objects_output, on_grid
from napari_variational.widgets.objects.examples import ExampleTools

_TOOLTIP = "Teach on one image after another, and apply it to images that have no strokes."
_SEED_LAYERS = (Labels, Shapes, Points)
_SOURCES = (
    ("my strokes", "seeds"),
    ("automatic classes", "classes"),
    ("a classifier's probabilities", "probabilities"),
)
_FIRST_LABEL = "Paint a stroke on one region. Press M, and paint on the next."
_BACKGROUND = "Paint a few strokes on the background, and on whatever is no object."
_NEXT_LABEL = (
    "Now mark another region, such as the background, with another label: press M on a Labels "
    "layer, or give a shape or point another colour."
)


def class_colours(result: SegmentationResult, colormap: Any) -> Any:
    """The seeds' colours, with a clear background so that it does not tint the whole image."""
    colormap = label_colormap() if colormap is None else colormap
    colours = dict(zip(result.ids, colormap.map(np.array(result.ids)), strict=True))
    if (background := result.background) in colours:
        colours[background] = colours[background] * (1, 1, 1, 0)
    return label_colours(colours)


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


class SegmentPanel(JobPanel):
    job_name = "segment"
    result_key = "segmented"
    hint = "Press New seeds and paint on two or more regions. To count cells, Outline a few."
    joins_channels = True
    seconds_per_megapixel = 2.0

    def build(self) -> None:
        self._add_sources()
        self.add_option("scope")
        self.strength = self.add_option("strength")
        self.add_option("normalize")
        tooltip = "Highlight the places where another stroke would help most."
        self.show_unsure = self.add_output_switch("unsure", "Show where it is unsure", tooltip)
        self.counter = Counter(self)
        self.show_objects = self.switches[OBJECTS]
        self._learner = BackgroundCall(self)
        self._learner.failed.connect(self._on_not_learned)
        self._learner.runner.updated.connect(self._show_buttons)

    def applies(self, name: str) -> bool:
        if name in ("scope", "locality", "normalize"):
            return self.mode.value == "seeds"
        return name not in ("n_labels", "refine_means") or self.mode.value == "classes"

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
        tooltip = "A few whole objects. They teach size and shape, so that touching ones are split."
        taught = self._uses("seeds")
        self.examples = MarksChoice(
            self, (Labels, Shapes), EXAMPLES, "Examples", tooltip, when=taught
        )
        self.examples.edited.connect(self._on_examples)
        self.examples.changed.connect(self._on_input)
        tools = ExampleTools(self, self.examples, lambda: self.counter.live_table())
        self.example_tools = add(tools, when=taught)
        self.memory = add(Memory(self.remember, self.forget), when=taught)
        self.n_labels = self.add_option("n_labels", SpinBox(value=2, min=2, max=255))
        self.mode.changed.connect(self._on_input)
        self.probabilities.changed.connect(self._on_input)

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        inputs, seeds = super().inputs(region), self._seed_layer()
        if self.mode.value == "probabilities":
            inputs["probabilities"] = self._read_probabilities(region)
            if seeds is not None:
                inputs["seeds"] = read_seeds(seeds, region, may_be_empty=True)
        elif self.mode.value == "seeds":
            known, examples = self.memory.appearance, self.examples.layer
            if known is not None:
                inputs["appearance"] = lambda: known
            if self._has_examples():
                inputs["examples"] = read_examples(examples, region)
            is_taught = bool({"appearance", "examples"} & set(inputs))
            if seeds is not None:
                inputs["seeds"] = read_seeds(seeds, region, may_be_empty=is_taught)
            elif not is_taught:
                raise InputError(
                    "There are no seeds. Press New seeds and paint on two or more regions, "
                    "outline a few objects, or take the regions from automatic classes."
                )
            inputs |= self.counter.lessons(inputs, region)
        return inputs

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
            outputs.append(objects_output(request, result, arrays["image"]))
        return outputs

    def display(self) -> dict[str, Any]:
        seeds = self._seed_layer()
        colormap = None if seeds is None else seed_colormap(seeds)
        return {**super().display(), **self.counter.display(), "colormap": colormap}

    def provenance(self, request: Request) -> Provenance:
        """While they are counted, the objects are what is selected, and so saved."""
        made = super().provenance(request)
        return replace(made, main_key=OBJECTS) if self.show_objects.value else made

    def before_show(self, update: Update) -> list[Output]:
        return self.counter.make_room(update.outputs)

    def after_show(self, update: Update) -> None:
        self._show_scope(update.result)
        self.counter.follow(update)

    def layer_removed(self, layer: Layer) -> None:
        self.counter.layer_removed(layer)
        super().layer_removed(layer)

    def dock_closed(self) -> None:
        self.example_tools.release()
        self.counter.close()
        super().dock_closed()

    def _show_scope(self, result: SegmentationResult) -> None:
        """The list says which way the automatic choice went."""
        box = self.controls.scope
        words = JOBS[self.job_name].arguments["scope"].choices
        is_chosen = box.value == "auto" and result.scope is not None
        box.native.setItemText(0, f"auto: {words[result.scope]}" if is_chosen else words["auto"])

    def learn(self, request: Request, then: Callable[[Appearance | None], None]) -> None:
        """Pass on what the strokes teach, with what is remembered. The last solve speeds it."""
        if self.mode.value != "seeds" or not {"seeds", "examples"} & set(request.inputs):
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
            self.seeds.value = self.examples.value = None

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
            self.seeds.value = self.examples.value = None
        self.status.say("Remembered. Choose another image and press Run. New seeds add to it.")

    def forget(self) -> None:
        self.memory.hold(None)
        self.status.say("Forgotten. Only the chosen seeds count now.")

    def reword(self, text: str) -> str:
        return super().reword(re.sub(r"\bnormalize\b", f"'{self.controls.normalize.text}'", text))

    def describe(self, result: Any) -> str:
        return f"Found {len(result.ids)} classes."

    def can_preview(self, request: Request) -> bool:
        """Where strokes alone tell the regions apart, a slice needs its own on two of them."""
        if self.mode.value != "seeds" or self.memory.appearance is not None:
            return True
        if "examples" in request.inputs:  # those elsewhere would be lost to it
            return bool(request.inputs["examples"]().any())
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
        start_painting(self, self.seeds, _BACKGROUND if self._has_examples() else _FIRST_LABEL)

    def _on_other_seeds(self) -> None:
        if self.seeds.layer is not None and not labels_lacking(self.seeds.layer):
            self._on_input()

    def _on_input(self) -> None:
        if self.results:
            self.run_live()

    def _has_examples(self) -> bool:
        return self.examples.layer is not None and labels_lacking(self.examples.layer) < 2

    def _on_examples(self) -> None:
        if self._has_examples() and not self.show_objects.value:
            self.show_objects.value = True
        self._on_edit()

    def _on_edit(self) -> None:
        is_taught = self.memory.appearance is not None or self._has_examples()
        needs_two, seeds = self.mode.value == "seeds" and not is_taught, self.seeds.layer
        if needs_two and (lacking := 2 if seeds is None else labels_lacking(seeds)):
            if self.status.live.value:
                self._take_back()
            self.status.say(_NEXT_LABEL if lacking == 1 else _FIRST_LABEL)
        elif self.mode.value != "classes":
            solve_edit(self)

    def _take_back(self) -> None:
        """Remove the result of strokes that have been undone or erased."""
        marks = {self.seeds.layer, self.examples.layer}
        if self.request is not None and marks & set(self.request.layers):
            self.stop("")
            self.results.release_renamed()
            for key in (self.result_key, *self.switches):
                self.results.remove(key)
