"""The manual's tutorials, from files on disk. Each yields a name wherever a picture is due."""

import contextlib

import mouse
import numpy as np
from qtpy.QtCore import Qt
from skimage.measure import find_contours, regionprops
from stage import PLUGIN

from napari_variational.fields import warp_points
from napari_variational.samples.dividing import dividing_nuclei
from napari_variational.samples.moving import drifting_series, remounting, two_stains
from napari_variational.samples.restoration import dusty_series, stained_stack
from napari_variational.samples.seeded import touching_rods


def on_disk(stage, layers, path):
    """Save a sample as a file, and leave the viewer empty."""
    stage.clear()
    for data, settings, kind in layers:
        getattr(stage.viewer, f"add_{kind}")(data, **settings)
    stage.viewer.layers.save(str(path), plugin=PLUGIN)
    stage.clear()
    return path


def run_batch(stage, images):
    batch = stage.open_panel("Batch")
    with contextlib.chdir(images.parent):
        batch.form.inputs.box.value = images.name
        stage.click(batch.start)
        while batch.busy:
            stage.wait()
    print(batch.message.text())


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


def bacteria(stage, folder):
    viewer, plate = stage.viewer, folder / "plate"
    (image, settings, _), _, (examples, *_) = touching_rods()
    empty = np.random.default_rng(0).choice(image[:6].ravel(), image.shape)
    plate.mkdir()
    for name, well in {"A1": image, "A2": image[::-1], "A3": empty, "A4": image[:, ::-1]}.items():
        on_disk(stage, [(well, settings | {"name": name}, "image")], plate / f"{name}.tif")
    (layer,) = viewer.open(plate / "A1.tif", plugin=PLUGIN)
    segment = stage.open_panel("Segment")
    stage.click(segment.example_tools["outline"])
    for number in range(1, examples.max() + 1):
        outline = max(find_contours(examples == number, 0.5), key=len)
        mouse.stroke(viewer, *outline[::4] * layer.scale)
    print(stage.settle(segment), segment.counter.count.value)
    yield "outline"

    found = segment.counter.table.found
    stage.click(segment.counter.tools["delete"])
    mouse.stroke(viewer, found.centre(np.argmin(found.sizes)) * layer.scale)
    print(stage.settle(segment), segment.counter.count.value)
    measure = stage.open_panel("Measure")
    while measure.busy:
        stage.wait()
    measure.view.selectRow(60)
    stage.wait()
    yield "measure"

    run_batch(stage, plate)
    yield "plate"


def follow(stage, folder):
    viewer, (film, (masks, *_)) = stage.viewer, dividing_nuclei()
    (layer,) = viewer.open(on_disk(stage, [film], folder / "nuclei.ome.tif"), plugin=PLUGIN)
    segment = stage.open_panel("Segment")
    stage.click(segment.example_tools["outline"])
    for number in (1, 2, 3):
        outline = max(find_contours(masks[viewer.dims.current_step[0]] == number, 0.5), key=len)
        mouse.stroke(viewer, *outline[::4] * layer.scale[1:])
    stage.settle(segment)
    print(stage.run(segment), segment.counter.count.value)

    track = stage.open_panel("Track")
    print(stage.run(track))
    result = track.result
    mother = result.parents[sorted(result.parents)[2]]
    _, frame, *centre = result.tracks[result.tracks[:, 0] == mother][-1]
    viewer.dims.set_current_step(0, frame)
    mouse.stroke(viewer, centre * layer.scale[1:])
    assert track.review.series.track == mother
    stage.click_plot(track.review.series.plot, 200)
    yield "track"

    measure = stage.open_panel("Measure")
    while measure.busy:
        stage.wait()
    stage.click(measure.each_track)
    measure.series.quantity.value = "speed"
    measure.view.selectRow(6)
    stage.wait()
    measure.save(folder / "speeds.csv")
    print(measure.message.text())
    yield "speeds"


def steady(stage, folder):
    viewer, series = stage.viewer, folder / "series"
    series.mkdir()
    for seed in (6, 7, 8):
        on_disk(stage, drifting_series(seed), series / f"field {seed - 5}.ome.tif")
    viewer.open(series / "field 1.ome.tif", plugin=PLUGIN)
    stabilize = stage.open_panel("Stabilize")
    stage.click(stabilize.crop)
    print(stage.run(stabilize))
    stage.click_plot(stabilize.plot.scores, 10)
    yield "stabilize"

    denoise = stage.open_panel("Denoise")
    print(stage.run(denoise))
    yield "denoise"

    run_batch(stage, series)
    yield "batch"


def stains(stage, folder):
    viewer, layers = stage.viewer, two_stains()
    paths = [on_disk(stage, [layer], folder / f"{layer[1]['name']}.ome.tif") for layer in layers]
    viewer.open(paths, plugin=PLUGIN)
    labels = viewer.layers[-1]
    labels.visible = False
    register = stage.open_panel("Register")
    print(stage.run(register))
    yield "register"

    stage.click(register.inspect)
    inspect = stage.open_panel("Inspect")
    stage.settle(inspect)
    print(inspect.form.error.value)
    stage.click(inspect.form.worst)
    print(stage.settle(inspect))
    yield "worst"

    # The nucleus nearest to the middle of the view, as a user would find it in both images.
    centres = np.array([nucleus.centroid for nucleus in regionprops(labels.data)])
    partners = warp_points(centres, remounting(labels.data.shape), to="moving")
    pairs = np.array([partners, centres]) * labels.scale
    pair = pairs[:, np.linalg.norm(pairs[0] - viewer.scene.camera.center[-2:], axis=1).argmin()]
    stage.choose_tab("Register")
    stage.click(register.landmarks.new)
    for point in pair:
        mouse.stroke(viewer, point)
        print(stage.settle(register))
    yield "landmarks"

    stage.choose_tab("Inspect displacement")
    stage.settle(inspect)
    print(inspect.form.error.value)
    viewer.reset_view()
    inspect.form.other.value = labels
    stage.click(inspect.form.apply_button)
    print(stage.settle(inspect))
    yield "labels"


def retouch(stage, folder):
    viewer = stage.viewer
    viewer.open(on_disk(stage, dusty_series(), folder / "dusty.ome.tif"), plugin=PLUGIN)
    viewer.dims.set_point(0, 3)
    inpaint = stage.open_panel("Inpaint")
    stage.click(inpaint.brush.find)
    print(stage.settle(inpaint))
    yield "specks"

    print(stage.run(inpaint))
    stage.click(inpaint.brush.everywhere)
    inpaint.mask_layer.layer.brush_size = 9
    mouse.stroke(viewer, (90, 80), (103, 93), (110, 106), (112, 120), (110, 136), (105, 150))
    print(stage.settle(inpaint))
    stage.click(inpaint.holes.tools.select)
    mouse.stroke(viewer, (110, 106))
    print(stage.settle(inpaint))
    yield "stroke"


TUTORIALS = {each.__name__: each for each in (bacteria, count, follow, steady, stains, retouch)}
