"""Tracking: links, gaps, divisions, null inputs, corrections, tables and files."""

import csv
from itertools import permutations

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_variational as nv
from napari_variational._errors import InputError
from napari_variational.tracking import lineage, linking
from napari_variational.tracking.ctc import write_ctc
from napari_variational.tracking.likelihood import Spread, assign, marginals
from napari_variational.tracking.tables import by_track

T = np.arange(8)[:, None, None]
BYSTANDERS = [[12.0, 14], [14, 48], [13, 82], [83, 15], [82, 80]]
GONE = np.nan


def paint(places, radii=6.0, shape=(96, 96), spacing=1.0):
    """Balls numbered by their place in each frame's list. One at NaN is left out."""
    grid = np.moveaxis(np.indices(shape), 0, -1) * spacing
    truth = np.zeros((len(places), *shape), int)
    radii = np.broadcast_to(radii, np.shape(places)[:2])
    for frame, centres, own in zip(truth, places, radii, strict=True):
        for number, (centre, radius) in enumerate(zip(centres, own, strict=True), 1):
            frame[np.linalg.norm(grid - centre, axis=-1) < radius] = number
    return truth


def shuffled(truth):
    rng = np.random.default_rng(0)
    return np.array([np.append(0, 1 + rng.permutation(truth.max()))[frame] for frame in truth])


def scene(*cells, noise=0.5):
    """The bystanders, and then these cells, which are 6, 7 and so on."""
    own = [np.broadcast_to(cell, (8, 1, 2)) for cell in cells]
    places = np.concatenate([BYSTANDERS + 0 * T, *own], axis=1)
    return places + np.random.default_rng(1).normal(0, noise, places.shape)


def between(start, stop, place):
    return np.where((start <= T) & (stop > T), place, GONE)


def track(truth, image=None, **options):
    return nv.track(shuffled(truth), image, **{"motion": "none"} | options)


def numbers(result, truth):
    """The track of each true object. Each must have one, of its own."""
    assert ((result.labels > 0) == (truth > 0)).all()
    pairs = set(zip(truth[truth > 0].tolist(), result.labels[truth > 0].tolist(), strict=True))
    assert len(pairs) == len(dict(pairs)) == len(set(dict(pairs).values())), sorted(pairs)
    return dict(pairs)


def family(radius=4.6, apart=6, noise=0.5, mother_until=4):
    daughters = (between(4, 8, [48, 48 + side * apart]) for side in (-1, 1))
    places = scene(between(0, mother_until, [48, 48]), *daughters, noise=noise)
    return paint(places, [6] * 5 + [6.5, radius, radius])


@pytest.fixture(scope="module")
def divided():
    truth = family()
    truth[2][truth[2] == 1] = 0
    return track(truth, spacing=0.5, interval=2)


# Links.


def test_like_cells_that_cross_keep_their_numbers():
    truth = paint([[6, 48], [48, 0]] + T * np.array([[12, 0], [0, 12]]) + [0, 4])
    numbers(nv.track(shuffled(truth)), truth)


def test_one_fast_cell_is_followed_among_still_ones():
    truth = paint(scene([48, 6] + T * [0, 12], noise=0))
    result = track(truth)
    numbers(result, truth)
    assert not result.warnings
    assert result.parents == {}


def test_a_jump_of_the_stage_is_followed(rng):
    places = rng.uniform(10, 60, (12, 2)) + rng.normal(0, 0.5, (8, 12, 2)) + (T > 3) * [25, 18]
    truth = paint(places, 2.5)
    numbers(track(truth, motion="auto"), truth)


def test_flow_finds_a_sheet_that_moves_by_most_of_its_spacing(rng):
    places = np.argwhere(np.ones((10, 10))) * 16 + 8 + rng.normal(0, 2.5, (100, 2))
    frames = [places]
    for _ in range(2):
        frames.append(frames[-1] + 11 * np.sin(frames[-1][:, ::-1] / 35 + 1))
    truth = paint(frames, 4.5, (160, 160))
    image = ndimage.gaussian_filter(np.append(0, rng.uniform(80, 120, 100))[truth], (0, 1, 1))

    def share(**options):
        found = nv.track(shuffled(truth), image, **options)
        names = [
            dict(zip(t[t > 0], f[t > 0], strict=True))
            for t, f in zip(truth, found.labels, strict=True)
        ]
        return np.mean([names[0][k] == names[2][k] for k in names[0] if k in names[2]])

    assert min(share(), share(motion="flow")) > 0.95


