"""Full disks, limits on memory, and recipes beyond their limits."""

import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from napari_variational.arrays import memory
from napari_variational.batch import Recipe, item, write

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it sets Linux's limits")


@contextmanager
def limited(name, size):
    process, kind = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(kind)
    process.rlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        process.rlimit(kind, before)


@linux_only
@pytest.mark.parametrize("tiles", [(), ("--tile", 128)])
@pytest.mark.parametrize("name", ["b.tif", "b.npy", "b.ome.zarr"])
def test_no_room_gives_plain_words_and_leaves_nothing(name, tiles, command, rng):
    np.save("a.npy", pixels := rng.random((256, 256), np.float32))
    with limited("RLIMIT_FSIZE", 20_000 if "zarr" in name else 200_000):
        printed = command("denoise", "a.npy", "-o", name, "--weight", 0, *tiles, code=1)
        with pytest.raises(OSError, match=f"{name}: the disk is full"):
            write(name, pixels)
    assert f"{name}: the disk is full" in printed
    assert [path.name for path in Path().rglob("*") if path.is_file()] == ["a.npy"]


@linux_only
def test_ulimit_counts():
    with limited("RLIMIT_AS", psutil.Process().memory_info().vms + 200_000_000):
        assert 1e8 < memory.free_memory() <= 2e8


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:cpu,memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(line, folder, limit, used, monkeypatch):
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", Path())
    monkeypatch.setattr(memory, "_MEMBERSHIP", Path("own"))
    Path("own").write_text(line)
    Path(folder, "step").mkdir(parents=True)
    Path(folder, "step", limit).write_text("max")
    Path(folder, limit).write_text("5000")
    Path(folder, "memory.stat").write_text(f"file 3000\n{used} 1200\n")
    assert memory.free_memory() == 3800


def test_tiles_shrink_under_a_limit(command, monkeypatch):
    np.save("a.npy", np.ones((1100, 1000), np.uint8))
    monkeypatch.setattr(item, "allowed_memory", lambda: 30_000_000)
    command("denoise", "a.npy", "-o", "b.zarr", "--weight", 0)
    assert len(list(Path("b.zarr").glob("[0-9]*"))) > 2


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda: "[" * 40 + "]" * 40, "nested more than 32"),
        (lambda: "[" * 100_000 + "]" * 100_000, "nested more than 32"),
        (lambda: '"' + " " * 2**24 + '"', "larger than 16 MB"),
    ],
)
def test_a_recipe_beyond_the_limits_is_refused(value, words):
    Path("r.json").write_text(f'{{"version": 1, "job": "denoise", "panel": {{"a": {value()}}}}}')
    with pytest.raises(ValueError, match=words):
        Recipe.load("r.json")
