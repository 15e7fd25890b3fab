"""Holding a series still."""

import csv

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import about_centre, bend, cells, field_of, film, noisy, turn, view, walk
from scipy import ndimage

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write
from napari_variational.cli import main
from napari_variational.core.tiles import grid
from napari_variational.motion.stabilization import layers
from napari_variational.motion.stabilization.noise import without_noise

SHIFTS = walk(10)
FILM = film(SHIFTS)
SHAPE = FILM.shape[1:]


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e9]))
def test_pure_drift_comes_out_as_shifts(seed, unit):
    shifts = walk(8, seed=seed)
    frames = film(shifts, seed=seed) * np.float32(unit)
    result = nv.stabilize(frames)
    assert (result.parameters["model"], result.matched) == ("translation", True)
    np.testing.assert_allclose(result.drift, shifts, atol=0.1)
    np.testing.assert_allclose(result.displacement[..., 5, 7].T, result.drift, atol=1e-4)
    np.testing.assert_array_equal(result.warped, nv.warp(frames, result.displacement, batch_axes=0))


def test_drift_is_followed_far_beyond_the_first_view():
    shifts = walk(40, (2, 5))
    result = nv.stabilize(film(shifts))
    assert shifts[-1, 1] > 2.5 * SHAPE[1]
    assert result.matched
    np.testing.assert_allclose(result.drift, shifts, atol=0.5)


def test_a_specimen_that_slowly_becomes_another_is_followed():
    shifts, shares = walk(36, (0.1, 0.2)), np.linspace(0, 1, 36)[:, None, None]
    result = nv.stabilize((1 - shares) * film(shifts) + shares * film(shifts, seed=5))
    assert result.matched
    # Blobs that fade into their neighbours seem to creep, so only the steps have a truth.
    np.testing.assert_allclose(np.diff(result.drift - shifts, axis=0), 0, atol=0.15)


@pytest.mark.parametrize("flaw", ["flashes", "bleaching", "hot pixels", "columns", "vignette"])
def test_what_is_not_motion_does_not_move_it(flaw, rng):
    frames, (y, x) = FILM.copy(), np.indices(SHAPE)
    if flaw == "flashes":
        for frame, (row, column) in zip(frames, rng.uniform(10, 54, (10, 2)), strict=True):
            frame += 8 * np.exp(-((y - row) ** 2 + (x - column) ** 2) / 20)
    elif flaw == "bleaching":
        frames *= 0.7 ** np.arange(10, dtype="f4")[:, None, None]
    elif flaw == "hot pixels":
        frames[:, rng.random(SHAPE) < 0.005] = 30
    elif flaw == "columns":
        frames += rng.normal(0, 0.3, SHAPE[1])
    else:
        frames = (frames + 3) * np.exp(-((y - 32) ** 2 + (x - 36) ** 2) / 4000)
    result = nv.stabilize(frames)
    assert result.matched
    np.testing.assert_allclose(result.drift, SHIFTS, atol=0.15)


def test_turns_are_found_also_sudden_ones():
    angles, scene = [0, 3, 7, 12, 100, 103, 105], cells((140, 140))
    maps = [about_centre(turn(angle), 0, (80, 80)) for angle in angles]
    result = nv.stabilize(noisy([view(scene, field_of(matrix, (80, 80))) for matrix in maps]))
    assert (result.parameters["model"], result.matched) == ("rigid", True)
    found = np.degrees(np.arctan2(result.matrices[:, 0, 1], result.matrices[:, 0, 0]))
    np.testing.assert_allclose(found, angles, atol=0.15)


@pytest.fixture(scope="module")
def bent():
    scene = cells((130, 130))
    return noisy([view(scene, bend((88, 96), 1.2, seed) + seed / 3) for seed in range(8)])


def test_bends_are_removed_unless_a_linear_model_is_asked_for(bent):
    free, stiff = (nv.stabilize(bent, model=model) for model in (None, "translation"))
    assert (free.parameters["model"], free.converged) == ("deformable", True)
    left = [result.warped[:, 10:-10, 10:-10].std(axis=0).mean() for result in (free, stiff)]
    assert left[0] < 0.02 < 0.6 * left[1]  # the noise is 0.02 before interpolation
    again = nv.stabilize(bent, **free.parameters)
    np.testing.assert_array_equal(again.displacement, free.displacement)


