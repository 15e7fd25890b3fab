"""The rows of the Register panel for landmarks: clicking them, their table, and their files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Container, PushButton
from napari.layers import Layer, Points
from qtpy.QtWidgets import QFileDialog

from napari_variational._errors import FORESEEN, InputError, explain
from napari_variational._types import Array
from napari_variational.fields import load_landmarks, save_landmarks
from napari_variational.fields.landmarks import OneSidedError
from napari_variational.fields.placing import (
    Placed,
    pixel_sizes,
    pull_points,
    transformed,
    with_ndim,
)
from napari_variational.widgets.displacement.layers import (
    FIELD_KEY,
    field_of,
    look_at,
    placement_of,
)
from napari_variational.widgets.displacement.pairing import Pairing
from napari_variational.widgets.displacement.wording import short_unit
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.marks import MarksChoice, add_new_button, solve_edit
from napari_variational.widgets.layers.region import SPACE, grid_shape
from napari_variational.widgets.layers.world import canvas_corners, from_viewer, to_world
from napari_variational.widgets.objects.views import TableView
from napari_variational.widgets.panels.motion import PairPanel

_COLOURS = ("yellow", "cyan")  # which show on the overlay's magenta and green
_SIZE = 18  # screen pixels
_ACROSS = 200  # pixels in view round a pair
_ROWS = 5  # of the table, before it scrolls
_OURS, _BIGWARP = "Pairs in pixels (*.csv)", "BigWarp (*.csv)"
_TABLES = "Landmarks (*.csv *.tsv *.txt);;All files (*)"


class LandmarkRows:
    """Rows of ``panel``. While points are added, the canvas shows the image whose turn it is."""

    def __init__(self, panel: PairPanel) -> None:
        self._panel, form = panel, panel.form
        tooltip = "Click a feature in the reference, then the same one in the moving image."
        self.new = add_new_button(panel, "New landmarks", tooltip, self._on_new)
        tooltip = "A Points layer on the {} image. Points pair up in their order."
        self.choices = [
            MarksChoice(
                panel,
                (Points,),
                f"{side}_landmarks",
                f"{side.title()} points",
                tooltip.format(side),
                when=lambda: any(isinstance(x, Points) for x in panel.viewer.layers),
            )
            for side in ("reference", "moving")
        ]
        self.table = TableView()
        self.table.setToolTip("How far the match leaves each pair apart. Click a row to see it.")
        self.table.setMinimumHeight(0)
        self.table.horizontalHeader().setStretchLastSection(True)
        self.table.hide()
        form.add_view(self.table)
        self.load_button, self.save_button, self.remove_button = buttons = [
            PushButton(text=text, tooltip=tooltip)
            for text, tooltip in (
                ("Load\N{HORIZONTAL ELLIPSIS}", "Read pairs of landmarks from a CSV file."),
                ("Save\N{HORIZONTAL ELLIPSIS}", "Write the pairs as CSV, also for BigWarp."),
                ("Remove pair", "Delete the pair that is chosen in the table, or else the last."),
            )
        ]
        row = Container(widgets=buttons, layout="horizontal", labels=False)
        row.margins = (0, 0, 0, 0)
        form.add(row, labelled=False)
        actions = self._ask_and_load, self._ask_and_save, self._remove
        for button, action in zip(buttons, actions, strict=True):
            button.native.clicked.connect(action)
        self._chosen: int | None = None
        self._turn_timer = panel.timer(0, self._take_turn)  # once the click has been handled
        for box in self.choices:
            box.edited.connect(self._on_edit)
            box.changed.connect(self._on_chosen)
        self.table.chosen.connect(self._on_row)
        panel.listeners.add(panel.viewer.layers.selection.events.active, self._on_active)
        self._list()

    @property
    def busy(self) -> bool:
        return bool(self._turn_timer.isActive())

    @property
    def layers(self) -> list[Any]:
        """Both, or none."""
        layers = [choice.layer for choice in self.choices]
        return [] if None in layers else layers

    @property
    def are_given(self) -> bool:
        return any(box.layer is not None and len(box.layer.data) for box in self.choices)

    def points(self, pairing: Pairing) -> list[Any] | None:
        """As `register` takes them, in the pixels of the two arrays."""
        if not self.are_given:
            return None
        if not (layers := self.layers) or layers[0] is layers[1]:
            raise InputError("Landmarks need two Points layers: one on each image.")
        grids = pairing.to_world, pairing.to_world @ pairing.moving_to_reference
        space = list(pairing.region.spatial_axes)
        found = (_in_pixels(*each, pairing.units) for each in zip(layers, grids, strict=True))
        return [points[:, space].round(6).tolist() for points in found]

    def rest(self) -> None:
        """The last change of the layers was no edit."""
        self._turn_timer.stop()

    def show_residuals(self, result: Any, pairing: Pairing) -> None:
        """Of several slices that share the landmarks, the worst."""
        if not (count := result.landmark_residuals.shape[-1]) or count != self._count:
            self._list()
            return
        space = list(pairing.region.spatial_axes)
        pixel = pixel_sizes(pairing.to_world @ pairing.moving_to_reference)[space[-1]]
        residuals = pixel * result.landmark_residuals.reshape(-1, count).max(axis=0)
        outliers = result.landmark_outliers.reshape(-1, count).any(axis=0)
        self._list(residuals.round(2), outliers, short_unit(pairing.units[space[-1]]))

    def load(self, path: str | Path, moving_path: str | Path | None = None) -> None:
        """Put a file's pairs into two new layers, and solve with them."""
        images, space = self._images(), self._space()
        pairs = load_landmarks(path, moving_path, **self._spacings())
        if pairs.shape[2] == len(space) + 1 and not pairs[..., 0].any():  # as BigWarp may add a z
            pairs = pairs[..., 1:]
        if pairs.shape[2] != len(space):
            raise InputError(
                f"These landmarks are {pairs.shape[2]}D, and the images {len(space)}D."
            )
        points = []
        for image, side in zip(images, pairs, strict=True):
            lengths = np.take(grid_shape(image), space)
            if outside := np.count_nonzero(((side < -1) | (side > lengths)).any(axis=1)):
                raise InputError(
                    f"{outside} of the {len(side)} points lie outside '{image.name}'. Were they "
                    "set on the other image, or at another size or calibration?"
                )
            here = np.rint(from_viewer(self._panel.viewer, image, self._panel.viewer.dims.point))
            points.append(np.tile(here, (len(side), 1)))
            points[-1][:, space] = side
        self._add_layers(images, points)
        self._take_turn()

    def save(self, path: str | Path, *, bigwarp: bool = False) -> None:
        """In the pixels of the two whole images."""
        images, space = self._images(), self._space()
        if not self._count or len({len(layer.data) for layer in self.layers}) > 1:
            raise InputError("There are no pairs to save, or a point lacks its partner.")
        units = [str(unit) for unit in images[0].units]
        pairs = [
            _in_pixels(layer, to_world(image, units), units)[:, space].round(4)
            for layer, image in zip(self.layers, images, strict=True)
        ]
        save_landmarks(path, pairs, bigwarp=bigwarp, **self._spacings())
        self._panel.status.say(f"Saved {self._count} pairs as {Path(path).name}.")

    @property
    def _count(self) -> int:
        return min((len(layer.data) for layer in self.layers), default=0)

    def _images(self) -> list[Any]:
        images: list[Any] = [self._panel.source.layer, self._panel.moving.layer]
        if None in images or images[0].ndim != images[1].ndim:
            raise InputError("Choose a reference and a moving image with the same axes first.")
        return images

    def _space(self) -> list[int]:
        return [axis for axis, role in enumerate(self._panel.axes.roles) if role == SPACE]

    def _spacings(self) -> dict[str, Any]:
        """BigWarp's files are in each image's own unit, and ignore its position."""
        sizes = (abs(image.scale[self._space()]).tolist() for image in self._images())
        return dict(zip(("spacing", "moving_spacing"), sizes, strict=True))

    def _list(self, residuals: Any = None, outliers: Any = None, unit: str = "") -> None:
        """Without residuals until these very pairs have been solved."""
        count = self._count
        if residuals is None:
            residuals, outliers = np.full(count, np.nan), np.zeros(count, bool)
        table = {
            "pair": np.arange(1, count + 1),
            f"residual ({unit})" if unit else "residual": residuals,
            "note": np.where(outliers, "outlier, left out", ""),
        }
        self.table.show_table(table, np.arange(count))
        header, row = self.table.horizontalHeader(), self.table.verticalHeader()
        height = header.sizeHint().height() + min(count, _ROWS) * row.defaultSectionSize()
        self.table.setFixedHeight(height + 6)
        self.table.setVisible(count > 0)
        self._chosen = int(np.argmax(outliers)) if np.any(outliers) else None
        if self._chosen is not None:
            self.table.select(self._chosen)
        self.save_button.enabled = self.remove_button.enabled = count > 0

    def _trying(self, action: Callable[[], None]) -> None:
        try:
            action()
        except FORESEEN as error:
            self._panel.status.say(explain(error), error=True)

    def _ask_and_load(self) -> None:
        def ask(title: str) -> str:
            return str(QFileDialog.getOpenFileName(self._panel, title, "", _TABLES)[0])

        def load() -> None:
            self._images()
            if path := ask("Load landmarks: pairs, or the points of the reference"):
                try:
                    self.load(path)
                except OneSidedError:
                    if other := ask("Now the points of the moving image"):
                        self.load(path, other)

        self._trying(load)

    def _ask_and_save(self) -> None:
        kinds = f"{_OURS};;{_BIGWARP}"
        typed, kind = QFileDialog.getSaveFileName(self._panel, "Save landmarks", "landmarks", kinds)
        path = Path(typed if typed.lower().endswith(".csv") else f"{typed}.csv")
        if typed and path != Path(typed) and path.exists():  # the dialog has not asked about it
            words = f"{path.name} exists. Choose it by its full name to replace it."
            self._panel.status.say(words, error=True)
        elif typed:
            self._trying(partial(self.save, path, bigwarp=kind == _BIGWARP))

    def _remove(self) -> None:
        pair = self._count - 1 if self._chosen is None else self._chosen
        for layer in dict.fromkeys(self.layers):
            layer.selected_data = {pair}
            layer.remove_selected()

    def _on_row(self, pair: int) -> None:
        self._chosen = pair
        if pair < self._count:
            look_at(self._panel.viewer, self.layers[0], self.layers[0].data[pair], _ACROSS)

    def _on_new(self) -> None:
        def begin() -> None:
            for layer in self._add_layers(self._images(), [None, None]):
                layer.mode = "add"
            self._take_turn()

        self._trying(begin)

    def _add_layers(self, images: list[Any], points: list[Any]) -> list[Any]:
        panel, viewer = self._panel, self._panel.viewer
        stacking.hide(self.layers)
        with panel.status.not_live():
            for image, data, box, colour in zip(
                images, points, self.choices, _COLOURS, strict=True
            ):
                box.value = viewer.add_points(
                    data,
                    name=f"{image.name} landmarks",
                    ndim=image.ndim,
                    size=0.035 * max(grid_shape(image)[-2:]) + 2,
                    canvas_size_limits=(_SIZE / 2, _SIZE),
                    face_color="transparent",
                    border_color=colour,
                    border_width=0.2,
                    blending="translucent_no_depth",
                    **placement_of(image),
                )
                box.value.current_border_color = colour
        return self.layers

    def _on_edit(self) -> None:
        self._turn_timer.start()

    def _on_chosen(self) -> None:
        self._list()
        if self._panel.results and (self.layers or not any(c.layer for c in self.choices)):
            self._panel.run_live()

    def _take_turn(self) -> None:
        panel, layers = self._panel, self.layers
        self._list()
        if not layers:
            return
        counts = [len(layer.data) for layer in layers]
        side = int(counts[0] > counts[1])
        active = panel.viewer.layers.selection.active
        if active in layers and active.mode == "add":
            was_moving = active is layers[1]
            panel.viewer.layers.selection.active = layers[side]
            self._show(side)
            layers[side].mode = "add"  # which a hidden layer refuses
            if counts[0] and (side or was_moving):
                self._follow(side, counts[1] - (not side))
        for layer in layers:
            numbers = [str(n + 1) for n in range(len(layer.data))]
            if numbers and np.ravel(layer.text.values).tolist() != numbers:
                colour = layer.current_border_color
                layer.text = {"string": numbers, "color": colour, "anchor": "upper_left"}
        if counts[0] != counts[1]:
            image = ("reference", "moving image")[side]
            panel.status.say(f"Now click the partner of point {min(counts) + 1} in the {image}.")
        elif counts[0] or (panel.request is not None and layers[0] in panel.request.layers):
            solve_edit(panel)  # also when the last pair has been removed
        else:
            panel.status.say("Click a feature in the reference.")

    def _follow(self, side: int, pair: int) -> None:
        """Move the view with the images, so that a point's partner comes where the point was."""
        viewer, (first, second) = self._panel.viewer, self.layers
        arrows, result = self._panel.results.get(FIELD_KEY), self._panel.result
        if pair >= len(first.data) or arrows is None or not result.matched:
            return
        here, field = first.data[pair], field_of(arrows)
        if first.ndim != arrows.ndim or second.ndim != arrows.ndim:
            return
        if side:  # where the match expects it
            points = Placed(here[None], to_world(first, field.units))
            start, end = here, pull_points(field, points, backwards=True)[0]
        else:
            start, end = _in_pixels(second, to_world(first, field.units), field.units)[pair], here
        box = from_viewer(viewer, first, canvas_corners(viewer))
        is_all_in_view = (np.ptp(box, axis=0)[-2:] > 0.9 * np.array(field.shape[-2:])).all()
        if not np.isnan(end).any():
            stays = np.ptp(box, axis=0) * is_all_in_view > 1
            look_at(viewer, first, box.mean(axis=0) + np.where(stays, 0, end - start))

    def _on_active(self) -> None:
        active = self._panel.viewer.layers.selection.active
        if active in self.layers and not self._panel.results.writing:
            self._show(self.layers.index(active))

    def _show(self, side: int) -> None:
        panel = self._panel
        if (image := (panel.source, panel.moving)[side].layer) is not None:
            stacking.hide(panel.results.layers)
            front = channels_of(panel.viewer, image)
            other = (panel.moving, panel.source)[side].layer
            if other in front:  # two channels of one image
                front = [image]
            if other is not None:
                stacking.hide(o for o in channels_of(panel.viewer, other) if o not in front)
            stacking.uncover(panel.viewer, front, (), any_image=True)
            self.layers[side].visible, self.layers[1 - side].visible = True, False


def _in_pixels(layer: Layer, grid: Array, units: Any) -> Array:
    ndim = len(grid) - 1
    points = np.zeros((len(layer.data), ndim))
    shared = min(layer.ndim, ndim)
    points[:, -shared:] = layer.data[:, -shared:]
    return transformed(np.linalg.solve(grid, with_ndim(to_world(layer, units), ndim)), points)
