"""The command `track`, and the recipe step that follows a segmentation."""

import csv
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write

UNITS = "minute", "micrometer", "micrometer"


def colony():
    """One cell moves by 2 pixels a frame. The other rests, and has divided in frame 3."""
    y, x = np.indices((48, 64))
    labels = np.zeros((5, 48, 64), np.uint8)
    for t, frame in enumerate(labels):
        cells = [(10, 10 + 2 * t, 6)] + ([(32, 34, 5), (32, 46, 5)] if t > 2 else [(32, 40, 7)])
        for number, (row, column, radius) in enumerate(cells):
            frame[np.hypot(y - row, x - column) < radius] = 1 + (number + t) % 3
    return labels, np.uint16(100 + 400.0 * (labels > 0))


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def check_tables(name, speed, time_unit):
    table, tracks = rows(f"{name}.csv"), rows(f"{name}.tracks.csv")
    runner = [row for row in table if row["track"] == tracks[0]["track"]]
    assert [float(row["speed"] or "nan") for row in runner[1:]] == pytest.approx([speed] * 4)
    assert runner[0]["speed"] == ""
    assert [row["parent"] for row in tracks] == ["0", "0", "2", "2"]
    assert float(tracks[0]["mean_speed"]) == pytest.approx(speed)
    assert {row["time_unit"] for row in table + tracks} == {time_unit}
    return table


def test_a_folder_of_labels_takes_its_images_with_their_units_and_resumes(command):
    labels, image = colony()
    Path("masks").mkdir(), Path("raw").mkdir()
    np.save("masks/a_masks.npy", labels)
    both = np.stack([image, 2 * image], axis=1)
    write("raw/a.tif", Picture(both, "TCYX", (5, 1, 0.5, 0.5), (UNITS[0], "", *UNITS[1:])))
    words = "track", "masks", "-o", "out", "--image", "raw", "--ctc", "--format", "tif"
    command(*words)
    table = check_tables("out/a_masks.tif", 2 * 0.5 / 5, "minute")
    assert {(row["mean_intensity_1"], row["unit"]) for row in table} == {("1000", "micrometer")}
    made = read("out/a_masks.tif")
    assert (made.axes, made.scale, made.units) == ("TYX", (5, 0.5, 0.5), UNITS)
    np.testing.assert_array_equal(made.data, nv.track(labels, image).labels)
    np.testing.assert_array_equal(tifffile.imread("out/a_masks.tif.ctc/mask004.tif"), made.data[4])
    assert len(rows("out/objects.csv")) == len(table)
    assert "1 skipped" in command(*words)
    command(*words, "--interval", 30, "--time-unit", "s", "--overwrite")
    check_tables("out/a_masks.tif", 2 * 0.5 / 30, "second")
    # The lineage is in the file.
    command("measure", "out/a_masks.tif", "-o", "again.csv")
    for name in ("track", "parent", "time", "speed"):
        assert [r[name] for r in rows("again.csv")] == [
            r[name] for r in rows("out/a_masks.tif.csv")
        ]


@pytest.mark.parametrize(
    "before", [[], [Recipe("denoise", {"weight": 20})]], ids=["raw", "denoised"]
)
def test_a_recipe_segments_and_then_tracks(before, command):
    _, image = colony()
    write("a.tif", Picture(image, "TYX", (5, 0.5, 0.5), UNITS))
    segment = Recipe("segment", {"means": [100, 500], "weight": 1})
    recipe = Recipe.chain([*before, segment, Recipe("track", {"motion": "none"})])
    assert recipe.to_dict()["version"] == 3
    recipe.save("r.json")
    command("run", "r.json", "a.tif", "-o", "out")
    table = check_tables("out/a.tif", 0.2, "minute")
    assert {row["mean_intensity"] for row in table} == {"500"}
    assert "tracked" in Path("out/a.tif.methods.txt").read_text()


def test_one_series_of_several_is_chosen_by_a_region(command):
    labels, _ = colony()
    write("a.zarr", Picture(np.stack([0 * labels, labels])[:, :, None], "QTZYX"))
    command("track", "a.zarr", "-o", "b.zarr", "--region", "1", "--motion", "none")
    check_tables("b.zarr", 2, "frame")
    assert read("b.zarr").shape == (1, 5, 1, 48, 64)


def test_what_cannot_be_tracked_is_named_and_leaves_nothing(command):
    labels, image = colony()
    write("volume.tif", Picture(labels, "ZYX"))
    write("a.tif", Picture(labels, "TYX"))
    write("small.tif", Picture(image[:, 1:], "TYX"))
    assert "no time series" in command("track", "volume.tif", "-o", "b.tif", code=1)
    assert "must agree" in command("track", "a.tif", "--image", "small.tif", "-o", "b.tif", code=1)
    segment = Recipe("segment", {"means": [0, 2], "weight": 1})
    Recipe.chain([segment, Recipe("track")]).save("r.json")
    assert "axis of frames" in command("run", "r.json", "volume.tif", "-o", "b.tif", code=1)
    segment.save("s.json")
    assert "no tracks" in command("run", "s.json", "a.tif", "-o", "b.tif", "--ctc", code=2)
    assert not list(Path().glob("b.*"))
    with pytest.raises(ValueError, match="must follow segment"):
        Recipe.chain([Recipe("denoise"), Recipe("track")])
    with pytest.raises(ValueError, match="takes the image of that step"):
        Recipe.chain([segment, Recipe("track", channel=0)])


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_a_damaged_lineage_is_left_out_with_a_warning(name, command):
    write(name, Picture(colony()[0], "TYX", metadata={"parents": [[3, "x"], 7]}))
    assert "record of divisions is damaged" in command("measure", name, "-o", "a.csv")
    assert "parent" not in rows("a.csv")[0]
