"""The examples of Esser's thesis, and the other motions that registration has to find."""

import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.fields import jacobian_determinant

# By itself, method="hybrid" states no energy. A weight does.
METHODS = {"default": {}, "hybrid": {"weight": 1}, "convex": {"method": "convex"}}


def texture(shape, seed=0, sigma=2.0):
    noise = np.random.default_rng(seed).normal(size=shape)
    image = ndimage.gaussian_filter(noise, sigma)
    return (image / image.std()).astype(np.float32)


def turn(shape, degrees, shift=(0, 0)):
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    cos, sin = np.cos(np.radians(degrees)) - 1, np.sin(np.radians(degrees))
    return np.array([cos * y - sin * x + shift[0], sin * y + cos * x + shift[1]])


def pulled(moving, truth):
    """The reference that ``truth`` registers ``moving`` to."""
    return ndimage.map_coordinates(moving, np.indices(truth.shape[1:]) + truth, mode="nearest")


def errors(result, truth):
    return np.linalg.norm(result.displacement - truth, axis=0)


def letter():
    image = np.zeros((96, 96), np.float32)
    image[22:74, 30:39] = image[22:31, 30:68] = image[43:52, 30:60] = image[65:74, 30:68] = 1
    return ndimage.gaussian_filter(image, 1)


# The convex model's first-order penalty lets a plain stroke slide a little along itself.
@pytest.mark.parametrize(("method", "most"), [("default", 0.1), ("hybrid", 0.1), ("convex", 2.0)])
def test_the_rotated_letter_e(method, most):
    moving, truth = letter(), turn((96, 96), 12, (6, -11))
    reference = pulled(moving, truth)
    result = nv.register(reference, moving, **METHODS[method])
    assert errors(result, truth)[reference > 0.5].mean() < most
    assert np.linalg.norm(result.warped - reference) < 0.06 * np.linalg.norm(moving - reference)
    assert jacobian_determinant(result.displacement).min() > 0


def pencils():
    """Two like objects, a view of both, and a guess that lays the right one on the left one."""
    moving = np.zeros((64, 96), np.float32)
    moving[18:46, 42:47] = moving[18:46, 58:63] = 1
    moving = ndimage.gaussian_filter(moving, 1)
    truth = turn((44, 40), 4, (10, 32))
    return pulled(moving, truth), moving, truth, (10, 16)


@pytest.mark.parametrize("method", METHODS)
def test_two_like_objects_with_the_guess_on_the_wrong_one(method):
    reference, moving, truth, guess = pencils()
    result = nv.register(
        reference, moving, **METHODS[method], initial=guess, max_displacement=(8, 24)
    )
    assert errors(result, truth)[reference > 0.5].mean() < 1


def test_one_wide_solve_is_not_converged_before_it_has_found_the_objects():
    reference, moving, truth, guess = pencils()
    search = {"initial": np.divide(guess, 2), "max_displacement": (2, 12), "levels": 1}
    result = nv.register(reference[::2, ::2], moving[::2, ::2], method="convex", **search)
    assert errors(result, truth[:, ::2, ::2] / 2)[reference[::2, ::2] > 0.5].mean() < 0.5


def test_linearising_alone_stays_on_the_wrong_object():
    reference, moving, truth, guess = pencils()
    result = nv.register(reference, moving, initial=guess, max_displacement=0)
    right = (reference > 0.5) & (np.arange(40) > 20)
    assert errors(result, truth)[right].mean() > 10


def test_the_hybrid_method_owes_its_reach_to_the_convex_model(monkeypatch):
    monkeypatch.setattr(
        "napari_variational.motion.registration.stated.best_shift",
        lambda level, centre, reach: centre,
    )
    reference, moving, truth, guess = pencils()
    search = {"initial": guess, "max_displacement": (8, 24)}
    assert errors(nv.register(reference, moving, 1, **search), truth)[reference > 0.5].mean() < 1

    def without_solving(pair, level, radii, motion, *_):
        yield from ()
        return motion

    monkeypatch.setattr(
        "napari_variational.motion.registration.stated._solve_convex", without_solving
    )
    assert errors(nv.register(reference, moving, 1, **search), truth)[reference > 0.5].mean() > 3


@pytest.mark.parametrize("method", METHODS)
def test_a_whole_shift_is_found_to_a_tenth_of_a_pixel(method):
    scene = texture((120, 120), sigma=3)
    result = nv.register(scene[17:107, 13:103], scene[:90, :90], **METHODS[method])
    assert errors(result, np.reshape([17, 13], (2, 1, 1)))[:70, :74].mean() < 0.1


def bent(noise=0.03):
    moving = texture((128, 128))
    truth = turn((128, 128), 8, (14, -10)) + texture((2, 128, 128), 1, (0, 14, 14))
    first, second = noise * np.random.default_rng(2).normal(size=(2, 128, 128))
    inside = pulled(np.pad(np.ones((120, 120)), 4), truth) > 0.5
    return pulled(moving, truth) + first, moving + second, truth, inside


def test_a_bent_and_turned_texture_that_leaves_the_frame():
    reference, moving, truth, inside = bent()
    result = nv.register(reference, 0.4 * moving + 7)
    assert errors(result, truth)[inside].mean() < 0.08
    assert jacobian_determinant(result.displacement).min() > 0.5
    assert not result.notes


@pytest.mark.parametrize("flaw", [np.s_[40, 40], np.s_[30:70, 30:70]], ids=["hot pixel", "bubble"])
def test_what_only_one_image_shows_does_not_pull(flaw):
    scene = texture((140, 140))
    moving = scene[:128, :128].copy()
    moving[flaw] = 3000 if moving[flaw].size == 1 else 0
    result = nv.register(scene[10:138, 5:133], moving)
    assert errors(result, np.reshape([10, 5], (2, 1, 1))).mean() < 0.1


