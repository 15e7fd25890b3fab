import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import napari_variational as nv
from napari_variational.arrays import memory

PHOTO = data.camera()[100:164, 200:271] + np.random.default_rng(0).normal(0, 15, (64, 71))
PHOTO.flags.writeable = False


def test_a_dask_array_of_one_tile_gives_the_same_image():
    lazy = nv.denoise(da.from_array(PHOTO)).image
    np.testing.assert_allclose(lazy, nv.denoise(PHOTO).image, atol=1e-9)


@given(shape=st.lists(st.integers(1, 13), min_size=1, max_size=3), seed=st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:The last axis")
def test_any_shape_transposes_keeps_its_mean_and_stays_in_range(shape, seed):
    image = np.random.default_rng(seed).random(shape)
    spacing = [1.0, 2.0, 1.5][: len(shape)]
    result = nv.denoise(image, spacing=spacing)
    flipped = nv.denoise(image.T, spacing=spacing[::-1])
    np.testing.assert_allclose(flipped.image.T, result.image, atol=1e-4)
    assert result.image.mean() == pytest.approx(image.mean())
    assert image.min() - 1e-3 <= result.image.min() <= result.image.max() <= image.max() + 1e-3


def test_the_unit_of_length_changes_nothing(rng):
    image = rng.random((6, 7, 8))
    microns, metres = (nv.denoise(image, 0.1, spacing=np.array([3, 1, 1]) * k) for k in (1, 1e-6))
    np.testing.assert_allclose(microns.image, metres.image, atol=1e-9)
    assert np.abs(microns.image - nv.denoise(image, 0.1).image).max() > 0.05


@pytest.mark.parametrize("noise", ["gaussian", "impulse", "poisson"])
@pytest.mark.parametrize("weight", [None, 0.5])
def test_a_constant_image_comes_back_exactly(noise, weight):
    image = np.full((9, 11), 0.3, np.float32)
    image[2, 3] = np.nan
    result = nv.denoise(image, weight, noise=noise)
    assert result.converged
    np.testing.assert_array_equal(result.image, np.float32(0.3))


def test_weight_zero_returns_a_copy():
    result = nv.denoise(PHOTO, 0).image
    np.testing.assert_array_equal(result, PHOTO)
    assert not np.shares_memory(result, PHOTO)


def test_batch_items_are_solved_alone_with_one_weight(rng):
    stack = rng.random((10, 3, 2, 12)) * np.reshape([1, 2, 3], (3, 1, 1))
    result = nv.denoise(stack, batch_axes=1, channel_axis=2)
    assert {record.part for record in result.history} == {0, 1, 2}
    for index in range(3):
        alone = nv.denoise(stack[:, index], result.parameters["weight"], channel_axis=1)
        np.testing.assert_allclose(result.image[:, index], alone.image, atol=1e-12)


@pytest.mark.parametrize("noise", ["gaussian", "impulse", "poisson"])
def test_the_parameters_repeat_the_result(noise):
    result = nv.denoise(PHOTO, noise=noise, regularizer="huber", strength=1.5)
    again = nv.denoise(PHOTO, **result.parameters)
    np.testing.assert_array_equal(again.image, result.image)


def test_the_iterates_come_ever_closer_to_the_result():
    results = [step.result() for step in nv.denoise.iterate(PHOTO, 30) if step.iterations]
    errors = [np.abs(r.image - results[-1].image).mean() for r in results]
    assert errors[0] > errors[1] > errors[2] > 0


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_a_warm_start_is_quicker_and_reaches_the_same_image(regularizer):
    first = nv.denoise(PHOTO, 30, regularizer=regularizer)
    cold = nv.denoise(PHOTO, 32, regularizer=regularizer)
    warm = nv.denoise(PHOTO, 32, regularizer=regularizer, warm_start=first)
    assert warm.iterations < cold.iterations
    assert np.abs(warm.image - cold.image).mean() < 0.2


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"image": [np.nan] * 5}, ValueError, "only NaN"),
        ({"weight": -1}, ValueError, "weight must be 0 or more"),
        ({"weight": 1, "sigma": 1}, ValueError, "only one"),
        ({"sigma": 1, "noise": "impulse"}, ValueError, "Gaussian"),
        ({"gain": 2}, ValueError, "noise='poisson'"),
        ({"noise": "poisson", "offset": 1e6}, ValueError, "offset"),
        ({"noise": "pink"}, ValueError, "'gaussian'"),
        ({"regularizer": "TV"}, ValueError, "'tv'"),
        ({"algorithm": "chambolle-pock-2", "noise": "impulse"}, ValueError, "strongly convex"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, error, words):
    with pytest.raises(error, match=words):
        nv.denoise.iterate(**{"image": PHOTO, **arguments})


def test_a_solve_that_cannot_fit_is_told_to_go_slice_by_slice(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 50_000_000)
    with pytest.raises(ValueError, match=r"needs about 0\.\d+ GB.*batch_axes"):
        nv.denoise(np.zeros((2000, 2000), np.uint8))


def test_rounding_in_the_spacing_does_not_move_the_weight():
    spacings = ((1, 1), (1, 1 + 1e-15), (1 + 1e-15, 1))
    weights = [nv.denoise(PHOTO, spacing=spacing).parameters["weight"] for spacing in spacings]
    assert weights == pytest.approx([weights[0]] * 3, rel=1e-4)
