"""The Denoise panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from napari.layers import Image
from napari.viewer import Viewer
from scipy import ndimage

from napari_variational.widgets.base.panel import JobPanel
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.controls.restoration import (
    RestorationControls,
    describe_restoration,
)
from napari_variational.widgets.layers.outputs import Output, symmetric_limits
from napari_variational.widgets.layers.region import grid_shape, is_lazy

_PATCH = 128  # the side of what the GUI thread looks at


class DenoisePanel(JobPanel):
    job_name = "denoise"
    result_key = "denoised"
    hint = "Press Run. The noise level and the weight are estimated from the image."

    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        self._suggested = self.controls.noise.value
        self.source.changed.connect(self._suggest_noise)
        self._suggest_noise()

    def build(self) -> None:
        self.controls = RestorationControls(self.form)
        tooltip = "Show the image minus the result. It should look like noise, with no structure."
        self.show_removed = self.add_output_switch("removed", "Show what was removed", tooltip)

    @classmethod
    def outputs(cls, request: Request, arrays: Mapping[str, Any], result: Any) -> list[Output]:
        outputs = super().outputs(request, arrays, result)
        if request.display["removed"]:
            removed = np.subtract(arrays["image"], result.image, dtype=result.image.dtype)
            removed = removed[..., :3] if request.region.rgb else removed
            limits = {"contrast_limits": symmetric_limits(removed)}
            style = {"rgb": request.region.rgb, **limits}
            outputs.append(Output("removed", removed, style=style, updates=limits))
        return outputs

    def describe(self, result: Any) -> str:
        return describe_restoration(result.parameters)

    def _suggest_noise(self) -> None:
        """Salt and pepper would survive the Gaussian model. The user's own choice stands."""
        if self.source.layer is not None and self.controls.noise.value == self._suggested:
            self._suggested = "impulse" if _is_speckled(self.source.layer) else "gaussian"
            self.form.set_options({"noise": self._suggested})


def _is_speckled(layer: Image) -> bool:
    """Whether over 1 % of the middle are extreme pixels, half the range from their neighbours."""
    if is_lazy(layer) or layer.data.size < 1024:
        return False
    *others, rows, columns = grid_shape(layer)
    window = (slice(max(n - _PATCH, 0) // 2, (n + _PATCH) // 2) for n in (rows, columns))
    patch = layer.data[*(n // 2 for n in others), *window]
    patch = np.asarray(patch[..., :3] if layer.rgb else patch, float)
    levels = np.unique(patch)
    if levels.size < 16 or not np.isfinite(levels).all():  # a mask, or single photons
        return False
    jump = np.abs(patch - ndimage.median_filter(patch, 3, axes=(0, 1)))
    is_speckle = np.isin(patch, levels[[0, -1]]) & (jump > np.ptp(levels) / 2)
    return bool(is_speckle.mean() > 0.01)
