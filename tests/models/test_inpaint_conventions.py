import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import napari_variational as nv
from napari_variational.algorithms import ConvergenceWarning
from napari_variational.arrays import memory
from napari_variational.arrays.layout import read_layout
from napari_variational.inpainting.holes import find_defects, grow
from napari_variational.jobs.declarations import JOBS
from napari_variational.kernels.threads import limit_threads

METHODS = list(JOBS["inpaint"].arguments["method"].choices)


def scene(shape=(37, 41)):
    image = data.camera()[200 : 200 + shape[0], 230 : 230 + shape[1]].astype(np.float32)
    mask = np.zeros(shape, bool)
    mask[15:19, 12:25] = mask[:2, :3] = True
    return image, mask


@pytest.mark.parametrize("method", METHODS)
def test_known_pixels_return_exactly_and_masked_ones_are_never_read(method):
    image, mask = scene()
    image = image / 7
    image.flags.writeable = mask.flags.writeable = False
    result = nv.inpaint(image, mask, method=method)
    np.testing.assert_array_equal(result.image[~mask], image[~mask])
    parameters = json.loads(json.dumps(result.parameters))
    with limit_threads(1):
        again = nv.inpaint(np.where(mask, np.nan, image), **parameters)
    np.testing.assert_array_equal(again.image, result.image)
    assert result.converged
    assert result.gap <= parameters["tol"]


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_stays_exactly_so_under_a_mask_on_every_border(method):
    mask = np.ones((60, 60), bool)
    mask[20:33, 20:33] = False
    assert (nv.inpaint(np.full(mask.shape, 0.1), mask, method=method).image == 0.1).all()


@pytest.mark.parametrize("method", ["auto", "tv", "fourier"])
@pytest.mark.parametrize("is_scattered", [True, False])
def test_a_mask_of_95_per_cent(method, is_scattered, rng):
    image, mask = scene((80, 80))[0], rng.random((80, 80)) < 0.95
    if not is_scattered:
        mask = np.pad(np.zeros((18, 18), bool), 31, constant_values=True)
    fill = nv.inpaint(image, mask, method=method).image
    assert np.abs(fill - image[~mask].mean()).max() < 1.5 * np.ptp(image[~mask])


@given(
    dtype=st.sampled_from([bool, np.uint8, np.int16, np.uint16, np.float16, np.float32, ">f8"]),
    shape=st.lists(st.sampled_from([1, 2, 5, 13]), min_size=1, max_size=3),
    method=st.sampled_from(["auto", "wavelet", "dct"]),
    arrange=st.sampled_from([np.asfortranarray, lambda a: np.repeat(a, 2, 0)[::2]]),
)
def test_any_type_shape_and_memory_layout(dtype, shape, method, arrange):
    rng = np.random.default_rng(0)
    image, mask = rng.integers(0, 3, shape).astype(dtype), rng.random(shape) < 0.3
    mask.flat[0] = False
    result = nv.inpaint(arrange(image), arrange(mask * 7), method=method).image
    assert result.dtype == (np.float64 if dtype == ">f8" else np.float32)
    np.testing.assert_array_equal(result, nv.inpaint(image, mask, method=method).image)
    np.testing.assert_array_equal(result[~mask], image[~mask])
    assert np.isfinite(result).all()


@pytest.mark.parametrize("method", [name for name in METHODS if name != "patches"])
def test_volumes(method):
    clean = np.sin(np.tensordot([0.2, 0.3, 0.1], np.indices((10, 12, 14)), 1))
    mask = np.zeros(clean.shape, bool)
    mask[4, 3:8, 4:9] = True
    assert np.abs(nv.inpaint(clean, mask, method=method).image - clean).max() < 0.15


def test_batches_channels_and_alpha():
    image, mask = scene()
    stack = np.stack([np.dstack([image, image[::-1], -image, image])] * 2, axis=1)
    expected = nv.inpaint(stack[:, 0, :, :3], mask, channel_axis=-1).image
    for marks in (mask, np.stack([mask] * 2, axis=1)):
        result = nv.inpaint(stack, marks, channel_axis=-1, batch_axes=1).image
        np.testing.assert_array_equal(result[:, 1, :, :3], expected)
        np.testing.assert_array_equal(result[..., 3], stack[..., 3])


@pytest.mark.parametrize("method", ["auto", "huber", "patches"])
def test_each_channel_may_have_its_own_mask_and_lost_ones_are_left(method):
    image, mask = scene()
    stack = np.stack([image, np.where(mask, np.nan, image), image * np.nan])
    result = nv.inpaint(stack, method=method, channel_axis=0)
    np.testing.assert_array_equal(result.image[[0, 2]], stack[[0, 2]])
    assert np.abs(result.image[1] - image)[mask].mean() < image.std() / 2
    assert "nothing is known" in result.notes[0]


