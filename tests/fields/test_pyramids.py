import numpy as np
import pytest
from scipy import ndimage

from napari_variational.fields.warping import pyramid_shapes, resize, resize_displacement, smooth


def test_coarse_axes_wait_and_thin_axes_stop():
    assert pyramid_shapes((16, 128, 64), (4, 1, 1)) == [
        (16, 128, 64),
        (16, 64, 32),
        (16, 32, 16),
        (8, 16, 8),
    ]
    assert pyramid_shapes((1, 6, 100), (1, 1, 1))[-1] == (1, 4, 12)
    assert pyramid_shapes((5, 5), (1, 1)) == [(5, 5)]


def test_smooth_is_a_gaussian_on_the_last_axes(rng):
    array = rng.normal(size=(2, 20, 30)).astype(np.float32)
    expected = ndimage.gaussian_filter(array, (0, 1, 2), mode="nearest", truncate=3)
    np.testing.assert_allclose(smooth(array, (1, 2)), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(20, 31), (57, 90), (40, 17)])
def test_resizing_keeps_the_extent(shape):
    def centres(shape):
        return (np.indices(shape, np.float32) + 0.5) / np.float32(shape).reshape(2, 1, 1)

    inner = np.s_[:, 3:-3, 3:-3]
    np.testing.assert_allclose(
        resize(centres((40, 60)), shape)[inner], centres(shape)[inner], atol=1e-6
    )


def test_shrinking_does_not_alias():
    stripes = np.cos(np.arange(300, dtype=np.float32) * 2.0)
    assert abs(resize(stripes, (100,))[3:-3]).max() < 0.01


def test_a_displacement_is_counted_in_the_new_pixels():
    field = np.ones((2, 10, 12), np.float32)
    resized = resize_displacement(field, (20, 4))
    np.testing.assert_allclose(resized[0], np.full((20, 4), 2), rtol=1e-6)
    np.testing.assert_allclose(resized[1], 1 / 3, rtol=1e-6)
    assert not np.shares_memory(resize_displacement(field, (10, 12)), field)