def growing(sizes, shifts=SHIFTS):
    """A colony whose size changes while it drifts."""
    grid = np.indices((80, 80)) - 39.5
    colony = (cells((80, 80)) + 0.3) * (np.hypot(*grid) < 18)
    steps = zip(sizes, shifts[:, :, None, None] / 2, strict=True)
    return noisy([view(colony, (grid - shift) / size - grid) for size, shift in steps])


@pytest.mark.parametrize("sizes", [np.linspace(1, 1.3, 10), np.repeat([1, 0.93], 5)])
def test_a_lasting_change_of_size_stays_unless_it_is_to_go(sizes):
    frames = growing(sizes)
    kept, removed = nv.stabilize(frames), nv.stabilize(frames, keep_changes=False)
    assert (kept.parameters["model"], kept.parameters["keep_changes"]) == ("translation", True)
    assert (kept.warnings, "size or shape" in kept.notes[0]) == ((), True)
    # A colony has no one place, so its growth may pass for a drift.
    errors = kept.drift - SHIFTS / 2
    slopes, offsets = np.polyfit(sizes, errors, 1)
    np.testing.assert_allclose(errors, np.outer(sizes, slopes) + offsets, atol=0.3)
    stated = nv.stabilize(frames, model="similarity")
    assert not stated.parameters["keep_changes"]
    for result in (removed, stated):
        areas = (result.warped > 0.15).sum(axis=(1, 2))
        assert np.ptp(areas) < 0.06 * areas[0]
        assert "were removed" in result.methods


def test_jitter_of_size_goes_while_growth_stays():
    sizes = np.linspace(1, 1.12, 10)
    frames = growing(sizes * (1 + 0.04 * (-1) ** np.arange(10)))
    result = nv.stabilize(frames, model="similarity", keep_changes=True)
    radii = np.sqrt((result.warped > 0.15).sum(axis=(1, 2)) / np.pi)
    assert np.abs(np.diff(radii, 2)).max() < 0.5  # it was 3
    assert radii[-1] > 1.07 * radii[0]


def test_deformations_go_while_a_slow_stretch_stays():
    scene, grid = cells((130, 130)), np.indices((88, 96))
    stretches = [np.stack([0 * grid[0], (grid[1] - 48) * t / 120]) for t in range(-5, 5)]
    frames = noisy([view(scene, s + bend((88, 96), 1.2, t)) for t, s in enumerate(stretches)])
    result = nv.stabilize(frames)
    assert result.parameters["model"] == "deformable"
    # Over the series the stretch grows by 0.075, of which none may be undone.
    slopes = np.polyfit(np.arange(96), result.displacement[1].mean(axis=1).T, 1)[0]
    assert abs(9 * np.polyfit(np.arange(10), slopes, 1)[0]) < 0.015


@pytest.mark.parametrize("shape", [(96, 96), (8, 48, 48)])
def test_dust_and_a_sensor_pattern_do_not_hold_a_faint_specimen_back(shape, rng):
    shifts = np.outer(np.arange(8) > 3, [0, 5, -9][-len(shape) :]) + rng.normal(0, 0.4, (8, 1))
    light = np.geomspace(1, 0.6, 8).reshape(-1, *[1] * len(shape))
    dust = np.exp(-8 * ndimage.gaussian_filter(1.0 * (rng.random(shape[-2:]) < 0.003), 2))
    frames = light * (film(shifts, shape) + 10) * dust + rng.normal(0, 0.3, shape[-2:])
    result = nv.stabilize(np.stack([frames, 2 * frames], -1), channel_axis=-1)
    np.testing.assert_allclose(result.drift, shifts - shifts[0], atol=0.5)
    assert any("fixed to the camera" in note for note in result.notes)


def test_there_is_a_warning_if_about_as_much_stays_as_moves():
    shifts = np.outer(np.arange(10), (1.5, 0))
    frames = np.where(np.indices(SHAPE)[1] < SHAPE[1] / 2, film(shifts), film(0 * shifts))
    assert "unclear which part" in nv.stabilize(frames).warnings[-1]


def test_a_jump_or_a_crawling_cell_is_not_taken_for_the_camera():
    jump = np.outer(np.arange(8) > 3, (9, -14))
    assert nv.stabilize(film(jump)).notes == ()
    y, x = np.indices(SHAPE)
    cell = np.array([2.0 * (np.hypot(y - 30, x - 20 - 2 * t) < 6) for t in range(8)])
    result = nv.stabilize(film(0 * jump) + cell)
    assert np.abs(result.displacement).max() < 0.1
    assert (result.warnings, any("camera" in note for note in result.notes)) == ((), False)


