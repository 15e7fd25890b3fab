"""The speeds that the optical flow of a series reports, in the call and in the command."""

import csv

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write
from napari_variational.batch.item import Item
from napari_variational.cli import main
from napari_variational.core.tiles import tiling

FAST = {"time_axis": 0, "quality": "fast"}


def drifting(step, frames=3, shape=(48, 56), noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    scene = ndimage.gaussian_filter(rng.normal(size=shape), 1.5, mode="wrap")
    shifts = (np.multiply(step, t) for t in range(frames))
    series = np.array([ndimage.shift(scene, shift, mode="grid-wrap") for shift in shifts])
    return np.float32(series / scene.std() + rng.normal(0, noise, series.shape))


@pytest.mark.parametrize(
    ("step", "spacing", "shape"),
    [((2, -1), (0.2, 0.3), (48, 56)), ((1, 0, 1), (2, 1, 1), (14, 28, 28))],
)
def test_speed_is_in_the_units_of_spacing_and_interval(step, spacing, shape):
    result = nv.optical_flow(drifting(step, shape=shape), spacing=spacing, interval=5, **FAST)
    velocity = np.multiply(step, spacing) / 5
    np.testing.assert_allclose(result.table["speed"], np.linalg.norm(velocity), rtol=0.05)
    np.testing.assert_allclose(result.table["velocity_x"], velocity[-1], rtol=0.05)
    assert np.median(result.displacement[0, 0]) == pytest.approx(step[0], abs=0.05)
    assert np.isnan(result.speed[-1]).all()
    assert np.isnan(result.speed[0, -1]).mean() > 0.9  # it leaves the field


@pytest.mark.parametrize("seed", range(3))
def test_noise_does_not_pass_for_speed_but_a_slow_drift_does(seed):
    still, slow = (
        nv.optical_flow(drifting(step, noise=0.3, seed=seed), **FAST).table
        for step in ((0, 0), (0, 0.3))
    )
    assert still["speed"].mean() < 0.1 * still["raw_speed"].mean()
    assert slow["speed"].mean() == pytest.approx(0.3, rel=0.2)


@pytest.mark.parametrize("more", [{"interval": 2}, {"labels": np.ones((48, 56), int)}])
def test_speeds_need_the_steps_of_a_series(more):
    series = drifting((0, 0))
    for arguments in ({"moving": series[1:]}, {"time_axis": 0, "reference_frame": 0}):
        with pytest.raises(ValueError, match="from each frame to the next"):
            nv.optical_flow(series[:2], **arguments, **more)
    with pytest.raises(ValueError, match="from each frame to the next"):
        nv.fields.speeds(nv.optical_flow(series[0], series[0]))


def test_a_lazy_series_is_solved_in_runs_of_frames(monkeypatch):
    monkeypatch.setattr(tiling, "_FRAMES", 2)
    monkeypatch.setattr(tiling, "_SAMPLE", 100)
    series = drifting((1, 0), frames=5)
    lazy = nv.optical_flow(da.from_array(series), **FAST)
    assert lazy.tile[0] == 2
    whole = nv.optical_flow(series, **lazy.parameters)
    np.testing.assert_allclose(lazy.displacement, whole.displacement, atol=0.02)
    np.testing.assert_allclose(nv.fields.speeds(lazy).table["speed"], whole.table["speed"], 0.01)


def rows_of(path):
    with open(path, encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def film(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    series = drifting((0, 2))
    write("a.tif", Picture(series, "TYX", (30, 0.5, 0.5), ("s", "um", "um")))
    return series


@pytest.mark.parametrize(("output", "in_tiles"), [("b.tif", False), ("b.ome.zarr", True)])
def test_the_command_takes_the_files_units_and_labels(film, monkeypatch, output, in_tiles):
    monkeypatch.setattr(Item, "needs_tiles", lambda *_: in_tiles)
    labels = np.zeros(film.shape[1:], np.uint8)
    labels[8:20, 8:20], labels[30:40, 20:40] = 3, 7
    write("cells.tif", labels)
    words = "--quality", "fast", "--labels", "cells.tif", "--time-unit", "min"
    assert not main(["optical-flow", "a.tif", "-o", output, *words])
    rows, suffix = rows_of(f"{output}.csv"), "zarr" if in_tiles else "tif"
    assert [(row["time"], row["label"]) for row in rows] == [
        (t, n) for t in ("0", "0.5") for n in "37"
    ]
    assert {(row["unit"], row["time_unit"]) for row in rows} == {("micrometer", "minute")}
    np.testing.assert_allclose([float(row["speed"]) for row in rows], 2, rtol=0.03)
    speed, means = (read(f"{output}.{name}.{suffix}") for name in ("speed", "mean"))
    assert np.nanmedian(speed.data) == pytest.approx(2, rel=0.03)
    assert np.nanmedian(means.data[0]) == pytest.approx(2, rel=0.03)
    assert means.scale[1:] == (0.5, 0.5)


def test_a_recipe_keeps_the_files_calibration_through_a_chain(film):
    steps = (
        Recipe("denoise", {"weight": 0.01}),
        Recipe("optical_flow", {"quality": "fast", "spacing": [9, 9]}),
    )
    (outcome,) = nv.batch.run(Recipe.chain(steps), "a.tif", "b.tif")
    assert not outcome.error
    assert not outcome.warnings
    row = rows_of("b.tif.csv")[0]
    assert (float(row["speed"]), row["time_unit"]) == (pytest.approx(1 / 30, rel=0.03), "second")
    write("bare.tif", Picture(film, "TYX"))
    nv.batch.run(Recipe("optical_flow", FAST), "bare.tif", "c.tif")
    assert [rows_of("c.tif.csv")[0][name] for name in ("unit", "time_unit")] == ["pixel", "frame"]
    (outcome,) = nv.batch.run(Recipe("optical_flow", FAST | {"interval": 2}), "a.tif", "d.tif")
    assert "the file's is 30" in outcome.warnings[0]


def test_specks_that_jump_past_their_own_size_are_measured_and_empty_background_is_not(rng):
    scene = np.zeros((64, 128))
    scene[:, :56] = ndimage.gaussian_filter(60.0 * (rng.random((64, 56)) < 0.02), 0.8)
    series = [np.roll(scene, 7 * frame, 1) + rng.normal(0, 0.2, scene.shape) for frame in range(2)]
    labels = np.where(scene > 2, 1, 2 * (np.arange(128) > 96))
    table = nv.optical_flow(series, time_axis=0, labels=labels).table
    assert table["speed"][0] == pytest.approx(7, rel=0.03)
    assert table["coverage"].round(1).tolist() == [1, 0]