def test_a_volume_is_tracked_in_true_lengths_with_time_and_channels_anywhere():
    places = [[12, 10, 8], [20, 28, 30], [8, 30, 8]] + T[:5] * np.array([2.0, 0, 1.5])
    truth = paint(places, 6, (18, 40, 48), (2, 1, 1))
    labels = np.moveaxis(shuffled(truth), 0, 1) * 2**40
    image = np.stack([labels > 0, labels == 0])
    result = nv.track(labels, image, time_axis=2, channel_axis=0, spacing=(2, 1, 1), motion="none")
    assert len(set(zip(np.moveaxis(result.labels, 1, 0).ravel(), truth.ravel(), strict=True))) == 4
    assert result.track_table()["mean_speed"] == pytest.approx(2.5, abs=0.03)
    assert result.tracks.shape == (15, 5)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_gaps_are_closed_up_to_the_limit_and_speeds_span_them(noise):
    truth = paint(scene([48, 20] + T * [0, 4], noise=noise))
    truth[3:5][truth[3:5] == 6] = 0
    truth[6] = 0
    result = track(truth, interval=2, spacing=3)
    own = result.table()["track"] == numbers(result, truth)[6]
    assert result.table()["time"][own].tolist() == [0, 2, 4, 10, 14]
    assert result.table()["speed"][own][1:] == pytest.approx(6, abs=3 * noise + 1e-9)
    assert (result.links["kind"] == "gap").sum() == 7
    assert track(truth, max_gap=1).labels.max() == 7
    assert track(truth, max_gap=0).labels.max() == 13


def test_the_longest_step_is_kept_to():
    truth = paint(scene([48, 6] + T * [0, 12]))
    assert track(truth, max_distance=5, spacing=0.5).labels.max() == 5 + 8
    assert track(truth, max_distance=8, spacing=0.5).labels.max() == 6


def test_a_cell_that_leaves_is_not_one_that_enters():
    truth = paint(
        scene(
            [48, 70] + T * [0, 8],
            [48, -32] + T * [0, 8],
            between(0, 4, [35, 40]),
            between(4, 8, [70, 50]),
        )
    )
    numbers(track(truth), truth)


def test_blocks_of_frames_join_up(monkeypatch):
    monkeypatch.setattr(linking, "_BLOCK_OBJECTS", 1)
    monkeypatch.setattr(linking, "_BLOCK_PAIRS", 2)
    truth = family()
    truth[2] = 0
    result = track(truth)
    numbers(result, truth)
    assert len(result.parents) == 2


# Divisions, and faults of the segmentation.


@pytest.mark.parametrize(
    "kind",
    [{}, {"noise": 0}, {"radius": 6.5, "apart": 8}, {"mother_until": 3}, {"apart": 11}],
    ids=str,
)
def test_a_division_gives_two_daughters(kind):
    truth = family(**kind)
    result = track(truth)
    names = numbers(result, truth)
    assert result.parents == {names[7]: names[6], names[8]: names[6]}
    assert result.graph == {names[7]: [names[6]], names[8]: [names[6]]}
    assert track(truth, divisions=False).parents == {}


@pytest.mark.parametrize("noise", [0, 0.5, 1.5])
@pytest.mark.parametrize("radius", [3, 4.5, 6])
def test_a_cell_that_appears_beside_another_is_no_daughter(radius, noise):
    truth = paint(
        scene([48, 48], between(4, 8, [48, 56 + radius]), noise=noise), [6] * 6 + [radius]
    )
    result = track(truth)
    numbers(result, truth)
    assert result.parents == {}


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("frames", [[3], [3, 4], [2, 4]], ids=str)
def test_a_cell_that_is_cut_in_two_keeps_its_number(frames, noise):
    truth = paint(scene([48, 48], noise=noise), 7)
    labels = truth.copy()
    labels[frames, 48:] += labels[frames, 48:] == 6
    result = track(labels)
    assert result.parents == {}
    assert all(result.labels[0, 48, 48] in frame[40:56, 40:56] for frame in result.labels)
    assert "faults of the segmentation" in " ".join(result.notes)


