"""Holding a series still."""

import csv

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import about_centre, bend, cells, field_of, film, noisy, turn, view, walk

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write
from napari_variational.cli import main
from napari_variational.core.tiles import grid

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


@pytest.mark.parametrize("bad", [0, 4, 9])
@pytest.mark.parametrize("kind", ["dark", "blank", "missing"])
def test_a_bad_frame_is_flagged_and_harms_no_other(bad, kind):
    frames = FILM.copy()
    frames[bad] = {"dark": noisy(np.zeros(SHAPE)), "blank": 0, "missing": np.nan}[kind]
    result = nv.stabilize(frames, reference_frame=2)
    assert (np.flatnonzero(result.bad_frames).tolist(), result.matched) == ([bad], False)
    assert result.notes[0].startswith(f"Bad frames: {bad}.")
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
    np.testing.assert_allclose(nv.stabilize(film(shifts, (600,))).drift, shifts, atol=0.15)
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
