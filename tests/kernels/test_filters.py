import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from napari_variational.fields.filtering import Spline
from napari_variational.kernels.filters import (
    NO_TAPS,
    correlate,
    correlate_axis,
    guided_median,
    median,
)

shapes = st.lists(st.integers(1, 9) | st.sampled_from([32, 45]), min_size=1, max_size=3).map(tuple)


def noise(shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


@given(shapes, st.integers(0, 3), st.sampled_from([1, 3, 13]), st.integers(0, 2))
def test_correlation_repeats_the_edge(shape, axis, count, margin):
    array, taps, axis = noise(shape[::-1]).T, noise(count), axis % len(shape)
    padded = np.pad(array, [(margin * (a == axis),) * 2 for a in range(array.ndim)], "edge")
    expected = ndimage.correlate1d(padded, taps, axis, mode="nearest")
    np.testing.assert_allclose(correlate_axis(array, taps, axis, margin), expected, atol=1e-5)


@given(shapes, st.lists(st.sampled_from([0, 3, 7]), min_size=1, max_size=3), st.integers(0, 2))
def test_correlation_along_several_axes_is_that_along_each(shape, counts, margin):
    array = expected = noise(shape)
    taps = [noise(count) if count else NO_TAPS for count in counts[: len(shape)]]
    for axis, each in enumerate(taps, len(shape) - len(taps)):
        expected = correlate_axis(expected, each, axis, margin) if len(each) else expected
    np.testing.assert_allclose(correlate(array, taps, margin), expected, atol=1e-4)


def test_the_guided_median_is_the_weighted_one_where_the_field_varies():
    (*field, guide, votes), offsets = noise((4, 30, 40)), np.indices((3, 3)).reshape(2, -1).T - 1
    field, votes = np.array(field), abs(votes)
    field[:, :12] *= 0.01
    found = guided_median(field, guide, votes, offsets, 0.5)
    np.testing.assert_array_equal(found[:, :11], field[:, :11])
    for y, x in (15, 1), (20, 20), (28, 38):
        box = np.s_[y - 1 : y + 2, x - 1 : x + 2]
        weights = votes[box] / (1 + (guide[box] - guide[y, x]) ** 2) ** 2
        expected = np.quantile(field[1][box], 0.5, weights=weights, method="inverted_cdf")
        assert found[1, y, x] == pytest.approx(expected, abs=float(np.ptp(field[1][box])) / 500)


@pytest.mark.parametrize("radii", [(0, 2, 2), (0, 1, 1), (1, 1, 1), (0, 0, 3), (0, 0, 0)])
@pytest.mark.parametrize("shape", [(2, 19, 31), (1, 1, 2)])
def test_median_is_exact(shape, radii):
    array = noise(shape)
    expected = ndimage.median_filter(array, [2 * r + 1 for r in radii], mode="nearest")
    np.testing.assert_array_equal(median(array, radii), expected)


@pytest.mark.parametrize(
    ("space", "grid"), [((9, 14), (9, 14)), ((1, 7), (1, 9)), ((5, 6, 7), (4, 8, 3))]
)
def test_spline_matches_scipy_and_measures_the_overshoot(space, grid):
    image, displacement = noise((2, *space)), 2 * noise((len(grid), *grid))
    wanted = np.indices(grid) + displacement
    reached = np.clip(wanted, 0, np.reshape(space, (-1, *[1] * len(space))) - 1)
    warped, outside = Spline(image).warp(displacement)
    for found, channel in zip(warped, image, strict=True):
        expected = ndimage.map_coordinates(channel, reached, mode="nearest")
        np.testing.assert_allclose(found, expected, atol=2e-5)
    np.testing.assert_allclose(outside, abs(wanted - reached).sum(axis=0), atol=1e-5)


@pytest.mark.parametrize("space", [(9, 14), (5, 7, 8)])
def test_a_spline_on_every_third_pixel_is_a_sample_of_the_whole(space):
    spline, field = Spline(noise((2, *space))), 3 * noise((len(space), *space))
    third = (..., *[slice(None, None, 3)] * len(space))
    for part, whole in zip(spline.warp_every(3, field[third]), spline.warp(field), strict=True):
        np.testing.assert_allclose(part, whole[third], atol=1e-6)
