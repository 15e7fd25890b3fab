import dask.array as da
import mouse
import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Labels, Points, Shapes

from napari_variational.widgets.layers.marks import EditWatcher, new_labels_layer
from napari_variational.widgets.layers.rasterise import rasterise
from napari_variational.widgets.layers.region import WHOLE_LAYER, select_region


def whole(shape, **placement):
    viewer = ViewerModel()
    layer = viewer.add_image(np.zeros(shape), **placement)
    return select_region(viewer, layer, WHOLE_LAYER, ["space"] * len(shape))


@pytest.mark.parametrize("wrap", [np.array, da.from_array])
def test_labels_of_another_scale_and_shift_with_fewer_axes(wrap):
    labels = np.zeros((6, 6), np.uint16)
    labels[1, 2], labels[5, 5] = 300, 7
    layer = Labels(wrap(labels), scale=(2, 2), translate=(4.5, 0.5))
    expected = np.zeros((5, 15, 20), int)
    expected[:, 6:8, 4:6], expected[:, 14:, 10:12] = 300, 7
    np.testing.assert_array_equal(rasterise(layer, whole((5, 15, 20)))(), expected)


def test_labels_are_a_snapshot_and_follow_a_rotated_image(rng):
    labels = rng.integers(0, 9, (8, 8))
    draw = rasterise(Labels(labels), whole((8, 8), rotate=90, translate=(7, 0)))
    expected = np.rot90(labels, -1).copy()
    labels[:] = 0
    np.testing.assert_array_equal(draw(), expected)


def test_labels_out_of_reach_in_levels_and_with_more_axes(rng):
    labels = rng.integers(0, 9, (3, 8, 8))
    assert not rasterise(Labels(labels, translate=(0, 50, 0)), whole((8, 8)))().any()
    np.testing.assert_array_equal(rasterise(Labels(labels), whole((8, 8)))(), labels.max(0))
    levels = Labels([labels[0], labels[1, :4, :4]], multiscale=True)
    coarse = whole((4, 4), scale=(2, 2), translate=(0.5, 0.5))
    np.testing.assert_array_equal(rasterise(levels, coarse)(), labels[1, :4, :4])


def test_a_mask_in_other_units():
    labels = np.eye(8, dtype=int)
    layer = Labels(labels, scale=(500, 500), units=("nm", "nm"))
    region = whole((8, 8), scale=(0.5, 0.5), units=("um", "um"))
    np.testing.assert_array_equal(rasterise(layer, region)(), labels)


def test_every_kind_of_shape_with_its_id():
    layer = Shapes(scale=(2, 2))
    layer.add_rectangles([[0.75, 0.75], [3.25, 5.25]])
    layer.add_ellipses([[10, 10], [3, 4]])
    layer.add_polygons([[15.1, 0], [19.1, 0], [19.1, 4]])
    layer.add_paths([[1, 15], [1, 18], [8, 18]], edge_width=1.5)
    drawn = rasterise(layer, whole((40, 40)), ids=[7, 300, 2, 5])()
    y, x = np.indices((40, 40))
    np.testing.assert_array_equal(drawn == 7, (abs(y - 4) <= 2) & (abs(x - 6) <= 4))
    np.testing.assert_array_equal(drawn == 300, ((y - 20) / 6) ** 2 + ((x - 20) / 8) ** 2 <= 1)
    np.testing.assert_array_equal(drawn == 2, (y <= 38) & (x < y - 30.2))
    assert np.flatnonzero(drawn[10] == 5).tolist() == [35, 36, 37]
    assert np.flatnonzero(drawn[:, 32] == 5).tolist() == [1, 2, 3]


def test_shapes_drawn_after_rolling_the_axes():
    corners = [[1.5, 4, 2.5], [1.5, 4, 6.5], [3.5, 4, 6.5], [3.5, 4, 2.5]]
    expected = np.zeros((6, 8, 9), int)
    expected[2:4, 4, 3:7] = 1
    np.testing.assert_array_equal(
        rasterise(Shapes([corners], shape_type="polygon"), whole((6, 8, 9)))(), expected
    )


def test_small_points_mark_their_nearest_pixel():
    layer = Points([[2, 3.4, 4.4], [4, 6, 6]], size=[0.1, 2])
    drawn = rasterise(layer, whole((6, 9, 9)), ids=[7, 300])()
    assert np.argwhere(drawn == 7).tolist() == [[2, 3, 4]]
    assert (drawn[4] == 300).sum() == (drawn == 300).sum() == 5


def test_a_region_too_large_to_mark_is_refused():
    viewer = ViewerModel()
    levels = [da.zeros((n, n), np.uint8, chunks=n) for n in (1 << 22, 64)]
    image = viewer.add_image(levels, multiscale=True, contrast_limits=(0, 1))
    region = select_region(viewer, image, WHOLE_LAYER, ["space"] * 2)
    with pytest.raises(ValueError, match="Choose a smaller one"):
        rasterise(Shapes(), region)


@pytest.mark.parametrize("kind", [Points, Shapes])
def test_watcher_reports_restyled_and_moved_marks_but_not_selected_ones(kind):
    boxes = [[[0, 0], [2, 2]], [[5, 5], [7, 7]]]
    layer, edits = kind(boxes if kind is Shapes else boxes[0], features={"label": [1, 1]}), []
    watcher = EditWatcher(lambda: edits.append(True))
    watcher.watch(layer)
    layer.selected_data = {1}
    assert not edits
    width = "current_edge_width" if kind is Shapes else "current_size"
    changes = {"current_face_color": "red", width: 3, "features": {"label": [1, 2]}}
    for count, (name, value) in enumerate({**changes, "translate": (1, 1)}.items(), 1):
        setattr(layer, name, value)
        assert len(edits) == count, name
    watcher.stop()


def test_watcher_needs_no_undo_history():
    layer, edits = Labels(np.zeros((8, 8), int)), []
    del layer._undo_history
    watcher = EditWatcher(lambda: edits.append(True))
    watcher.watch(layer)
    layer.refresh()
    layer.data = layer.data + 1
    assert len(edits) == 1


def test_watcher_reports_the_end_of_each_edit(screen):
    viewer, edits = screen.viewer, []
    image = viewer.add_image(np.zeros((64, 64)), scale=(2, 2), translate=(10, 0))
    layer = new_labels_layer(viewer, image, ["space"] * 2, "mask")
    watcher = EditWatcher(lambda: edits.append(int(layer.data.sum())))
    watcher.watch(layer)
    mouse.press(viewer, (50, 20))
    mouse.drag(viewer, (50, 100))
    assert not edits
    mouse.release(viewer, (50, 100))
    assert layer.data[20, 10:51].all()
    assert not layer.data[30:].any()
    painted = int(layer.data.sum())
    layer.refresh()
    layer.undo()
    layer.redo()
    assert edits == [painted, 0, painted]

    shapes = viewer.add_shapes()
    shapes.mode = "add_rectangle"
    watcher.watch(shapes)
    layer.undo()
    mouse.stroke(viewer, (30, 30), (40, 40), (60, 70))
    assert len(edits) == 4
    np.testing.assert_allclose(shapes.data[0].max(axis=0), (60, 70), atol=1)