def test_the_likelihood_of_two_layers_is_that_of_a_gaussian_and_has_its_gradient(rng):
    values = rng.normal(size=(4, 6)) + 1j * rng.normal(size=(4, 6))
    waves = layers._Waves(values, rng.normal(size=(2, 6)), np.arange(6) % 2, rng.normal(0, 0.3, 4))
    model = layers._Model(*(rng.normal(size=shape) for shape in ((4, 2), 2, (3, 2))))

    def dense(shifts, fading, powers):
        total, (u, v) = 0, 1 + np.outer(fading, waves.light)
        for y, k, (p, s, n) in zip(
            values.T, waves.numbers.T, np.exp(powers.T)[waves.bands], strict=True
        ):
            e = v * np.exp(-1j * shifts @ k)
            covariance = p * np.outer(u, u) + s * np.outer(e, e.conj()) + n * np.eye(4)
            total += np.vdot(y, np.linalg.solve(covariance, y)).real
            total += np.linalg.slogdet(covariance)[1]
        return total

    cost, slopes = waves.cost(model)
    assert cost == pytest.approx(dense(*model), rel=1e-5)
    for n, slope in enumerate(slopes):
        step = 1e-6 * rng.normal(size=slope.shape)
        moved = dense(*(part + step if k == n else part for k, part in enumerate(model)))
        assert moved - dense(*model) == pytest.approx(np.sum(slope * step), rel=1e-3)


@pytest.mark.parametrize("shake", [0, 3])
def test_frames_of_a_photon_a_pixel_are_found_and_get_no_jitter(shake, rng):
    shifts = rng.normal(0, 1, (10, 2)) * shake
    scene = ndimage.gaussian_filter(45.0 * (rng.random((130, 130)) < 0.002), 3) + 0.1
    frames = [view(scene, np.zeros((2, 96, 96)) - shift[:, None, None]) for shift in shifts]
    result = nv.stabilize(rng.poisson(frames))
    assert (result.matched, result.parameters["model"]) == (True, "translation")
    errors = result.drift - shifts
    assert np.linalg.norm(errors - errors.mean(axis=0), axis=1).mean() < 0.2 * shake + 1e-6


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([0.01, 1.0]))
def test_a_clear_motion_and_a_lone_twitch_are_not_taken_for_noise(seed, error):
    noise = np.random.default_rng(seed).normal(0, error, (200, 2))
    path = noise + 50 * error * walk(200, seed=seed)
    np.testing.assert_allclose(without_noise(path, np.full(2, error)), path, atol=0.2 * error)
    noise[77] = 6 * error
    assert (without_noise(noise, np.full(2, error))[77] > 5 * error).all()


HALVES = np.where(np.arange(SHAPE[1]) < 26, film(SHIFTS / 4), film(-SHIFTS / 4, seed=4))
LEFT = np.pad(np.ones((44, 16), bool), ((10, 10), (4, 52)))


def test_a_marked_region_holds_still_against_the_rest():
    np.testing.assert_allclose(nv.stabilize(HALVES).drift, -SHIFTS / 4, atol=0.4)
    result = nv.stabilize(HALVES, mask=LEFT, reference_frame=4)
    np.testing.assert_allclose(result.drift, (SHIFTS - SHIFTS[4]) / 4, atol=0.15)
    assert (result.matched, "marked region" in result.methods) == (True, True)
    in_time = LEFT * (np.arange(10) == 4)[:, None, None]
    lazy = nv.stabilize(da.from_array(HALVES), mask=da.from_array(in_time), reference_frame=4)
    np.testing.assert_array_equal(lazy.warped, result.warped)
    other = nv.stabilize(HALVES, mask=LEFT[:, ::-1], reference_frame=4, warm_start=result)
    np.testing.assert_allclose(other.drift, (SHIFTS[4] - SHIFTS) / 4, atol=0.15)


