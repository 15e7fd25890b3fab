"""A folder is segmented by an appearance, and its objects are measured."""

import csv
from pathlib import Path

import numpy as np
import pytest

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, tables
from napari_variational.batch.plate import outliers
from napari_variational.samples.seeded import touching_nuclei


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def taught():
    (image, *_), (seeds, *_) = touching_nuclei()
    appearance = nv.segment(image, seeds).appearance
    appearance.save("a.nvappearance")
    Recipe("segment", inputs={"appearance": "a.nvappearance"}).save("r.json")
    other = image[::-1][:150, :200] // 4 * 3
    Path("in").mkdir()
    nv.batch.write("in/=1+1,é.tif", Picture(other, "YX", (0.5, 0.5), ("um", "um")))
    return other, nv.segment(other, appearance=appearance)


def test_the_table_is_in_the_files_units_and_its_text_stays_text(taught, command):
    image, result = taught
    assert "positions" not in command("run", "r.json", "in", "-o", "out")
    np.testing.assert_array_equal(nv.batch.read("out/=1+1,é.tif").data, result.labels)
    objects, rows = result.objects(2), rows_of("out/=1+1,é.tif.csv")
    assert len(rows) == objects.max() > 10
    saved = nv.batch.read("out/=1+1,é.tif.objects.tif")
    np.testing.assert_array_equal(saved.data, objects)
    assert saved.scale == (0.5, 0.5)
    for row in rows:
        inside = objects == int(row["label"])
        wanted = [inside.sum() / 4, *np.argwhere(inside).mean(axis=0) / 2, image[inside].mean()]
        found = [float(row[name]) for name in ("area", "y", "x", "mean_intensity")]
        assert found == pytest.approx(wanted)
        assert (row["file"], row["class"], row["unit"]) == ("'=1+1,é.tif", "2", "micrometer")
    assert "skipped" in command("run", "r.json", "in", "-o", "out")
    assert rows_of("out/objects.csv") == rows

    command("run", "r.json", "in", "-o", "tiled.zarr", "--tile", 100)
    assert len(rows_of("tiled.zarr.csv")) == pytest.approx(len(rows), abs=2)
    assert nv.batch.read("tiled.zarr.objects.zarr").data.max() == len(rows_of("tiled.zarr.csv"))


def test_a_result_too_large_to_measure_has_no_objects_and_still_resumes(taught, monkeypatch):
    nv.batch.run("r.json", "in", "out")
    monkeypatch.setattr(tables, "allowed_memory", lambda: 0)
    for status in ("solved", "skipped"):
        (outcome,) = nv.batch.run("r.json", "in", "out", tile=200, overwrite=True)
        assert (outcome.status, outcome.counts, len(outcome.outputs)) == (status, (), 2)
    assert not list(Path("out").glob("*.objects.tif"))


def squares(count, level=100.0):
    image = np.zeros((40, 50), np.float32)
    for row, column in list(np.ndindex(4, 5))[:count]:
        image[10 * row + 2 : 10 * row + 8, 10 * column + 2 : 10 * column + 8] = level
    return image


COUNTING = Recipe("segment", {"means": [0, 100], "weight": 100, "background": 1})


def test_a_plate_gets_combined_tables_with_its_empty_and_its_failed_wells(command):
    for name, count in {"A/1": 18, "A/2": 20, "B/1": 0, "B/2": 17}.items():
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        np.save(f"in/{name}.npy", squares(count))
    Path("in/B/3.npy").write_bytes(b"damaged")
    COUNTING.save("r.json")
    words = "run", "r.json", "in", "-r", "-o", "out"
    assert "1.npy: 0 objects is low" in command(*words, code=1)
    counts = [(row["file"], row["count"], row["outlier"]) for row in rows_of("out/counts.csv")]
    assert counts[1:3] == [("A/2.npy", "20", ""), ("B/1.npy", "0", "low")]
    assert counts[4] == ("B/3.npy", "", "")
    files = [row["file"] for row in rows_of("out/objects.csv")]
    assert files == ["A/1.npy"] * 18 + ["A/2.npy"] * 20 + ["B/2.npy"] * 17

    np.save("in/B/3.npy", squares(19))
    Path("out/counts.csv").write_text("my own")
    assert "counts.csv exists already" in command(*words)
    assert (Path("out/counts.csv").read_text(), len(rows_of("out/objects.csv"))) == ("my own", 74)


