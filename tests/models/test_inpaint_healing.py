"""The default fill: kriging, the trial, grain, other frames, and fills that stay."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, ndimage
from skimage import restoration

import napari_variational as nv
from napari_variational.core.results import finish
from napari_variational.inpainting.holes import Pixels
from napari_variational.inpainting.keeping import Outline
from napari_variational.inpainting.kriging import KrigingModel, Spectrum
from napari_variational.inpainting.specks import find_specks
from napari_variational.inpainting.window import Monitor, Window, side_tracker

Y, X = np.indices((64, 64))
DAB = np.hypot(Y - 32, X - 32) < 8


def field(rng, shape, sigma):
    values = ndimage.gaussian_filter(rng.normal(size=shape), sigma, mode="wrap")
    return values / values.std()


def spots(rng, shape, count, sigma, height, where=True):
    points = np.zeros(shape)
    points[*rng.integers(0, shape, (count, len(shape))).T] = height
    return ndimage.gaussian_filter(points * where, sigma) * (2.5 * sigma) ** len(shape)


def rms(found, truth, where):
    return np.sqrt(np.mean(np.square(found - truth)[where]))


def test_kriging_is_the_conditional_mean_of_its_gaussian_field(rng):
    image, hole = field(rng, (12, 14), 1.5) + rng.normal(0, 0.2, (12, 14)), DAB[18:30, 25:39]
    hole = np.roll(hole, -3, axis=0)
    window = Window(image[None], hole[None], hole, np.dtype(float))
    spectrum = Spectrum(window.values, ~window.unknown)
    model, tracker = KrigingModel(window, spectrum), side_tracker()
    tracker.solver = type(tracker.solver)(tracker.solver.algorithm, 1e-9, 5000)
    found = finish(model.fill(Monitor(tracker, "")))[0]
    # Ordinary kriging, by its textbook equations.
    grid = model.start.shape[1:]
    covariance = fft.irfftn(1 / np.where((p := spectrum.precision(grid)) > 0, p, np.inf), grid)
    known, wanted = np.argwhere(~hole), np.argwhere(hole)
    among, across = (
        covariance[*(at[:, None] - known).transpose(2, 0, 1)] for at in (known, wanted)
    )
    system = np.pad(among, (0, 1), constant_values=1)
    system[-1, -1] = 0
    *weights, mean = np.linalg.solve(system, [*window.values[0][~hole], 0])
    np.testing.assert_allclose(found[hole], across @ weights + mean, atol=1e-6)


def test_kriging_learns_noise_and_direction_from_the_surroundings(rng):
    noise = rng.normal(0, 1, DAB.shape)
    assert rms(nv.inpaint(noise, DAB, method="kriging").image, 0, DAB) < 0.25
    fibres = field(rng, (160, 160), (12, 1.2))[48:112, 48:112]
    ours, plain = (
        nv.inpaint(fibres, DAB, method="kriging"),
        restoration.inpaint_biharmonic(fibres, DAB),
    )
    assert rms(ours.image, fibres, DAB) < 0.6 * rms(plain, fibres, DAB)


def test_the_trial_finds_the_method_that_suits_each_hole(rng):
    tiles = np.tile(rng.random((13, 11)), (6, 18))[:72, :192]
    y, x = np.indices(tiles.shape)
    image = np.where(x < 96, tiles, field(rng, x.shape, 9))
    holes = [np.hypot(y - 36, x - column) < 9 for column in (40, 150)]
    result = nv.inpaint(image, holes[0] | holes[1])
    assert [hole.method for hole in result.holes] == ["copies", "kriging"]
    np.testing.assert_allclose(result.image, image, atol=0.05)


@pytest.mark.parametrize("grain", [False, True])
def test_no_ghosts_of_bright_spots_in_a_flat_gap(grain, rng):
    gap = abs(Y - 32) < 5
    image = rng.poisson(20 + spots(rng, gap.shape, 40, 1.3, 1e4, abs(Y - 32) >= 11)) * 1.0
    fill = nv.inpaint(image, gap, grain=grain).image
    assert np.abs(ndimage.gaussian_filter(fill, 1)[29:36] - 20).max() < 10  # the noise is 4.5


@pytest.mark.parametrize("options", [{}, {"grain": True}, {"method": "copies"}])
def test_no_cells_are_copied_into_empty_background(options, rng):
    radius = np.hypot(Y - 32, X - 32)
    cells = ndimage.binary_dilation((rng.random(Y.shape) < 0.012) & (radius > 17), iterations=3)
    image = 20 + 100 * ndimage.gaussian_filter(cells * 1.0, 1) + rng.normal(0, 2, Y.shape)
    fill = nv.inpaint(image, radius < 10, **options).image
    assert ndimage.gaussian_filter(fill, 1)[radius < 10].max() < 25


def detail(image, where):
    return (image - ndimage.gaussian_filter(image, 1.5, axes=(-2, -1)))[..., where].std(axis=-1)


def test_grain_follows_the_brightness_and_repeats(rng):
    image, hole = rng.poisson(np.interp(X, (26, 38), (30, 500))) * 1.0, abs(Y - 32) < 6
    plain, first, again = (nv.inpaint(image, hole, grain=g).image for g in (False, True, True))
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(first[~hole], image[~hole])
    for side in (X < 22, X > 42):
        assert 0.75 < detail(first, hole & side) / detail(image, hole & side) < 1.25
        assert detail(plain, hole & side) < 0.5 * detail(image, hole & side)
        assert abs((first - plain)[hole & side].mean()) < 0.2 * image[side].std()


def test_grain_in_colour_keeps_what_the_channels_share(rng):
    noise = rng.normal(0, 1, (2, *Y.shape))
    image = np.stack([50 + 5 * noise[0], 90 + 10 * noise[0], 10 + noise[1]])
    fill = nv.inpaint(image, DAB, grain=True, channel_axis=0).image
    np.testing.assert_allclose(detail(fill, DAB), detail(image, DAB), rtol=0.25)
    (_, shared, apart), *_ = np.corrcoef(fill[:, DAB])
    assert shared > 0.95 > 0.3 > abs(apart)


@pytest.mark.parametrize("shape", [(300,), (8, 24, 24)])
def test_grain_in_a_line_and_in_a_volume(shape, rng):
    image, hole = rng.normal(100, 5, shape), np.zeros(shape, bool)
    hole[slice(120, 180) if len(shape) == 1 else 4] = True
    assert 3.5 < nv.inpaint(image, hole, grain=True).image[hole].std() < 6


def test_an_image_without_noise_gets_no_grain():
    image = 100 + 40 * np.sin(0.5 * X + 0.2 * Y) + Y
    np.testing.assert_allclose(nv.inpaint(image, DAB, grain=True).image, image, atol=2)


def test_lost_planes_hold_no_spots_from_further_away(rng):
    z = np.indices((16, 24, 24))[0]
    image = rng.poisson(20 + spots(rng, z.shape, 40, 1.0, 5000, abs(z - 8) > 6)) * 1.0
    hole = abs(z - 8) < 2
    assert rms(nv.inpaint(image, hole).image, 20, hole) < 4


def series(rng, speed, frames=5):
    scene = 100 + 30 * field(rng, (112, 112), 2)
    shifts = (np.multiply(speed, t - frames // 2) for t in range(frames))
    clean = np.array([ndimage.shift(scene, shift)[24:88, 24:88] for shift in shifts])
    return clean, clean + rng.normal(0, 2, clean.shape)


@pytest.mark.parametrize("speed", [(0, 0), (2, -2.5)])
@pytest.mark.parametrize("hole", [DAB, DAB | True], ids=["a dab", "a dropped frame"])
def test_other_frames_fill_a_hole_and_follow_the_motion(speed, hole, rng):
    clean, noisy = series(rng, speed)
    noisy[2, hole] = np.nan
    result = nv.inpaint(noisy, time_axis=0)
    assert rms(result.image[2], clean[2], hole & (abs(Y - 32) < 26) & (abs(X - 32) < 26)) < 2
    assert [(each.item, each.method) for each in result.holes] == [((2,), "time")]
    np.testing.assert_array_equal(result.filled, np.isnan(noisy))
    assert "frames before and after" in result.methods
    assert not result.warnings


def test_a_small_thing_under_a_hole_is_restored_from_a_flickering_series(rng):
    clean = 20 + 60 * np.exp(-((Y - 32) ** 2 + (X - 32) ** 2) / 4) + np.c_[[0, 15, 0]][..., None]
    noisy = clean + rng.normal(0, 2, clean.shape)
    noisy[1, DAB] = np.nan
    assert rms(nv.inpaint(noisy, time_axis=0).image[1], clean[1], DAB) < 2.5


def test_unrelated_frames_lose_the_trial(rng):
    frames = np.array([field(rng, Y.shape, 4) for _ in range(3)])
    frames[1, DAB] = np.nan
    result = nv.inpaint(frames, time_axis=0)
    assert result.holes[0].method != "time"
    np.testing.assert_array_equal(result.image, nv.inpaint(frames, batch_axes=0).image)


def test_a_dropped_first_frame_gets_grain_and_a_stated_method_leaves_it(rng):
    noisy = rng.normal(100, 5, (4, 32, 32, 2))
    noisy[[0, 2]] = np.nan
    result = nv.inpaint(noisy, time_axis=0, channel_axis=-1, grain=True)
    np.testing.assert_allclose(result.image.std(axis=(1, 2)), 5, rtol=0.2)
    stated = nv.inpaint(noisy, time_axis=0, channel_axis=-1, method="tv")
    assert np.isnan(stated.image[0]).all()
    assert "nothing is known" in stated.warnings[0]


def test_a_dropped_frame_stays_when_its_neighbour_is_painted_on(rng):
    noisy, mask = rng.normal(100, 5, (3, 24, 24)), np.zeros((3, 24, 24), bool)
    noisy[1], mask[0, 8:12, 8:12] = np.nan, True
    first = nv.inpaint(noisy, time_axis=0)
    second = nv.inpaint(noisy, mask, time_axis=0, warm_start=first)
    np.testing.assert_array_equal(second.image[1], first.image[1])
    assert not nv.inpaint(noisy + 1, time_axis=0, warm_start=first).holes[0].reused


def test_frames_that_share_no_known_pixel_are_filled_alone():
    series = np.where([X[:6, :12] < 6, X[:6, :12] >= 6], np.nan, 100.0)
    assert (nv.inpaint(series, time_axis=0).image == 100).all()


def test_a_series_in_tiles_sees_the_frames_of_the_next_tile(rng, monkeypatch):
    monkeypatch.setattr("napari_variational.core.tiles.grid._ITEMS_BUDGET", 1)
    noisy = rng.normal(100, 5, (16, 16, 16))
    noisy[[7, 8]] = np.nan
    tiled = nv.batch.in_tiles("inpaint", noisy, time_axis=0)
    np.testing.assert_array_equal(tiled.image, nv.inpaint(noisy, time_axis=0).image)


def test_the_command_follows_the_time_axis_of_a_file(rng, tmp_path):
    clean, noisy = series(rng, (0, 0), 3)
    noisy[1] = np.nan
    nv.batch.write(tmp_path / "in.tif", nv.batch.Picture(np.float32(noisy), "TYX"))
    nv.batch.run(nv.batch.Recipe("inpaint"), [tmp_path / "in.tif"], tmp_path / "out.tif")
    assert rms(nv.batch.read(tmp_path / "out.tif").data, clean, 1) < 2


@settings(max_examples=30)
@given(shape=st.lists(st.integers(1, 9), min_size=1, max_size=3), seed=st.integers(0, 99))
def test_holes_are_the_connected_parts_of_the_mask(shape, seed):
    mask = np.random.default_rng(seed).random(shape) < 0.3
    expected = ndimage.label(mask, np.ones((3,) * mask.ndim))[0][mask]
    found = Outline(Pixels.of(mask), ()).labels
    np.testing.assert_array_equal(found[:, None] == found, expected[:, None] == expected)


@pytest.mark.parametrize("options", [{"grain": True}, {"method": "fourier"}, {"method": "patches"}])
def test_a_fill_stays_until_its_own_hole_changes(options, rng):
    image = field(rng, Y.shape, 1.5)
    beside, touching = (abs(X - 42) < 2) & (abs(Y - 32) < 9), (abs(X - 32) < 2) & (abs(Y - 42) < 4)
    first = nv.inpaint(image, DAB, **options)
    second = nv.inpaint(image * ~beside, DAB | beside, warm_start=first, **options)
    np.testing.assert_array_equal(second.image[DAB], first.image[DAB])
    third = nv.inpaint(image, DAB | beside | touching, warm_start=second, **options)
    assert [hole.reused for hole in third.holes] == [True, False]
    undone = nv.inpaint(image, DAB | beside, warm_start=third, **options)
    np.testing.assert_array_equal(undone.image, second.image)


def test_one_of_many_specks_changes_alone(rng):
    image, specks = field(rng, Y.shape, 1.5), (Y % 9 == 4) & (X % 7 == 3)
    first, grown = nv.inpaint(image, specks, grain=True), specks | (Y == 4) & (X == 4)
    second = nv.inpaint(image, grown, grain=True, warm_start=first)
    assert np.argwhere(second.image != first.image).tolist() == [[4, 3], [4, 4]]


def test_choices_change_their_own_hole_and_repeat(rng):
    image, other = field(rng, Y.shape, 1.5), np.hypot(Y - 10, X - 52) < 3
    mask, fills = DAB | other, []
    result = plain = nv.inpaint(image, mask)
    for choice in ({"attempt": 1}, {"attempt": 2}, {"method": "tv"}, {"shift": [15, -18]}):
        choices = [{"at": [0, 0], "attempt": 3}, {"at": [30, 33], **choice}]
        result = nv.inpaint(image, mask, choices=choices, warm_start=result)
        np.testing.assert_array_equal(result.image[other], plain.image[other])
        assert all(rms(result.image, fill, DAB) > 0.1 for fill in [plain.image, *fills])
        fills.append(result.image)
    np.testing.assert_allclose(
        fills[2][DAB], nv.inpaint(image, DAB, method="tv").image[DAB], atol=0.1
    )
    again = nv.inpaint(image, mask, **json.loads(json.dumps(result.parameters)))
    np.testing.assert_array_equal(again.image[DAB], result.image[DAB])
    assert "by hand" in result.methods


def test_a_copy_from_a_chosen_place_takes_the_level_of_the_rim(rng):
    image = np.tile(rng.random((40, 100)), 2) + 5 * (np.arange(200) >= 100)
    hole, choice = np.pad(np.ones((8, 8), bool), ((16, 16), (16, 176))), {"at": [20, 20]}
    result = nv.inpaint(image, hole, choices=[choice | {"shift": [0, 100]}])
    np.testing.assert_allclose(result.image, image, atol=1e-6)
    beyond = nv.inpaint(image, hole, choices=[choice | {"shift": [0, 900]}])
    assert "Choose another place" in beyond.warnings[0]


def test_a_choice_finds_its_slice_and_its_tile(rng):
    image, hole = rng.random((2, 20, 60)), np.pad(np.ones((3, 3), bool), ((8, 9), (45, 12)))
    options = {"method": "tv", "batch_axes": 0, "choices": [{"at": [1, 9, 46], "method": "dct"}]}
    whole = nv.inpaint(image, hole, **options)
    assert [each.method for each in whole.holes] == ["tv", "dct"]
    tiled = nv.batch.in_tiles("inpaint", image, hole, tile=30, halo=16, **options)
    np.testing.assert_allclose(tiled.image, whole.image, atol=1e-3)


def dusty(rng, speed):
    scene = 100 + spots(rng, (200, 200), 250, 2.5, 80)
    frames = np.array(
        [ndimage.shift(scene, np.multiply(speed, t))[80:176, 80:176] for t in range(10)]
    )
    y, x = np.indices(frames.shape[1:])
    dust = (np.hypot(y - 20, x - 30) < 4) | (abs(y - 0.3 * x - 55) < 1) & (x > 20)
    return frames, dust


def test_specks_are_what_stays_in_place_while_the_specimen_moves(rng):
    frames, dust = dusty(rng, (5, 7))
    shade = 1 - 0.8 * ndimage.gaussian_filter(dust * 1.0, 0.7)
    found, is_doubtful = find_specks(rng.poisson(frames * shade))
    assert not is_doubtful
    assert found[dust].mean() > 0.95
    assert not found[~ndimage.binary_dilation(dust, iterations=5)].any()
    assert not find_specks(rng.poisson(frames))[0].any()
    assert not find_specks(rng.normal(size=frames.shape))[0].any()


def test_specks_on_a_still_specimen_are_doubtful(rng):
    frames, dust = dusty(rng, (0, 0))
    assert find_specks(rng.poisson(frames * (1 - 0.8 * dust)))[1]
    with pytest.raises(ValueError, match="at least 4"):
        find_specks(np.ones((2, 20, 20)))
