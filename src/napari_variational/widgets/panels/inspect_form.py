"""The controls of the Inspect displacement panel, and the key to its colours."""

from collections.abc import Callable

import numpy as np
from magicgui.widgets import CheckBox, Container, Label, PushButton, RadioButtons
from napari.layers import Image, Layer, Vectors
from napari.viewer import Viewer
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QSizePolicy

from napari_variational._types import Array
from napari_variational.fields import colour_wheel
from napari_variational.widgets.controls.basic import LayerChoice, LogSlider, choice
from napari_variational.widgets.controls.form import Form
from napari_variational.widgets.controls.lists import LayerTicks
from napari_variational.widgets.displacement import arrows, views
from napari_variational.widgets.displacement.applying import APPLICABLE
from napari_variational.widgets.displacement.arrows import length_colours, length_slider
from napari_variational.widgets.displacement.layers import FIELD_KEY, holds_field
from napari_variational.widgets.layers.channels import channels_of
from napari_variational.widgets.layers.stacking import is_annotation
from napari_variational.widgets.recipes.made import made_of

_SIZE = 56
NO_PICTURE = "nothing"
NO_FIELD = "There is no field. Run Optical flow or Register, or open a field."
_DIRECTIONS = (("moving to reference", False), ("reference to moving", True))
_BRIGHT = (
    ("automatic", None),
    ("neither", (False, False)),
    ("the reference", (True, False)),
    ("the moving image", (False, True)),
    ("both", (True, True)),
)


class Legend(Container):
    def __init__(self, picture: Array, tooltip: str) -> None:
        self._picture, self._words = Label(tooltip=tooltip), Label(tooltip=tooltip)
        super().__init__(
            widgets=[self._picture, self._words],
            layout="horizontal",
            labels=False,
            label="Legend",
            tooltip=tooltip,
        )
        self.margins = (0, 0, 0, 0)
        height, width, _ = picture.shape
        image = QImage(picture.tobytes(), width, height, QImage.Format.Format_RGBA8888)
        self._picture.native.setPixmap(QPixmap.fromImage(image.copy()))
        self._picture.native.setFixedSize(width, height)
        self._words.native.setWordWrap(True)

    @property
    def words(self) -> str:
        return self._words.value

    def say(self, words: str) -> None:
        self._words.value = words


def wheel_legend() -> Legend:
    steps = np.indices((_SIZE, _SIZE)) - (_SIZE - 1) / 2
    alpha = 255 * (_SIZE / 2 - np.hypot(*steps)).clip(0, 1)
    picture = np.dstack([colour_wheel(steps, _SIZE / 2), alpha.astype(np.uint8)])
    return Legend(picture, "A step from the centre of the wheel has the colour where it ends.")


def length_legend() -> Legend:
    colours = (255 * length_colours(np.linspace(0, 1, _SIZE))).astype(np.uint8)
    return Legend(np.tile(colours, (12, 1, 1)), "The colours of arrows, from short to long.")


class Words(Label):
    """Text that wraps, and never widens the dock."""

    def __init__(self, label: str, tooltip: str) -> None:
        super().__init__(label=label, tooltip=tooltip)
        self.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.native.setWordWrap(True)  # after the policy, to which it adds a height for each width
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)

    def say(self, text: str) -> None:
        self.value = text


