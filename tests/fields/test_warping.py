import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data, measure

from napari_variational.fields import warp
from napari_variational.kernels.threads import limit_threads


def by_scipy(image, displacement, order=1):
    positions = np.indices(displacement.shape[1:]) + displacement
    return ndimage.map_coordinates(image.astype(float), positions, order=order, mode="nearest")


def shift(shape, *by):
    return np.stack([np.full(shape, step, np.float32) for step in by])


@settings(max_examples=40)
@given(
    lengths=st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=3),
    dtype=st.sampled_from(["f4", "f8", ">f4", "u2", "i2"]),
    order=st.sampled_from("CF"),
)
def test_linear_warp_equals_scipy_between_any_two_shapes(lengths, dtype, order):
    rng = np.random.default_rng(0)
    source, target = zip(*lengths, strict=True)
    image = np.asarray(rng.uniform(0, 1000, source), dtype, order=order)
    field = np.asarray(rng.normal(0, 3, (len(target), *target)), order=order)
    image.flags.writeable = field.flags.writeable = False
    warped = warp(image, field, interpolation="linear")
    assert warped.dtype == (np.float64 if dtype == "f8" else np.float32)
    np.testing.assert_allclose(warped, by_scipy(image, field), atol=1e-9 if dtype == "f8" else 2e-3)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_cubic_warp_is_exact_for_quadratics(ndim):
    grid = np.indices((9,) * ndim)
    field = np.random.default_rng(0).uniform(-1, 1, grid.shape)

    def quadratic(x):
        return (x**2).sum(axis=0) + x[0] * x[-1]

    warped = warp(quadratic(grid).astype(np.float32), field, interpolation="cubic")
    inner = (slice(2, -2),) * ndim
    np.testing.assert_allclose(warped[inner], quadratic(grid + field)[inner], rtol=1e-5)


@pytest.mark.parametrize("dtype", [bool, "u1", "u2", "i2", "i4", "u8"])
def test_labels_keep_their_ids_and_type(dtype):
    blobs = measure.label(data.binary_blobs(128, 0.06, volume_fraction=0.3, rng=0))
    assert blobs.max() > 16
    labels = (3 * blobs).astype(dtype)
    warped = warp(labels, shift(labels.shape, 2.4, -0.7))
    assert warped.dtype == labels.dtype
    np.testing.assert_array_equal(warped[:-2, 1:], labels[2:, :-1])
    assert not warped[-2:].any()
    assert not warped[:, 0].any()


@pytest.mark.parametrize(
    "image", [data.camera(), np.pad(data.coins(), 300), data.camera().astype("u2") * 16 + 100]
)
def test_camera_images_are_interpolated(image):
    field = shift(image.shape, 0.5, 0.25)
    np.testing.assert_array_equal(warp(image, field), warp(np.float32(image), field), strict=True)
    linear = warp(image, field, interpolation="linear")
    np.testing.assert_allclose(linear, by_scipy(image, field), rtol=1e-6)


def test_small_spots_keep_their_peaks_and_masks_their_range():
    spot = np.exp(-np.sum((np.indices((21, 21)) - 10.5) ** 2, axis=0) / 2)
    half = shift(spot.shape, 0.5, 0.5)
    assert warp(spot, half).max() > 0.9 > 0.8 > warp(spot, half, interpolation="linear").max()
    assert warp(spot, half).min() >= 0
    square = warp(np.pad(np.ones((7, 7)), 7) + 5, half)
    assert (square.min(), square.max()) == (5, 6)


@pytest.mark.parametrize("axes", [2, 3])
def test_peaks_and_sums_hardly_depend_on_the_phase_of_a_shift(axes, rng):
    grid, half = np.indices((21,) * axes), shift((21,) * axes, *[0.5] * axes)
    spot = np.exp(-np.sum((grid - 10.5) ** 2, axis=0) / 2)
    assert warp(spot, half).max() > 0.98**axes > warp(spot, half, interpolation="cubic").max()
    photons = np.pad(rng.poisson(0.3, (11,) * axes), 5).astype(float)
    moved = warp(photons, half)
    assert (moved.min(), moved.sum()) == (0, pytest.approx(photons.sum(), rel=0.005))


