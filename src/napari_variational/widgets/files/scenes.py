"""The list from which the other images of a file are opened."""

from pathlib import Path

import napari
from napari.utils.notifications import show_error, show_info
from qtpy.QtWidgets import QLabel, QListWidget, QListWidgetItem, QVBoxLayout, QWidget

from napari_variational.widgets.files.layer_data import file_layers

_TITLE = "Scenes"


class SceneList(QWidget):
    def __init__(self, viewer: napari.Viewer, path: Path, names: list[str]) -> None:
        super().__init__()
        self._viewer, self._path, self._names = viewer, path, names
        self.rows = QListWidget()
        self.rows.addItems([f"{scene}  {name}" for scene, name in enumerate(names)])
        self.rows.setCurrentRow(0)
        self.rows.setToolTip("The images or positions in the file. Double-click one to open it.")
        self.rows.itemActivated.connect(self._open)
        column = QVBoxLayout(self)
        column.addWidget(QLabel(path.name, wordWrap=True))
        column.addWidget(self.rows)

    def _open(self, item: QListWidgetItem) -> None:
        scene = self.rows.row(item)
        try:
            for layer in file_layers(self._path, scene, self._names[scene]):
                self._viewer.add_layer(napari.layers.Layer.create(*layer))
        except (ValueError, OSError) as error:
            show_error(str(error))


def offer_scenes(path: Path, names: list[str]) -> None:
    """In a dock and not a dialog, which would halt a script that opens the file."""
    words = f"{path.name} holds {len(names)} images; the first was opened."
    if (viewer := napari.current_viewer()) is not None:
        if (earlier := viewer.window.dock_widgets.get(_TITLE)) is not None:
            viewer.window.remove_dock_widget(earlier)
        viewer.window.add_dock_widget(SceneList(viewer, path, names), name=_TITLE, area="left")
        words += " Double-click another in the list of scenes."
    show_info(words)
