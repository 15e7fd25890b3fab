import mouse
import numpy as np
import pytest
from napari.layers import Labels
from skimage.segmentation import find_boundaries

import napari_variational as nv
from napari_variational.batch import Recipe
from napari_variational.samples import seeded
from napari_variational.widgets.controls.form import restore
from napari_variational.widgets.objects.mouse import gesture_on
from napari_variational.widgets.panels.denoise import DenoisePanel
from napari_variational.widgets.panels.segment import SegmentPanel


@pytest.fixture
def bands(rng):
    """Three upright bands of 30 pixels, and their picture."""
    truth = np.repeat([[0, 1, 2]], 30, axis=1).repeat(60, axis=0)
    return truth, (truth + rng.normal(0, 0.1, truth.shape)).astype(np.float32)


def agreement(layer, ids, truth):
    return np.mean(layer.data == np.take(ids, truth))


def test_each_mouse_stroke_solves_again_in_the_seeds_ids_and_colours(screen, bands):
    viewer, (truth, image) = screen.viewer, bands
    viewer.add_image(image, name="bands")
    panel = screen.open(SegmentPanel)
    screen.click(panel.new_seeds)
    seeds = viewer.layers["bands seeds"]
    assert (viewer.layers.selection.active, seeds.mode) == (seeds, "paint")

    screen.qtbot.wait(50)
    viewer.reset_view()
    seeds.selected_label = 7
    mouse.stroke(viewer, (10, 15), (30, 15), (50, 15))
    assert "another label" in panel.status.text
    assert not panel.busy
    assert not panel.status.is_error

    seeds.selected_label = 300
    mouse.stroke(viewer, (10, 75), (50, 75))
    screen.settle(panel)
    first, layer = panel.result, viewer.layers["bands segmented"]
    assert first.ids == (7, 300)

    seeds.selected_label = 2
    mouse.stroke(viewer, (10, 45), (50, 45))
    screen.settle(panel)
    assert agreement(layer, [7, 2, 300], truth) > 0.97
    assert panel.result._warm._kinds["scene"][()][1] is first._warm._kinds["scene"][()][1]
    for label in (2, 7, 300):
        np.testing.assert_array_equal(layer.get_color(label), seeds.get_color(label))
    assert [other.name for other in viewer.layers] == ["bands", "bands segmented", "bands seeds"]
    assert (viewer.layers.selection.active, panel.seeds.layer) == (seeds, seeds)

    seeds.undo()
    screen.settle(panel)
    assert set(np.unique(layer.data)) == {7, 300}
    seeds.undo()
    assert "bands segmented" not in viewer.layers
    assert "another label" in panel.status.text
    seeds.redo()
    screen.settle(panel)
    assert set(np.unique(viewer.layers["bands segmented"].data)) == {7, 300}

    panel.status.live.value = False
    mouse.stroke(viewer, (10, 45), (50, 45))
    assert not panel.busy

    seeds.data = np.take([7, 2, 300], truth[:, ::-1])  # no pixel is left to decide
    np.testing.assert_array_equal(screen.run(panel).labels, seeds.data)

    viewer.layers.remove(seeds)
    assert panel.seeds.layer is None


def test_shapes_and_points_are_labelled_by_colour_or_by_feature(screen, bands):
    viewer, (truth, image) = screen.viewer, bands
    viewer.add_image(image, name="bands", scale=(2, 2))
    panel = screen.open(SegmentPanel)
    lines = [[(20, x), (100, x)] for x in (30, 90, 150)]
    viewer.add_shapes(lines, shape_type="line", edge_width=4, edge_color=["red", "blue", "red"])
    screen.run(panel)
    layer = viewer.layers["bands segmented"]
    assert agreement(layer, [1, 2, 1], truth) > 0.95
    np.testing.assert_array_equal(layer.get_color(2), [0, 0, 1, 1])

    places, features = [(60, 30), (60, 90), (60, 150)], {"label": [5, 9, 4]}
    colours = ["red", "lime", "blue"]
    panel.seeds.value = viewer.add_points(places, size=12, features=features, face_color=colours)
    screen.settle(panel)
    assert agreement(layer, [5, 9, 4], truth) > 0.95
    np.testing.assert_array_equal(layer.get_color(9), [0, 1, 0, 1])

    panel.seeds.value = points = viewer.add_points(size=12)
    points.mode = "add"
    mouse.show_all(viewer)
    for place in places[:2]:
        mouse.stroke(viewer, place)
    assert "another colour" in panel.status.text
    points.selected_data, points.current_face_color = {1}, "red"
    screen.settle(panel)
    assert viewer.layers["bands segmented"].data[30, [15, 45]].tolist() == [1, 2]


