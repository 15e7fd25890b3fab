"""Whole objects as examples."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import napari_variational as nv
from napari_variational.samples.seeded import touching_rods

RODS, SEEDS, EXAMPLES = (layer[0] for layer in touching_rods())
COUNT = 109  # as drawn
Y, X = np.indices((72, 96))
DISCS = (1 + Y // 24 * 4 + X // 24) * (np.hypot(Y % 24 - 12, X % 24 - 12) < 7)
TWO, LINE = DISCS * (DISCS < 3), Y == 24


def recorded(light, seed=0):
    noise = np.random.default_rng(seed).normal(20, 4, light.shape)
    return ndimage.gaussian_filter(100.0 * light, 0.8) + noise


IMAGE = recorded(DISCS > 0)


@pytest.fixture(scope="module")
def taught():
    return nv.segment(RODS, SEEDS, examples=EXAMPLES)


def test_touching_rods_are_counted_and_the_examples_come_back_exactly(taught):
    objects = taught.objects(1)
    assert (taught.ids, taught.object_class, taught.background) == ((1, 2), 1, 2)
    assert ndimage.label(taught.labels == 1)[1] < COUNT / 2
    assert objects.max() == pytest.approx(COUNT, rel=0.04)
    for number in range(1, 6):
        np.testing.assert_array_equal(objects == objects[number == EXAMPLES][0], number == EXAMPLES)


def test_a_file_holds_all_that_was_taught(taught, tmp_path, monkeypatch):
    taught.appearance.save(path := tmp_path / "rods.nvappearance")
    np.testing.assert_array_equal(nv.segment(RODS, appearance=path).objects(1), taught.objects(1))
    direct = nv.segment(RODS.T, appearance=taught.appearance)
    monkeypatch.delattr("napari_variational.segmentation.examples.train_network")
    loaded = nv.segment(RODS.T, appearance=path)
    np.testing.assert_array_equal(loaded.objects(1), direct.objects(1))
    assert loaded.objects(1).max() == pytest.approx(COUNT, rel=0.04)
    # Labels that were made in tiles come without the depths.
    np.testing.assert_array_equal(replace(loaded, _depths=None).objects(1), loaded.objects(1))


def test_a_damaged_lesson_is_refused(taught, tmp_path):
    taught.appearance.save(path := tmp_path / "a.nvappearance")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    about = json.loads(parts["about.json"])
    changes = [{name: parts[name][:-4]} for name in ("network", "depths", "examples")]
    for change in ({"label": 0}, {"used": [99]}, {"shapes": [[1, np.nan, 0]]}):
        changes += [{"about.json": json.dumps(about | {"examples": about["examples"] | change})}]
    for change in changes:
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in (parts | change).items():
                archive.writestr(name, part)
        with pytest.raises(ValueError, match="is damaged"):
            nv.Appearance.load(path)


def test_a_deleted_cell_stays_deleted_and_takes_no_others_with_it(taught):
    objects = taught.objects(1)
    deleted = objects == objects.max() // 2
    after = nv.segment(RODS, 2 * deleted, examples=EXAMPLES).objects(1)
    assert not after[deleted].any()
    assert after.max() == pytest.approx(COUNT, rel=0.06)


@pytest.mark.parametrize(
    ("seeds", "ids", "label"),
    [
        (None, (1, 2), 1),
        (1 * LINE, (1, 2), 2),
        (7 * LINE + 300 * (TWO > 0), (7, 300), 300),
        (3 * LINE + 9 * ndimage.binary_erosion(DISCS == 7), (3, 9), 9),
    ],
    ids=["no seeds", "background only", "on the examples", "elsewhere"],
)
def test_the_class_of_the_examples(seeds, ids, label):
    result = nv.segment(IMAGE, seeds, examples=TWO)
    assert (result.ids, result.object_class, result.objects(label).max()) == (ids, label, 12)


def test_other_classes_keep_their_strokes_and_other_frames_follow():
    light = np.where(DISCS > 8, -1, DISCS > 0)
    seeds = 2 * LINE + 3 * ndimage.binary_erosion(DISCS == 9) + (TWO > 0)
    series, first = np.stack([recorded(light[::-1], 1), recorded(light)]), np.array([[[0]], [[1]]])
    result = nv.segment(series, first * seeds, examples=first * TWO, batch_axes=0)
    assert (result.objects(1).max(), result.objects(3).max(), result.background) == (16, 8, 2)


@pytest.mark.parametrize("planes", [np.s_[:], np.s_[4:5]], ids=["whole", "one plane"])
def test_touching_balls_in_a_volume(planes):
    z, y, x = np.indices((16, 44, 60))
    away = np.sqrt((2 * (z % 8) - 7) ** 2 + (y % 22 - 11) ** 2 + (x % 12 - 5.5) ** 2)
    examples = np.zeros(away.shape, int)
    examples[planes] = ((away < 6.8) * (z < 8) * (y < 22) * (x // 12) * (x < 36))[planes]
    image = recorded(np.sqrt((1 - (away / 6.8) ** 2).clip(0)))
    assert nv.segment(image, examples=examples, spacing=(2, 1, 1)).objects(1).max() == 20


def test_examples_in_tiles():
    tiled = nv.batch.in_tiles("segment", IMAGE, examples=TWO, tile=(72, 32))
    assert np.mean((tiled.labels.compute() == 1) != (DISCS > 0)) < 0.02


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"examples": TWO[:50]}, r"examples must have shape \(72, 96\)"),
        ({"examples": TWO / 3}, "whole numbers"),
        ({"examples": -TWO}, "must not be negative"),
        ({"examples": 1 + 0 * TWO}, "fills the whole image"),
        ({"image": np.where(TWO, np.nan, IMAGE)}, "outside the image's data"),
        ({"seeds": 2 * (Y == 12)}, "mark the background, erase them"),
        ({"seeds": 2 * (Y == 12), "background": 2}, r"on strokes of the background \(label 2\)"),
        ({"seeds": 2 * (X == 12) + (X == 36)}, r"strokes of the labels \[1, 2\]"),
        (
            {"seeds": 2 * LINE + (DISCS == 3), "examples": (abs(Y - 24) < 3) & (abs(X - 48) < 5)},
            r"on strokes of the background \(label 2\)",
        ),
        ({"means": (20, 120)}, "Pass only one"),
    ],
)
def test_bad_examples_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        nv.segment(**{"image": IMAGE, "examples": TWO} | arguments)
