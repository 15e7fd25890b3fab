"""Other runs, and what file systems and their browsers put in a run's way."""

import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, turns, write
from napari_variational.batch.planning import plan_batch
from napari_variational.batch.roles import Reading
from napari_variational.batch.workspace import Outcome, work_folder
from napari_variational.io.suffixes import typed_path

UNCHANGED = Recipe("denoise", {"weight": 0})
CHAIN = Recipe.chain([UNCHANGED] * 3)


@pytest.fixture(autouse=True)
def image(rng, _in_scratch_folder):
    Path("in").mkdir()
    write("in/a.tif", pixels := rng.random((8, 9), np.float32))
    return pixels


def started(until):
    events = plan_batch(CHAIN, "in/a.tif", "out/b.tif", Reading(None, None, None, None, 0)).events()
    assert any(until in getattr(event.news, "stage", "") for event in events)
    return events


def outcome_of(events):
    (outcome,) = (event.news for event in events if isinstance(event.news, Outcome))
    return outcome


def test_a_second_run_waits_and_then_finds_the_result(image):
    first, second = started("Step 2"), started("Waiting for another run")
    assert (outcome_of(first).status, outcome_of(second).status) == ("solved", "skipped")
    np.testing.assert_array_equal(read("out/b.tif").data, image)
    assert [path.suffix for path in Path("out/.napari-variational").iterdir()] == [".json"]


def test_a_second_run_does_not_wait_for_long(image, monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE", 0.05)
    with closing(started("Step 3")) as first:
        other = Recipe.chain([Recipe("denoise", {"weight": 1})] * 2)
        (told,) = nv.batch.run(other, "in/a.tif", "out/b.tif", overwrite=True)
        assert "Another run is writing" in told.error
        assert nv.batch.run(CHAIN, "in/a.tif", "out/c.tif")[0].status == "solved"
        assert outcome_of(first).status == "solved"
    np.testing.assert_array_equal(read("out/b.tif").data, image)


def test_the_lock_of_a_killed_run_blocks_nothing(monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE", 0.05)
    lock = work_folder(Path("out/b.tif").absolute()).with_suffix(".lock")
    code = "import filelock, sys; (l := filelock.FileLock(sys.argv[1])).acquire(); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", code, lock], **pipes) as other:
        other.stdout.readline()
        assert nv.batch.run(UNCHANGED, "in/a.tif", "out/b.tif")[0].status == "failed"
        other.kill()
        other.wait()
    monkeypatch.setattr(turns, "_PATIENCE", 10)
    assert nv.batch.run(UNCHANGED, "in/a.tif", "out/b.tif")[0].status == "solved"


def test_what_finder_leaves_in_a_zarr_changes_nothing(command):
    write("in/b.ome.zarr", read("in/a.tif"))
    for expected in ("2 solved", "2 skipped"):
        for folder in (*Path().glob("*/b.ome.zarr/**/"), Path("in")):
            for name in (".DS_Store", "Thumbs.db", "._0"):
                (folder / name).write_text(expected)
        printed = command("denoise", "in", "-o", "out", "--weight", 0)
        assert expected in printed
        assert "warning" not in printed


@pytest.mark.parametrize("recursive", [[], ["--recursive"]])
def test_a_folder_that_may_not_be_read_is_passed_over(recursive, command, monkeypatch):
    def refusing(function, is_refused):
        def call(path, *args, **kwargs):
            if not isinstance(path, int) and is_refused(Path(os.fsdecode(path))):
                raise PermissionError(13, "Permission denied", path)
            return function(path, *args, **kwargs)

        return call

    Path("in/lost+found").mkdir()  # a mode would not stop the superuser
    monkeypatch.setattr(os, "stat", refusing(os.stat, lambda p: p.parent.name == "lost+found"))
    for name in ("scandir", "listdir"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name), lambda p: p.name == "lost+found"))
    printed = command("denoise", "in", "-o", "out", "--weight", 0, *recursive)
    assert "may not be read: lost+found" in printed


def test_a_tilde_may_begin_a_name(image, command):
    write("~scan1.tif", image)
    write("~mask.tif", image > 2)
    command("inpaint", "~scan1.tif", "--mask", "~mask.tif", "-o", "~result.tif")
    np.testing.assert_array_equal(read("~result.tif").data, image)
    assert typed_path("~/a.tif") == Path.home() / "a.tif"


@pytest.mark.parametrize("name", ["b" * 60 + ".ome.zarr", "b" * 60 + ".tif"])
def test_work_paths_leave_windows_room_for_the_folder(name, monkeypatch):
    write("a.tif", Picture(np.ones((2, 2, 2, 6, 7), "u1"), "TZCYX"))
    lengths, original, output = [], os.replace, Path("out", name).absolute()
    monkeypatch.setattr(os, "replace", lambda a, b: lengths.append(len(str(a))) or original(a, b))
    assert nv.batch.run(CHAIN, "a.tif", output, tile=4)[0].status == "solved"
    assert 60 < max(lengths) - len(str(output.parent)) <= 110