def test_classes_and_probabilities_need_no_seeds(screen, bands):
    viewer, (truth, image) = screen.viewer, bands
    viewer.add_image(np.stack([image, -image / 2]), name="bands")
    panel = screen.open(SegmentPanel)
    screen.click(panel.status.run)
    assert panel.status.is_error
    assert "New seeds" in panel.status.text

    panel.mode.value, panel.n_labels.value = "classes", 3
    screen.run(panel)
    layer = viewer.layers["bands segmented"]
    assert layer.data.shape == (2, 60, 90)
    assert agreement(layer, [1, 2, 3], truth) > 0.99
    assert panel.seeds.layer is None

    panel.mode.value = "probabilities"
    screen.settle(panel)
    assert "for each class" not in panel.status.text  # two channels pass for two maps
    assert "must not be negative" in panel.status.text
    maps = np.exp(-((image - np.reshape([2, 1, 0], (3, 1, 1))) ** 2))
    panel.probabilities.value = viewer.add_image(maps)
    screen.run(panel)
    assert agreement(layer, [3, 2, 1], truth) > 0.99

    restore(panel, Recipe("segment", {"label_weights": [1, 1, 0.5]}))
    assert panel.make_request().options["label_weights"] == [1, 1, 0.5]
    panel.controls.label_weights.value = "1, x"
    screen.click(panel.status.run)
    assert "Label weights must be numbers" in panel.status.text


def test_seeds_on_two_slices_segment_the_volume_and_doubt_can_be_shown(screen):
    viewer = screen.viewer
    panel = screen.open(SegmentPanel)
    (counts, looks, _), (seeds, place, _) = seeded.volume_with_seeds()
    source = viewer.add_image(counts[:, ::2, ::2], **{**looks, "scale": (0.5, 0.4, 0.4)})
    viewer.add_labels(seeds[:, ::2, ::2], **{**place, "scale": source.scale})
    result = screen.run(panel)
    layer = viewer.layers["cell segmented"]
    assert isinstance(layer, Labels)
    assert [layer.data[z, 30, 34] for z in (0, 6, 12, 20, 26, 32)] == [1, 2, 3, 3, 2, 1]
    assert list(layer.scale) == list(source.scale)
    again = nv.segment(source.data, seeds[:, ::2, ::2], **layer.metadata["recipe"]["parameters"])
    np.testing.assert_array_equal(again.labels, layer.data)

    panel.show_unsure.value = True
    screen.settle(panel)
    np.testing.assert_array_equal(viewer.layers["cell unsure"].data, result.uncertainty)
    panel.show_unsure.value = False
    screen.settle(panel)
    assert "cell unsure" not in viewer.layers
    screen.check_fit_and_tooltips(panel)

    panel.scope.value = "this slice"
    viewer.dims.set_current_step(0, 3)
    screen.click(panel.status.run)
    screen.settle(panel)
    assert "no seeds in this region" in panel.status.text


def test_objects_are_counted_and_measured_in_the_layers_units(screen):
    viewer = screen.viewer
    (image, place, _), (seeds, seeds_place, _) = seeded.touching_nuclei()
    viewer.add_image(image, **place, translate=(10, 0))
    viewer.add_labels(seeds, **seeds_place, translate=(10, 0))
    panel = screen.open(SegmentPanel)
    objects = screen.run(panel).objects(2)
    assert [viewer.layers["nuclei segmented"].get_color(k)[3] for k in (1, 2)] == [0, 1]
    panel.show_objects.value = True
    screen.settle(panel)
    layer, inside = viewer.layers["nuclei objects"], objects == 5
    np.testing.assert_array_equal(layer.data, objects)
    assert panel.counter.count.value == f"{objects.max()} objects of class 2"
    row, centre = layer.features.iloc[4], np.argwhere(inside).mean(axis=0) * 0.4 + (10, 0)
    found = [row[name] for name in ("label", "area", "y", "x", "mean_intensity")]
    assert found == pytest.approx([5, inside.sum() * 0.16, *centre, image[inside].mean()])
    screen.check_fit_and_tooltips(panel)
    panel.counter.counted.value = 1
    screen.settle(panel)
    assert panel.counter.count.value.endswith("of class 1")
    assert len(layer.features) == layer.data.max()


