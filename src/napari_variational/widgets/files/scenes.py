"""The list from which the other images of a file are opened."""

from pathlib import Path

import napari
from napari.utils.notifications import show_error, show_info
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_variational.widgets.files.layer_data import file_layers


class SceneList(QListWidget):
    def __init__(self, viewer: napari.Viewer, path: Path, names: list[str]) -> None:
        super().__init__()
        self._viewer, self._path, self._names = viewer, path, names
        self.addItems([f"{scene}  {name}" for scene, name in enumerate(names)])
        self.setCurrentRow(0)
        self.setToolTip("The images or positions in the file. Double-click one to open it.")
        self.itemActivated.connect(self._open)

    def _open(self, item: QListWidgetItem) -> None:
        scene = self.row(item)
        try:
            for layer in file_layers(self._path, scene, self._names[scene]):
                self._viewer.add_layer(napari.layers.Layer.create(*layer))
        except (ValueError, OSError) as error:
            show_error(str(error))


def offer_scenes(path: Path, names: list[str]) -> None:
    """In a dock and not a dialog, which would halt a script that opens the file."""
    words = f"{path.name} holds {len(names)} images; the first was opened."
    if (viewer := napari.current_viewer()) is not None:
        title = f"Scenes of {path.name}"
        if (earlier := viewer.window.dock_widgets.get(title)) is not None:
            viewer.window.remove_dock_widget(earlier)
        viewer.window.add_dock_widget(SceneList(viewer, path, names), name=title, area="left")
        words += " Double-click another in the list of scenes."
    show_info(words)
