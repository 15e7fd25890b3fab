"""A chain gives what its steps give one after the other, however it is run."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write
from napari_variational.batch.item import Item
from napari_variational.jobs.declarations import JOBS

SMOOTH, SMOOTHER = Recipe("denoise", {"weight": 3.0}), Recipe("denoise", {"weight": 9.0})
SPLIT = Recipe("segment", {"n_labels": 2, "weight": 0.1})
UM = ("", "micrometer", "micrometer")
LOOPBACK = {"protocol": "tcp", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}


@pytest.fixture
def cells(rng):
    """Two channels, with two squares in the second."""
    data = rng.normal(100, 5, (2, 40, 48)).astype(np.uint16)
    data[1, 5:15, 5:15] += 100
    data[1, 22:32, 30:40] += 100
    known = {"names": ["DAPI", "GFP"], "colors": ["0000FF", "00FF00"]}
    Path("in").mkdir()
    write("in/a.tif", Picture(data, "CYX", (1, 0.5, 0.5), UM, metadata=known))
    return data


@pytest.fixture
def solved(monkeypatch):
    """The weight of each step that is started."""
    found, solve = [], Item.solve

    def noting(item, sources, *rest):
        found.append(sources.options.get("weight"))
        return solve(item, sources, *rest)

    monkeypatch.setattr(Item, "solve", noting)
    return found


def smooth(image, *weights, **options):
    for weight in weights:
        image = nv.denoise(image, weight, **options).image
    return image


def hidden():
    return [path.suffix for path in Path("out/.napari-variational").iterdir()]


def test_two_channels_are_restored_and_one_is_counted(cells, command):
    np.save("psf.npy", psf := nv.psf.gaussian(0.8))
    sharpen = Recipe("deconvolve", {"weight": 1.0}, {"psf": "psf.npy"})
    count = Recipe("segment", SPLIT.parameters, channel=1)
    Recipe.chain([SMOOTH, sharpen, count]).save("chain.json")
    printed = command("run", "chain.json", "in", "-o", "out", "--summary", "s.json")
    sharp = nv.deconvolve(smooth(cells, 3, channel_axis=0), psf, 1.0, channel_axis=0).image
    labels = read("out/a.tif")
    np.testing.assert_array_equal(labels.data, nv.segment(sharp[1], **SPLIT.parameters).labels)
    assert (labels.axes, labels.scale, labels.units) == ("YX", (0.5, 0.5), UM[1:])
    rows = Path("out/a.tif.csv").read_text("utf-8-sig").splitlines()[1:]
    assert [row.split(",")[0] for row in rows] == ["a.tif"] * 2
    assert all(",25," in row for row in rows)  # 100 pixels of a quarter each
    (record,) = labels.metadata["recipes"]
    assert Recipe.from_dict(record) == Recipe.chain([SMOOTH, sharpen, count])
    summary = json.loads(Path("s.json").read_text())
    assert [step["parameters"]["weight"] for step in summary["files"][0]["steps"]] == [3, 1, 0.1]
    assert len(summary["recipe"]["steps"]) == 3
    assert re.search(r"deconvolve: .*weight=1", printed)
    assert hidden() == [".json"] * 3  # the receipts of the file and of the two combined tables
    assert "1 skipped" in command("run", "chain.json", "in", "-o", "out")
    np.save("psf.npy", nv.psf.gaussian(0.9))  # an earlier step's file is part of the key
    assert "exists already" in command("run", "chain.json", "in", "-o", "out", code=1)
    assert "no such file" in command("run", "chain.json", "in", "-o", "x", "--psf", "p.tif", code=2)
    assert "No step" in command("run", "chain.json", "in", "-o", "x", "--mask", "psf.npy", code=2)


def test_calibration_channels_and_type_come_through_a_zoom(cells):
    chain = Recipe.chain([Recipe("zoom", {"factor": 2, "weight": 1.0}), SMOOTH, SMOOTHER])
    how = {"spacing": (2, 1), "unit": "nm", "dtype": "same", "region": np.s_[:, 4:20, 8:24]}
    (outcome,) = nv.batch.run(chain, "in", "out", **how)
    assert outcome.converged, outcome.error
    found, axes = read("out/a.tif"), {"channel_axis": 0, "spacing": (2, 1)}
    fine = nv.zoom(cells[:, 4:20, 8:24], 2, 1.0, **axes).image
    np.testing.assert_array_equal(found.data, np.rint(smooth(fine, 3, 9, **axes)))
    assert (found.data.dtype, found.axes, found.units[1]) == (np.uint16, "CYX", "nanometer")
    assert found.scale[1:] == pytest.approx((1, 0.5))
    assert found.metadata["names"] == ["DAPI", "GFP"]
    assert found.metadata["colors"] == ["0000FF", "00FF00"]


def test_a_later_mask_is_cut_with_the_region_and_the_option_replaces_the_channel(cells):
    mask = np.zeros(cells.shape[1:], bool)
    mask[10:12, 20:23] = True
    np.save("mask.npy", mask)
    fill = Recipe("inpaint", {"method": "tv"}, {"mask": "mask.npy"})
    chain = Recipe.chain([Recipe("denoise", {"weight": 3.0}, channel=0), fill])
    (outcome,) = nv.batch.run(chain, "in", "out", channel=1, region=np.s_[4:20, 8:30])
    assert not outcome.error
    expected = nv.inpaint(smooth(cells[1, 4:20, 8:30], 3), mask[4:20, 8:30], method="tv")
    np.testing.assert_array_equal(read("out/a.tif").data, expected.image)


def test_a_warped_series_goes_on_and_its_time_axis_is_known(photo):
    np.save("a.npy", series := np.stack([photo[n : n + 32, :32] for n in range(5)]))
    flow = {"time_axis": 0, "reference_frame": 0, "quality": "fast"}
    nv.batch.run(Recipe.chain([Recipe("optical_flow", flow), SMOOTH]), "a.npy", "out/a.tif")
    expected = smooth(nv.optical_flow(series, **flow).warped, 3, batch_axes=0)
    np.testing.assert_array_equal(read("out/a.tif").data, expected)
    assert {path.name for path in Path("out").iterdir()} == {
        "a.tif",
        "a.tif.methods.txt",
        ".napari-variational",
    }


@pytest.mark.parametrize("tiles", [{}, {"tile": 16, "halo": 4}])
def test_a_stopped_chain_goes_on_at_its_step(tiles, cells, solved):
    chain, fractions = Recipe.chain([SMOOTH, Recipe("denoise", {"weight": 5.0}), SMOOTHER]), []

    def stop(fraction, stage):
        fractions.append(fraction)
        if stage.startswith("Step 3"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nv.batch.run(chain, "in", "out", on_progress=stop, **tiles)
    assert 2 / 3 <= max(fractions) < 1
    assert [path.name for path in Path("out").glob("*/*.steps/*.zarr")] == ["1.zarr"]
    assert not Path("out/a.tif").exists()
    (outcome,) = nv.batch.run(chain, "in", "out", **tiles)
    assert solved == [3, 5, 9, 9]
    assert "Resumed: 2 of the 3 steps were done already." in outcome.notes
    assert [step["parameters"]["weight"] for step in outcome.steps] == [3, 5, 9]
    assert hidden() == [".json"]
    expected = cells
    for weight in (3, 5, 9):
        how = {"channel_axis": 0, **tiles}
        expected = np.asarray(nv.batch.in_tiles("denoise", expected, weight, **how).image)
    np.testing.assert_allclose(read("out/a.tif").data, expected, atol=0 if tiles else 0.2)


def test_a_changed_step_is_not_resumed(cells, solved):
    def stop(_, stage):
        if stage.startswith("Step 2"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nv.batch.run(Recipe.chain([SMOOTH, SMOOTH]), "in", "out", on_progress=stop)
    nv.batch.run(Recipe.chain([SMOOTHER, SMOOTH]), "in", "out")
    assert solved == [3, 3, 9, 3]


def test_an_early_step_that_did_not_converge_is_named(cells, command):
    Recipe.chain([Recipe("denoise", {"weight": 30, "max_iter": 1}), SMOOTH]).save("r.json")
    assert "max_iter of denoise" in command("run", "r.json", "in", "-o", "out", code=3)


def test_a_cluster_runs_small_files_whole_and_large_ones_in_tiles(cells):
    distributed = pytest.importorskip("distributed")
    how = {"processes": False, "n_workers": 1, "dashboard_address": None, "host": "127.0.0.1"}
    chain = Recipe.chain([SMOOTH, SMOOTHER])
    with (
        distributed.LocalCluster(**how, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for name, tiles in (("small.tif", {}), ("large.ome.zarr", {"tile": 24, "halo": 24})):
            (outcome,) = nv.batch.run(chain, "in/a.tif", name, scheduler=client, **tiles)
            assert len(outcome.steps) == 2, outcome.error
            expected = smooth(cells, 3, 9, channel_axis=0)
            np.testing.assert_allclose(read(name).data, expected, atol=0.2 if tiles else 0)
            assert read(name).metadata["recipes"] == [chain.to_dict()] * 2


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ({"job": "denoise", "channel": 2}, "Step 2 (denoise): There is no channel 2"),
        ({"job": "optical_flow"}, "Step 2 (optical_flow): The axes are CYX, so there is no time"),
    ],
)
def test_a_file_that_a_later_step_cannot_take_fails_before_any_work(last, words, cells, solved):
    (outcome,) = nv.batch.run(Recipe(**last, before=[SMOOTH]), "in", "out")
    assert words in outcome.error
    assert not solved


def test_a_step_that_refuses_leaves_nothing(cells):
    (outcome,) = nv.batch.run(Recipe("denoise", {"weight": -1}, before=[SMOOTH]), "in", "out")
    assert outcome.error.startswith("Step 2 (denoise): weight must")
    assert not [path for path in Path("out").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ('[{"job": "segment"}, {"job": "denoise"}]', "Step 2 (denoise) cannot follow segment"),
        ('[{"job": "denoise"}, {"job": "reconstruct"}]', "must be the first step"),
        ('[{"job": "denoise", "channel": 1}, {"job": "segment", "channel": 1}]', "kept only one"),
        ('[{"job": "denoise"}, {"job": "zoom"}]', "Step 2 (zoom): zoom needs"),
        ('[{"job": "denoise"}, {"job": "segmnet"}]', "Step 2: 'segmnet' is no job. Did you mean"),
        ('[{"job": "denoise", "chanel": 1}]', "Did you mean 'channel'?"),
        ('[{"job": "denoise", "channel": true}]', "'channel' must be a whole number"),
        ('[{"job": "denoise", "before": []}]', "'before' is no key of a step"),
        ('[{"parameters": {}}]', "Step 1: The key 'job' is missing"),
        ('["denoise"]', "Step 1: It must be names and values"),
        ("[]", "one or more steps"),
        ('{"job": "denoise"}', "must be a list"),
        ('[], "job": "denoise"', "belongs in the list 'steps'"),
        pytest.param(json.dumps([{"job": "denoise"}] * 101), "more than 100 steps", id="long"),
        pytest.param("[" * 40 + "]" * 40, "nested more than 32", id="deep"),
    ],
)
def test_a_wrong_chain_is_refused_before_any_work(steps, words, cells, command):
    Path("r.json").write_text(f'{{"version": 2, "steps": {steps}}}')
    assert words in command("run", "r.json", "in", "-o", "out", code=2)
    assert not Path("out").exists()


def test_a_chain_moves_with_its_files_and_one_job_stays_version_1():
    Path("a").mkdir()
    fill = Recipe("inpaint", inputs={"mask": "a/m.tif"})
    Recipe.chain([fill, Recipe("segment", inputs={"appearance": "a/x.npz"})]).save("a/r.json")
    Path("a").rename("b")
    files = [file for step in Recipe.load("b/r.json").steps for file in step.files().values()]
    assert files == [Path("b/m.tif").absolute(), Path("b/x.npz").absolute()]
    alone = Recipe.chain([SMOOTH]).to_dict()
    assert alone == {"version": 1, "job": "denoise", "parameters": {"weight": 3}}
    assert Recipe.from_dict({"version": 2, "steps": [alone, alone]}).steps == (SMOOTH, SMOOTH)
    with pytest.raises(ValueError, match="larger than 16 MB"):
        Recipe("denoise", panel={"a": " " * 2**24}).save("large.json")
    assert not Path("large.json").exists()


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(sorted(set(JOBS) - {"segment", "reconstruct", "track"})), min_size=2)
)
def test_chaining_is_associative_and_survives_json(jobs):
    steps = tuple(Recipe(job, panel={"place": n}) for n, job in enumerate(jobs))
    cut = len(steps) // 2
    chain = Recipe.chain([Recipe.chain(steps[:cut]), Recipe.chain(steps[cut:])])
    assert chain.steps == steps
    assert Recipe.from_dict(json.loads(json.dumps(chain.to_dict()))) == chain
