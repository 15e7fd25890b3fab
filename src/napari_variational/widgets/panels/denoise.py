"""The Denoise panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_variational.widgets.base.request import Request
from napari_variational.widgets.layers.outputs import Output, symmetric_limits
from napari_variational.widgets.panels.restoration import RestorationPanel


class DenoisePanel(RestorationPanel):
    job_name = "denoise"
    result_key = "denoised"
    hint = "Press Run. The noise level and the weight are estimated from the image."

    def build(self) -> None:
        self.add_model()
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
