"""The base of the panels that measure motion through a time series."""

from typing import Any

from napari_variational._errors import InputError
from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.controls.axes import FrameInterval, TimeAxis
from napari_variational.widgets.layers.world import frame_interval


class SeriesPanel(JobPanel):
    """Its frame interval is that of the source layer, on which a typed one is set."""

    time_axis: TimeAxis
    interval: FrameInterval

    def is_series(self) -> bool:
        return self.source.layer is not None and self.source.layer.ndim > 2

    def interval_options(self, axis: int) -> dict[str, Any]:
        step, unit = frame_interval(self.source.layer, axis)
        return {} if unit == "frame" else {"interval": step, "time_unit": unit}

    def run(self) -> None:
        if not self.interval.native.isModified() or self.set_interval():
            super().run()

    def voxel_size_changed(self) -> None:
        super().voxel_size_changed()
        self.show_interval()

    def show_interval(self) -> None:
        layer, time = self.source.layer, self.time_axis.value
        is_known = layer is not None and self.is_series() and time < layer.ndim
        self.interval.show_layer(layer, time if is_known else None)

    def set_interval(self) -> bool:
        """Take what was typed. False if it is refused."""
        try:
            if self.is_series():
                self.interval.set_on(self.viewer, self.source.layer, self.time_axis.value)
        except InputError as error:
            self.status.say(str(error), error=True)
            return False
        finally:
            self.show_interval()
        if self.results or self.runner.busy:
            self.run_live()
        return True
