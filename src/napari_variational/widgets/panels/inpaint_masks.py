"""The masks of the Inpaint panel: which layers count, the brush, and the specks that are found."""

import re
from functools import partial
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from napari.layers import Image, Labels, Layer, Shapes
from scipy import ndimage

from napari_variational._errors import InputError, explain
from napari_variational._types import Array
from napari_variational.inpainting.specks import MOST_FRAMES, find_specks
from napari_variational.widgets.base.lifetime import when_destroyed
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.runner import BackgroundCall
from napari_variational.widgets.controls.lists import LayerTicks
from napari_variational.widgets.layers.marks import (
    MASK,
    EditWatcher,
    MarksChoice,
    add_new_button,
    is_too_large_to_paint,
    new_labels_layer,
    purpose_of,
    solve_edit,
    start_painting,
)
from napari_variational.widgets.layers.outputs import label_colours
from napari_variational.widgets.layers.region import CHANNEL, WHOLE_LAYER, Region, select_region
from napari_variational.widgets.layers.world import from_viewer

MARK_LAYERS = (Labels, Shapes)
OUTLINE = "#00e5ff"  # napari's first label is dark brown, and a thin line of it is lost
_UNNAMED = re.compile(r"(Shapes|Labels)( \[\d+\])?")
_LITTLE_MOVES = (
    "Little moves in this series, so parts of the specimen may have been taken for specks."
)


class Masks:
    """Two rows of ``panel``: the chosen mask, and those that are filled along with it."""

    def __init__(self, panel: JobPanel) -> None:
        self._panel = panel
        self._watchers: list[EditWatcher] = []
        tooltip = (
            "The Labels or Shapes layer that marks what to fill. NaN pixels are always filled."
        )
        self.chosen = MarksChoice(panel, MARK_LAYERS, MASK, "Mask", tooltip)
        tooltip = "Further masks to fill. A mask or a Shapes layer that you add is ticked."
        self.others = LayerTicks("And", tooltip, self._offered)
        panel.form.add(self.others, when=lambda: bool(self._offered()))
        self._last = self.chosen.layer
        self.chosen.changed.connect(self._on_chosen)
        self.others.ticked.connect(self._on_ticked)
        events = panel.viewer.layers.events
        panel.listeners.add(events.inserted, self._on_inserted)
        for emitter in (events.removed, events.renamed):
            panel.listeners.add(emitter, self._refresh)
        when_destroyed(panel, self._stop)
        panel.source.changed.connect(self._take_up)
        self._take_up()

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in (self.chosen.layer, *self.others.layers) if layer is not None]

    def choose(self, layer: Layer, used: list[Layer]) -> None:
        """Make this the chosen mask, and keep those in use."""
        others = [other for other in used if other is not layer]
        with self._panel.status.not_live():
            self.chosen.value = layer
            self._tick(others)

    def spare(self, layer: Layer | None) -> None:
        """This layer marks something else."""
        self._tick([other for other in self.others.layers if other is not layer])

    def make_clear(self) -> None:
        """napari's shapes are white, and would cover their own fill."""
        for layer in self.layers:
            if isinstance(layer, Shapes) and layer.current_face_color in ("white", "#ffffffff"):
                with layer.events.blocker_all():  # this is no edit
                    faces, edges = np.array(layer.face_color), np.array(layer.edge_color)
                    is_white = (faces == 1).all(axis=1)
                    faces[is_white], edges[is_white] = 0, (0, 0.9, 1, 1)
                    if len(faces):
                        layer.face_color, layer.edge_color = faces, edges
                    layer.current_face_color, layer.current_edge_color = "transparent", OUTLINE
                for name in ("current_face_color", "current_edge_color", "set_data"):
                    layer.events[name]()

    def _offered(self) -> list[Layer]:
        layers = (layer for layer in self._panel.viewer.layers if isinstance(layer, MARK_LAYERS))
        return [layer for layer in layers if layer is not self.chosen.layer]

    def _take_up(self) -> None:
        """Of the layers that are there, those that were made for this image or have no name."""
        source = self._panel.source.layer
        name = "" if source is None else source.name
        masks = [layer for layer in self._offered() if layer.name.startswith(f"{name} {MASK}")]
        self._tick(masks + [o for o in self._offered() if _UNNAMED.fullmatch(o.name)])

    def _on_inserted(self, event: Any) -> None:
        layer = event.value
        is_meant = self._panel.tab.is_in_front and layer in self._offered() and _is_new_mask(layer)
        self._tick([*self.others.layers, *[layer] * is_meant])
        if is_meant and isinstance(layer, Shapes) and layer.nshapes and self._panel.results:
            solve_edit(self._panel)
        if self._panel.tab.is_in_front:
            self.make_clear()

    def _on_chosen(self) -> None:
        """Going from one mask in use to another loses neither."""
        earlier, self._last = self._last, self.chosen.layer
        was_ticked = self._last is not None and self.others.has(self._last)
        self._tick([*self.others.layers, earlier] if was_ticked and earlier else [])

    def _on_ticked(self) -> None:
        self._refresh()
        solve_edit(self._panel)

    def _tick(self, layers: list[Layer]) -> None:
        self.others.layers = layers
        self._refresh()

    def _refresh(self) -> None:
        self._stop()
        for layer in self.others.layers:
            self._watchers.append(EditWatcher(self.chosen.edited.emit))
            self._watchers[-1].watch(layer)
        self.others.refresh()
        self._panel.form.refresh()

    def _stop(self) -> None:
        while self._watchers:
            self._watchers.pop().stop()


