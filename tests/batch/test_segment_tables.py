"""A folder is segmented by an appearance, and its objects are measured."""

import csv
from pathlib import Path

import numpy as np
import pytest

import napari_variational as nv
from napari_variational.batch import Picture, Recipe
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
    other = image[::-1][:150, :200] // 2
    Path("in").mkdir()
    nv.batch.write("in/=1+1,é.tif", Picture(other, "YX", (0.5, 0.5), ("um", "um")))
    return other, nv.segment(other, appearance=appearance)


def test_the_table_is_in_the_files_units_and_its_text_stays_text(taught, command):
    image, result = taught
    assert "positions" not in command("run", "r.json", "in", "-o", "out")
    np.testing.assert_array_equal(nv.batch.read("out/=1+1,é.tif").data, result.labels)
    objects, rows = result.objects(2), rows_of("out/=1+1,é.tif.csv")
    assert len(rows) == objects.max() > 10
    for row in rows:
        inside = objects == int(row["label"])
        wanted = [inside.sum() / 4, *np.argwhere(inside).mean(axis=0) / 2, image[inside].mean()]
        found = [float(row[name]) for name in ("area", "y", "x", "mean_intensity")]
        assert found == pytest.approx(wanted)
        assert (row["file"], row["class"], row["unit"]) == ("'=1+1,é.tif", "2", "micrometer")
    assert "skipped" in command("run", "r.json", "in", "-o", "out")

    command("run", "r.json", "in", "-o", "tiled.zarr", "--tile", 100)
    assert len(rows_of("tiled.zarr.csv")) == pytest.approx(len(rows), abs=2)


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
