"""What a file lacks is never passed off as measured, and a large file is read only in part."""

import json
import os
import shutil
import tracemalloc
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace as Record

import nd2
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis.extra.numpy import basic_indices
from makers import write_czi, write_lif

import napari_variational as nv
from napari_variational.batch import Recipe, read, write
from napari_variational.io import formats, headers
from napari_variational.io.formats import zarr_reading, zeiss, zeiss_blocks

UNCHANGED = Recipe("denoise", {"weight": 0})


def test_a_lif_ends_with_its_last_plane(rng):
    images = {name: rng.integers(0, 255, (5, 2, 8, 9), np.uint8) for name in "ab"}
    write_lif("a.lif", images)
    content = Path("a.lif").read_bytes()
    old, new = (f'NumberOfElements="{n}"'.encode("utf-16-le") for n in (5, 7))
    Path("a.lif").write_bytes(content.replace(old, new, 1)[: -2 * 8 * 9 - 1])
    stopped, cut = read("a.lif", scene=0), read("a.lif", scene=1)
    np.testing.assert_array_equal(stopped.data, images["a"], strict=True)
    assert "4 of its 14 planes are missing" in stopped.notes[0]
    expected = images["b"][:4].astype(np.float32)
    expected[3, 1] = np.nan
    np.testing.assert_array_equal(cut.data, expected, strict=True)
    Path("a.lif").write_bytes(content[: -images["b"].size - 30])
    with pytest.raises(ValueError, match="truncated"):
        read("a.lif", scene=1)


def test_the_planes_that_a_czi_lacks_are_told_and_stay_nan(rng):
    pixels = rng.integers(1, 999, (3, 2, 8, 9), np.uint16)
    tiles = [({"X": 0, "Y": 0, "C": c, "T": t}, pixels[t, c]) for t, c in np.ndindex(3, 2)]
    xml = "<Doc><Information><Image><SizeT>5</SizeT></Image></Information></Doc>"
    write_czi("a.czi", tiles, xml)
    assert "4 of its 10 planes are missing" in read("a.czi").notes[0]
    write_czi("a.czi", tiles[:2] + tiles[3:])
    Path("a.czi").write_bytes(Path("a.czi").read_bytes()[:-5])
    (outcome,) = nv.batch.run(UNCHANGED, "a.czi", "out.tif")
    assert "2 of its 6 planes are missing" in outcome.warnings[0]
    expected = pixels.astype(np.float32)
    expected[1, 0] = expected[2, 1] = np.nan
    np.testing.assert_array_equal(read("a.czi").data, expected)
    np.testing.assert_array_equal(read("out.tif").data, expected)


def test_a_tile_that_one_plane_lacks(rng):
    tile = rng.integers(1, 999, (4, 5), np.uint16)
    places = [{"X": 5 * m, "Y": 0, "Z": z, "M": m} for z, m in np.ndindex(2, 2)]
    write_czi("a.czi", [(place, tile) for place in places[:-1]])
    found = read("a.czi")
    np.testing.assert_array_equal(found.data[1], np.hstack([tile, np.nan * tile]))
    assert "missing in up to 50 %" in found.notes[0]
    corners = [({"X": 5 * n, "Y": 4 * n, "M": n}, tile) for n in (0, 1)]
    for declared, gap in ((2, 0), (4, np.nan)):  # an outline, or a scan that was stopped
        xml = f"<Doc><Information><Image><SizeM>{declared}</SizeM></Image></Information></Doc>"
        write_czi("a.czi", corners, xml)
        np.testing.assert_array_equal(read("a.czi").data[0, -1], gap)
        assert "50 %" in read("a.czi").notes[0]
    write_czi("a.czi", corners)
    Path("a.czi").write_bytes(Path("a.czi").read_bytes()[:-1])
    assert np.isnan(read("a.czi").data[-1]).all()


def test_the_frames_that_an_nd2_lacks(rng, monkeypatch):
    """Nothing writes ND2, so this stands in for the library's file."""
    pixels = rng.integers(1, 999, (3, 2, 5, 6), np.uint16)
    file = Record(
        sizes=dict(zip("TPYX", pixels.shape, strict=True)),
        dtype=pixels.dtype,
        metadata=None,
        experiment=[],
        attributes=Record(compressionType=None),
        read_frame=pixels.reshape(-1, 5, 6).__getitem__,
        _rdr=Record(_frame_offsets={n: 60 * n for n in range(5)}),
    )
    assert hasattr(nd2._readers.ModernReader, "_frame_offsets")
    monkeypatch.setattr(nd2, "ND2File", lambda _: nullcontext(file))
    Path("a.nd2").write_bytes(bytes(300))
    whole, stopped = read("a.nd2", scene=0), read("a.nd2", scene=1)
    np.testing.assert_array_equal(stopped.data, pixels[:2, 1])
    assert (len(whole.data), whole.notes, "1 of its 3" in stopped.notes[0]) == (3, (), True)