def test_the_region_goes_along_with_the_specimen_and_an_empty_one_is_doubted():
    y, x = np.indices((64, 160))
    patch = cells((64, 160)) * (np.hypot(y - 32, x - 20) < 14)
    frames = noisy([np.roll(patch, 11 * t, axis=1) for t in range(10)])
    result = nv.stabilize(frames, mask=np.hypot(y - 32, x - 64) < 14, reference_frame=4)
    np.testing.assert_allclose(result.drift[:, 1], 11 * np.arange(-4, 6), atol=0.15)
    empty = nv.stabilize(frames[:3], mask=(abs(y - 32) < 12) & (x > 130))
    assert (empty.matched, empty.displacement.any()) == (False, False)
    assert empty.warnings[0].startswith("The marked region was found in no other frame")


def test_the_command_takes_a_region_and_keeps_it_in_its_recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.ome.tif", Picture(HALVES, "TYX"))
    write("left.png", 255 * LEFT.astype(np.uint8))
    assert main(["stabilize", "a.ome.tif", "-o", "b.tif", "--mask", "left.png"]) == 0
    Recipe("stabilize", {"keep_changes": True}, {"mask": "left.png"}).save("r.json")
    assert main(["run", "r.json", "a.ome.tif", "-o", "c.tif"]) == 0
    for name in ("b.tif", "c.tif"):
        np.testing.assert_array_equal(read(name).data, nv.stabilize(HALVES, mask=LEFT).warped)


@pytest.mark.parametrize("bad", [0, 4, 9])
@pytest.mark.parametrize("kind", ["dark", "blank", "missing"])
def test_a_bad_frame_is_flagged_and_harms_no_other(bad, kind):
    frames = FILM.copy()
    frames[bad] = {"dark": noisy(np.zeros(SHAPE)), "blank": 0, "missing": np.nan}[kind]
    result = nv.stabilize(frames, reference_frame=2)
    assert (np.flatnonzero(result.bad_frames).tolist(), result.matched) == ([bad], False)
    assert result.notes[0].startswith(f"Bad frames: no. {bad}.")
    good = ~result.bad_frames
    np.testing.assert_allclose(result.drift[good], (SHIFTS - SHIFTS[2])[good], atol=0.1)
    assert result.scores[bad] < 0.3 < result.scores[good].min()


def test_a_cut_to_another_specimen_and_pure_noise_are_said():
    cut = nv.stabilize(np.concatenate([FILM[:5], film(SHIFTS[:5], seed=8)]))
    assert (cut.matched, cut.bad_frames.any()) == (False, False)
    assert "lost at frame 5" in cut.notes[0]
    noise = nv.stabilize(noisy(np.zeros((3, *SHAPE))))
    assert (noise.matched, noise.displacement.any()) == (False, False)


def test_one_channel_leads_and_all_follow_with_axes_in_any_order():
    still = film(0 * SHIFTS, seed=3)
    frames = np.stack([5 * still, FILM]).transpose(2, 1, 3, 0)  # y, t, x, c
    result = nv.stabilize(frames, 1, channel_axis=-1, match_channel=1)
    np.testing.assert_allclose(result.drift, SHIFTS, atol=0.1)
    moved = nv.warp(frames, result.displacement, channel_axis=-1, batch_axes=1)
    np.testing.assert_array_equal(result.warped, moved)


def test_volumes_lines_and_several_positions():
    shifts = walk(5, (0.3, 1, -1))
    result = nv.stabilize(film(shifts, (16, 40, 40)), spacing=(2, 1, 1))
    np.testing.assert_allclose(result.drift, shifts, atol=0.15)
    shifts = walk(5, (2,))
    lines = nv.stabilize(film(shifts, (600,)))
    np.testing.assert_allclose(lines.drift, shifts, atol=0.15)
    assert lines.warnings[0].startswith("This is one image with no time axis")
    both = nv.stabilize(np.stack([FILM, film(-SHIFTS)]), 1, batch_axes=0)
    np.testing.assert_allclose(both.drift, [SHIFTS, -SHIFTS], atol=0.1)


def test_cropping_keeps_the_largest_area_that_all_frames_show():
    whole, cropped = nv.stabilize(FILM, fill=np.nan), nv.stabilize(FILM, crop=True)
    np.testing.assert_allclose(cropped.warped, whole.warped[cropped.window], atol=1e-5)
    room = np.subtract(SHAPE, np.ptp(SHIFTS, axis=0))
    np.testing.assert_allclose(cropped.warped.shape[1:], room, atol=2)
    apart = nv.stabilize(film(walk(14, (0, 7))), crop=True)
    assert apart.warped.shape[1:] == SHAPE
    assert "nothing was cropped" in apart.notes[-1]


