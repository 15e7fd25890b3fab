"""The base of every job's panel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import CheckBox
from napari.layers import Image, Layer
from napari.viewer import Viewer
from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QVBoxLayout

from napari_variational._errors import InputError
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.rehearsal import Kind
from napari_variational.widgets.base.following import size_of
from napari_variational.widgets.base.lifetime import Listeners, when_destroyed
from napari_variational.widgets.base.precompiling import precompile_job
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.solving import SolvingPanel
from napari_variational.widgets.base.status import apply_theme
from napari_variational.widgets.controls.axes import AxesLine, AxisRoles, VoxelSize
from napari_variational.widgets.controls.basic import (
    LayerChoice,
    choice,
    control_for,
)
from napari_variational.widgets.controls.devices import DeviceChoice
from napari_variational.widgets.controls.form import Form, state_of
from napari_variational.widgets.controls.lists import ChannelSwitch, algorithm_choice
from napari_variational.widgets.layers.calibration import adoption_words, set_voxel_size
from napari_variational.widgets.layers.channels import channels_of, joined, layers_of
from napari_variational.widgets.layers.outputs import BAD_PIXELS, LEGEND, covering_style
from napari_variational.widgets.layers.region import (
    CHANNEL,
    ONE_BY_ONE,
    SCOPES,
    SPACE,
    THIS_SLICE,
    TIME,
    WHOLE_LAYER,
    Region,
    default_scope,
    is_lazy,
    select_region,
)
from napari_variational.widgets.layers.results import Provenance
from napari_variational.widgets.layers.stacking import (
    depends_on,
    likely_image,
    origin_of,
    versions_of,
)
from napari_variational.widgets.recipes.menu import RecipeMenu

_VIEW_DELAY_MS = 200
_DEVICE = " The list of devices is under Advanced."

_LAST = ("mask_unusable", "algorithm", "tol", "max_iter")


class JobPanel(SolvingPanel):
    """Reads layers, solves in a worker and streams the result into layers.

    A subclass names its job, adds its main controls in `build`, and overrides what differs from
    "one image in, one image out": `inputs`, `options`, `outputs`, `describe`. Every other argument
    that is declared with a label gets its control under Advanced.
    """

    job_name: ClassVar[str]
    hint: ClassVar[str] = "Press Run."
    source_label: ClassVar[str] = "Image"
    source_type: ClassVar[type[Layer]] = Image
    no_source: ClassVar[str] = "There is no image. Open one, or try File > Open Sample."
    joins_channels: ClassVar[bool] = False  # whether it can work on a region with ``channels``
    preview_scopes: ClassVar[tuple[str, ...]] = (THIS_SLICE,)  # what Live may cut the whole to

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        offers_time = self.job_name in JOBS and JOBS[self.job_name].follows_time({})
        self.form, self.axes = Form(), AxisRoles(offers_time=offers_time)
        self.voxel_size, self.axes_line = VoxelSize(), AxesLine()
        self.controls = SimpleNamespace()  # of the job's arguments, by their names
        tooltip = "Try settings on one slice or on what is in view, then run the whole layer."
        self.scope = choice("scope", "Apply to", tooltip, SCOPES)
        self.scope.value, self._preview_scope = WHOLE_LAYER, THIS_SLICE
        self._view_timer = self.timer(_VIEW_DELAY_MS, self._follow_view)
        self._precompile_timer = self.timer(0, self._precompile)

        self.source = self.add_layer_choice(
            self.source_type, self.source_label, "The layer to work on."
        )
        if (likely := likely_image(self.viewer, self.source.choices)) is not None:
            self.source.value = likely
        self.all_channels = self.form.add(
            ChannelSwitch(self.viewer), when=self.has_channels, on_change=self._on_channels
        )
        self.build()

        self._source_listeners = Listeners()
        when_destroyed(self, self._source_listeners.clear)
        self.build_last_rows()
        self.recipes = RecipeMenu(self)
        column = QVBoxLayout(self)
        column.setContentsMargins(6, 6, 6, 6)
        column.addWidget(self.form, 1)
        column.addWidget(self.status)
        self._connect()
        self._on_source()

    # What a subclass provides.

    def build(self) -> None:
        """Add the job's controls to ``self.form``."""

    def applies(self, name: str) -> bool:
        """Whether an argument has any effect under the other settings, and so has its control."""
        return True

    def build_last_rows(self) -> None:
        """Add the choice of region and the remaining arguments, which come after the job's own."""
        add, arguments = self.form.add, JOBS[self.job_name].arguments
        add(self.scope)
        add(
            self.streamer.file,
            when=lambda: self.scope.value == WHOLE_LAYER and is_lazy(self.source.layer),
        )
        self.add_axes()
        if "device" in arguments:
            self.controls.device = add(DeviceChoice(), option=True, advanced=True)
        names = [name for name in arguments if arguments[name].label]
        for name in sorted(names, key=lambda name: name in _LAST):
            if not hasattr(self.controls, name):
                control = algorithm_choice() if name == "algorithm" else None
                self.add_option(name, control, advanced=True)
            if name == "mask_unusable":
                tooltip = f"Mark the bad pixels: {LEGEND}."
                self.show_unusable = self.add_output_switch(
                    BAD_PIXELS, "Show bad pixels", tooltip, advanced=True
                )

    def first_scope(self, layer: Image) -> str:
        """What to apply to when ``layer`` is chosen."""
        return default_scope(layer)

    def input_layers(self) -> tuple[Layer, ...]:
        """The layers that the solve reads. Deleting one stops it."""
        shown = (box.layer for box in self.layer_choices if self.form.applies(box))
        layers = [layer for layer in shown if layer is not None]
        return (*layers, *(layer for layer in self.channel_layers() if layer not in layers))

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        """For each array argument of the job, a function that loads it in the worker."""
        return {"image": region.read}

    def options(self, region: Region) -> dict[str, Any]:
        """The job's other arguments, as plain values."""
        options = {**self.form.options(), **region.axis_options}
        if len(region.channels) == 4 and "alpha" in JOBS[self.job_name].arguments:
            options["alpha"] = False
        if (time := self.followed_axis()) is not None and region.shape[time] > 1:
            others = tuple(axis for axis in options["batch_axes"] if axis != time)
            options |= {"time_axis": time, "batch_axes": others}
        return options

    def whole_axis(self) -> int | None:
        """An axis that no region cuts."""
        return None

    def can_preview(self, request: Request) -> bool:
        """Whether this part of the layer can be solved by itself."""
        return True

    def voxel_size_changed(self) -> None:
        """Called when the source, its scale or the roles of its axes have changed."""
        self.voxel_size.show_layer(self.source.layer, self._spatial_axes())
        self._show_axes()

    # What a subclass, a script or a test calls.

    def followed_axis(self) -> int | None:
        """The axis whose role is time, if frames help each other under the other settings."""
        time = self.axes.time_axis
        is_followed = time is not None and JOBS[self.job_name].follows_time(self.form.options())
        return time if is_followed else None

    def add_option(self, name: str, control: Any = None, *, advanced: bool = False) -> Any:
        """Add the control of an argument. A given ``control`` gets its declared words."""
        argument = JOBS[self.job_name].arguments[name]
        if control is None:
            control = control_for(argument)
        else:
            control.name, control.label, control.tooltip = name, argument.label, argument.plain_help
        setattr(self.controls, name, control)
        when = partial(self.applies, name)
        return self.form.add(control, option=True, advanced=advanced, when=when)

    def add_axes(self, *, advanced: bool = False) -> None:
        line, add = self.axes_line, partial(self.form.add, advanced=advanced)
        add(line, on_change=self._show_axes)
        add(self.axes, when=lambda: line.is_open and len(self.axes) > 2)
        add(self.voxel_size, when=lambda: line.is_open, on_change=self._set_voxel_size)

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
        self.layer_choices.append(box)
        return box

    def add_output_switch(
        self, key: str, text: str, tooltip: str, *, value: bool = False, advanced: bool = False
    ) -> CheckBox:
        """A check box for the optional output ``key``. `outputs` finds it in ``display[key]``."""
        box = CheckBox(name=f"show_{key}", text=text, tooltip=tooltip, value=value)
        self.form.add(box, advanced=advanced)
        self.switches[key] = box
        box.changed.connect(self.redraw)
        return box

    def require_source(self) -> Image | None:
        """The source layer. If there is none, the panel says so."""
        if self.source.layer is None:
            self.status.say(self.no_source, error=True)
        return self.source.layer

    def channel_layers(self) -> list[Layer]:
        """The layers that are solved as one image: the source, and any other channels."""
        if self.has_channels() and self.all_channels.value:
            return self.all_channels.offered
        return [] if self.source.layer is None else [self.source.layer]

    def region(self) -> Region:
        layer = self.source.layer
        if layer is None:
            raise InputError(self.no_source)
        if len(self.axes) != layer.ndim:
            self.axes.show_layer(layer)
        uncut = self.whole_axis(), self.followed_axis()
        region = select_region(self.viewer, layer, self.scope.value, self.axes.roles, *uncut)
        return joined(region, layers) if len(layers := self.channel_layers()) > 1 else region

    def make_request(self) -> Request:
        """The solve that the controls describe now. Raises InputError in plain words."""
        region, source = self.region(), self.source.layer
        return Request(
            job_name=self.job_name,
            source=source,
            layers=self.input_layers(),
            region=region,
            inputs=self.inputs(region),
            options=self.options(region),
            style=covering_style(source),
            display=self.display(),
            is_whole_layer=self.scope.value == WHOLE_LAYER,
            controls=state_of(self),
        )

    def make_preview(self, whole: Request) -> Request | None:
        found: Request | None = whole
        for scope in self.preview_scopes:
            try:
                with self._scoped(scope):
                    part = self.make_request()
            except InputError:
                return None
            if found is not None and size_of(part.region) < size_of(found.region):
                found, self._preview_scope = part if self.can_preview(part) else None, scope
            if not self.pace.is_slow(part.region):
                break
        return found

    def provenance(self, request: Request) -> Provenance:
        moving = [box.layer for box in self._images()[1:] if box.layer is not None]
        if moving and request.region.channels:
            moving = channels_of(self.viewer, moving[0])
        originals = moving or layers_of(request.region, request.layers) or [request.source]
        is_part = not request.is_whole_layer
        return Provenance(self.job_name, request.layers, self.result_key, originals, None, is_part)

    def watched_layers(self, request: Request) -> list[Layer]:
        images = [layer for layer in request.layers if isinstance(layer, Image)]
        marks = any(hasattr(box, "edited") for box in self.layer_choices)  # they report strokes
        return images if marks else list(request.layers)

    def follow_input(self) -> bool:
        is_chosen = self.request is not None and self.request.source is self.source.layer
        return is_chosen and super().follow_input()

    def refresh_layer_choices(self) -> None:
        super().refresh_layer_choices()
        if self.joins_channels:
            self.all_channels.show_layer(self.source.layer)
            self.form.refresh()

    def take_selection(self) -> None:
        if (
            likely := likely_image(self.viewer, self.source.choices, self.source.layer)
        ) is not None:
            self.source.value = likely

    def came_to_front(self) -> None:
        """A panel that is in use keeps its input, and says so if another version is selected."""
        super().came_to_front()
        status, layer = self.status, self.source.layer
        if layer is None or self.busy or status.is_error:
            return
        for other in versions_of(layer, self.viewer.layers.selection)[:1]:
            is_later = other is not layer and depends_on(other, layer)
            is_own = any(depends_on(other, own) for own in self.results.layers)
            if is_later and not is_own and getattr(origin_of(other), "job", "") != self.job_name:
                words = f"This panel still works on '{layer.name}', not on '{other.name}'."
                status.say(status.text, warnings=[words, *status.warnings])

    def reword(self, text: str) -> str:
        return self.form.with_labels(text) + _DEVICE * text.startswith("device ")

    def run(self) -> None:
        if not self.voxel_size.native.isModified() or self._set_voxel_size():
            super().run()

    def run_live(self, *_: object) -> None:
        if self.source.layer is not None:
            super().run_live()

    def cancel(self) -> None:
        self._view_timer.stop()
        super().cancel()

    # Set-up.

    def _connect(self) -> None:
        viewer = self.viewer
        self.form.option_changed.connect(self.run_live)
        self.source.changed.connect(self._on_source)
        self.scope.changed.connect(self._on_scope)
        self.axes.changed.connect(self.form.refresh)
        self.axes.changed.connect(self._on_view)
        for control in (self.axes, self.all_channels):
            control.changed.connect(lambda: self._precompile_timer.start())
        self.axes.changed.connect(self.voxel_size_changed)
        camera = viewer.scene.camera.events
        for emitter in (
            viewer.dims.events.point,
            viewer.dims.events.order,
            camera.center,
            camera.zoom,
        ):
            self.listeners.add(emitter, self._on_view)
        self.listeners.add(viewer.events.theme, self._on_theme)

    def showEvent(self, event: QEvent) -> None:
        self._on_theme()
        super().showEvent(event)

    def sizeHint(self) -> QSize:
        return QSize(340, 620)

    # Following the viewer.

    def _on_source(self) -> None:
        layer: Layer | None = self.source.layer
        self.axes.show_layer(layer)
        self.all_channels.show_layer(layer if self.joins_channels else None)
        self._source_listeners.clear()
        self.voxel_size_changed()
        if layer is not None:
            for emitter in (layer.events.scale, layer.events.units, layer.events.affine):
                self._source_listeners.add(emitter, self.voxel_size_changed)
            with self.scope.changed.blocked():
                self.scope.value = self.first_scope(layer)
        if not self.runner.busy:
            hint = self.no_source if layer is None else self.hint
            words = hint, self._guess_words(), *map(adoption_words, self._chosen())
            self.status.say(" ".join(filter(None, words)))
        self.form.refresh()
        self._precompile_timer.start()

    def _guess_words(self) -> str:
        """A time series without names for its axes looks like a stack."""
        axes, layer = self._spatial_axes(), self.source.layer
        has_box = "time_axis" in self.form.controls(options=False)
        if layer is None or len(axes) < 3 or has_box or layer.axis_labels[axes[0]][:1].isalpha():
            return ""
        role = TIME if self.axes.offers_time else ONE_BY_ONE
        return (
            f"Axis {axes[0]} has no name, so it is taken for depth. If it is time, click the line "
            f"of axes and choose '{role}'."
        )

    def _precompile(self) -> None:
        """For the source as it is read now; without one, for a grey plane."""
        kind = Kind()
        if (layer := self.source.layer) is not None:
            with suppress(InputError):
                region = self.region()
                has_channels = region.axis_options["channel_axis"] is not None
                kind = Kind(len(region.spatial_axes), has_channels, layer.dtype == np.float64)
        if self.job_name in JOBS:
            precompile_job(self.job_name, kind)

    def _show_axes(self) -> None:
        self.axes_line.show_axes(self.axes, self.voxel_size.value)

    def _images(self) -> list[LayerChoice]:
        """The lists of the images that the job solves: one, or two for a pair."""
        main = JOBS[self.job_name].varying if self.job_name in JOBS else ""
        return [self.source, *(box for box in self.layer_choices if main and box.name == main)]

    def has_channels(self) -> bool:
        return bool(self.all_channels.offered) and CHANNEL not in self.axes.roles

    def _on_channels(self) -> None:
        if self.results or self.runner.busy:
            self.run_live()

    @contextmanager
    def _scoped(self, scope: str) -> Iterator[None]:
        with self.scope.changed.blocked():
            chosen, self.scope.value = self.scope.value, scope
            try:
                yield
            finally:
                self.scope.value = chosen

    def _chosen(self) -> list[Layer]:
        return list(dict.fromkeys(box.layer for box in self.layer_choices if box.layer is not None))

    def _spatial_axes(self) -> list[int]:
        layer = self.source.layer
        roles = self.axes.roles if layer is not None and len(self.axes) == layer.ndim else []
        return [axis for axis, role in enumerate(roles) if role == SPACE]

    def _set_voxel_size(self) -> bool:
        """Put what was typed on the layer, so that every panel and every result has it."""
        layer, axes = self.source.layer, self._spatial_axes()
        try:
            if layer is None or not axes:
                raise InputError("Choose an image with an axis of space first.")
            others = set_voxel_size(
                self.viewer, layer, axes, *self.voxel_size.typed(layer, len(axes))
            )
        except InputError as error:
            self.status.say(str(error), error=True)
            return False
        finally:
            self.voxel_size_changed()
        names = ", ".join(f"'{each.name}'" for each in (layer, *others))
        self.status.say(f"Set the voxel size of {names}.")
        if self.results or self.runner.busy:
            self.run_live()
        return True

    def _on_scope(self) -> None:
        if self.scope.value == WHOLE_LAYER and self.results and not self.runner.busy:
            self.status.say("Press Run to solve the whole layer.")
        self._on_view()

    def _on_view(self) -> None:
        if self.request is not None and self.status.live.value and not self.results.writing:
            self._view_timer.start()

    def _follow_view(self) -> None:
        """Follow the view and the roles. From a preview, the whole layer waits for Run."""
        request, is_whole = self.request, self.scope.value == WHOLE_LAYER
        if request is None or request.source is not self.source.layer or not self.results:
            return
        is_preview = is_whole and self.is_previewing
        if is_whole and not (request.is_whole_layer or is_preview):
            return
        try:
            with self._scoped(self._preview_scope if is_preview else self.scope.value):
                has_changed = not request.region.is_solved_like(self.region())
        except InputError:  # a preview is out of view for now; otherwise the solve says why
            has_changed = is_whole and not is_preview
        if has_changed:
            self.run_live()

    def _on_theme(self) -> None:
        for plot in self.findChildren(pg.PlotWidget):
            apply_theme(plot, self.viewer.theme)
