"""A small picture of a PSF."""

from collections.abc import Sequence

import numpy as np
from magicgui.widgets import Label
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QSizePolicy

from napari_variational._types import Array

_SIDE = 72
_GAP = 6
_GAMMA = 0.5  # faint tails matter


class PsfPreview(Label):
    def __init__(self) -> None:
        tooltip = "The PSF from above and, for a volume, from the side. Faint parts are brightened."
        super().__init__(label="PSF", tooltip=tooltip)
        policy = QSizePolicy.Policy
        self.native.setSizePolicy(policy.Expanding, policy.Preferred)  # a message must not widen it
        self.native.setWordWrap(True)
        self.picture: Array | None = None

    def show_psf(self, psf: Array, spacing: Sequence[float]) -> None:
        """Maximum projections, in true proportions. Leading axes may be channels."""
        light = np.nan_to_num(np.maximum(psf.astype(float), 0), posinf=0)
        light = light.reshape(-1, *(1, 1, *light.shape[-len(spacing) :])[-3:]).max(axis=0)
        depth, height, width = (*[spacing[0]] * 2, *spacing)[-3:]
        views = [_thumbnail(light.max(axis=0), height, width)]
        if len(light) > 1:
            views += [np.zeros((_SIDE, _GAP)), _thumbnail(light.max(axis=1), depth, width)]
        grey = (255 * (np.hstack(views) / (light.max() or 1)) ** _GAMMA).astype(np.uint8)
        rows, columns = grey.shape
        image = QImage(grey.tobytes(), columns, rows, columns, QImage.Format.Format_Grayscale8)
        self.native.setPixmap(QPixmap.fromImage(image.copy()))
        self.picture = grey

    def say(self, text: str) -> None:
        self.native.setText(text)
        self.picture = None


def _thumbnail(view: Array, *steps: float) -> Array:
    extent = max((n + 2) * step for n, step in zip(view.shape, steps, strict=True))
    places = ((np.arange(_SIDE) + 0.5) / _SIDE - 0.5) * extent
    indices = (
        np.clip(np.rint(places / step) + n // 2 + 1, 0, n + 1).astype(int)
        for n, step in zip(view.shape, steps, strict=True)
    )
    return np.pad(view, 1)[np.ix_(*indices)]