@pytest.mark.parametrize("separator", ["/", "."])
@pytest.mark.parametrize("declared", [None, "/", "."])
def test_old_ome_zarr_has_its_chunks_under_either_name(separator, declared, rng):
    pixels = rng.integers(1, 999, (1, 2, 2, 6, 7), np.uint16)
    group = zarr.open_group("a.zarr", zarr_format=2)
    how = {"chunk_key_encoding": {"name": "v2", "separator": separator}}
    group.create_array("0", data=pixels, chunks=(1, 1, 1, 6, 7), **how)
    group.attrs["multiscales"] = [{"version": "0.2", "datasets": [{"path": "0"}]}]
    about = json.loads((file := Path("a.zarr/0/.zarray")).read_text())
    del about["dimension_separator"]
    file.write_text(json.dumps(about | ({"dimension_separator": declared} if declared else {})))
    np.testing.assert_array_equal(read("a.zarr").data, pixels)
    assert not read("a.zarr").notes
    Path("a.zarr/0", separator.join("01000")).unlink()
    (outcome,) = nv.batch.run(UNCHANGED, "a.zarr", "out.tif")
    assert "25 % of the file's chunks are missing" in outcome.warnings[0]


@pytest.mark.parametrize("factor", [2, 3])
def test_any_part_of_any_level_of_a_czi(factor, rng):
    fine = rng.integers(1, 999, (2, 18, 36), np.uint16)
    coarse = rng.integers(1, 999, (2, 18 // factor, 36 // factor), np.uint16)
    tiles = [
        ({"X": x - 7, "Y": y + 3, "C": c, "M": x + y}, fine[c, y : y + 10, x : x + 20])
        for c in (0, 1)
        for y in (0, 8)
        for x in (0, 16)
    ]
    write_czi("a.czi", tiles + [({"X": -7, "Y": 3, "C": c}, coarse[c], factor) for c in (0, 1)])
    levels = [formats.open_picture(Path("a.czi"), level) for level in (0, 1)]
    assert (levels[1].scale[-1], levels[1].origin[-1]) == (factor, -7 + (factor - 1) / 2)

    @given(basic_indices(coarse.shape, allow_ellipsis=False))
    def check(window):
        for level, pixels in zip(levels, (fine, coarse), strict=True):
            np.testing.assert_array_equal(level.data[window], pixels[window], strict=True)

    check()
    np.testing.assert_array_equal(read("a.czi").data, fine)


def test_a_region_of_a_slide_takes_only_its_own_memory(rng):
    tile = rng.integers(1, 999, (50, 50), np.uint16)
    write_czi("a.czi", [({"X": n, "Y": n, "M": m}, tile) for m, n in enumerate((0, 99_950))])
    tracemalloc.start()
    corner = read("a.czi", lazy=True).data[-60:, -60:].compute()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(corner, np.pad(tile, (10, 0)))
    assert peak < 50e6


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


def aged(path):
    os.utime(path, (1e9, 1e9))


def test_a_czi_is_parsed_once_for_all_its_scenes_and_planes(monkeypatch, rng):
    plane = rng.integers(1, 999, (4, 5), np.uint16)
    places = [{"X": 0, "Y": 0, "C": c, "T": t, "S": s} for s, t, c in np.ndindex(3, 6, 2)]
    write_czi("a.czi", [(place, plane) for place in places])
    aged("a.czi")
    parsed, arranged = (
        counted(monkeypatch, zeiss_blocks.Blocks, "__init__"),
        counted(monkeypatch, zeiss._Scene, "__init__"),
    )
    assert len(nv.batch.run(UNCHANGED, "a.czi", "out", channel=1)) == 3
    assert (len(parsed), len(arranged)) == (1, 3)


def test_a_file_that_has_changed_is_parsed_again():
    for value in range(4):
        tifffile.imwrite("a.tif", np.full((4, 4), value, "u1"), resolution=(value + 2, 1))
        if value > 1:  # as a copy that keeps the time would
            aged("a.tif")
        assert read("a.tif").scale[1] == 1 / (value + 2)
    assert all(h.file.filehandle.closed for h in headers._recent.values() if h.path.name == "a.tif")


def write_plate(path, wells):
    zarr.open_group(path, zarr_format=2).attrs["plate"] = {"wells": [{"path": w} for w in wells]}
    write("field.ome.zarr", np.ones((5, 6), "u1"), overwrite=True)
    for well in wells:
        zarr.open_group(f"{path}/{well}", zarr_format=2)
        shutil.copytree("field.ome.zarr", f"{path}/{well}/0")


def test_a_field_of_a_plate_touches_no_other(monkeypatch):
    write_plate("p.zarr", "ABCD")
    shutil.rmtree("p.zarr/C")
    listed = counted(monkeypatch, zarr_reading, "_members")
    first = nv.batch.run(UNCHANGED, "p.zarr", "out")
    assert [o.status for o in first] == ["solved", "solved", "failed", "solved"]
    assert "well C are missing" in first[2].error
    assert len([call for call in listed if call[0].name == "A"]) <= 3  # two for the missing well
    write("p.zarr/B/0.ome.zarr", np.zeros((5, 6), "u1") + 2)
    shutil.rmtree("p.zarr/B/0")
    Path("p.zarr/B/0.ome.zarr").rename("p.zarr/B/0")
    again = nv.batch.run(UNCHANGED, "p.zarr", "out", overwrite=True)
    assert [o.status for o in again] == ["skipped", "solved", "failed", "skipped"]