def _is_new_mask(layer: Layer) -> bool:
    """Labels that come with content are more likely a segmentation."""
    if "recipe" in layer.metadata or purpose_of(layer) not in (MASK, None):
        return False
    if isinstance(layer, Shapes) or purpose_of(layer) == MASK:
        return True
    return isinstance(layer.data, np.ndarray) and not layer.data.any()


class Brush:
    """The rows that add masks. A mask of one plane marks every frame or slice."""

    def __init__(self, panel: JobPanel, masks: Masks) -> None:
        self._panel, self._masks = panel, masks
        tooltip = "Add an empty mask on this image and take the brush. Each stroke is then filled."
        self.new = add_new_button(panel, "New mask", tooltip, self._on_new)
        tooltip = "For dust and scratches that sit still. Earlier strokes stay where they are."
        self.everywhere = CheckBox(text="Paint on every frame or slice", tooltip=tooltip)
        panel.form.add(self.everywhere, when=self._is_stack, on_change=self.take)
        tooltip = "Propose a mask of the dust and scratches that stay in place through the series."
        self.find = add_new_button(panel, "Find specks", tooltip, self._find, when=self._is_stack)
        self.search = BackgroundCall(panel)
        self.search.failed.connect(self._on_failed)
        masks.chosen.changed.connect(self._show_kind)
        self._show_kind()

    def take(self) -> None:
        """Paint on the mask in use that is of the switch's kind, or on a new one."""
        if (layer := self._attempt(self.layer)) is not None:
            self._panel.viewer.layers.selection.active, layer.mode = layer, "paint"
            self._panel.status.say(self._advice())

    def layer(self) -> Labels:
        """That mask, chosen."""
        wanted = self.everywhere.value and self._is_stack()
        painted = (each for each in self._masks.layers if isinstance(each, Labels))
        if (layer := next((e for e in painted if self._is_plane(e) == wanted), None)) is None:
            return self._add(", every slice" * wanted, is_plane=wanted)
        self._masks.choose(layer, self._masks.layers)
        return layer

    def marks_everywhere(self, pixel: tuple[int, ...]) -> bool:
        """Whether a mask of one plane marks this pixel of the image."""
        world = self._source().data_to_world(pixel)[-2:]
        planes = (each for each in self._masks.layers if self._is_plane(each))
        return any(isinstance(e, Labels) and e.get_value(world, world=True) for e in planes)

    def _source(self) -> Image:
        if (source := self._panel.source.layer) is None:
            raise InputError("There is no image. Open one first.")
        return source

    def _is_stack(self) -> bool:
        return (source := self._panel.source.layer) is not None and source.ndim > 2

    def _is_plane(self, layer: Layer | None) -> bool:
        return layer is not None and layer.ndim == 2 and self._is_stack()

    def _show_kind(self) -> None:
        with self.everywhere.changed.blocked():
            self.everywhere.value = self._is_plane(self._masks.chosen.layer)

    def _advice(self) -> str:
        is_live = self._panel.status.live.value
        then = "It is filled when the stroke ends." if is_live else "Then press Run."
        return f"Paint over a blemish. {then}"

    def _on_new(self) -> None:
        if self.everywhere.value and self._is_stack():
            if self._attempt(partial(self._add, ", every slice", is_plane=True)) is not None:
                self._panel.status.say(self._advice())
            return
        colours = label_colours({}, others=OUTLINE)
        layer = start_painting(self._panel, self._masks.chosen, self._advice(), colormap=colours)
        if layer is not None:
            layer.contour = 1  # so that the fill shows

    def _add(self, ending: str, *, is_plane: bool) -> Labels:
        panel, colours = self._panel, label_colours({}, others=OUTLINE)
        source = self._source()
        used, name = self._masks.layers, f"{source.name} {MASK}{ending}"
        with panel.status.not_live():
            layer = new_labels_layer(
                panel.viewer, source, panel.axes.roles, name, is_plane=is_plane, colormap=colours
            )
        layer.contour = 1
        self._masks.choose(layer, used)
        return layer

    def _attempt(self, action: Any) -> Any:
        try:
            return action()
        except InputError as error:
            self._on_failed(explain(error))
            return None

    def _on_failed(self, words: str) -> None:
        self._panel.status.say(words, error=True)

    def _find(self) -> None:
        if (work := self._attempt(self._search_task)) is not None:
            self._panel.status.say("Looking for specks\N{HORIZONTAL ELLIPSIS}")
            self.search.start(work, partial(self._show_specks, self._panel.source.layer))

    def _search_task(self) -> Any:
        """Along time if there is any, or else along the longest axis that holds no channels."""
        panel, source = self._panel, self._source()
        if is_too_large_to_paint(source, is_plane=True):
            raise InputError("The frames are too large to search. Paint over the specks instead.")
        region = select_region(panel.viewer, source, WHOLE_LAYER, panel.axes.roles)
        others = range(source.ndim - 2)
        longest = max(others, key=lambda a: region.shape[a] * (region.roles[a] != CHANNEL))
        time = panel.axes.time_axis
        axis = time if time is not None and time in others else longest
        here = np.rint(from_viewer(panel.viewer, source, panel.viewer.dims.point))
        index = np.clip(here, 0, np.subtract(region.shape, 1)).astype(int)[:-2].tolist()
        return partial(_specks_of, region, index, axis)

    def _show_specks(self, source: Layer, found: tuple[Array, bool]) -> None:
        panel, (mask, is_doubtful) = self._panel, found
        if source is not panel.source.layer:
            return
        if not mask.any():
            panel.status.say("No specks were found that stay in place.")
            return
        layer = self._add(", specks", is_plane=True)
        with panel.status.not_live():  # it is a proposal, until the user has seen it
            layer.data = mask.astype(layer.dtype)
        count = ndimage.label(mask, np.ones((3, 3)))[1]
        panel.status.say(
            f"Found {count} speck{'s' * (count > 1)}. Erase what is specimen, paint what was "
            "missed, and press Run.",
            warnings=[_LITTLE_MOVES] * is_doubtful,
        )


def _specks_of(region: Region, index: list[int], axis: int) -> tuple[Array, bool]:
    count = region.shape[axis]
    numbers = np.linspace(0, count - 1, min(count, MOST_FRAMES)).round().astype(int).tolist()
    frames = np.array([region.data[(*index[:axis], n, *index[axis + 1 :])] for n in numbers])
    return find_specks(frames[..., :3].mean(axis=-1) if region.rgb else frames)
