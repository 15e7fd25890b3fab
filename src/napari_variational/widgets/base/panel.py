"""The base of every job's panel."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from napari.layers import Image, Layer
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QVBoxLayout

from napari_variational.widgets.base.lifetime import (
    delete_when_idle,
    make_canvas_current,
    when_destroyed,
)
from napari_variational.widgets.base.listeners import Listeners
from napari_variational.widgets.base.plot import apply_theme
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import has_busy_runner
from napari_variational.widgets.base.solving import SolvingPanel
from napari_variational.widgets.base.streaming import is_lazy
from napari_variational.widgets.controls.algorithm_lists import algorithm_choice
from napari_variational.widgets.controls.axis_roles import AxisRoles
from napari_variational.widgets.controls.basic import LayerChoice, OptionalNumber, choice
from napari_variational.widgets.controls.form import Form
from napari_variational.widgets.layers.outputs import image_style
from napari_variational.widgets.layers.region import (
    SCOPES,
    WHOLE_LAYER,
    Region,
    default_scope,
    select_region,
)
from napari_variational.widgets.recipes.menu import RecipeMenu

_VIEW_DELAY_MS = 200


class JobPanel(SolvingPanel):
    """Reads layers, solves in a worker and streams the result into layers.

    A subclass names its job, adds its controls in `build`, and overrides what differs from
    "one image in, one image out": `inputs`, `options`, `outputs`, `describe`.
    """

    job_name: ClassVar[str]
    hint: ClassVar[str] = "Press Run."
    source_label: ClassVar[str] = "Image"

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self.form, self.listeners = Form(), Listeners()
        self._layer_choices: list[LayerChoice] = []
        self._view_timer = self._timer(_VIEW_DELAY_MS, self._follow_view)

        self.source = self.add_layer_choice(Image, self.source_label, "The layer to work on.")
        self.build()
        self._add_common_controls()
        self.recipes = RecipeMenu(self)
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form, 1)
        column.addWidget(self.status)
        self._connect()
        self._on_theme()
        self._on_source()

    # What a subclass provides.

    def build(self) -> None:
        """Add the job's controls to ``self.form``."""

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        """For each array argument of the job, a function that loads it in the worker."""
        return {"image": region.read}

    def options(self, region: Region) -> dict[str, Any]:
        """The job's other arguments, as plain values."""
        return {**self.form.options(), **region.axis_options}

    # What a subclass, a script or a test calls.

    def add_layer_choice(
        self,
        types: Any,
        label: str,
        tooltip: str,
        *,
        none: str | None = None,
        name: str = "",
        **row: Any,
    ) -> LayerChoice:
        """A list of input layers. Deleting the chosen one stops the solve."""
        box = self.form.add(LayerChoice(self.viewer, types, label, tooltip, none=none), **row)
        box.name = name
        self._layer_choices.append(box)
        return box

    def region(self) -> Region:
        layer = self.source.layer
        if layer is None:
            raise ValueError("There is no image. Open one, or try File > Open Sample.")
        if len(self.axes) != layer.ndim:
            self.axes.show_layer(layer)
        return select_region(self.viewer, layer, self.scope.value, self.axes.roles)

    def make_request(self) -> Request:
        """The solve that the controls describe now. Raises ValueError in plain words."""
        region, source = self.region(), self.source.layer
        return Request(
            job_name=self.job_name,
            source=source,
            layers=tuple(box.layer for box in self._layer_choices if box.layer is not None),
            region=region,
            inputs=self.inputs(region),
            options=self.options(region),
            style=image_style(source),
            display=self.display(),
            is_whole_layer=self.scope.value == WHOLE_LAYER,
        )

    def run_live(self, *_: object) -> None:
        """In live mode, solve again soon, from the last result."""
        if (
            self.status.live.value
            and self.source.layer is not None
            and not self._live_timer.isActive()
        ):
            self._live_timer.start()

    def cancel(self) -> None:
        self._view_timer.stop()
        super().cancel()

    # Set-up.

    def _add_common_controls(self) -> None:
        add = self.form.add
        tooltip = "Try settings on one slice or on what is in view, then run the whole layer."
        self.scope = add(choice("scope", "Apply to", tooltip, SCOPES))
        add(
            self.streamer.file,
            when=lambda: self.scope.value == WHOLE_LAYER and is_lazy(self.source.layer),
        )
        self.axes = AxisRoles()
        add(self.axes, when=lambda: len(self.axes) > 2)
        for control in (
            algorithm_choice(),
            OptionalNumber("tol", "Tolerance", "The relative duality gap or residual to stop at."),
            OptionalNumber(
                "max_iter", "Iteration limit", "Give up after this many iterations.", whole=True
            ),
        ):
            add(control, option=True, advanced=True)

    def _connect(self) -> None:
        viewer = self.viewer
        self.form.option_changed.connect(self.run_live)
        self.source.changed.connect(self._on_source)
        self.scope.changed.connect(self._on_view)
        self.axes.changed.connect(self._on_view)
        events = viewer.layers.events
        self.listeners.add(events.removing, partial(make_canvas_current, self))
        self.listeners.add(events.removed, self._on_layer_removed)
        for emitter in (events.inserted, events.reordered, events.renamed):
            self.listeners.add(emitter, self._on_layers)
        camera = viewer.scene.camera.events
        for emitter in (
            viewer.dims.events.point,
            viewer.dims.events.order,
            camera.center,
            camera.zoom,
        ):
            self.listeners.add(emitter, self._on_view)
        self.listeners.add(viewer.events.theme, self._on_theme)
        when_destroyed(self, self.listeners.clear)

    def sizeHint(self) -> QSize:
        return QSize(340, 620)

    def changeEvent(self, event: QEvent) -> None:
        # Closing a dock takes the panel out of it, and may send no close event.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self._abandon()
            self.results.release()
            self.status.live.value = False
            delete_when_idle(self, partial(has_busy_runner, self))
        super().changeEvent(event)

    def closeEvent(self, event: QEvent) -> None:
        self._abandon()
        super().closeEvent(event)

    # Following the viewer.

    def _on_source(self) -> None:
        layer: Layer | None = self.source.layer
        self.axes.show_layer(layer)
        if layer is not None:
            with self.scope.changed.blocked():
                self.scope.value = default_scope(layer)
        if not self.runner.busy:
            self.status.say(
                "Open an image, or try File > Open Sample." if layer is None else self.hint
            )
        self.form.refresh()

    def _on_layers(self) -> None:
        for box in self._layer_choices:
            box.refresh()

    def _on_layer_removed(self, event: Any) -> None:
        layer, request = event.value, self.request
        is_input = request is not None and any(layer is other for other in request.layers)
        stops = self.runner.busy and (is_input or layer in self.results)
        self.results.release(layer)
        self._on_layers()
        if stops:
            self._abandon()
            self.status.say(f"Stopped, because '{layer.name}' was deleted.")
            self.status.show_fraction(0)
        if is_input:  # let its memory go
            self.request = None
        if self._last is not None and self._last.request.source is layer:
            self.results.release()
            self._last = None
        self._show_buttons()

    def _on_view(self) -> None:
        if self.request is not None and self.status.live.value and not self.results.writing:
            self._view_timer.start()

    def _follow_view(self) -> None:
        """Keep a preview under the user's eyes. The whole layer waits for Run or a setting."""
        request = self.request
        if request is None or request.source is not self.source.layer or not self.results:
            return
        try:
            moved = self.scope.value != WHOLE_LAYER and self.region() != request.region
        except ValueError:  # out of view for now
            return
        if moved:
            self.run_live()

    def _on_theme(self) -> None:
        apply_theme(self.status.plot, self.viewer.theme)
