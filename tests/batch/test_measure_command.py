"""Other programs' labels are measured on their images."""

import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import napari_variational as nv
from napari_variational.batch import Picture

LABELS = np.zeros((12, 14), np.uint16)
LABELS[:2, :3], LABELS[4:8, 5:10] = 1, 700


def rows_of(path):
    with open(path, newline="", encoding="utf-8-sig") as stream:
        return list(csv.DictReader(stream))


def test_masks_find_their_images_and_take_their_voxel_size(command, rng):
    Path("in").mkdir()
    images = {name: rng.integers(0, 999, (2, 12, 14)).astype(np.uint16) for name in ("a1", "a10")}
    for name, pixels in images.items():
        picture = Picture(pixels, "CYX", (1, 0.5, 0.5), ("", "um", "um"))
        nv.batch.write(f"in/{name}.tif", picture)
        Image.fromarray(LABELS).save(f"in/{name}_cp_masks.png")
    words = "measure", "in/*_masks.png", "--image", "in", "-o", "t.csv"
    assert "1 object" in command(*words, "--exclude-border")
    rows = rows_of("t.csv")
    assert sorted(row["image"] for row in rows) == ["a1.tif", "a10.tif"]
    for row in rows:
        assert (row["label"], row["area"], row["unit"]) == ("700", "5", "micrometer")
        assert int(row["total_intensity_1"]) == images[row["image"][:-4]][1, LABELS == 700].sum()

    assert "--overwrite" in command(*words, code=2)
    Image.fromarray(LABELS).save("in/b_masks.png")
    Image.fromarray(LABELS[1:]).save("in/a1_cut_masks.png")
    said = command(*words, "--overwrite", "--channel", 0, "--max-size", 2, code=1)
    assert "found none" in said
    assert "shape (11, 14)" in said
    assert [row["label"] for row in rows_of("t.csv")] == ["1", "1"]
    assert "mean_intensity" in rows_of("t.csv")[0]


def test_a_series_is_counted_by_frame_and_a_mask_is_named(command):
    np.save("s.npy", [LABELS, LABELS * 0, LABELS % 700])
    said = command("measure", "s.npy", "-o", "s.csv", "--axes", "TYX", "--spacing", 2)
    assert "0 to 2 objects a frame" in said
    found = [(row["frame"], row["area"]) for row in rows_of("s.csv")]
    assert found == [("0", "24"), ("0", "80"), ("2", "24")]
    np.save("v.npy", [LABELS] * 3)
    assert "unlabelled" in command("measure", "v.npy", "-o", "v.csv", "--spacing", "3,1,1")
    assert [(row["volume"], row["z"]) for row in rows_of("v.csv")] == [("54", "3"), ("180", "3")]
    np.save("m.npy", np.kron(np.ones((3, 3)), [[255, 0], [0, 0]]))
    assert "separate pieces" in command("measure", "m.npy", "-o", "m.csv")


@pytest.mark.parametrize("words", [("-o", "t.tif"), ("-o", "t.csv", "--image", "gone.tif")])
def test_wrong_use_writes_nothing(command, words):
    np.save("a.npy", LABELS)
    command("measure", "a.npy", *words, code=2)
    assert [path.name for path in Path().iterdir()] == ["a.npy"]
