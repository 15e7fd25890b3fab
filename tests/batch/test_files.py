import json
import logging
import struct
import zlib
from pathlib import Path

import dask.array as da
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from napari_variational.batch import Picture, read, write
from napari_variational.io.formats import tiff
from napari_variational.io.pixels import convert

STEPS = {"T": (2.5, "second"), "Z": (0.4, "micrometer"), "Y": (0.2, "micrometer")}
STEPS["X"] = 0.1, "micrometer"
LENGTHS = {"T": 2, "Z": 5, "C": 3, "Y": 9, "X": 7, "S": 3, "Q": 6}


def calibrated(axes, dtype):
    shape = [LENGTHS[letter] for letter in axes]
    data = (np.random.default_rng(0).random(shape) * 100).astype(dtype)
    scale, units = zip(*(STEPS.get(letter, (1.0, "")) for letter in axes), strict=True)
    return Picture(data, axes, scale, units)


def assert_same(found, expected):
    assert (found.axes, found.units) == (expected.axes, expected.units)
    np.testing.assert_allclose(found.scale, expected.scale, rtol=1e-6)
    np.testing.assert_array_equal(np.asarray(found.data), expected.data, strict=True)


@pytest.mark.filterwarnings("ignore:OME-TIFF cannot hold .* YXC")
@pytest.mark.parametrize("suffix", [".tif", ".OME.TIF", ".btf", ".zarr", ".ome.zarr"])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "TYX", "TZCYX", "CZYX", "YXS", "TYXS", "QYX", "YXC"])
def test_pixels_axes_and_voxel_size_come_back(axes, suffix):
    for dtype in ("uint8", "float32", "float64"):
        write(path := f"{dtype} é{suffix}", picture := calibrated(axes, dtype))
        found = read(path, lazy=dtype == "float32")
        if (axes, suffix) == ("QYX", ".OME.TIF"):  # OME has no unnamed axes
            np.testing.assert_array_equal(found.data, picture.data)
        else:
            assert_same(found, picture)
    assert len(list(Path().iterdir())) == 3


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".zarr", ".ome.zarr"])
@pytest.mark.parametrize(
    ("given", "name"), [("um", "micrometer"), ("pm", "picometer"), ("m", "meter")]
)
def test_any_spelling_of_a_unit_and_any_size_come_back(given, name, suffix):
    scale = np.float32([20, 2**-34, 2**-34] if given == "m" else [20, 0.5, 0.5])
    write(f"a{suffix}", Picture(np.ones((2, 5, 6), "u2"), "tyx", scale, ("us", given, given)))
    found = read(f"a{suffix}")
    assert (found.axes, found.units) == ("TYX", ("microsecond", name, name))
    np.testing.assert_allclose(found.scale, scale, rtol=1e-6)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"units": "um"}, "one entry for each axis"),
        ({"scale": 0.5}, "one entry for each axis"),
        ({"scale": (1, 0)}, "scale must be more than 0"),
        ({"axes": "YY"}, "each at most once"),
        ({"axes": "ZYX"}, "has 2 axes"),
    ],
)
def test_a_wrong_calibration_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        Picture(np.eye(3), **fields)


@pytest.mark.parametrize("shape", [(5,), (4, 6, 1), (4, 1, 6)])
def test_thin_arrays_come_back_from_a_tiff(shape, rng):
    write("a.tif", Picture(data := rng.random(shape, np.float32), "ZYX"[-len(shape) :]))
    np.testing.assert_array_equal(read("a.tif").data, data, strict=True)


@pytest.mark.parametrize("lazy", [False, True])
def test_colour_stays_colour_in_a_tiff(lazy, rng):
    rgb = rng.integers(0, 255, (8, 9, 3), np.uint8)
    tifffile.imwrite("planar.tif", np.moveaxis(rgb, 2, 0), photometric="rgb", planarconfig=2)
    write("a.tif", da.from_array(rgb) if lazy else rgb)
    write("b.tif", read("planar.tif", lazy=lazy))
    for name in ("a.tif", "b.tif"):
        with Image.open(name) as image:
            np.testing.assert_array_equal(image, rgb)


def test_what_a_tiff_does_not_keep_or_mean_is_told():
    with pytest.warns(UserWarning, match="cannot hold int64"):
        write("a.ome.tif", np.eye(5, dtype=np.int64))
    with pytest.warns(UserWarning, match="'furlong' is not known"):
        write("b.ome.tif", Picture(np.eye(5), units=("furlong",) * 2))
    Image.new("CMYK", (6, 5)).save("c.tif", dpi=(72, 72))
    assert "colour model is SEPARATED" in read("c.tif").notes[0]
    assert not any(read("c.tif").units)
    Image.new("L", (6, 5)).save("d.tif", dpi=(600, 600))
    assert (read("d.tif").scale[0], read("d.tif").units[0]) == (1 / 600, "inch")


def test_each_chunk_of_a_dask_array_is_computed_once():
    calls = []
    lazy = da.ones((6, 8, 9), chunks=(3, 4, 9))
    write("a.tif", lazy.map_blocks(lambda block: calls.append(1) or block, meta=np.ones((0,) * 3)))
    assert len(calls) == lazy.npartitions
    assert read("a.tif").data.sum() == lazy.size