def test_a_series_of_two_classes_is_counted_by_frame():
    frames = [squares(3) + squares(1), squares(0), squares(2)]
    nv.batch.write("s.tif", Picture(np.stack(frames), "TYX"))
    recipe = Recipe("segment", COUNTING.parameters | {"means": [0, 100, 200]})
    (outcome,) = nv.batch.run(recipe, "s.tif", "out")
    assert outcome.counts == (3, 0, 2)
    assert [row["count"] for row in rows_of("out/counts.csv")] == ["3", "0", "2"]
    objects, rows = nv.batch.read("out/s.tif.objects.tif").data, rows_of("out/objects.csv")
    for row in rows:
        at = int(row["frame"]), int(float(row["y"])), int(float(row["x"]))
        assert objects[at] == int(row["object"])
    assert [(row["label"], row["object"]) for row in rows if row["class"] == "3"] == [("1", "5")]


@pytest.mark.parametrize("before", [[], [Recipe("zoom", {"factor": 1, "weight": 1e-3})]])
def test_a_chain_measures_on_the_image_before_its_denoising(before):
    nv.batch.write("a.tif", Picture(np.stack([squares(2, 7), squares(5)]), "CYX"))
    smoothing = [Recipe("denoise", {"weight": 10}), Recipe("denoise", {"weight": 5}, channel=1)]
    (outcome,) = nv.batch.run(Recipe.chain([*before, *smoothing, COUNTING]), "a.tif", "out")
    assert outcome.counts == (5,), outcome.error
    means = [float(row["mean_intensity"]) for row in rows_of("out/objects.csv")]
    assert means == pytest.approx([100] * 5, abs=0.5)


def test_outliers_are_rare_on_even_plates_and_found_where_they_are(rng):
    marked = 0
    for wells, mean, spread in np.ndindex(3, 3, 2):
        for _ in range(20):
            shape = ((4, 12, 96)[wells], 1)
            counts = rng.poisson((2, 40, 900)[mean] * rng.lognormal(0, 0.15 * spread, shape))
            marked += len(outliers(dict(enumerate(counts)))) / len(counts) / 360
    assert marked < 0.005
    plate = {0: [200], 1: [230], 2: [0], 3: [190], 4: [900], 5: [], 6: [40], 7: [210], 8: [220]}
    assert outliers(plate) == {2: "low", 4: "high", 6: "low"}


def test_a_damaged_appearance_writes_nothing(taught, command):
    Path("a.nvappearance").write_bytes(b"PK")
    assert "is damaged" in command("run", "r.json", "in", "-o", "out", code=2)
    assert not list(Path("out").glob("[!.]*"))


def test_a_recipe_with_seeds_warns_that_they_are_positions_on_several_files(command, rng):
    seeds = np.zeros((20, 30), np.uint8)
    seeds[:, 2], seeds[:, -2] = 1, 2
    np.save("seeds.npy", seeds)
    np.save("a.npy", rng.normal(np.arange(30) > 20, 0.1, seeds.shape))
    Recipe("segment", inputs={"seeds": "seeds.npy"}).save("r.json")
    assert "warning" not in command("run", "r.json", "a.npy", "-o", "b.npy")
    said = command("run", "r.json", "a.npy", "b.npy", "-o", "both")
    assert said.count("warning: The seeds are positions") == 1
    assert sum(float(row["area"]) for row in rows_of("b.npy.csv")) == pytest.approx(180, abs=5)
