"""What stays with the camera must not be matched, and a doubtful match must be called so."""

import numpy as np
import pytest
from scenes import about_centre, cells, field_of, middle, miss, noisy, turn, view
from scipy import ndimage

import napari_variational as nv

SHAPE = (96, 96)
SCENE, OTHER = cells((200, 200)), cells(SHAPE, 7)
Y, X = np.indices(SHAPE)
GRAIN = np.random.default_rng(5).normal(size=SHAPE)
SPECKS = ndimage.gaussian_filter(1.0 * (GRAIN > 2.9), 1.5)
FAULTS = {
    "sensor pattern": lambda u: u + 0.25 * GRAIN,
    "stripes": lambda u: u + 0.5 * GRAIN[0],
    "dust": lambda u: (u + 10) * (1 - 6 * SPECKS),
    "field stop": lambda u: (
        (u + 5) * ndimage.gaussian_filter(1.0 * (np.hypot(Y - 48, X - 48) < 47), 1)
    ),
}
SHIFT = np.reshape([6.0, -8.0], (2, 1, 1)) * np.ones(SHAPE)


def filmed(fault, *images):
    return [noisy(FAULTS[fault](image), seed=k) for k, image in enumerate(images)]


@pytest.mark.parametrize("fault", FAULTS)
def test_the_specimen_is_followed_and_the_fault_is_named(fault):
    truth = field_of(about_centre(turn(5), (6, -8), SHAPE), SHAPE)
    result = nv.register(*filmed(fault, view(SCENE, truth), middle(SCENE, SHAPE)))
    assert (result.matched, result.warnings) == (True, ())
    assert miss(result.displacement, truth) < 0.5
    assert any(fault in note for note in result.notes)


@pytest.mark.parametrize("fault", ["sensor pattern", "dust"])
def test_a_shared_camera_does_not_make_unrelated_images_match(fault):
    result = nv.register(*filmed(fault, OTHER, middle(SCENE, SHAPE)), model="translation")
    assert not result.matched
    assert "fixed to the camera" in result.warnings[0]


@pytest.mark.parametrize("fault", ["sensor pattern", "dust"])
def test_a_still_specimen_is_matched_under_a_fault(fault):
    result = nv.register(*filmed(fault, OTHER, OTHER), model="translation")
    assert result.matched
    assert np.abs(result.displacement).max() < 0.2


@pytest.mark.parametrize("fault", ["sensor pattern", "dust"])
def test_stabilize_and_optical_flow_see_through_it_too(fault):
    steps = np.linspace(0, 1, 5)
    frames = filmed(fault, *(view(SCENE, -step * SHIFT) for step in steps))
    drift = nv.stabilize(np.stack(frames), model="translation").drift
    np.testing.assert_allclose(drift, np.outer(steps, (6, -8)), atol=0.3)
    assert miss(nv.optical_flow(frames[0], frames[-1]).displacement, SHIFT) < 1


@pytest.mark.parametrize("job", [nv.register, nv.optical_flow])
def test_a_still_half_is_no_camera(job):
    truth = 3.0 * (X > 48) * np.reshape([1, 0], (2, 1, 1))
    result = job(noisy(view(SCENE, truth)), noisy(middle(SCENE, SHAPE), seed=2))
    assert (
        np.abs(result.displacement - truth)[:, 8:-8, [*range(8, 30), *range(66, 88)]].mean() < 0.2
    )
    assert not any("camera" in note for note in result.notes)


def test_a_match_of_one_half_is_doubted():
    truth = 20.0 * (X > 48) * np.reshape([1, 0], (2, 1, 1)) + 4
    pair = noisy(view(SCENE, truth)), noisy(middle(SCENE, SHAPE), seed=2)
    whole, half = (nv.register(*pair, model="rigid", mask=mask) for mask in (None, X < 44))
    assert (whole.matched, half.matched) == (False, True)


def test_a_small_patch_keeps_its_motion_and_a_new_cell_gets_none():
    bell = np.exp(-((Y - 48) ** 2 + (X - 40) ** 2) / (2 * 7**2))
    truth, moving = np.stack([3 * bell, 0 * bell]) + 1, noisy(middle(SCENE, SHAPE), seed=2)
    errors = np.abs(nv.register(noisy(view(SCENE, truth)), moving).displacement - truth)
    assert errors[:, bell > 0.7].mean() < 0.3
    assert errors[:, bell < 1e-3].mean() < 0.05
    appeared = noisy(view(SCENE, np.ones_like(truth)) + (bell > 0.7))
    assert np.abs(nv.register(appeared, moving).displacement - 1).max() < 0.2


def test_a_shift_in_the_plane_does_not_change_the_depth():
    scene = cells((16, 60, 60), size=(1.5, 2, 2))
    hazy = ndimage.gaussian_filter(scene, (2, 1, 1)) + ndimage.gaussian_filter(scene, (5, 4, 4))
    depths = []
    for y, x in ((10, 10), (14, 5)):
        pair = noisy(scene[:, 10:50, 10:50], 0.1), noisy(hazy[:, y : y + 40, x : x + 40], seed=2)
        shift = nv.register(*pair, model="translation", spacing=(2, 1, 1)).matrix[:3, 3]
        np.testing.assert_allclose(shift[1:], (10 - y, 10 - x), atol=0.2)
        depths.append(shift[0])
    assert np.ptp(depths) < 0.15
