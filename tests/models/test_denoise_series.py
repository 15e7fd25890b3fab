"""Denoising along time, and under noise that changes."""

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.denoising import frames

SCENE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 1.2)
SCENE = 100 + 20 * SCENE / SCENE.std()


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def series(step, count=7, side=48):
    return np.stack(
        [np.roll(SCENE, (t * step, t * step), (0, 1))[:side, :side] for t in range(count)]
    )


def errors(truth, rng, **options):
    noisy = truth + rng.normal(0, 15, truth.shape)
    results = (nv.denoise(noisy, **options, **{role: 0}) for role in ("time_axis", "batch_axes"))
    return [rms(result.image - truth) for result in results]


@pytest.mark.parametrize("step", [0, 2])
def test_neighbours_help_whether_the_scene_rests_or_moves(step, rng):
    together, alone = errors(series(step), rng)
    assert together < 0.8 * alone


def test_unrelated_frames_do_no_harm(rng):
    together, alone = errors(series(48, 5), rng)
    assert together < 1.02 * alone


def test_a_frame_that_was_stored_again_is_no_evidence(rng):
    truth = series(0, 4)
    noisy = truth + rng.normal(0, 15, truth.shape[1:])
    together, alone = (nv.denoise(noisy, **{role: 0}) for role in ("time_axis", "batch_axes"))
    np.testing.assert_allclose(together.image, alone.image, atol=0.05)


def test_volumes_with_channels_are_helped_too(rng):
    volume = SCENE[:96, :64].reshape(2, 3, 16, 2, 32).transpose(0, 1, 3, 2, 4).reshape(2, 6, 16, 32)
    together, alone = errors(np.stack([volume] * 4), rng, channel_axis=1, spacing=(3, 1, 1))
    assert together < 0.85 * alone


def test_an_event_of_one_frame_keeps_its_height_and_its_time(rng):
    y, x = np.indices((48, 48))
    spot, truth = np.exp(-((y - 20) ** 2 + (x - 25) ** 2) / 8), np.full((9, 48, 48), 100.0)
    truth[4] += 50 * spot
    noisy = truth + rng.normal(0, 10, truth.shape)
    found = nv.denoise(noisy, time_axis=0).image
    heights, raw = (np.tensordot(a - 100, spot, 2) / np.sum(spot**2) for a in (found, noisy))
    assert heights[4] > 0.85 * raw[4]
    assert np.abs(np.delete(heights, 4)).max() < 0.06 * raw[4]


def test_a_lazy_series_is_cut_in_time_and_gives_the_same_frames(rng):
    noisy = series(1, 36, 16) + rng.normal(0, 15, (36, 16, 16))
    whole, lazy = (nv.denoise(a, time_axis=0) for a in (noisy, da.from_array(noisy, (1, 16, 16))))
    assert (lazy.tile[0], lazy.halo[0]) == (32, 4)
    np.testing.assert_allclose(lazy.image[28:], whole.image[28:], atol=0.05)
    assert "frames on each side" in whole.notes[-1]
    assert "optical flow" in whole.methods


def test_series_are_kept_apart_and_the_parameters_repeat_them(rng):
    noisy = np.stack([series(0, 3, 32), 300 - series(0, 3, 32)], 1) + rng.normal(
        0, 15, (3, 2, 32, 32)
    )
    noisy[1, 1] = np.nan
    result = nv.denoise(noisy, time_axis=0, batch_axes=1)
    np.testing.assert_array_equal(nv.denoise(noisy, **result.parameters).image, result.image)
    first = nv.denoise(noisy[:, 0], **result.parameters | {"batch_axes": (), "follow_noise": False})
    np.testing.assert_allclose(first.image, result.image[:, 0], atol=1e-6)
    assert np.isnan(result.image).sum() == 32 * 32


def test_a_stated_energy_goes_frame_by_frame_and_says_so():
    result = nv.denoise(series(1, 3), 5, time_axis=0)
    np.testing.assert_array_equal(result.image, nv.denoise(series(1, 3), 5, batch_axes=0).image)
    assert "one by one" in result.warnings[0]
    with pytest.raises(ValueError, match="one role"):
        nv.denoise(series(1, 3), time_axis=0, batch_axes=0)


@pytest.mark.parametrize("options", [{"batch_axes": 0}, {"time_axis": 0}, {"spacing": (2, 1, 1)}])
def test_rising_noise_is_followed(options, rng):
    truth = np.stack([ndimage.gaussian_filter(SCENE[:64, :64], 2)] * 8)
    noisy = truth + np.geomspace(4, 16, 8)[:, None, None] * rng.normal(size=truth.shape)
    followed, fixed = (nv.denoise(noisy, follow_noise=each, **options) for each in (None, False))
    assert rms(followed.image - truth) < 0.7 * rms(fixed.image - truth)
    assert any("was followed" in note for note in followed.notes)
    steady = nv.denoise(truth + rng.normal(0, 8, truth.shape), **options)
    assert not any("was followed" in note for note in steady.notes)


def test_fine_texture_that_stays_is_not_taken_for_noise(rng):
    truth = np.stack([ndimage.gaussian_filter(rng.uniform(0, 100, (64, 64)), 0.5)] * 4)
    noisy = truth + rng.normal(0, 4, truth.shape)
    result = nv.denoise(noisy, time_axis=0)
    assert result.parameters["noise_level"] == pytest.approx(4, rel=0.15)
    assert rms(result.image - truth) < 4 < rms(nv.denoise(noisy, batch_axes=0).image - truth) / 2


def test_a_large_frame_is_refined_in_pieces_with_the_same_result(rng, monkeypatch):
    noisy = np.tile(SCENE[:16], (2, 1, 5)) + rng.normal(0, 15, (2, 16, 640))
    whole = nv.denoise(noisy, time_axis=0).image
    monkeypatch.setattr(frames, "PIECE", 1)
    assert 0 < rms(nv.denoise(noisy, time_axis=0).image - whole) < 0.1
