from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from napari_variational import fields
from napari_variational.fields import compose, invert, jacobian_determinant, warp, warp_points


def bend(shape, size=3.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=(len(shape), *shape))
    smooth = ndimage.gaussian_filter(noise, (0, *(7,) * len(shape)))
    return (size * smooth / abs(smooth).max()).astype(np.float32)


def affine(shape, matrix, offset=0.0):
    grid = np.indices(shape)
    return np.tensordot(matrix, grid, 1) + offset - grid


def test_composition_warps_as_one_after_the_other():
    first, second = bend((60, 60), seed=1), bend((50, 55), seed=2) + 1
    image = np.indices((70, 70), np.float32)[0]
    warp = partial(fields.warp, interpolation="linear")  # as the first field is interpolated
    once, twice = warp(image, compose(first, second)), warp(warp(image, first), second)
    np.testing.assert_allclose(once[6:, 6:], twice[6:, 6:], atol=1e-4)
    assert abs(warp(image, compose(second, first))[6:50, 6:55] - twice[6:, 6:]).max() > 0.1


@pytest.mark.parametrize("shape", [(80,), (60, 70), (20, 24, 28)])
def test_the_inverse_undoes_the_field(shape):
    field = bend(shape)
    inner = (slice(None), *(slice(4, -4),) * len(shape))
    assert abs(compose(field, invert(field))[inner]).max() < 1e-3


@pytest.mark.parametrize("angle", [0.2, 2.0])
def test_the_inverse_of_a_turn_and_zoom_is_the_closed_form_everywhere(angle):
    matrix = 2.5 * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    back = np.linalg.inv(matrix)
    expected = affine((50, 40), back, -(back @ [5.0, 5.0])[:, None, None])
    found = invert(affine((20, 30), matrix, 5.0), shape=(50, 40))
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_field_without_an_inverse_says_so():
    with pytest.warns(UserWarning, match="could not be inverted"):
        invert(affine((10, 10), np.diag([1.0, 0.0])))


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_jacobian_of_an_affine_map_is_its_determinant(ndim):
    matrix = np.random.default_rng(ndim).normal(size=(ndim, ndim))
    found = jacobian_determinant(affine((5,) * ndim, matrix))
    np.testing.assert_allclose(found, np.full((5,) * ndim, np.linalg.det(matrix)))


def test_batches_are_treated_one_by_one():
    items = [bend((20, 24), seed=seed) for seed in range(3)]
    stack = np.stack(items, axis=2)
    for t, item in enumerate(items):
        np.testing.assert_array_equal(invert(stack, batch_axes=1)[:, :, t], invert(item))
        assert (compose(stack, stack, batch_axes=1)[:, :, t] == compose(item, item)).all()
        assert (jacobian_determinant(np.stack(items, 1))[t] == jacobian_determinant(item)).all()


def test_points_go_where_their_pixels_go():
    field = bend((60, 60)) + 4
    spot = np.exp(-((np.indices((60, 60)) - np.reshape([30, 36], (2, 1, 1))) ** 2).sum(0) / 3)
    moved = warp_points([[30, 36]], field)
    np.testing.assert_allclose(moved[0], ndimage.center_of_mass(warp(spot, field)), atol=0.1)
    np.testing.assert_allclose(warp_points(moved, field, to="moving"), [[30, 36]], atol=1e-3)


def test_points_choose_the_field_of_their_frame():
    field = np.zeros((2, 3, 10, 10), np.float32)
    field[1] = np.arange(3)[:, None, None]
    moved = warp_points([[2, 5, 5], [0, 5, 5], [1, np.nan, 5]], field)
    np.testing.assert_allclose(moved, [[2, 5, 3], [0, 5, 5], [np.nan] * 3], atol=1e-3)
    assert warp_points(np.empty((0, 3)), field).shape == (0, 3)
    with pytest.raises(ValueError, match="beyond"):
        warp_points([[3, 5, 5]], field)


def test_unknown_vectors_stay_unknown_and_do_not_spread():
    field = np.full((2, 12, 12), 2, np.float32)
    field[:, 4, 4] = np.nan
    assert np.argwhere(np.isnan(invert(field)[0])).tolist() == [[6, 6]]
    assert np.isnan(warp_points([[4, 4], [4, 5]], field, to="moving")[:, 0]).tolist() == [1, 0]


def test_a_rough_field_that_does_not_fold_is_inverted(rng):
    field = rng.uniform(-0.24, 0.24, (2, 60, 60)).astype(np.float32)
    assert abs(compose(field, invert(field))[:, 2:-2, 2:-2]).max() < 1e-3
