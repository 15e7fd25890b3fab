import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from scipy import ndimage
from skimage import measure

import napari_variational as nv
from napari_variational.kernels.basins import ascend
from napari_variational.samples.seeded import touching_nuclei
from napari_variational.segmentation.fragments import Relief, distance_map, graph_of
from napari_variational.segmentation.shapes import Moments

Y, X = np.indices((60, 120))
PAIR = (np.hypot(Y - 20, X - 20) < 12) | (np.hypot(Y - 24, X - 40) < 11)
LONG = np.hypot((Y - 30) / 8, (X - 85) / 24) < 1


def result_of(mask, **options):
    return nv.segment(1.0 * mask, means=(0, 1), weight=0, **options)


def test_touching_objects_are_parted_and_specks_dropped():
    mask = PAIR | LONG
    mask[50:52, 50:52], mask[30, 85] = True, False  # a speck, and a pinhole
    result = result_of(mask)
    objects = result.objects(2)
    assert sorted(objects[[20, 24, 30], [20, 40, 80]]) == [1, 2, 3]
    np.testing.assert_array_equal(objects > 0, mask & (Y < 50))
    assert result.objects(2, min_size=0).max() == 4
    assert result.objects(2, split=False).max() == 2
    with pytest.raises(ValueError, match=r"id is 5, but the ids are \[1, 2\]"):
        result.objects(5)


def test_spacing_counts_and_frames_share_no_number():
    z, y, x = np.indices((16, 30, 30)) * np.reshape([3, 1, 1], (3, 1, 1, 1))
    across = (y - 15) ** 2 + (x - 15) ** 2
    balls = ((z - 13) ** 2 + across < 121) | ((z - 32) ** 2 + across < 121)
    assert result_of(balls, spacing=(3, 1, 1)).objects(2).max() == 2
    frames = result_of(np.stack([PAIR, PAIR & False, PAIR], axis=1), batch_axes=1).objects(2)
    assert [np.unique(frames[:, t]).tolist() for t in range(3)] == [[0, 1, 2], [0], [0, 3, 4]]


def test_a_class_may_be_empty_or_everywhere():
    result = result_of(PAIR & False)
    assert not result.objects(2).any()
    assert (result.objects(1) == 1).all()


def test_the_background_is_found_or_stated():
    crowd = (Y % 12 > 1) & (X % 12 > 1)  # the objects cover more than the ground
    assert result_of(crowd).background == 1
    assert result_of(crowd, background=2).background == 2
    with pytest.raises(ValueError, match="background is 3"):
        result_of(crowd, background=3)


def test_the_sample_is_counted():
    (image, *_), (seeds, *_) = touching_nuclei()
    result = nv.segment(image, seeds)
    assert ndimage.label(result.labels == 2)[1] < 75
    assert result.objects(2).max() == pytest.approx(90, abs=3)


def counted(truth, rng, marked, mottle=0.0):
    pattern = ndimage.gaussian_filter(rng.normal(size=truth.shape), 2)
    light = ndimage.gaussian_filter(truth * (1 + mottle * pattern / pattern.std()), 0.8)
    seeds = 2 * ndimage.binary_erosion(marked & truth)
    seeds[::16] += ~ndimage.binary_dilation(truth, iterations=3)[::16]
    return nv.segment(light + rng.normal(0, 0.05, truth.shape), seeds).objects(2).max()


def test_mottled_spindles_stay_whole(rng):
    y, x = np.indices((96, 192))
    assert counted(np.hypot((y % 16 - 8) / 5, (x % 96 - 48) / 40) < 1, rng, y < 16, 0.15) == 12


def test_small_cells_beside_large_ones_are_no_specks(rng):
    y, x = np.indices((96, 168))
    large = np.hypot(y - 30, x % 56 - 28) < 22
    assert counted(large | (np.hypot(y - 76, x % 21 - 10) < 4), rng, large & (x < 56)) == 3 + 8


@pytest.mark.parametrize("level", [0.1, 2.0], ids=["dark seams", "a membrane stain"])
def test_a_sheet_without_necks_is_split_by_the_image(rng, level):
    y, x = np.indices((104, 104)) - 15
    sheet = (np.minimum(y, x) >= 0) & (np.maximum(y, x) < 74)
    light = sheet * np.where((y % 18 < 2) | (x % 18 < 2), level, 0.7)
    image = ndimage.gaussian_filter(light, 0.8) + rng.normal(0, 0.03, sheet.shape)
    assert nv.segment(image, probabilities=[~sheet, sheet]).objects(2).max() == 16


@given(array_shapes(min_dims=3, max_dims=3, max_side=6), st.integers(0, 99))
def test_each_basin_has_one_peak(shape, seed):
    rng = np.random.default_rng(seed)
    height, mask = rng.random(shape, np.float32), rng.random(shape) < 0.8
    count = ascend(height, mask, np.array([2.0, 1, 1]), basins := np.empty(shape, np.int32))
    is_peak = mask & (height == ndimage.maximum_filter(height * mask, 3, mode="constant"))
    assert sorted(basins[is_peak]) == list(range(1, count + 1))
    np.testing.assert_array_equal(basins > 0, mask)
    assert measure.label(basins, connectivity=3).max() == count


def test_merging_a_graph_is_like_measuring_the_merged_labels(rng, monkeypatch):
    labels, into = rng.integers(0, 7, (6, 7, 8)), np.array([0, 1, 2, 1, 3, 2, 2])
    pitch, relief = np.array([2.0, 1, 1]), Relief(*rng.random((2, *labels.shape), np.float32))
    distance = distance_map(labels > 0, pitch)
    direct = graph_of(into[labels], distance, [relief], pitch)
    monkeypatch.setattr("napari_variational.segmentation.numerics._SLAB_PIXELS", 120)
    merged = graph_of(labels, distance, [relief], pitch).merged(into)
    for ours, theirs in zip(
        (merged.moments.sums, *merged[1:]), (direct.moments.sums, *direct[1:]), strict=True
    ):
        np.testing.assert_allclose(ours, theirs)


def test_the_shape_of_an_ellipse():
    radius, width, fill = Moments.of(
        1 * (np.hypot((Y - 30.3) / 8, (X - 85.3) / 24) < 1), np.ones(2)
    ).shapes()[1]
    assert np.exp([radius, width, fill]) == pytest.approx([np.sqrt(8 * 24), 8, 1], rel=0.02)
