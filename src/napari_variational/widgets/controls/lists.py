"""Controls that choose among algorithms, or among several layers."""

from collections.abc import Callable, Collection, Iterable

from magicgui.widgets import CheckBox, ComboBox, Container, PushButton
from napari.layers import Image, Layer
from napari.viewer import Viewer
from psygnal import Signal
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QMenu, QSizePolicy, QTreeWidget, QTreeWidgetItem

from napari_variational.algorithms.catalogue import ALIASES, by_family
from napari_variational.widgets.controls.basic import choice
from napari_variational.widgets.layers.channels import channels_of, composite_of

_TOOLTIP = "Solve the layers of this image as its channels, or else only the chosen layer."


def algorithm_choice() -> ComboBox:
    """A drop-down list that scrolls, and explains each entry."""
    entries = list(by_family())
    box = choice("", "", "", [algorithm.name for _, algorithm in entries])
    box.native.setMaxVisibleItems(18)
    box.native.setStyleSheet("QComboBox { combobox-popup: 0; }")  # else the limit is ignored
    for index, (family, algorithm) in enumerate(entries):
        box.native.setItemData(index, f"{family}. {algorithm.summary}", Qt.ItemDataRole.ToolTipRole)
    return box


class AlgorithmTree(QTreeWidget):
    """Tick several algorithms, or a whole family. Aliases are named in the tooltips."""

    def __init__(self) -> None:
        super().__init__()
        self.setHeaderHidden(True)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Ignored)
        self.setStyleSheet("QTreeView::indicator:unchecked { border: 1px solid gray; }")
        self.setToolTip("Tick the algorithms to compare. Point at one to read what it is.")
        self.leaves: dict[str, QTreeWidgetItem] = {}
        families: dict[str, QTreeWidgetItem] = {}
        for family, algorithm in by_family():
            if algorithm.name in ALIASES:
                continue
            if family not in families:
                families[family] = branch = QTreeWidgetItem(self, [family])
                branch.setFlags(branch.flags() | Qt.ItemFlag.ItemIsAutoTristate)
            self.leaves[algorithm.name] = leaf = QTreeWidgetItem(families[family], [algorithm.name])
            aliases = ", ".join(alias for alias, name in ALIASES.items() if name == algorithm.name)
            leaf.setToolTip(0, algorithm.summary + (f" Also called {aliases}." if aliases else ""))
        self.expandAll()
        self.tick(())

    def ticked(self) -> list[str]:
        return [n for n, leaf in self.leaves.items() if leaf.checkState(0) == Qt.CheckState.Checked]

    def tick(self, names: Collection[str]) -> None:
        """Tick these and no others."""
        for name, leaf in self.leaves.items():
            leaf.setCheckState(
                0, Qt.CheckState.Checked if name in names else Qt.CheckState.Unchecked
            )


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


class ChannelSwitch(CheckBox):
    """It is on for the channels of one file, and for blended layers that are all selected."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__(text="All channels", tooltip=_TOOLTIP)
        self._viewer, self._is_users_choice = viewer, False
        self.offered: list[Layer] = []
        self.native.clicked.connect(self._on_click)

    def show_layer(self, layer: Image | None) -> None:
        earlier = self.offered
        self.offered = [] if layer is None else composite_of(self._viewer, layer)
        if len(self.offered) < 2:
            self.offered = []
        elif self.offered != earlier:
            if layer not in earlier:  # another image
                self._is_users_choice = False
            is_selected = set(self.offered) <= set(self._viewer.layers.selection)
            if not self._is_users_choice:
                with self.changed.blocked():
                    self.value = is_selected or len(channels_of(self._viewer, layer)) > 1
        self.text = f"All {len(self.offered)} channels"
        self.tooltip = "\n".join([_TOOLTIP, *(other.name for other in self.offered)])

    def _on_click(self) -> None:
        self._is_users_choice = True