def test_the_stored_record_of_axes_and_a_newer_one():
    record = {"version": 1, "axes": "XY", "scale": [2, 3], "units": ["meter", ""], "origin": [4, 5]}
    picture = Picture(np.eye(3), "XY", (2, 3), ("m", ""), origin=(4, 5))
    write("a.tif", picture)
    write("a.zarr", picture)
    assert json.loads(tifffile.tiffcomment("a.tif"))["napari_variational"] == record
    assert zarr.open("a.zarr").attrs["napari_variational"] == record
    assert read("a.tif").origin == read("a.zarr").origin == (4, 5)
    write("a.ome.zarr", picture)
    newer = {"napari_variational": {"version": 2}}
    tifffile.imwrite("a.tif", picture.data, metadata=newer)
    for name in ("a.tif", "a.zarr", "a.ome.zarr"):
        if name != "a.tif":
            zarr.open(name).attrs.update(newer)
        with pytest.raises(ValueError, match=r"version 2, but .* Upgrade"):
            read(name)


def test_other_programs_see_the_calibration():
    picture = calibrated("TZCYX", "float32")
    for name in ("a.tif", "a.ome.tif"):
        write(name, picture)
    with tifffile.TiffFile("a.tif") as file:
        about = file.imagej_metadata
        assert (about["unit"], about["spacing"], about["finterval"]) == ("micron", 0.4, 2.5)
        assert (about["frames"], about["slices"], about["channels"]) == (2, 5, 3)
        assert file.pages.first.resolution == (10, 5)
    pixels = tifffile.xml2dict(tifffile.tiffcomment("a.ome.tif"))["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{k}"] for k in "ZYX"] == [0.4, 0.2, 0.1]
    write("a.ome.zarr", picture)
    group = zarr.open_group("a.ome.zarr", mode="r")
    (about,) = group.attrs["multiscales"]
    assert [axis["name"] for axis in about["axes"]] == list("tczyx")  # as the format demands
    assert about["datasets"][0]["coordinateTransformations"][0]["scale"] == [2.5, 1, 0.4, 0.2, 0.1]
    np.testing.assert_array_equal(group["0"], picture.data.swapaxes(1, 2))


def test_a_pyramid_level_lies_over_the_finest(rng):
    write("a.ome.zarr", Picture(data := rng.random((6, 2101)), "YX", (2.0, 2.0), origin=(10, 0)))
    coarse = read("a.ome.zarr", level=1)
    np.testing.assert_allclose(coarse.data, data[:, :-1].reshape(3, 2, -1, 2).mean((1, 3)))
    assert (coarse.scale, coarse.origin) == ((4, 4), (11, 1))


def test_ome_zarr_05_from_a_converter():
    steps = [{"type": "scale", "scale": [300, 0.1, 0.1]}]
    axes = [{"name": k, "type": "space", "unit": "micrometer"} for k in "zyx"]
    axes[0]["unit"] = "nanometer"
    about = {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}
    group = zarr.open_group("a.zarr", mode="w").create_group("0")
    group.attrs["ome"] = {"version": "0.5", "multiscales": [about]}
    group.create_array("s0", data=np.ones((2, 3, 4), "u2"))
    found = read("a.zarr")
    assert (found.axes, found.scale, found.units[0]) == ("ZYX", (300, 0.1, 0.1), "nanometer")


@pytest.mark.parametrize(
    "how",
    [
        {"compression": "lzw"},
        {"compression": "zstd", "tile": (16, 16)},
        {"bigtiff": True, "byteorder": ">"},
    ],
)
def test_tiffs_are_read_whole_and_in_parts(how, rng):
    tifffile.imwrite("a.TIFF", data := rng.integers(0, 60000, (5, 40, 50), np.uint16), **how)
    np.testing.assert_array_equal(read("a.TIFF").data, data)
    np.testing.assert_array_equal(read("a.TIFF", lazy=True).data[1:3, 9:30], data[1:3, 9:30])


@pytest.mark.filterwarnings("ignore:A .npy file does not keep")
@pytest.mark.parametrize("name", ["b.tif", "b.npy", "b.ome.zarr"])
@pytest.mark.parametrize("large_plane", [1, 1000])
def test_lazy_data_is_written_in_parts(name, large_plane, monkeypatch):
    monkeypatch.setattr(tiff, "_LARGE_PLANE", large_plane)
    write("a.zarr", picture := calibrated("ZCYX", "float32"))
    write(name, read("a.zarr", lazy=True))
    np.testing.assert_array_equal(read(name).data, picture.data)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 2), (5, 6, 3), (5, 6, 4)])
def test_png_keeps_every_bit(shape, dtype, rng):
    data = rng.integers(0, np.iinfo(dtype).max, shape, dtype)
    Path("a.png").write_bytes(imagecodecs.png_encode(data))
    write("b.PNG", read("a.png"))
    np.testing.assert_array_equal(
        imagecodecs.png_decode(Path("b.PNG").read_bytes()), data, strict=True
    )