@pytest.mark.parametrize("noise", [0, 0.5])
@pytest.mark.parametrize("stop", [4, 5, 7])
def test_two_cells_that_are_joined_do_not_divide(stop, noise):
    truth = paint(scene([48, 30] + T * [0, 2], [48, 42] + T * [0, 2], noise=noise))
    labels = truth.copy()
    labels[3:stop][truth[3:stop] == 7] = 6
    result = track(labels)
    assert result.parents == {}
    if stop <= 5:
        truth[3:stop] = result.labels[3:stop] = 0
        numbers(result, truth)
        assert 3 in result.doubtful["frame"]


# Null inputs, and doubt.


@pytest.mark.parametrize("motion", ["auto", "none"])
def test_unrelated_frames_are_not_linked(motion, rng):
    truth = paint(rng.uniform(0, 96, (4, 30, 2)), rng.uniform(3, 4, (4, 30)))
    result = track(truth, motion=motion)
    assert not len(result.links["track"])
    assert "no better than by chance" in result.warnings[0]


def test_tracks_end_at_a_change_of_scene_and_bridge_a_spoilt_frame(rng):
    first, second = 9 + 8 * rng.permutation(np.argwhere(np.ones((10, 10))))[:40].reshape(2, 20, 2)
    places = np.where(T < 4, first, second) + rng.normal(0, 0.5, (8, 20, 2))
    result = track(paint(places, 2.5))
    assert set(result.labels[:4].ravel()) & set(result.labels[4:].ravel()) == {0}
    assert "frame 3" in result.warnings[0]
    result = track(paint(np.where(T == 4, second, first) + rng.normal(0, 0.5, (8, 20, 2)), 2.5))
    assert set(result.labels[3].ravel()) == set(result.labels[5].ravel())


def test_empty_labels_and_a_mask_are_warned_of():
    empty = nv.track(np.zeros((3, 8, 8), np.uint8))
    assert empty.warnings == ("The labels hold no objects.",)
    assert not empty.labels.any()
    assert not any(
        len(c) for t in (empty.table(), empty.track_table(), empty.links) for c in t.values()
    )
    assert "number its objects first" in nv.track(family() > 0, motion="none").warnings[0]


def test_the_probabilities_say_how_many_links_are_right(rng):
    places = rng.uniform(0, 160, (110, 2)) + rng.normal(0, 3, (6, 110, 2)).cumsum(0)
    truth = np.zeros((6, 200, 200), int)
    for frame, own in zip(truth, places, strict=True):
        frame[*np.int64(own + 20).clip(0, 199).T] = 1 + np.arange(110)
    links = track(truth).links
    ends = (
        truth[links[f"{e}frame"], np.int64(links[f"{e}y"]), np.int64(links[f"{e}x"])]
        for e in ("", "source_")
    )
    is_right, sure = np.equal(*ends), links["probability"]
    assert is_right[sure >= 0.9].mean() > 0.95
    assert (sure < 0.9).sum() > 50
    assert is_right[sure < 0.9].mean() == pytest.approx(sure[sure < 0.9].mean(), abs=0.1)


# The mathematics.


def exact_marginals(first, second, odds):
    total, sums = 0.0, np.zeros(len(odds))
    for bits in np.ndindex((2,) * len(odds)):
        used = np.array(bits, bool)
        if len({*first[used]}) == len({*second[used]}) == used.sum():
            total, sums = total + np.exp(odds[used].sum()), sums + used * np.exp(odds[used].sum())
    return sums / total


def test_belief_propagation_is_exact_without_loops_and_an_exchange_is_seen(rng):
    first, second, odds = (
        np.array([0, 0, 1, 1, 2, 3]),
        np.array([0, 1, 1, 2, 2, 2]),
        rng.normal(1, 2, 6),
    )
    assert marginals(first, second, odds) == pytest.approx(exact_marginals(first, second, odds))
    first, second, odds = (
        np.array([0, 0, 1, 1]),
        np.array([0, 1, 0, 1]),
        np.array([12, 11.5, 11.5, 12]),
    )
    chosen, sure = assign(first, second, odds, marginals(first, second, odds))
    assert sorted(chosen) == [0, 3]
    assert sure == pytest.approx(exact_marginals(first, second, odds)[[0, 3]], abs=0.05)