@pytest.mark.parametrize("crop", [False, True])
def test_a_lazy_series_gives_the_same_in_runs_of_frames(bent, crop, monkeypatch):
    monkeypatch.setattr(grid, "_ITEMS_BUDGET", 3 * bent[0].size)
    monkeypatch.setattr("napari_variational.motion.stabilization.course.MOST_HELD", 5)
    monkeypatch.setattr("napari_variational.motion.stabilization.template.MOST_HELD", 5)
    whole, lazy = (nv.stabilize(x, crop=crop) for x in (bent, da.from_array(bent, (1, -1, -1))))
    assert lazy.warped.numblocks == (3, 1, 1)
    np.testing.assert_array_equal(lazy.scores, whole.scores)
    np.testing.assert_array_equal(lazy.warped, whole.warped)
    np.testing.assert_array_equal(lazy.displacement, whole.displacement)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_the_command_writes_a_cropped_series_its_field_and_a_table(
    tmp_path, monkeypatch, is_streamed
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari_variational.batch.item.Item.needs_tiles", lambda *_: is_streamed)
    frames = FILM.copy()
    frames[6] = 0
    write("a.ome.tif", Picture(frames, "TYX", (2, 0.5, 0.5), ("s", "um", "um")))
    assert main(["stabilize", "a.ome.tif", "-o", "b.ome.tif", "--crop"]) == 3
    saved, expected = read("b.ome.tif"), nv.stabilize(frames, crop=True)
    np.testing.assert_allclose(saved.data, expected.warped, atol=1e-6)
    assert saved.scale == (2, 0.5, 0.5)
    assert saved.origin[1:] == tuple(cut.start / 2 for cut in expected.window[1:])
    with (tmp_path / "b.ome.tif.csv").open(encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["frame"] for row in rows if row["bad"] == "1"] == ["6"]
    assert (float(rows[9]["drift_x"]), rows[9]["unit"]) == (
        pytest.approx(SHIFTS[9, 1] / 2, abs=0.05),
        "micrometer",
    )
    field = nv.fields.load(next(tmp_path.glob("*.nvfield")))
    np.testing.assert_allclose(field.displacement, expected.displacement, atol=1e-5)


def test_a_chain_goes_on_from_the_cropped_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.ome.tif", Picture(FILM, "TYX", (2, 0.5, 0.5), ("s", "um", "um")))
    Recipe.chain([Recipe("stabilize", {"crop": True}), Recipe("denoise", {"weight": 0.02})]).save(
        "r.json"
    )
    assert main(["run", "r.json", "a.ome.tif", "-o", "b.ome.tif"]) == 0
    saved, still = read("b.ome.tif"), nv.stabilize(FILM, crop=True)
    np.testing.assert_allclose(
        saved.data, nv.denoise(still.warped, 0.02, batch_axes=0).image, atol=1e-5
    )
    assert (saved.scale, saved.origin[2]) == ((2, 0.5, 0.5), still.window[2].start / 2)


@pytest.mark.parametrize(
    ("frames", "options", "words"),
    [
        (FILM[:1], {}, "has one frame"),
        (FILM, {"reference_frame": 10}, "the frames are 0 to 9"),
        (FILM, {"match_channel": 1}, "the channels are 0 to 0"),
        (FILM, {"time_axis": 0, "channel_axis": 0}, "one role"),
        (FILM, {"model": "bendy"}, "model must be one of"),
        (FILM, {"stiffness": 0}, "stiffness"),
        (FILM, {"mask": 0 * LEFT}, "mask is empty"),
        (FILM, {"mask": LEFT.T}, r"mask has shape \(72, 64\)"),
        (FILM, {"mask": LEFT * (np.arange(72) == 9)}, "too little to follow"),
        (FILM * np.nan, {}, "only NaN"),
    ],
)
def test_mistakes_are_named(frames, options, words):
    with pytest.raises(ValueError, match=words):
        nv.stabilize(frames, **options)


def test_it_can_be_stopped_at_any_time_and_changes_no_input():
    frames = FILM[:4].copy()
    frames.flags.writeable = False
    results = [progress.result() for progress in nv.stabilize.iterate(frames)]
    assert [result.converged for result in results] == [False] * (len(results) - 1) + [True]
    np.testing.assert_array_equal(results[0].warped, frames)