def test_more_weight_is_smoother():
    reference, moving, *_ = bent(noise=0.3)
    fields = (nv.register(reference, moving, weight).displacement for weight in (0.05, 1, 20))
    rough, usual, smooth = (np.abs(np.diff(field, 2)).mean() for field in fields)
    assert rough > 1.2 * usual > 1.44 * smooth


@pytest.mark.parametrize("method", ["hybrid", "convex"])
def test_gradients_match_under_uneven_light(method):
    scene, shift = texture((70, 70)), np.reshape([5, 3], (2, 1, 1))
    moving = scene[:60, :60] + np.linspace(0, 4, 60) + 3
    result = nv.register(scene[5:65, 3:63], moving, method=method, match="gradient")
    assert errors(result, shift)[3:50, 3:52].mean() < 0.3


@pytest.mark.parametrize("method", ["hybrid", "convex"])
def test_total_variation_keeps_a_jump(method):
    moving, truth = texture((64, 64), sigma=1.5), np.zeros((2, 64, 64))
    truth[0, :, :32], truth[0, :, 32:] = 2, -2
    result = nv.register(pulled(moving, truth), moving, method=method, regularizer="tv")
    beside = errors(result, truth)[6:-6, [28, 35]]
    assert np.median(beside) < 0.25


def test_unrelated_images_do_not_fold_and_the_result_says_that_they_differ():
    result = nv.register(texture((96, 96), 1, 1), texture((96, 96), 2, 1))
    assert jacobian_determinant(result.displacement).min() > 0
    assert any("differ widely" in note for note in result.notes)


def test_a_squeeze_to_nothing_stiffens_the_plate_instead_of_folding_it():
    moving, truth = texture((80, 80), sigma=3), np.zeros((2, 80, 80))
    x = np.arange(80) - 40
    truth[1] = -1.3 * x * np.exp(-(x**2) / 80)
    assert jacobian_determinant(truth).min() < 0
    result = nv.register(pulled(moving, truth), moving, 0.01)
    assert jacobian_determinant(result.displacement).min() > 0


def test_bounds_that_cannot_be_met_are_loosened_and_the_result_says_so():
    moving = texture((24, 24))
    reference = moving.copy()
    reference[10:12, 10:12] = 20
    result = nv.register(reference, moving, method="convex", mismatch=0.01)
    assert result.converged
    loosened = [note for note in result.notes if "loosened" in note]
    assert [("overall" in note, "pixels" in note) for note in loosened] == [(1, 0), (0, 1)]


@pytest.mark.parametrize(("method", "most"), [("default", 0.1), ("hybrid", 0.1), ("convex", 0.4)])
def test_a_volume_with_thick_slices(method, most):
    spacing, moving = (3, 1, 1), texture((12, 36, 36), sigma=(1, 3, 3))
    truth = np.stack([np.full((36, 36), 1.0), *turn((36, 36), 3, (4, -3))])[:, None].repeat(12, 1)
    result = nv.register(pulled(moving, truth), moving, **METHODS[method], spacing=spacing)
    assert errors(result, truth)[1:-2, 2:-7, 6:-2].mean() < most


@pytest.mark.parametrize("method", METHODS)
def test_a_line(method):
    line = texture((140,), sigma=4)
    result = nv.register(line[9:129], line[:120], **METHODS[method])
    np.testing.assert_allclose(result.displacement[0, 5:100], 9, atol=0.3)


@pytest.mark.parametrize(("method", "most"), [("default", 0.1), ("hybrid", 0.1), ("convex", 0.4)])
@pytest.mark.parametrize("size", [(0.5, 0.5), (2.0, 1.25)])
def test_other_shape_and_pixel_size(method, most, size):
    scene, grid = texture((100, 100), sigma=4), np.indices((48, 56))
    sides = np.reshape(size, (2, 1, 1))
    shape = (round(80 / size[0]), round(90 / size[1]))
    moving = ndimage.map_coordinates(scene, np.indices(shape) * sides)
    spacings = {"spacing": 0.2, "moving_spacing": np.multiply(size, 0.2)}
    result = nv.register(scene[20:68, 9:65], moving, **METHODS[method], **spacings)
    found = (grid + result.displacement) * sides - grid
    assert np.abs(found - np.reshape([20, 9], (2, 1, 1))).mean() < most
    np.testing.assert_array_equal(result.warped, nv.warp(moving, result.displacement))


def test_a_small_view_is_found_anywhere_in_a_large_image():
    scene = texture((300, 340))
    result = nv.register(scene[230:278, 40:88], scene)
    assert errors(result, np.reshape([230, 40], (2, 1, 1))).mean() < 0.1


@pytest.mark.parametrize(("method", "most"), [("default", 0.1), ("hybrid", 0.1), ("convex", 0.3)])
def test_missing_pixels_neither_pull_nor_spread(method, most):
    scene = texture((70, 70), sigma=3)
    reference, moving = scene[4:64, 6:66].copy(), scene[:60, :60].copy()
    reference[10:22, 10:22] = moving[35:45, 30:45] = np.nan
    result = nv.register(reference, moving, **METHODS[method])
    assert errors(result, np.reshape([4, 6], (2, 1, 1)))[:54, :52].mean() < most
    assert np.isnan(result.warped).sum() == pytest.approx(150, abs=15)


def test_a_match_by_squeezing_unrelated_images_is_noted():
    blobs = [np.random.default_rng(seed).normal(size=(128, 128)) for seed in (3, 4)]
    result = nv.register(*(ndimage.gaussian_filter(image, 6) for image in blobs))
    assert "still differ widely" in result.notes[0]
