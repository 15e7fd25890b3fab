"""The key to the colours of arrows and of the colour wheel image."""

import numpy as np
from magicgui.widgets import Container, Label
from qtpy.QtGui import QImage, QPixmap

from napari_variational._types import Array
from napari_variational.fields import colour_wheel
from napari_variational.widgets.displacement.arrows import length_colours

_SIZE = 56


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
    colours = (255 * length_colours(np.linspace(0, 1, 2 * _SIZE))).astype(np.uint8)
    return Legend(np.tile(colours, (12, 1, 1)), "The colours of arrows, from short to long.")