def test_the_assignment_is_the_best_of_all(rng):
    first, second = np.indices((4, 4)).reshape(2, -1)
    shares = rng.uniform(0.3, 0.5, 16)
    best = max(shares.reshape(4, 4)[range(4), order].sum() for order in permutations(range(4)))
    assert shares[assign(first, second, np.zeros(16), shares)[0]].sum() == pytest.approx(best)


def test_a_spread_takes_on_the_density_of_its_data(rng):
    spread = Spread(0.25, 10, 2).fit(np.hypot(*rng.normal(0, 2, (2, 5000))))
    lengths = np.array([0.5, 2, 4])
    assert spread(lengths) == pytest.approx(np.exp(-(lengths**2) / 8) / (8 * np.pi), rel=0.2)


# Inputs.


def test_lazy_labels_give_the_same_lazily(divided):
    truth = family()
    truth[2][truth[2] == 1] = 0
    for labels in (
        zarr.array(shuffled(truth), chunks=(3, 50, 96)),
        da.from_array(shuffled(truth), 40),
    ):
        result = nv.track(labels, motion="none")
        assert isinstance(result.labels, da.Array)
        np.testing.assert_array_equal(result.labels, divided.labels)
    np.testing.assert_array_equal(result.cut(2, 3).labels, divided.cut(2, 3).labels)


def test_a_stopped_run_has_no_tracks_and_parameters_repeat_a_finished_one(divided):
    fractions = [progress.fraction for progress in nv.track.iterate(family(), motion="none")]
    assert fractions == sorted(fractions)
    stopped = nv.track(family(), motion="none", callback=lambda progress: progress.fraction > 0.3)
    assert not stopped.converged
    assert not stopped.labels.any()
    again = nv.track(divided.labels, **divided.parameters)
    assert again.parameters == divided.parameters
    numbers(again, divided.labels)
    assert "assignment" in again.methods


@pytest.mark.parametrize(
    ("labels", "options", "words"),
    [
        (np.ones((8, 8), int), {}, "needs a time axis"),
        (np.ones((1, 8, 8), int), {}, "has one frame"),
        (np.ones((2, 8, 8), int), {"image": np.ones((2, 8, 9))}, "must have shape"),
        (np.ones((2, 8, 8), int), {"image": np.ones((2, 8, 8, 3))}, "pass channel_axis"),
        (np.ones((2, 8, 8), int), {"image": np.full((2, 8, 8), np.inf)}, "infinite"),
        (np.ones((2, 8, 8), int), {"time_axis": 3}, "has axes 0 to 2"),
        (np.ones((2, 8, 8), int), {"interval": 0}, "more than 0"),
        (np.full((2, 8, 8), 0.5), {}, "whole numbers"),
        (np.full((2, 8, 8), -1), {}, "from 1 up"),
    ],
)
def test_bad_input_is_named(labels, options, words):
    with pytest.raises(InputError, match=words):
        nv.track(labels, **options)


# Corrections.


def test_a_cut_is_undone_by_a_join(divided):
    number = divided.labels[0, 14, 48]
    cut = divided.cut(number, 3)
    assert len(cut.links["track"]) == len(divided.links["track"]) - 1
    new = cut.labels[3][divided.labels[3] == number][0]
    assert new == divided.labels.max() + 1
    joined = cut.join(new, 3, number, 2)
    np.testing.assert_array_equal(joined.labels, divided.labels)
    assert joined.parents == divided.parents
    with pytest.raises(InputError, match="no link leads there"):
        divided.cut(2, 0)
    with pytest.raises(InputError, match="no object in frame 9"):
        divided.cut(2, 9)
    with pytest.raises(InputError, match="different frames"):
        divided.join(1, 0, 2, 0)


