"""The base of the panels whose result has a displacement."""

from dataclasses import dataclass, replace
from typing import Any

from magicgui.widgets import PushButton
from napari.viewer import Viewer

from napari_variational.fields import Field
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.displacement import arrows
from napari_variational.widgets.displacement.follower import Follower, length_slider, look_of
from napari_variational.widgets.displacement.layers import FIELD_KEY, pixel_sizes, raise_above
from napari_variational.widgets.displacement.pairing import Pairing
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.panels.inspect_displacement.panel import open_inspector

_CROWDED = 0.3  # of the image
MODELS = (
    ("shift", "translation"),
    ("shift and turn (rigid)", "rigid"),
    ("shift, turn and scale", "similarity"),
    ("also stretch and shear (affine)", "affine"),
    ("also bend (deformable)", "deformable"),
)


@dataclass(frozen=True, kw_only=True)
class MotionRequest(Request):
    pairing: Pairing
    names: dict[str, str]  # of the reference and the moving layer


@dataclass(frozen=True, kw_only=True)
class _FieldOutput(Output):
    """The arrows depend on the view, so the GUI thread draws them from ``content``."""

    content: Field


def field_output(request: MotionRequest, pairing: Pairing, result: Any, **updates: Any) -> Output:
    metadata = {"job": request.job_name, "parameters": request.options, **request.names}
    field = pairing.make_field(result.displacement, metadata)
    corners = arrows.corners(field.shape)
    return _FieldOutput(FIELD_KEY, corners, "vectors", arrows.STYLE, updates, content=field)


def _suited_length(field: Field) -> float:
    """Arrows are to scale, unless they would cover the image, as those of a large turn do."""
    extent = (pixel_sizes(field.reference_to_world) * field.shape)[list(field.spatial_axes)].max()
    share = arrows.usual_length(field) / extent
    return 0.1 if share > _CROWDED else 1.0


class MotionPanel(JobPanel):
    """Draws the arrows of a `field_output`, and hands it to Inspect displacement."""

    joins_channels = True

    def __init__(self, napari_viewer: Viewer) -> None:
        self._suited_length = 1.0  # any other is the user's
        super().__init__(napari_viewer)
        self.follower = Follower(self.viewer, self)

    def add_arrow_length(self, **row: Any) -> None:
        self.arrow_length = self.form.add(length_slider(), **row)
        self.arrow_length.moved.connect(self._on_arrow_length)

    def add_inspect_button(self) -> None:
        tooltip = "Open the panel that measures, compares, applies and saves the result."
        inspect = PushButton(text="Inspect displacement\N{HORIZONTAL ELLIPSIS}", tooltip=tooltip)
        self.inspect = self.form.add(inspect)
        self.inspect.changed.connect(self.open_inspector)

    def after_show(self, update: Update) -> None:
        layer = self.results.get(FIELD_KEY)
        fields = [out.content for out in update.outputs if isinstance(out, _FieldOutput)]
        if layer is None or not fields:
            return
        is_new = FIELD_KEY not in layer.metadata
        layer.metadata[FIELD_KEY] = fields[0]
        if update.is_last and self.arrow_length.number == self._suited_length:
            self.arrow_length.number = self._suited_length = _suited_length(fields[0])
        self.follower.draw(layer, arrows.Look(length=self.arrow_length.number) if is_new else None)
        mine = [other for other in self.viewer.layers if other in self.results]
        raise_above(self.viewer, mine if is_new else [], update.request.layers)
        raise_above(self.viewer, [layer], mine)

    def _on_arrow_length(self, length: float) -> None:
        if (layer := self.results.get(FIELD_KEY)) is not None:
            self.follower.draw(layer, replace(look_of(layer), length=length))

    def open_inspector(self) -> None:
        open_inspector(self.viewer, self.results.get(FIELD_KEY))
