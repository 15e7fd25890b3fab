"""A drop-down list in which several layers can be ticked."""

from collections.abc import Callable, Iterable

from magicgui.widgets import Container, PushButton
from napari.layers import Layer
from psygnal import Signal
from qtpy.QtWidgets import QMenu, QSizePolicy


class LayerTicks(Container):
    """``offered`` gives the layers to choose from. Call `refresh` when they may have changed."""

    ticked = Signal()  # by the user

    def __init__(self, label: str, tooltip: str, offered: Callable[[], list[Layer]]) -> None:
        self.button = PushButton(text="nothing else", tooltip=tooltip)
        super().__init__(widgets=[self.button], labels=False, label=label, tooltip=tooltip)
        self.margins = (0, 0, 0, 0)
        self.offered = offered
        self._ids: set[object] = set()
        self.menu = QMenu(self.button.native)
        self.menu.aboutToShow.connect(self._fill_menu)
        self.button.native.setMenu(self.menu)
        self.button.native.setStyleSheet("QPushButton { text-align: left; padding-left: 8px; }")
        self.button.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    @property
    def layers(self) -> list[Layer]:
        return [layer for layer in self.offered() if layer.unique_id in self._ids]

    @layers.setter
    def layers(self, layers: Iterable[Layer]) -> None:
        self._ids = {layer.unique_id for layer in layers}
        self.refresh()

    def has(self, layer: Layer) -> bool:
        """Whether it is ticked, though it may no longer be offered."""
        return layer.unique_id in self._ids

    def refresh(self) -> None:
        names = ", ".join(layer.name for layer in self.layers)
        self.button.text = names.replace("&", "&&") or "nothing else"

    def _fill_menu(self) -> None:
        self.menu.clear()
        for layer in self.offered():
            action = self.menu.addAction(layer.name.replace("&", "&&"))
            action.setCheckable(True)
            action.setChecked(layer.unique_id in self._ids)
            action.triggered.connect(lambda _, key=layer.unique_id: self._toggle(key))

    def _toggle(self, key: object) -> None:
        self._ids ^= {key}
        self.refresh()
        self.ticked.emit()
