import dask.array as da
import numpy as np
import pytest

from napari_variational.fields import Field, colour_wheel, placing
from napari_variational.fields.placing import Placed


def stretch(scale, shift):
    matrix = np.diag([*scale, 1.0])
    matrix[:-1, -1] = shift
    return matrix


@pytest.fixture
def shift():
    """Everything moves by (3, -2) in the world, between grids of unlike pixels."""
    reference, moving = stretch((2, 0.5), (10, 20)), stretch((1, 0.25), (5, 12))
    world = placing.transformed(reference, np.moveaxis(np.indices((12, 16)), 0, -1))
    pixels = placing.transformed(np.linalg.inv(moving), world + np.array([3, -2]))
    displacement = np.moveaxis(pixels, -1, 0) - np.indices((12, 16))
    return Field(displacement, reference, moving, moving_shape=(40, 70))


def test_world_measures_ignore_the_change_of_pixel_size(shift):
    np.testing.assert_allclose(shift.vectors().T, np.broadcast_to([3, -2], (16, 12, 2)))
    np.testing.assert_allclose(shift.jacobian(), 1)
    back = shift.inverse().vectors([slice(3, None, 7)] * 2)
    np.testing.assert_allclose(back.T, np.broadcast_to([-3, 2], (10, 6, 2)), atol=1e-3)


def test_an_image_on_a_third_grid_is_pulled_through_the_world(shift):
    ramp = 100 + 3.0 * np.indices((3, 90, 90))[1] + np.arange(3)[:, None, None]
    image = Placed(da.from_array(ramp), stretch((1, 3, 1), (0, -50, 0)))  # world y + 150 + t
    pulled = placing.pull(shift, image, "linear")
    expected = (10 + 2 * np.arange(12) + 3 + 150)[:, None] + np.arange(3)[:, None, None]
    np.testing.assert_allclose(pulled, np.broadcast_to(expected, (3, 12, 16)))


def test_points_are_pulled_in_their_own_coordinates(shift):
    points = Placed(np.array([[7.0, 10, 12]]), stretch((1, 2, 2), (0, 0, 0)))
    np.testing.assert_allclose(placing.pull_points(shift, points), [[7, 8.5, 13]], atol=1e-3)
    np.testing.assert_allclose(placing.pull_points(shift, points, True), [[7, 11.5, 11]])


def test_the_wheel_has_its_documented_colours():
    down, right = [0, 1, 0, -1, 0, 0, np.nan], [1, 0, -1, 0, 0, 0.5, 0]
    colours = [(255, 0, 0), (128, 255, 0), (0, 255, 255), (128, 0, 255)]
    colours += [(255, 255, 255), (255, 128, 128), (0, 0, 0)]
    np.testing.assert_allclose(colour_wheel([down, right], limit=1), colours, atol=1)
    assert (colour_wheel(np.zeros((2, 3, 3))) == 255).all()


@pytest.mark.parametrize(
    "options",
    [
        {"reference_to_world": (1, 0)},
        {"moving_to_world": np.eye(4)},
        {"moving_shape": (3,)},
        {"units": ("um", "nm")},
        {"axis_labels": "yx"},
        {"batch_axes": 0},
    ],
)
def test_bad_geometry_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Field(np.zeros((2, 4, 4)), **options)