@pytest.mark.parametrize("method", ["auto", "huber"])
def test_a_long_stroke_is_cut_into_windows_that_join(method):
    y, x = np.indices((600, 600))
    image, mask = np.sin(x / 40) + y / 100, abs(y - x) < 2
    result = nv.inpaint(image, mask, method=method)
    assert max(stop - start for hole in result.holes for start, stop in hole.bounds) <= 256
    np.testing.assert_allclose(result.image, image, atol=0.06)


@pytest.mark.parametrize("method", ["auto", "tv", "patches"])
def test_a_warm_start_solves_only_what_changed(method):
    image, mask = scene((64, 160))
    mask[:2] = False
    first = nv.inpaint(image, mask, method=method)
    mask[40:44, 140:150] = True
    second = nv.inpaint(image, mask, method=method, warm_start=first)
    assert [hole.reused for hole in second.holes] == [True, False]
    np.testing.assert_array_equal(second.image[:, :100], first.image[:, :100])
    assert second.gap >= first.gap
    image[14, 15] += 50
    assert not nv.inpaint(image, mask, method=method, warm_start=second).holes[0].reused


@pytest.mark.parametrize("method", ["auto", "tgv", "patches"])
def test_iterates_stream_and_say_that_they_are_unfinished(method):
    image, mask = scene()
    *early, last = (step.result() for step in nv.inpaint.iterate(image, mask, method=method))
    assert len({result.image.tobytes() for result in early}) > 2
    assert not any(result.converged for result in early)
    assert all(np.array_equal(result.image[~mask], image[~mask]) for result in early)
    assert last.converged


def test_an_unconverged_fill_warns_and_is_not_reused():
    with pytest.warns(ConvergenceWarning):
        first = nv.inpaint(*scene(), method="tv", max_iter=2)
    assert not any(
        hole.reused for hole in nv.inpaint(*scene(), method="tv", warm_start=first).holes
    )


@pytest.mark.parametrize("mask", [None, np.zeros((37, 41))])
def test_an_empty_mask_returns_the_image_and_says_so(mask):
    image = scene()[0]
    result = nv.inpaint(image, mask)
    np.testing.assert_array_equal(result.image, image)
    assert not np.shares_memory(result.image, image)
    assert result.converged
    assert "mask is empty" in result.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mask": np.ones((37, 41))}, "whole image"),
        ({"mask": np.ones((41, 37))}, r"mask has shape \(41, 37\)"),
        ({"method": "patches", "patch_size": 39}, "too little known image"),
        ({"method": "patches", "source": np.zeros((37, 41))}, "too little known image in source"),
        ({"method": "patches", "weight": 1}, "joint denoising"),
        ({"method": "patches", "batch_axes": 0}, "2 spatial axes"),
        ({"method": "tv", "source": np.ones((37, 41))}, "source"),
        ({"method": "magic"}, "method must be one of"),
        ({"grain": True, "weight": 1}, "no grain to add"),
        ({"time_axis": 0, "batch_axes": 0}, "one role"),
        ({"choices": [{"at": [1], "attempt": 1}]}, "'at' in choices needs 2 numbers"),
        ({"choices": [{"at": [1, 1], "method": "magic"}]}, "method in choices must be one of"),
        ({"ridge": 1}, "belong to"),
        ({"warm_start": np.ones(3)}, "warm_start has shape"),
        ({"algorithm": "chambolle-pock-2"}, "does not fit"),
    ],
)
def test_bad_input(options, words):
    image, mask = scene()
    with pytest.raises(ValueError, match=words):
        nv.inpaint(image, **{"mask": mask, **options})


def test_what_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1 << 25)
    image, mask = scene((200, 200))
    with pytest.raises(ValueError, match="number of candidates"):
        nv.inpaint(image, mask, method="patches", candidates=None)
    with pytest.raises(ValueError, match="GB of memory"):
        nv.inpaint(data.camera(), weight=1, method="wavelet")


def test_hot_pixels_are_told_from_noise_and_from_spots(rng):
    image = np.zeros((128, 128))
    image[40, 40] = 5000
    image = ndimage.gaussian_filter(image, 1.0) + rng.normal(100, 5, image.shape)
    image[[0, 90, 90], [5, 60, 61]] += 200
    found = find_defects(image, read_layout(image.shape), "hot", None)
    assert np.argwhere(found).tolist() == [[0, 5], [90, 60], [90, 61]]


def test_growing_follows_the_spacing_and_stays_in_its_slice():
    mask = np.zeros((9, 2, 9), bool)
    mask[4, 0, 4] = True
    z, t, x = np.indices(mask.shape)
    expected = (np.hypot(2 * (z - 4), x - 4) <= 3) & (t == 0)
    np.testing.assert_array_equal(grow(mask, (0, 2), (1.0, 0.5), 3), expected)
