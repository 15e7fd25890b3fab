import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import data, transform

import napari_variational as nv


@pytest.mark.parametrize("picture", [data.camera()[64:224, 160:320], data.coins()[96:256, :160]])
def test_a_block_averaged_picture_comes_back_better_than_by_bicubic_interpolation(picture):
    coarse = transform.downscale_local_mean(picture, 4).astype(np.float32)
    bicubic = transform.resize(coarse, picture.shape, order=3, mode="symmetric")
    assert np.std(nv.zoom(coarse, 4).image - picture) < 0.98 * np.std(bicubic - picture)


@given(sizes=st.lists(st.tuples(st.integers(1, 7), st.integers(1, 3)), min_size=1, max_size=3))
@pytest.mark.filterwarnings("ignore:The last axis")
def test_the_blocks_of_any_shape_average_to_the_image(sizes):
    shape, factors = zip(*sizes, strict=True)
    image = np.random.default_rng(0).random(shape, np.float32)
    result = nv.zoom(image, factors, 1e-4).image
    assert result.dtype == np.float32
    np.testing.assert_allclose(transform.downscale_local_mean(result, factors), image, atol=0.02)


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
def test_channels_batches_alpha_and_repeating_the_parameters(noise, rng):
    stack = rng.poisson(20, (2, 9, 10, 4)).astype(np.uint8)
    result = nv.zoom(stack, (3, 2), noise=noise, batch_axes=0, channel_axis=-1)
    assert result.image.shape == (2, 27, 20, 4)
    np.testing.assert_array_equal(result.image[:, 1::3, 1::2, 3], stack[..., 3])
    again = nv.zoom(stack, **result.parameters)
    np.testing.assert_array_equal(again.image, result.image)


def test_every_iterate_has_the_results_shape_and_is_a_warm_start(rng):
    image = rng.random((8, 9))
    image[3, 3] = np.nan
    results = [progress.result() for progress in nv.zoom.iterate(image, 2, 0.01)]
    assert {result.image.shape for result in results} == {(16, 18)}
    assert np.isfinite(results[-1].image).all()
    assert nv.zoom(image, 2, 0.01, warm_start=results[-1]).iterations < results[-1].iterations


def test_a_constant_image_stays_constant():
    np.testing.assert_array_equal(nv.zoom(np.full((4, 5), 7), 3).image, np.full((12, 15), 7))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"factor": 1.5}, TypeError, "whole number"),
        ({"factor": 0}, ValueError, "1 or more"),
        ({"factor": (2, 2, 2)}, ValueError, "2 spatial axes"),
        ({"blur": -1}, ValueError, "blur"),
        ({"softness": "soft"}, TypeError, "softness"),
        ({"warm_start": np.ones((5, 6))}, ValueError, r"\(10, 12\)"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, error, words):
    with pytest.raises(error, match=words):
        nv.zoom.iterate(**{"image": np.eye(5, 6), "factor": 2, **arguments})