class InspectForm(Form):
    def __init__(self, viewer: Viewer, has_picture: Callable[[], bool]) -> None:
        super().__init__()
        self._viewer = viewer
        tooltip = "A result of Optical flow or Register, or an opened field."
        self.source = self.add(LayerChoice(viewer, Vectors, "Field", tooltip, accepts=holds_field))
        self._build_check(has_picture)
        self._build_arrows()
        self._build_actions()
        self.advanced_button.hide()

    @property
    def layer_choices(self) -> list[LayerChoice]:
        return [self.source, self.reference, self.moving, self.other]

    @property
    def to_warp(self) -> list[Layer]:
        return [self.other.layer, *self.more.layers]

    @property
    def look(self) -> arrows.Look:
        numbers = self.density.number, self.length.number
        return arrows.Look(self.figure.value, self.colouring.value, *numbers, self.part.value)

    @look.setter
    def look(self, look: arrows.Look) -> None:
        self.figure.value, self.colouring.value = look.figure, look.colouring
        self.density.number, self.length.number = look.density, look.length
        self.part.value = look.is_deformation

    def choose_images(self) -> None:
        """The layers that the field was computed from; else those of their names, or the first."""
        if not (images := [x for x in self.reference.choices if not is_annotation(x)]):
            return
        field, made = self.source.layer.metadata[FIELD_KEY], made_of(self.source.layer)
        metadata, named = field.metadata, {layer.name: layer for layer in images}
        pair = [named.get(metadata.get("reference")), named.get(metadata.get("moving"))]
        if made is not None:  # they may have been renamed since
            for side, known in enumerate((list(made.regions), list(made.readers))):
                if pair[side] not in made.layers:
                    pair[side] = next((layer for layer in known if layer in images), pair[side])
        batch = list(field.batch_axes)
        is_shifted = (field.moving_to_world[batch] != field.reference_to_world[batch]).any()
        is_one_series = is_shifted or metadata.get("held_frame") is not None
        self.reference.value = first = pair[0] or images[0]
        self.other.value = self.moving.value = pair[1] or (
            first if is_one_series else images[:2][-1]
        )
        self._tick_channels()

    def _build_arrows(self) -> None:
        add = self.add
        self._add_heading("The field", "What has moved, and how.")
        tooltip = (
            "The least-squares affine fit: how the moving image lies against the reference. "
            "The shift is that of the centre, and the angle is counter-clockwise."
        )
        self.affine = add(Words("Affine part", tooltip))
        tooltip = "Show only the deformation, in the arrows, the grid and the maps of the field."
        self.part = add(CheckBox(name="part", text="Without the affine part", tooltip=tooltip))
        tooltip = "Arrows from the reference to the moving image, or a square grid carried there."
        self.figure = add(choice("figure", "Draw", tooltip, arrows.FIGURES))
        tooltip = "What the colour of an arrow or a line tells."
        self.colouring = add(choice("colouring", "Colour", tooltip, arrows.COLOURINGS))
        self.length_legend = add(
            length_legend(), when=lambda: self.colouring.value == arrows.BY_LENGTH
        )
        tooltip = "How close together the arrows are on the screen. They follow the zoom."
        self.density = add(LogSlider("density", "Density", tooltip, limits=(0.25, 4)))
        self.length = add(length_slider())
        tooltip = "The displacement of the pixel under the mouse, in the layer's units."
        self.readout = add(Label(label="At cursor", tooltip=tooltip))
        readout = self.readout.native
        readout.setMinimumWidth(1)
        readout.setFixedHeight(2 * readout.fontMetrics().lineSpacing() + 8)

    def _build_check(self, has_picture: Callable[[], bool]) -> None:
        add = self.add

        def shows(*names: str) -> Callable[[], bool]:
            return lambda: self.picture.value in names

        tooltip = "The image that stayed put."
        self.reference = add(LayerChoice(self._viewer, Image, "Reference", tooltip))
        tooltip = "The image that moved, before warping."
        self.moving = add(LayerChoice(self._viewer, Image, "Moving", tooltip))
        self._add_heading("Check the match", "Pictures of the field and of the two images.")
        tooltip = "How far apart the two images still are, as estimated from their edges."
        self.error = add(Words("Error left", tooltip))
        tooltip = "Zoom in on the largest error. Press again for the next largest."
        self.worst = add(PushButton(text="Go to the worst place", tooltip=tooltip))
        tooltip = "A comparison of the two images, or a map of the field, beneath the arrows."
        pictures = (NO_PICTURE, views.MISALIGNMENT, *views.COMPARISONS, *views.MAPS)
        self.picture = add(choice("picture", "Picture", tooltip, pictures))
        self.wheel_legend = add(
            wheel_legend(),
            when=lambda: shows(views.WHEEL)() or self.colouring.value == arrows.BY_DIRECTION,
        )
        tooltip = "Compare the images as they were, or with the moving one warped."
        moments = RadioButtons(
            label="Warping", choices=("before", "after"), value="after", orientation="horizontal"
        )
        moments.tooltip = tooltip
        moments.native.layout().setContentsMargins(0, 0, 0, 0)
        self.moment = add(moments, when=shows(*views.COMPARISONS))
        tooltip = "Which images have a bright background. The overlay inverts them."
        bright = choice("bright", "Bright field", tooltip, _BRIGHT)
        self.bright = add(bright, when=shows(views.OVERLAY))
        tiles = LogSlider("tiles", "Tile size", "The size of the tiles.", limits=(0.04, 4))
        self.tiles = add(tiles, when=shows(views.CHECKERBOARD))
        tooltip = "Keep this picture: the next one goes to a new layer."
        self.keep = add(PushButton(text="Keep picture", tooltip=tooltip), when=has_picture)

    def _build_actions(self) -> None:
        add = self.add
        self._add_heading("Use the field", "Warp other layers in the same way, or save the field.")
        tooltip = "An image, labels or points to carry through the field."
        self.other = add(LayerChoice(self._viewer, APPLICABLE, "Layer", tooltip))
        tooltip = "Further layers to warp. Selecting several in the list of layers ticks them."
        self.more = add(LayerTicks("And", tooltip, self._further))
        self.other.changed.connect(self._tick_channels)
        tooltip = "Which image the layer belongs to now, and which it should fit afterwards."
        self.direction = add(choice("direction", "Direction", tooltip, _DIRECTIONS))
        tooltip = "Add a warped copy of each of these layers. Labels keep their ids."
        self.apply_button = add(PushButton(text="Warp layer", tooltip=tooltip))
        tooltip = "Save the whole field with its geometry, or export it for other programs."
        text = "Save field\N{HORIZONTAL ELLIPSIS}"
        self.save_button = add(PushButton(text=text, tooltip=tooltip))
        tooltip = "Open a field from a file, also a TIFF of Fiji's."
        self.open_button = add(
            PushButton(text="Open field\N{HORIZONTAL ELLIPSIS}", tooltip=tooltip)
        )

    def _further(self) -> list[Layer]:
        return [layer for layer in self.other.choices if layer is not self.other.layer]

    def _tick_channels(self) -> None:
        layer = self.other.layer
        self.more.layers = [] if layer is None else channels_of(self._viewer, layer)

    def _add_heading(self, text: str, tooltip: str) -> None:
        heading = self.add(Label(value=text, tooltip=tooltip), labelled=False)
        heading.native.setStyleSheet("font-weight: bold; padding-top: 8px")