@pytest.mark.parametrize("steps", [(5, 5), (1, 4), (2, 3, 3)])
def test_spots_keep_their_light_on_a_coarser_grid(steps, rng):
    shape = [12 * step for step in steps]
    field = np.indices([12] * len(steps)) * np.reshape(steps, (-1, *[1] * len(steps))) * 1.0
    field -= np.indices(field.shape[1:])
    for _ in range(5):
        spot = np.zeros(shape)
        spot[tuple(rng.integers(5 * step, 6 * step) for step in steps)] = 1
        assert warp(spot, field).sum() * np.prod(steps) == pytest.approx(1, abs=0.25)
    spot[(0,) * len(steps)] = np.nan
    assert np.isnan(warp(spot, field)).sum() == 1


@pytest.mark.parametrize("interpolation", ["nearest", "linear", "cubic"])
def test_missing_pixels_move_without_spreading(interpolation):
    image = np.full((12, 12), 7, np.float32)
    image[5, 5] = np.nan
    field = shift(image.shape, 1.3, -2.4)
    field[0, 0, 0] = np.nan
    warped = warp(image, field, interpolation=interpolation)
    assert np.argwhere(np.isnan(warped)).tolist() == [[0, 0], [4, 7]]
    np.testing.assert_allclose(warped[~np.isnan(warped)], 7, rtol=1e-6)


def test_fill_marks_what_lies_outside():
    warped = warp(np.ones(5, np.float32), shift(5, 1.6), fill=np.nan)
    np.testing.assert_array_equal(warped, [1, 1, 1, np.nan, np.nan])


def test_channels_and_batches_in_any_position():
    rng = np.random.default_rng(0)
    image, field = rng.random((3, 8, 2, 9), "f4"), rng.normal(size=(2, 6, 2, 7))
    each = warp(image, field, channel_axis=0, batch_axes=2)
    shared = warp(image, field[:, :, 0], channel_axis=0, batch_axes=-2)
    for c, t in np.ndindex(3, 2):
        np.testing.assert_array_equal(each[c, :, t], warp(image[c, :, t], field[:, :, t]))
        np.testing.assert_array_equal(shared[c, :, t], warp(image[c, :, t], field[:, :, 0]))


def test_threads_do_not_change_the_result():
    rng = np.random.default_rng(0)
    image, field = rng.random((301, 331), "f4"), rng.normal(size=(2, 301, 331))
    with limit_threads(1):
        alone = warp(image, field)
    with limit_threads(3):
        np.testing.assert_array_equal(warp(image, field), alone)


@pytest.mark.parametrize(
    ("image", "field", "options", "message"),
    [
        (np.ones((8, 8)), np.ones((8, 8, 2)), {}, "moveaxis"),
        (np.ones((8, 8, 3)), np.ones((2, 8, 8)), {}, "channel_axis"),
        (np.ones((0, 8)), np.ones((2, 8, 8)), {}, r"shape \(0, 8\)"),
        (np.ones((4, 8, 8)), np.ones((2, 3, 8, 8)), {}, "one field for each item"),
        (np.ones((8, 8)), np.full((2, 8, 8), np.inf), {}, "infinite"),
        (np.ones((8, 8), "u1"), np.ones((2, 8, 8)), {"fill": -1}, "uint8 can hold"),
        (np.ones((8, 8)), np.ones((2, 8, 8)), {"interpolation": "sinc"}, "interpolation"),
        (np.ones((2, 8, 8)), np.ones((2, 8, 8)), {"channel_axis": 0, "batch_axes": 0}, "one role"),
    ],
)
def test_bad_input_is_named(image, field, options, message):
    with pytest.raises(ValueError, match=message):
        warp(image, field, **options)