def test_what_is_remembered_or_saved_works_on_an_image_without_strokes(desk, tmp_path):
    viewer = desk.viewer
    (image, *_), (seeds, *_) = seeded.touching_nuclei()
    viewer.add_image(image, name="first")
    viewer.add_labels(seeds, name="seeds")
    panel, other = desk.open(SegmentPanel), desk.open(SegmentPanel)
    wanted = desk.run(panel).labels[::-1]
    panel.recipes.save(tmp_path / "r.json")
    assert not list(tmp_path.iterdir())  # it is learned in a worker
    desk.click(panel.memory["remember"])
    assert "Still learning" in panel.status.text
    desk.settle(panel)
    assert list(Recipe.load(tmp_path / "r.json").inputs) == ["appearance"]
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".json", ".nvappearance"]
    desk.click(panel.memory["remember"])
    assert panel.memory.appearance is None  # it is learned in a worker, which Cancel can stop
    assert panel.status.cancel.enabled
    desk.settle(panel)
    other.recipes.load(tmp_path / "r.json")
    assert "cannot" not in other.status.text
    second = viewer.add_image(image[::-1] * 0.75, name="second")
    for each in (panel, other):
        each.source.value = second
        assert np.mean(desk.run(each).labels == wanted) > 0.98
    panel.source.value = viewer.add_image(image[::-1] // 2, name="dim")
    desk.run(panel)
    assert "turn on 'Normalise contrast'" in panel.status.warnings[0]
    panel.controls.normalize.value = True
    assert np.mean(desk.run(panel).labels == wanted) > 0.98
    desk.click(panel.memory["forget"])
    desk.click(panel.status.run)
    assert "no seeds" in panel.status.text


def use(panel, row, tool, *places):
    """A click or a drag at these places of the world, without a canvas."""
    if row.held is None or row.held.text != tool.title():
        row[tool].native.click()
    layer = panel.viewer.layers.selection.active
    row.attempt(lambda: row.held.act(gesture_on(panel.viewer, layer, places)))
    assert not panel.status.is_error, panel.status.text


@pytest.fixture
def spots(rng):
    """Twelve squares, the last row of which is dimmer, their picture, and seeds."""
    truth = np.kron(np.arange(1, 13).reshape(3, 4), np.pad(np.ones((12, 12), int), 6))
    seeds = np.zeros(truth.shape, np.uint8)
    seeds[1:3], seeds[23:25], seeds[9:15, 9:15], seeds[9:15, 33:39] = 1, 1, 2, 2
    image = np.where(truth > 8, 75, 100) * (truth > 0) + rng.normal(20, 3, truth.shape)
    return truth, image.astype(np.float32), seeds


def test_corrections_survive_a_solve_teach_it_and_can_be_undone_after_it(desk, spots):
    viewer, (truth, image, seeds) = desk.viewer, spots
    viewer.add_image(image, name="a")
    strokes = viewer.add_labels(seeds, name="seeds")
    panel = desk.open(SegmentPanel)
    panel.show_objects.value = True
    first = desk.run(panel)
    layer, counter = viewer.layers["a objects"], panel.counter
    assert (counter.count.value, viewer.layers.selection.active) == ("12 objects of class 2", layer)
    assert panel.controls.scope.native.currentText() == "auto: everything like this"

    use(panel, counter.tools, "merge", (36, 12), (36, 36))
    use(panel, counter.tools, "split", (27, 83.5), (45, 83.5))
    layer.fill((12, 84), 0)
    layer.undo()
    layer.fill((60, 12), 0)  # napari's own tool
    desk.qtbot.wait(10)
    assert counter.count.value == "11 objects of class 2"
    assert layer.features["label"].tolist() == np.unique(layer.data)[1:].tolist()
    use(panel, counter.tools, "delete", (60, 36))

    def is_corrected():
        merged, halves = layer.data[36, [12, 36]], layer.data[36, [80, 87]]
        return len(set(merged)) == 1 and len({0, *halves}) == 3 and layer.data[12, 84] > 0

    strokes.paint((70, 48), 1)
    desk.settle(panel)
    assert (is_corrected(), panel.results.get("objects")) == (True, layer)
    assert not layer.data[np.isin(truth, (9, 10))].any()
    found = [
        nv.segment(image[::-1], appearance=r.appearance).labels[::-1] for r in (first, panel.result)
    ]
    before, after = (np.mean(each[truth > 8] == 2) for each in found)
    assert after < before
    given = panel.request.load()
    assert (given["seeds"][60, 12], len(np.unique(given["examples"])) - 1) == (1, 3)
    layer.undo()  # its history was of the old numbers
    assert is_corrected()
    for _ in range(3):
        counter.tools["undo"].native.click()
        desk.settle(panel)
    assert counter.count.value == "11 objects of class 2"

    panel.run()
    use(panel, counter.tools, "delete", (12, 60))  # while that is being solved
    desk.settle(panel)
    assert layer.data[12, 60] == 0
    desk.click(panel.status.keep)
    layer.fill((12, 12), 0)
    desk.wait_until(lambda: len(layer.features) == len(np.unique(layer.data)) - 1)

    panel.setParent(None)
    again = desk.open(SegmentPanel)
    assert again.counter.count.value.endswith("corrections kept: 2")
    desk.run(again)
    objects = again.results.get("objects").data
    assert (objects[12, 60], objects[36, 12]) == (0, objects[36, 36])


def test_examples_are_drawn_accepted_or_painted_as_rings(desk, spots):
    viewer, (truth, image, _) = desk.viewer, spots
    viewer.add_image(image, name="a")
    panel = desk.open(SegmentPanel)
    use(panel, panel.example_tools, "outline", (5.5, 5.5), (5.5, 17.5), (17.5, 17.5), (17.5, 5.5))
    desk.settle(panel)
    examples, objects = viewer.layers["a examples"], viewer.layers["a objects"]
    assert (panel.seeds.layer, panel.example_tools.held.text) == (None, "Outline")
    np.testing.assert_array_equal(examples.data, truth == 1)
    np.testing.assert_array_equal(objects.data, nv.segment(image, examples=truth == 1).objects(1))
    for is_example in (True, False):
        wanted = (objects.data == objects.data[12, 36]) & is_example
        use(panel, panel.example_tools, "accept", (12, 36))
        np.testing.assert_array_equal(examples.data == 2, wanted)
        desk.settle(panel)
    use(panel, panel.counter.tools, "merge", (12, 36), (12, 60))
    desk.click(panel.new_seeds)
    panel.seeds.layer.paint((47, 48), 1)  # the background takes the id that the objects had
    desk.settle(panel)
    assert panel.counter.count.value.endswith("of class 2")
    assert objects.data[12, 36] == objects.data[12, 60] > 0
    panel.counter.learns.value = False
    examples.data = 1 * (find_boundaries(truth, mode="inner") & (truth < 4))
    np.testing.assert_array_equal(panel.make_request().load()["examples"], truth * (truth < 4))
    panel.cancel()


def test_a_denoised_series_with_channels_is_counted_by_frame_on_its_raw_data(desk, spots):
    viewer, (truth, image, seeds) = desk.viewer, spots
    frames = np.stack([image, np.where(truth > 6, image[1, 1], image)])
    raw = np.stack([frames, frames / 2], axis=1)
    viewer.add_image(raw, name="a", axis_labels=tuple("tcyx"))
    denoise = desk.open(DenoisePanel)
    denoise.form.set_options({"weight": 30})
    desk.run(denoise)
    viewer.add_labels(np.stack([seeds, seeds * 0])[:, None], name="seeds")
    panel = desk.open(SegmentPanel)
    panel.show_objects.value = True
    desk.run(panel)
    layer = panel.results.get("objects")
    viewer.dims.current_step = 1, 1, 0, 0
    layer.fill((1, 1, 12, 12), 0)
    desk.qtbot.wait(10)
    assert panel.counter.count.value == "5 objects of class 2 in this frame; 5 to 12 in all 2"
    wanted = nv.measure(layer.data[:, 0], raw, channel_axis=1, batch_axes=0)
    for name in ("label", "frame", "mean_intensity_1"):
        np.testing.assert_array_equal(layer.features[name], wanted[name])


def test_a_colour_picture_of_scribbles_gives_a_class_for_each_colour(desk, bands):
    viewer, (truth, image) = desk.viewer, bands
    viewer.add_image(image, name="bands")
    scribbles = np.zeros((*truth.shape, 3), np.uint8)
    scribbles[10:50, 15], scribbles[10:50, 45], scribbles[10:50, 75] = (0, 9, 0), (219, 0, 0), 255
    viewer.add_labels(scribbles)
    assert desk.run(desk.open(SegmentPanel)).ids == (1, 2, 3)
    assert agreement(viewer.layers["bands segmented"], [1, 2, 3], truth) > 0.95


def test_an_object_at_the_border_stays_deleted_but_does_not_teach(desk, spots):
    viewer, (_, image, seeds) = desk.viewer, spots
    viewer.add_image(image[:, :86])
    viewer.add_labels(seeds[:, :86])
    panel = desk.open(SegmentPanel)
    panel.show_objects.value = True
    desk.run(panel)
    for place in ((36, 82), (36, 60)):
        use(panel, panel.counter.tools, "delete", place)
    assert panel.make_request().load()["seeds"][36, [82, 60]].tolist() == [0, 1]
    assert desk.run(panel).labels[36, 82] == 2
    assert panel.results.get("objects").data[36, 82] == 0


def test_compiling_for_the_count_leaves_the_status_of_the_solve(desk, monkeypatch):
    desk.viewer.add_image(np.kron(np.eye(2), np.ones((12, 12))), name="a")
    panel = desk.open(SegmentPanel)
    panel.mode.value = "classes"
    desk.run(panel)
    words = panel.status.text
    monkeypatch.setattr("napari_variational.widgets.base.solving.is_compiling", lambda: True)
    panel.show_objects.value = True
    assert panel.busy
    panel._report_waiting()
    desk.settle(panel)
    assert panel.status.text == words
