"""Lists of the algorithms, by family, with a line about each."""

from collections.abc import Collection

from magicgui.widgets import ComboBox
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QSizePolicy, QTreeWidget, QTreeWidgetItem

from napari_variational.algorithms.catalogue import ALIASES
from napari_variational.algorithms.registry import by_family
from napari_variational.widgets.controls.basic import choice


def algorithm_choice() -> ComboBox:
    """A drop-down list that scrolls, and explains each entry."""
    entries = list(by_family())
    tooltip = "'auto' takes the fastest method that fits the model. Type a name to jump to it."
    box = choice("algorithm", "Algorithm", tooltip, [algorithm.name for _, algorithm in entries])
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
        self.setToolTip("Tick the algorithms to race. Point at one to read what it is.")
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
