"""The Register panel."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational.widgets.controls.basic import LogSlider, OptionalNumber, choice
from napari_variational.widgets.displacement.pairing import Pairing, with_layer
from napari_variational.widgets.layers.region import WHOLE_LAYER, Region
from napari_variational.widgets.panels.pair import PairPanel

_METHODS = (("search, then refine (hybrid)", "hybrid"), ("search only (convex, slow)", "convex"))
_REGULARIZERS = (("smooth bends", "smooth"), ("slides and tears (TV)", "tv"))
_MATCHES = (("brightness", "intensity"), ("edges (gradients)", "gradient"))
# How far beyond the region the moving image is read, in lengths of the region.
_WHOLE_MARGIN, _PREVIEW_MARGIN = 4, 0.5


class RegisterPanel(PairPanel):
    job_name = "register"
    hint = "Press Run. The search starts from where the two layers lie in the viewer."
    no_moving = "choose an image"

    def build_model(self) -> None:
        add = self.form.add
        tooltip = "Both find large motion by a convex search. The hybrid then refines it quickly."
        self.method = add(choice("method", "Method", tooltip, _METHODS), option=True)
        tooltip = "What kind of deformation to expect: the regulariser."
        add(choice("regularizer", "Deformation", tooltip, _REGULARIZERS), option=True)
        tooltip = "Match edges if the two images are lit unevenly."
        add(choice("match", "Match", tooltip, _MATCHES), option=True)
        tooltip = "The weight of the regulariser. More gives a stiffer deformation."
        self.weight = add(
            LogSlider("weight", "Stiffness", tooltip, limits=(0.01, 100)), option=True
        )
        tooltip = "The farthest that anything has moved, in pixels of the reference."
        self.search = add(OptionalNumber("max_displacement", "Search range", tooltip), option=True)
        tooltip = "The mean difference of intensity that the convex search may leave."
        add(OptionalNumber("mismatch", "Mismatch", tooltip), option=True, advanced=True)

    def pairing(self, region: Region) -> Pairing:
        if self.moving.layer is None:
            raise ValueError(
                "There is no moving image. Open a second one, and choose it as Moving."
            )
        space = list(region.spatial_axes)
        extent = max(region.shape[axis] for axis in space)
        share = _WHOLE_MARGIN if self.scope.value == WHOLE_LAYER else _PREVIEW_MARGIN
        margin = max(self.search.number or 0, share * extent)
        pairing = with_layer(self.viewer, region, self.source.layer, self.moving.layer, margin)
        scale = pairing.moving_to_reference.diagonal()[space]
        start = -pairing.moving_to_reference[space, -1] / scale
        options: dict[str, Any] = {"initial": tuple(start.round(9).tolist())}
        if not np.allclose(scale, 1):
            options["moving_spacing"] = tuple((scale * region.axis_options["spacing"]).tolist())
        return replace(pairing, options=options)
