import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, run, write
from napari_variational.io.packed_mask import pack, unpack

INPAINT = Recipe("inpaint", {"method": "huber", "tol": 0.01})


def holed(folder, shape=(24, 28), axes="YX"):
    image = np.random.default_rng(0).normal(100, 5, shape).astype(np.float32)
    image.reshape(-1)[[30, 31, 75, image.size - 40]] = np.nan
    write(folder / "in.zarr", Picture(image, axes))
    return folder / "in.zarr", np.isnan(image)


def solved(recipe, source, name="out.tif", **options):
    (outcome,) = run(recipe, [source], source.with_name(name), **options)
    assert outcome.status == "solved", outcome.error
    return read(outcome.outputs[0]), outcome


@given(shape=st.lists(st.integers(1, 9), min_size=2, max_size=3), chunk=st.integers(1, 9))
def test_a_packed_mask_comes_back_in_any_order_of_its_axes(shape, chunk):
    mask, axes = np.random.default_rng(chunk).random(shape) < 0.3, "ZYX"[-len(shape) :]
    mask.flat[0] = True
    record = pack(da.from_array(mask, max(chunk, 3)), axes)
    np.testing.assert_array_equal(unpack(record, axes[::-1], mask.T.shape), mask.T)
    assert unpack(record, axes, (10, *shape[1:])) is None


@pytest.mark.parametrize(
    ("change", "words"),
    [({"version": 2}, "Upgrade"), ({"blocks": [[[0, 0], [3, 3], "AAAA"]]}, "damaged")],
)
def test_a_record_that_cannot_be_read_says_why(change, words):
    with pytest.raises(ValueError, match=words):
        unpack(pack(np.eye(3, dtype=bool), "YX") | change, "YX", (3, 3))


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.zarr", "out.ome.zarr"])
@pytest.mark.parametrize(("shape", "axes"), [((2, 1, 2, 12, 14), "CZTYX"), ((12, 14, 3), "YXS")])
def test_a_saved_result_carries_what_was_filled(name, shape, axes, tmp_path):
    source, holes = holed(tmp_path, shape, axes)
    picture, outcome = solved(INPAINT, source, name)
    letters = [letter.replace("C", "S") if "S" in axes else letter for letter in picture.axes]
    present = [axes.index(letter) for letter in letters if shape[axes.index(letter)] > 1]
    expected = holes.transpose(*present, *(a for a in range(len(axes)) if a not in present))
    np.testing.assert_array_equal(picture.filled.squeeze(), expected.squeeze())
    assert "no measurements" in outcome.methods
    assert read(source).filled is None


def test_tiles_record_it_too(tmp_path):
    source, holes = holed(tmp_path, (2, 24, 28), "TYX")
    mask = np.zeros((24, 28), bool)
    mask[10:13, 5:20] = True
    np.save(tmp_path / "mask.npy", mask)
    recipe = Recipe("inpaint", INPAINT.parameters, {"mask": tmp_path / "mask.npy"})
    picture, _ = solved(recipe, source, "out.ome.zarr", tile=16, halo=4)
    np.testing.assert_array_equal(picture.filled, holes | mask)


def test_later_steps_keep_it_unless_they_move_the_pixels(tmp_path):
    source, holes = holed(tmp_path)
    chain = Recipe.chain([INPAINT, Recipe("denoise", {"weight": 1})])
    np.testing.assert_array_equal(solved(chain, source)[0].filled, holes)
    zoom = Recipe("zoom", {"factor": 2, "weight": 1, "tol": 0.1})
    assert "filled" not in solved(zoom, tmp_path / "out.tif", "zoomed.tif")[0].metadata


def test_a_format_that_cannot_hold_it_says_so(tmp_path):
    _, outcome = solved(INPAINT, holed(tmp_path)[0], "out.npy")
    assert any("which pixels were filled" in note for note in outcome.notes)


def test_the_result_marks_only_what_it_has_filled():
    image = np.ones((2, 8, 8))
    image[0], image[1, 2, 2] = np.nan, np.nan
    assert np.argwhere(nv.inpaint(image, batch_axes=0).filled).tolist() == [[1, 2, 2]]