def test_a_division_is_taken_back_and_made_again(divided):
    (one, mother), (other, _) = divided.parents.items()
    cut = divided.cut(one, 4)
    assert cut.parents == {}
    assert (cut.labels[divided.labels == other] == mother).all()
    again = cut.make_daughter(mother, 3, one, 4)
    names = numbers(again, divided.labels)
    assert again.parents == {names[one]: mother, names[other]: mother}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 14), st.integers(0, 14)), max_size=8))
def test_any_edits_leave_a_lineage_and_do_what_they_say(edits):
    frames, tracks, parents = np.repeat(np.arange(5), 3), np.tile([1, 2, 3], 5), {}
    for kind, one, other in edits:
        edit = (lineage.cut, lineage.join, lineage.make_daughter)[kind]
        try:
            tracks, parents = edit(tracks, frames, parents, *(one, other)[: 1 + bool(kind)])
        except InputError:
            continue
        earlier, later = sorted((one, other))
        source = lineage.sources(tracks, frames, parents)
        assert len(set(zip(tracks, frames, strict=True))) == 15
        assert lineage.valid_parents(tracks, frames, parents) == parents
        if kind == 2:
            assert parents[tracks[later]] == tracks[earlier]
        else:
            assert source[later] == earlier if kind else source[one] == -1


# Tables and files.


def test_the_table_by_track_has_closed_forms():
    labels = np.zeros((4, 20, 20), int)
    labels[0, 1, 1] = labels[1, 1, 4] = labels[3, 5, 4] = labels[1, 9, 9] = 7
    labels[1, 9, 9], labels[2, 9, 9] = 8, 9
    table = nv.measure(labels, time_axis=0, spacing=2, interval=10, parents={9: 8, 7: 5})
    np.testing.assert_allclose(table["speed"], [np.nan, 0.6, np.nan, np.nan, 0.4])
    assert table["parent"].tolist() == [0, 0, 0, 8, 0]
    first = {name: column[0] for name, column in by_track(table).items()}
    expected = {"duration": 30, "path_length": 14, "net_displacement": 10, "max_speed": 0.6}
    expected |= {"mean_speed": 14 / 30, "straightness": 10 / 14, "objects": 3, "last_frame": 3}
    assert {name: first[name] for name in expected} == pytest.approx(expected)
    assert by_track(table)["daughters"].tolist() == [0, 1, 0]
    with pytest.raises(InputError, match="time_axis too"):
        nv.measure(labels, interval=2)


def test_the_result_and_measure_give_the_same_table(divided, tmp_path):
    measured = nv.measure(
        divided.labels, time_axis=0, spacing=0.5, interval=2, parents=divided.parents
    )
    for name, column in divided.table().items():
        np.testing.assert_allclose(column, measured[name], atol=1e-9)
    divided.write_csv(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as stream:
        speeds = [float(row["speed"] or "nan") for row in csv.DictReader(stream)]
    np.testing.assert_allclose(speeds, measured["speed"], atol=1e-9)


def test_the_challenges_layout_has_no_gaps(divided, tmp_path):
    divided.write_ctc(folder := tmp_path / "01_RES")
    masks = np.array([tifffile.imread(folder / f"mask{t:03}.tif") for t in range(8)])
    lines = np.loadtxt(folder / "res_track.txt", int)
    assert masks.dtype == np.uint16
    assert ((masks > 0) == (divided.labels > 0)).all()
    assert set(lines[:, 0]) == set(masks.ravel()) - {0}
    for number, first, last, _ in lines:
        assert np.flatnonzero((masks == number).any((1, 2))).tolist() == [*range(first, last + 1)]
    gap = {9: divided.labels[0, 12, 14]}
    assert {number: parent for number, *_, parent in lines if parent} == divided.parents | gap
    with pytest.raises(FileExistsError, match="holds tracks already"):
        divided.write_ctc(folder)
    write_ctc(folder, np.full((2, 3, 3), 70_000), {}, overwrite=True)
    assert (folder / "res_track.txt").read_text() == "1 0 1 0\n"
    with pytest.raises(FileExistsError, match="holds more than tracks"):
        divided.write_ctc(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="65535 at most"):
        write_ctc(tmp_path / "b", np.arange(70_000).reshape(1, 700, 100), {})
    assert [path.name for path in tmp_path.iterdir()] == ["01_RES"]
