"""The manual's tutorials, from files on disk. Each yields a name wherever a picture is due."""

import mouse
from qtpy.QtCore import Qt
from stage import PLUGIN

from napari_variational.samples.stained import stained_stack


def on_disk(stage, layers, path):
    """Save a sample as a file, and leave the viewer empty."""
    stage.clear()
    for data, settings, kind in layers:
        getattr(stage.viewer, f"add_{kind}")(data, **settings)
    stage.viewer.layers.save(str(path), plugin=PLUGIN)
    stage.clear()
    return path


def count(stage, folder):
    viewer = stage.viewer
    viewer.open(on_disk(stage, stained_stack(), folder / "stack.ome.tif"), plugin=PLUGIN)
    deconvolve = stage.open_panel("Deconvolve")
    print(stage.run(deconvolve))
    yield "deconvolve"

    segment = stage.open_panel("Segment")
    stage.click(segment.new_seeds)
    mouse.stroke(viewer, (9.3, 3), (9.3, 12), (9.3, 22))
    stage.press_key(Qt.Key.Key_M)
    mouse.stroke(viewer, (14, 12.7), (14, 14.3))
    mouse.stroke(viewer, (23, 21.7), (23, 23.3))
    stage.settle(segment)
    stage.click(segment.show_objects)
    print(stage.run(segment))
    yield "segment"

    stage.click(segment.status.keep)
    viewer.layers.save(str(folder / "objects.ome.tif"), selected=True, plugin=PLUGIN)
    stage.choose_tab("Deconvolve")
    stage.click(deconvolve.status.keep)
    viewer.layers.save(str(folder / "sharp.ome.tif"), selected=True, plugin=PLUGIN)
    stage.clear()
    viewer.open([folder / "sharp.ome.tif", folder / "objects.ome.tif"], plugin=PLUGIN)
    mouse.show_all(viewer)
    print("Reopened", ", ".join(layer.name for layer in viewer.layers))
    yield "reopened"


TUTORIALS = {"count": count}
