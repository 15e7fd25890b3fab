"""No state of the cache on disk may change what a kernel computes."""

import errno
from pathlib import Path

import numba
import pytest
from filelock import FileLock

from napari_variational.kernels import compilation


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def call(value):
    """The result of a kernel that has never run, and whether its code came from the cache."""

    @compilation.kernel
    def double(x):
        return 2 * x

    return double(value), bool(double.stats.cache_hits)


def entry(folder):
    (file,) = folder.rglob("*.kernel")
    return file


def test_each_signature_is_cached():
    assert [call(21), call(0.25)] == [(42, False), (0.5, False)]
    assert [call(21), call(0.25)] == [(42, True), (0.5, True)]


def flip_a_bit_of_the_code(content):
    middle = len(content) // 3
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [flip_a_bit_of_the_code, lambda old: old[:40], lambda _: b""])
def test_a_damaged_entry_is_compiled_again_and_replaced(tmp_path, damage):
    call(21)
    entry(tmp_path).write_bytes(damage(entry(tmp_path).read_bytes()))
    assert [call(21), call(21)] == [(42, False), (42, True)]


def test_the_code_of_another_signature_is_not_run(tmp_path):
    call(21)
    for_integers = entry(tmp_path).read_bytes()
    entry(tmp_path).unlink()
    call(0.25)
    entry(tmp_path).write_bytes(for_integers)
    assert call(0.25) == (0.5, False)


def test_a_full_disk_leaves_the_other_entries_and_no_part_of_one(tmp_path, monkeypatch):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    call(21)
    before = set(tmp_path.rglob("*"))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", write_half)
        assert call(0.25) == (0.5, False)
    assert set(tmp_path.rglob("*")) == before
    assert [call(0.25), call(21)] == [(0.5, False), (42, True)]


def test_a_writer_that_hangs_stops_neither_loading_nor_solving(tmp_path, monkeypatch):
    call(21)
    monkeypatch.setattr(compilation, "_LOCK_SECONDS", 0.01)
    with FileLock(entry(tmp_path).with_name("kernels.lock")):
        assert [call(21), call(0.25)] == [(42, True), (0.5, False)]
    assert call(0.25) == (0.5, False)


def test_an_entry_that_can_be_neither_read_nor_replaced(tmp_path):
    call(21)
    file = entry(tmp_path)
    file.unlink()
    file.mkdir()
    assert call(21) == (42, False)
