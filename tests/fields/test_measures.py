import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_variational import fields
from napari_variational.fields import Field, misalignment


def linear(matrix, shift, shape):
    """About the centre."""
    grid = np.indices(shape) - (np.reshape(shape, (-1, *[1] * len(shape))) - 1) / 2
    return np.tensordot(matrix, grid, 1) - grid + np.reshape(shift, (-1, *[1] * len(shape)))


def rotation(degrees):
    return Rotation.from_euler("x", degrees, degrees=True).as_matrix()[1:, 1:]


def texture(rng, shape, size=2):
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return smooth / smooth.std()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-179, 179), st.floats(0.5, 2), st.floats(0.5, 2), st.booleans())
def test_an_affine_field_gives_back_its_numbers(angle, tall, wide, mirrored):
    matrix = rotation(angle) @ np.diag([tall, -wide if mirrored else wide])
    field = Field(linear(matrix, (3, -4), (20, 30)), (0.5, 0.5))
    part = field.affine_part()
    found = (*part.shift, *part.rotation, *part.scale, part.shear)
    assert found == pytest.approx((1.5, -2, angle, tall, wide, 0), abs=1e-6)
    assert part.mirrored == mirrored
    assert abs(field.deformation().displacement).max() < 1e-8
    assert field.strain()[:, 5, 7] + 1 == pytest.approx(sorted([tall, wide], reverse=True))


def test_the_angle_is_counter_clockwise_on_the_screen_and_measured_in_the_world():
    image = np.arange(81.0).reshape(9, 9)
    quarter = linear(rotation(90), (0, 0), image.shape)
    np.testing.assert_allclose(fields.warp(np.rot90(image), quarter), image, atol=1e-9)
    sizes = np.array([3, 1, 1])
    matrix = Rotation.from_rotvec([20, -5, 0], degrees=True).as_matrix()
    field = Field(linear(matrix * sizes / sizes[:, None], (0, 0, 0), (5, 6, 7)), sizes)
    assert field.affine_part().rotation == pytest.approx((20, -5, 0))
    assert abs(field.strain()).max() < 1e-9


def test_the_deformation_is_that_of_each_frame_in_the_frame_of_the_reference():
    bump = np.zeros((2, 41, 41))
    bump[0, 19:22, 19:22] = 2
    frames = [fields.compose(linear(rotation(a), (5, a), (41, 41)), bump) for a in (0, 90)]
    field = Field(np.stack(frames, 1))
    for frame in np.moveaxis(field.deformation().displacement, 1, 0):
        np.testing.assert_allclose(frame, bump, atol=0.02)
    with pytest.raises(ValueError, match="item"):
        field.affine_part()


def test_a_shear_has_strain_where_the_jacobian_shows_nothing():
    displacement = linear([[1, 1.5], [0, 1]], (0, 0), (9, 9))
    displacement[:, 0, 0] = np.nan
    field = Field(displacement)
    assert (field.jacobian()[4, 4], *field.strain()[:, 4, 4]) == pytest.approx((1, 1, -0.5))
    assert np.isnan(field.strain()[:, 0, 1]).all()


def test_composition_goes_on_beyond_the_first_grid():
    first, second = (linear(rotation(a), (0, 0), (20, 40)) for a in (-42, 45))
    whole = linear(rotation(3), (0, 0), (20, 40))
    np.testing.assert_allclose(fields.compose(first, second), whole, atol=1e-9)


@pytest.mark.parametrize(
    ("shift", "stain"), [(0, np.abs), (1.5, np.negative), (4, np.abs), (14, np.negative)]
)
def test_misalignment_measures_a_shift_across_stains(rng, shift, stain):
    scene = texture(rng, (160, 160))
    pair = scene, ndimage.shift(stain(scene), (0.6 * shift, -0.8 * shift), mode="nearest")
    found = misalignment(*(image + rng.normal(0, 0.1, image.shape) for image in pair))
    assert np.nanmedian(found) == pytest.approx(shift, abs=0.3, rel=0.1)


def test_misalignment_finds_one_bad_place_and_is_unknown_off_the_tissue(rng):
    y, x = np.indices((128, 192))
    scene = texture(rng, y.shape) * (x < 120)
    error = 5 * np.exp(-((y - 60) ** 2 + (x - 50) ** 2) / (2 * 16**2))
    pair = scene, fields.warp(scene, [error, 0 * error])
    pair = [image + rng.normal(0, 0.1, image.shape) for image in pair]
    pair[1][:5] = np.nan
    found = misalignment(*pair)
    assert found[60, 50] == pytest.approx(5, abs=1.2)
    assert found[(error < 0.1) & (x < 105) & (y > 10)].max() < 0.8
    assert np.isnan(found[:, 140:]).mean() > 0.95
    assert np.isnan(found[:5]).all()


def test_misalignment_finds_nothing_in_noise_or_in_unrelated_images(rng):
    shape = (128, 128)
    for draw in (rng.normal, lambda size: texture(rng, size), lambda size: np.ones(size)):
        assert np.isnan(misalignment(draw(size=shape), draw(size=shape))).mean() > 0.97


def test_misalignment_follows_the_roles_of_axes_and_the_spacing(rng):
    volume = texture(rng, (14, 40, 40), (1, 2, 2))
    reference = np.stack([volume, volume])[..., None] * [1, 50]
    warped = np.stack([volume, np.roll(volume, 1, 0)])[..., None] * [3, 1]
    found = misalignment(reference, warped, channel_axis=-1, batch_axes=0, spacing=(1, 0.5, 0.5))
    assert (found.shape, found.dtype) == ((2, 14, 40, 40), np.float32)
    assert np.nanmedian(found, axis=(1, 2, 3)) == pytest.approx([0, 2], abs=0.3)
    with pytest.raises(ValueError, match="Warp the moving image"):
        misalignment(volume, volume[1:])
