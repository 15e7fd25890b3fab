"""The default flow measures the motion that is there, and finds none where there is none."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_variational as nv

SHAPE = (80, 80)
Y, X = GRID = np.indices(SHAPE)
RADIUS = np.hypot(Y - 40, X - 28)
CHOSEN = ("weight", "huber", "blur")


def tissue(rng, shape=SHAPE):
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    return 60 + 20 * texture / texture.std()


def recorded(rng, *images, level=3):
    return np.float32(np.array(images) + rng.normal(50, level, (len(images), *images[0].shape)))


def misses(result, truth=0):
    return np.linalg.norm(result.displacement - truth, axis=0)


def test_small_particles_on_black_are_followed_through_their_vortices(rng):
    def motion(y, x):
        return 1.5 * np.array([np.sin(y / 6) * np.cos(x / 6), -np.cos(y / 6) * np.sin(x / 6)])

    def image(places):
        rows, columns = np.exp(-((np.arange(80) - places[..., None]) ** 2) / 0.6)
        return np.uint8(np.rint(200 * rows.T @ columns).clip(0, 255))

    places = rng.uniform(-3, 83, (2, 450))
    pair = image(places), image(places + motion(*places))
    result, by_noise = (nv.optical_flow(*pair, adaptive=adaptive) for adaptive in (None, False))
    found, smoothed = (misses(r, motion(Y, X))[6:-6, 6:-6].mean() for r in (result, by_noise))
    assert found < min(0.25, 0.5 * smoothed)
    assert not any("clipped" in note for note in result.notes)
    assert "Cross-validation chose the weight, huber, blur." in result.methods
    assert "Cross-validation" not in by_noise.methods


@pytest.mark.parametrize("quality", ["accurate", "fast"])
def test_empty_background_has_neither_motion_nor_confidence(rng, quality):
    cell = tissue(rng) * ndimage.gaussian_filter(1.0 * (RADIUS < 16), 1.5)
    result = nv.optical_flow(*recorded(rng, cell, cell), quality=quality)
    assert misses(result)[RADIUS > 32].mean() < 0.15
    assert result.confidence[RADIUS > 32].mean() < 0.05
    assert result.confidence[RADIUS < 14].min() > 0.9


@settings(max_examples=5)
@given(st.integers(0, 100), st.sampled_from([SHAPE, (12, 32, 32), (600,)]))
def test_noise_alone_does_not_move(seed, shape):
    result = nv.optical_flow(*np.random.default_rng(seed).poisson(5, (2, *shape)))
    assert misses(result).mean() < 0.15
    assert result.confidence.shape == shape
    assert result.confidence.mean() < 0.05


def test_a_patch_that_moves_in_a_still_scene_is_not_flattened(rng):
    scene, truth = tissue(rng), np.array([3 * np.exp(-(RADIUS**2) / 98), 0 * X])
    pair = recorded(rng, ndimage.map_coordinates(scene, GRID + truth), 0.7 * scene, level=6)
    result = nv.optical_flow(*pair)
    stiff = nv.optical_flow(*pair, **result.parameters | {"adaptive": False})
    found, flattened = (misses(r, truth)[RADIUS < 6].mean() for r in (result, stiff))
    assert found < min(0.5, 0.5 * flattened)
    assert misses(result, truth)[RADIUS > 25].mean() < 0.1


def test_the_choice_is_made_where_the_specimen_is_and_follows_it(rng):
    """The images are larger than the part that is tried, and it moves by most of its width."""
    scene = np.pad(tissue(rng, (60, 60)), ((15, 145), (120, 20)))
    blurs = [
        nv.optical_flow(
            *recorded(rng, scene, np.roll(scene, (45, -30), (0, 1)), level=level),
            callback=lambda progress: "Matching" in progress.stage,
        ).parameters["blur"]
        for level in (0.3, 15)
    ]
    assert blurs[0] < 0.75 < 1 < blurs[1] < 2


def test_a_series_and_its_tiles_share_one_choice(rng):
    scene = tissue(rng, (40, 60))
    series = np.array([recorded(rng, scene[:, t : t + 40], level=1 + 2 * t)[0] for t in range(7)])
    whole = nv.optical_flow(series, time_axis=0)
    assert np.abs(whole.displacement[1, :-1].mean(axis=(1, 2)) + 1).max() < 0.1
    assert whole.confidence[:-1].mean() > 0.8
    assert not whole.confidence[-1].any()
    eager, lazy = (
        nv.optical_flow(load(series[:-1]), load(series[1:]), batch_axes=0)
        for load in (np.asarray, da.from_array)
    )
    for result in (eager, lazy):
        assert all(result.parameters[name] == whole.parameters[name] for name in CHOSEN)
        np.testing.assert_array_equal(result.displacement, whole.displacement[:, :-1])
        np.testing.assert_array_equal(result.confidence, whole.confidence[:-1])


def test_only_a_call_that_states_no_energy_adapts_by_default(rng):
    pair = recorded(rng, *[tissue(rng, (30, 30))] * 2)
    stated = nv.optical_flow(*pair, 2, match="structure")
    assert stated.parameters["adaptive"] is False
    assert stated.confidence.mean() > 0.5
    asked = nv.optical_flow(*pair, 2, adaptive=True)
    assert (asked.parameters["weight"], asked.parameters["match"]) == (2, "structure")
    assert "chose the huber, blur" in asked.methods
    with pytest.raises(ValueError, match='needs match="structure"'):
        nv.optical_flow(*pair, match="brightness", adaptive=True)


@pytest.mark.parametrize("quality", ["accurate", "fast"])
def test_a_crowd_that_swirls_by_a_diameter_is_not_taken_for_noise(rng, quality):
    def motion(y, x):
        return 11 * np.array([np.sin(y / 51) * np.cos(x / 51), -np.cos(y / 51) * np.sin(x / 51)])

    def image(places):
        rows, columns = np.exp(-((np.arange(160) - places[..., None]) ** 2) / 16)
        return rng.poisson(20 + (heights * rows.T) @ columns)

    places = np.mgrid[-10:171:20, -10:171:20].reshape(2, -1) + rng.normal(0, 3, (2, 100))
    heights = rng.uniform(60, 200, 100)
    pair = image(places), image(places + motion(*places))
    found = misses(nv.optical_flow(*pair, quality=quality), motion(*np.indices((160, 160))))
    assert np.mean(found[pair[0] > 60] < 2) > 0.8
