"""The Track panel."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.viewer import Viewer

from napari_variational._errors import InputError
from napari_variational.io.picture import axis_letters
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Update
from napari_variational.widgets.base.series import SeriesPanel
from napari_variational.widgets.controls.axes import FrameInterval, TimeAxis
from napari_variational.widgets.controls.lists import ChannelSwitch
from napari_variational.widgets.layers import stacking
from napari_variational.widgets.layers.channels import joined
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import (
    CHANNEL,
    ONE_BY_ONE,
    SPACE,
    WHOLE_LAYER,
    Region,
    grid_shape,
    is_lazy,
    select_region,
)
from napari_variational.widgets.layers.results import Provenance
from napari_variational.widgets.objects.counting import on_grid
from napari_variational.widgets.objects.live import forget_history, history_lengths, without
from napari_variational.widgets.objects.review import TrackReview
from napari_variational.widgets.objects.sources import channel_axis_of, chosen_channels
from napari_variational.widgets.objects.subject import (
    NO_LABELS,
    adopt_calibration,
    image_channel_axis,
    image_of,
    likely_labels,
    likely_roles,
    one_channel,
)
from napari_variational.widgets.objects.tracks import LiveTracks
from napari_variational.widgets.recipes.made import PARENTS_KEY, Taken, made_of


def _without_units(request: Request) -> dict[str, Any]:
    options, unit = request.options, min(request.options["spacing"])
    lengths = np.divide([*options["spacing"], options.get("max_distance", 0)], unit).round(6)
    return options | {"spacing": lengths.tolist(), "interval": None, "time_unit": None}


def _is_segmented(layer: Labels) -> bool:
    return getattr(made_of(layer), "job", "") == "segment"


def _likely_roles(layer: Labels) -> list[str]:
    """Before the time axis is marked. An axis of which nothing is known is space."""
    if layer.ndim == 3:
        return [SPACE] * 3
    known = (made_of(layer) or label[:1].isalpha() for label in layer.axis_labels)
    return [role if k else SPACE for role, k in zip(likely_roles(layer), known, strict=True)]


class TrackPanel(SeriesPanel):
    job_name = "track"
    result_key = "tracked"
    source_label, source_type = "Objects", Labels
    no_source = f"There are no objects. {NO_LABELS}"
    hint = "Press Run to follow each object through time."
    seconds_per_megapixel = 0.5

    def __init__(self, napari_viewer: Viewer) -> None:
        self._is_time_picked = False
        self._left: list[str] = []  # words on corrections that the last run has left behind
        super().__init__(napari_viewer)
        self.source.tooltip = "A time series with a number for each object, from any program."
        self.results.paintable.add(self.result_key)
        self.source.changed.connect(self._on_labels)
        self.image.changed.connect(self._on_image)
        self.time_axis.changed.connect(self._on_time_axis)
        self.time_axis.native.activated.connect(self._on_time_picked)
        self.status.before.changed.connect(self._show_source)
        with self.source.changed.blocked(), self.image.changed.blocked():
            self.take_selection()
        self.source.changed.emit(self.source.layer)

    def build(self) -> None:
        add = self.form.add
        tooltip = "The series that the objects are in. It shows how they move, and their intensity."
        self.image = self.add_layer_choice(Image, "Image", tooltip, none="no image", name="image")
        switch = self.image_channels = ChannelSwitch(self.viewer)
        add(switch, when=lambda: bool(switch.offered), on_change=self._on_image)
        self.time_axis = add(TimeAxis(self.axes), live=True, when=self.is_series)
        self.interval = add(FrameInterval(), when=self.is_series, on_change=self.set_interval)
        self.add_axes()
        for name in ("max_gap", "divisions"):
            self.add_option(name)
        self.review = TrackReview(self, self._show_buttons)

    def build_last_rows(self) -> None:
        for name in ("max_distance", "motion"):
            self.add_option(name, advanced=True)

    def first_scope(self, layer: Image) -> str:
        return WHOLE_LAYER

    @property
    def busy(self) -> bool:
        return super().busy or self.review.busy

    @property
    def is_untouched(self) -> bool:
        return super().is_untouched and not self.image.is_picked

    def take_selection(self) -> None:
        if (likely := likely_labels(self.viewer, self.source.choices)) is not None:
            self.source.value = likely
        self.image.value = self._likely_image()

    def refresh_layer_choices(self) -> None:
        super().refresh_layer_choices()
        self._offer_channels()

    # The request.

    def region(self) -> Region:
        if (layer := self.source.layer) is None:
            raise InputError(self.no_source)
        if layer.ndim < 3:
            raise InputError(f"'{layer.name}' has no time axis. Choose labels of a time series.")
        if _is_segmented(layer) and "label" not in layer.features:
            raise InputError(f"'{layer.name}' holds classes. Tick Count objects in Segment.")
        self.time_axis.mark()
        region, time = super().region(), self.time_axis.value
        if axis_letters([layer.axis_labels[time]]) not in ("", "T") and not self._is_time_picked:
            raise InputError(
                f"'{layer.name}' has no time axis: its axes are {', '.join(layer.axis_labels)}. "
                "If one of them is time, choose it under Time axis."
            )
        if region.shape[time] < 2:
            raise InputError(
                f"'{layer.name}' has only one frame. In the Segment panel, apply to the whole "
                "layer and press Run."
            )
        others = [a for a, role in enumerate(self.axes.roles) if role == ONE_BY_ONE and a != time]
        if others:
            raise InputError(
                f"'{self.axes[others[0]].label}' is 'one by one', but one series is tracked at a "
                "time. Give it another role, or choose 'Split Stack' in the layer list's menu."
            )
        roles = (role if a == time else self.axes.roles[a] for a, role in enumerate(region.roles))
        return replace(region, roles=tuple(roles))  # a single slice is still space

    def input_layers(self) -> tuple[Layer, ...]:
        return self.source.layer, *self._channels()

    def inputs(self, region: Region) -> dict[str, Callable[[], Any]]:
        axis, name = channel_axis_of(region.roles), self.source.value.name
        inputs: dict[str, Callable[[], Any]] = {"labels": region.read}
        if axis is not None or is_lazy(self.source.layer):  # corrections need them in memory
            inputs["labels"] = lambda: one_channel(region.read(), axis, name)
        image = self._image_region(region)
        return inputs if image is None else inputs | {"image": image.read}

    def options(self, region: Region) -> dict[str, Any]:
        """The axes are counted on the image, if there is one."""
        image = self._image_region(region)
        roles = without(region.roles, channel_axis_of(region.roles))
        return self.form.options() | {
            "time_axis": (roles if image is None else image.roles).index(ONE_BY_ONE),
            "channel_axis": None if image is None else image.axis_options["channel_axis"],
            "spacing": region.axis_options["spacing"],
            **self.interval_options(self.time_axis.value),
        }

    def _image_region(self, labels: Region) -> Region | None:
        layer, image = self.source.value, self.image.layer
        if image is None:
            return None
        own, axis = channel_axis_of(labels.roles), image_channel_axis(image, layer, labels.roles)
        if without(grid_shape(image), axis) != without(labels.shape, own):
            raise InputError(
                f"'{layer.name}' has the shape {labels.shape}, but '{image.name}' has "
                f"{grid_shape(image)}. Choose the image that the objects are in, or no image."
            )
        roles = list(without(labels.roles, own))
        if axis is not None:
            roles.insert(axis, CHANNEL)
        region = replace(select_region(self.viewer, image, WHOLE_LAYER, roles), roles=tuple(roles))
        return joined(region, self._channels()) if len(self._channels()) > 1 else region

    def _channels(self) -> list[Image]:
        return chosen_channels(self.image, self.image_channels)

    def make_request(self) -> Request:
        """In a recipe it goes on from Segment, if it has that step's objects and its image."""
        request = super().make_request()
        made, (labels, *images) = made_of(request.source), request.layers
        if (
            made is not None
            and _is_segmented(labels)
            and images
            and set(images) <= set(made.layers)
        ):
            return replace(request, taken=Taken(made, is_whole=False))  # they may be corrected
        return replace(request, taken=Taken())

    def make_preview(self, whole: Request) -> None:
        return None

    def provenance(self, request: Request) -> Provenance:
        return Provenance(self.job_name, request.layers, self.result_key, request.layers[1:])

    def run_live(self, *_: object) -> None:
        """Only Run leaves corrections behind."""
        if self._is_up_to_date():
            return
        if not self._corrected():
            super().run_live()
        elif not self.status.is_muted:
            self.input_follower.mark_stale("the settings have changed")

    def _is_up_to_date(self) -> bool:
        """Units change no link, unless there is a longest step."""
        if self.request is None or self.busy or not self.results:
            return False
        try:
            requests = self.request, self.make_request()
        except InputError:
            return False
        old, new = ((each.layers, each.region.roles, _without_units(each)) for each in requests)
        return old == new

    def follow_input(self) -> bool:
        return not self._corrected() and super().follow_input()

    def cancel(self) -> None:
        self.review.cancel()
        super().cancel()

    # The result.

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        region, time = request.region, request.region.roles.index(ONE_BY_ONE)
        labels, names = on_grid(result.labels, region), list(region.placement["axis_labels"])
        if not axis_letters(names):  # or a file would call it depth
            names[time] = "t"
        updates = {"axis_labels": tuple(names)}
        return [Output(cls.result_key, labels, "labels", {"opacity": 0.5}, updates)]

    def before_show(self, update: Update) -> list[Output]:
        layer, self._left = self.results.get(self.result_key), []
        if layer is not None and (count := self._corrected()):
            self.results.release()
            self._left = [
                f"Your corrections ({count}) stay in '{layer.name}', which is hidden now. "
                "The new layer does not have them."
            ]
        elif layer is not None:
            self.review.take_back(layer)
        return update.outputs

    def after_show(self, update: Update) -> None:
        layer, result = self.results.get(self.result_key), update.result
        assert layer is not None
        layer.metadata[PARENTS_KEY] = list(result.parents.items())
        forget_history(layer)
        self._show_source(False)
        self.review.show(
            layer, update.request.region.roles, update.request.layers[1:], result.doubtful
        )

    def warnings(self, update: Update) -> list[str]:
        if update.result is None:
            return []
        region, made = update.request.region, made_of(update.request.source)
        time, found = region.roles.index(ONE_BY_ONE), [*self._left, *super().warnings(update)]
        earlier = [r.roles for r in made.regions.values()] if made else []
        if any(len(roles) == len(region.roles) and roles[time] == SPACE for roles in earlier):
            found.append(
                "The frames were segmented as one volume, which joins cells that pass the same "
                "place. In the Segment panel, set that axis to 'one by one'."
            )
        return found

    def reword(self, text: str) -> str:
        advice = "The command 'napari-variational track' reads it frame by frame."
        return super().reword(text.replace("Choose a smaller region.", advice))

    def describe(self, result: Any) -> str:
        tracks, doubts = len(result.track_table()["track"]), len(result.doubtful["track"])
        words = f"Tracks: {tracks}. Divisions: {len(set(result.parents.values()))}. "
        return words + (
            f"Doubtful links: {doubts}; press Next." if doubts else "No link is doubtful."
        )

    def _corrected(self) -> int:
        """How many edits the result has had."""
        if (layer := self.results.get(self.result_key)) is None:
            return 0
        tracks = LiveTracks.of(layer)  # it comes a moment after the layer
        return max(history_lengths(layer)[0], tracks.edits if tracks else 0)

    def _show_source(self, shown: bool) -> None:
        """Its colours would mix with those of the tracks."""
        if self.request is not None:
            (stacking.reveal if shown else stacking.hide)([self.request.source])

    # Following the viewer.

    def came_to_front(self) -> None:
        super().came_to_front()
        if self.results:
            self._show_source(False)

    def layer_removed(self, layer: Layer) -> None:
        if layer in self.results and layer.visible:
            self._show_source(True)
        self.review.layer_removed(layer)
        super().layer_removed(layer)

    def dock_closed(self) -> None:
        self.review.close()
        super().dock_closed()

    def _on_labels(self) -> None:
        layer, self._is_time_picked = self.source.layer, False
        with self.image.changed.blocked():
            self.image.value = self._likely_image()
        self._offer_channels()
        if layer is not None and self.image.layer is not None:
            adopt_calibration(self.viewer, layer, self.image.layer, likely_roles(layer))
        self._on_time_axis()
        if layer is not None and self.is_series() and PARENTS_KEY in layer.metadata:
            self.review.show(layer, self.axes.roles, self._channels())
            self.status.say(f"'{layer.name}' is tracked already. Correct it, or Run to start anew.")

    def _likely_image(self) -> Image | None:
        image = image_of(self.viewer, self.source.layer)
        return image if image is not None and image.ndim > 2 else None

    def _offer_channels(self) -> None:
        layer, image = self.source.layer, self.image.layer
        has_own = layer and image and (image.ndim > layer.ndim or CHANNEL in self.axes.roles)
        self.image_channels.show_layer(None if has_own else image)
        self.form.refresh()

    def _on_image(self) -> None:
        self._offer_channels()
        if self.results:
            self.run_live()

    def _on_time_axis(self) -> None:
        layer = self.source.layer
        self.time_axis.show_layer(layer, self.is_series())
        if self.is_series():
            with self.axes.changed.blocked():
                self.axes.show_layer(layer)
                self.axes.roles = _likely_roles(layer)
                self.time_axis.mark()
        self.voxel_size_changed()
        self.form.refresh()

    def _on_time_picked(self) -> None:
        self._is_time_picked = True