@pytest.mark.parametrize(("mode", "extra"), [("RGB", {}), ("RGBA", {"transparency": 1})])
def test_a_palette_gives_colours(mode, extra):
    image = Image.fromarray(np.eye(3, dtype=np.uint8)).convert("P")
    image.putpalette([255, 0, 0, 0, 90, 0])
    image.save("a.png", **extra)
    with Image.open("a.png") as saved:
        np.testing.assert_array_equal(read("a.png").data, saved.convert(mode))


def test_a_jpeg_is_turned_upright():
    data = np.zeros((16, 32), np.uint8)
    data[:, :16] = 255
    (exif := Image.Exif())[0x0112] = 6  # turn clockwise to view
    Image.fromarray(data).save("a.JPG", exif=exif)
    np.testing.assert_allclose(read("a.JPG").data, np.rot90(data, -1), atol=3)


WRITERS = {
    "imagej.tif": lambda p, a: tifffile.imwrite(p, a, imagej=True),
    "shaped.tif": lambda p, a: tifffile.imwrite(p, a),
    "packed.tif": lambda p, a: tifffile.imwrite(p, a, compression="zlib", metadata=None),
    "a.ome.tif": lambda p, a: tifffile.imwrite(p, a, ome=True),
    "a.npy": np.save,
    "a.png": lambda p, a: Image.fromarray(a[0]).save(p),
    "a.jpg": lambda p, a: Image.fromarray(a[0]).save(p),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0, 0.002, 0.3, 0.8])
@pytest.mark.parametrize("logs", [True, False])
def test_a_truncated_file_is_named(name, share, logs, rng, monkeypatch):
    monkeypatch.setattr(logging.getLogger("tifffile"), "disabled", not logs)
    WRITERS[name](name, rng.integers(0, 255, (6, 64, 64), np.uint8))
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=f"Cannot read {name}"):
        read(name)


def test_a_missing_file_of_an_ome_set_is_damage_but_lost_display_settings_are_not(monkeypatch):
    tifffile.imwrite("a.ome.tif", np.ones((2, 5, 6), "u1"), metadata={"axes": "ZYX"})
    whole = tifffile.tiffcomment("a.ome.tif")
    opened = tifffile.TiffFile.__enter__

    def complain(file):
        words = "<tifffile.read_micromanager_metadata> failed to read display settings"
        logging.getLogger("tifffile").warning(words)
        return opened(file)

    monkeypatch.setattr(tifffile.TiffFile, "__enter__", complain)
    assert read("a.ome.tif").shape == (2, 5, 6)
    elsewhere = '<TiffData FirstZ="1"><UUID FileName="b.ome.tif">urn:uuid:0</UUID></TiffData>'
    tifffile.tiffcomment("a.ome.tif", whole.replace('PlaneCount="2"/>', f"/>{elsewhere}"))
    with pytest.raises(ValueError, match="Cannot read"):
        read("a.ome.tif")


def test_a_header_that_claims_too_much_is_refused():
    side = 900_000
    tifffile.imwrite("a.tif", np.zeros((8, 8), np.uint16), metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(side)
    with open("a.npy", "wb") as stream:
        header = {"descr": "<f4", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(stream, header)
    png = bytearray(imagecodecs.png_encode(np.zeros((8, 8), np.uint8)))
    png[16:24] = struct.pack(">II", side, side)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    Path("a.png").write_bytes(png)
    zarr.create_array("a.zarr", shape=(side, side), chunks=(512, 512), dtype="f4")
    words = {"a.tif": "claims", "a.npy": "truncated", "a.png": "GB", "a.zarr": "GB"}
    for name, word in words.items():
        with pytest.raises(ValueError, match=word):
            read(name)
    assert read("a.zarr", lazy=True).shape == (side, side)


def test_a_pickle_is_not_unpickled():
    np.save("a.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="no array of numbers"):
        read("a.npy")


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    write("a.tif", np.eye(4))
    with pytest.raises(FileExistsError):
        write("a.tif", np.ones((4, 4)))

    def fail(path, *_, **__):
        path.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(tifffile, "imwrite", fail)
    with pytest.raises(OSError, match="disk full"):
        write("a.tif", np.ones((4, 4)), overwrite=True)
    np.testing.assert_array_equal(read("a.tif").data, np.eye(4))
    assert [path.name for path in Path().iterdir()] == ["a.tif"]


@given(
    st.lists(st.floats(-(2.0**70), 2.0**70, width=32) | st.floats(-300, 300, width=32), min_size=1),
    st.sampled_from(["uint8", "int16", "uint16", "int32", "uint64"]),
)
def test_conversion_rounds_and_counts_what_it_clips(values, dtype):
    limits, exact = np.iinfo(dtype), [round(value) for value in values]
    found, lost = convert(np.array([*values, np.nan], np.float32), np.dtype(dtype))
    assert lost == 1 + sum(not limits.min <= value <= limits.max for value in exact)
    clipped = [min(max(value, limits.min), limits.max) for value in exact]
    assert found.tolist() == pytest.approx([*clipped, 0], rel=1e-15, abs=0)
