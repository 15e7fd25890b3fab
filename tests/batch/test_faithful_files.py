"""What a file means is what is read, and what is written is valid."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.image import Image as OmeZarrImage
from PIL import Image, ImageOps

import napari_variational as nv
from napari_variational.batch import Picture, Recipe, read, write

UNCHANGED = "--weight", 0
RAMP = np.arange(256)


@pytest.mark.parametrize(
    ("about", "stored", "meant"),
    [
        ({"cf": 0, "c0": -32768, "c1": 1}, np.uint16(32268), np.int16(-500)),
        ({"cf": 0, "c0": -1024, "c1": 0.5}, np.uint16(25), np.float32(-1011.5)),
        ({"cf": 1, "c0": 0.5, "c1": 2, "c2": 3}, np.uint8(2), np.float32(16.5)),
        ({"cf": 21}, np.uint8(51), np.float32(np.log10(5))),
    ],
)
def test_imagej_values_are_calibrated(about, stored, meant):
    tifffile.imwrite("a.tif", np.full((4, 5), stored), imagej=True, metadata=about)
    for lazy in (False, True):
        found = np.asarray(read("a.tif", lazy=lazy).data)
        np.testing.assert_allclose(found, np.full((4, 5), meant), strict=True)


def test_an_unknown_calibration_is_told_and_metric_tags_are_converted():
    how = {"resolution": (2e4, 2e4), "resolutionunit": "CENTIMETER", "imagej": True}
    tifffile.imwrite("a.tif", np.eye(4, dtype="u1"), metadata={"cf": 99, "unit": "um"}, **how)
    assert "calibration" in read("a.tif").notes[0]
    assert read("a.tif").scale == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize("table", [[0 * RAMP, RAMP, 0 * RAMP], [255 - RAMP] * 3])
def test_a_lookup_table_goes_to_the_result(table, command, rng):
    pixels, table = rng.integers(0, 255, (8, 9), np.uint8), np.uint16(table) << 8
    tifffile.imwrite("a.tif", pixels, imagej=True, colormap=table)
    command("denoise", "a.tif", "-o", "b.tif", *UNCHANGED)
    with tifffile.TiffFile("b.tif") as file:
        np.testing.assert_array_equal(file.asarray(), pixels)
        np.testing.assert_array_equal(file.pages.first.colormap, table)


def test_a_palette_gives_colours_but_seeds_keep_their_numbers(command, rng):
    table, seeds = rng.integers(0, 256, (3, 256), np.uint16), np.zeros((12, 14), np.uint8)
    seeds[:2], seeds[-2:] = 1, 2
    tifffile.imwrite("seeds.tif", seeds, colormap=table << 8)
    tifffile.imwrite(
        "photo.tif", places := rng.integers(0, 256, (12, 14), "u1"), colormap=table << 8
    )
    np.testing.assert_array_equal(read("photo.tif").data, table.T[places])
    np.save("a.npy", image := np.repeat([[0.0], [1.0]], 6, axis=0) + rng.random((12, 14)) / 9)
    command("segment", "a.npy", "--seeds", "seeds.tif", "-o", "b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), nv.segment(image, seeds).labels)


@pytest.mark.parametrize("axes", ["YXS", "TYXS", "QYXS", "SYX"])
@pytest.mark.parametrize("lazy", [False, True])
def test_colour_in_floating_point_is_a_composite_that_imagej_opens(axes, lazy, rng):
    shape = [{"S": 3, "Y": 6, "X": 7}.get(letter, 5) for letter in axes]
    write("a.zarr", Picture(pixels := rng.random(shape, np.float32), axes))
    write("a.tif", read("a.zarr", lazy=lazy))
    with tifffile.TiffFile("a.tif") as file:
        assert (file.pages.first.samplesperpixel, file.imagej_metadata["mode"]) == (1, "composite")
        np.testing.assert_array_equal(file.asarray(), np.moveaxis(pixels, axes.index("S"), -3))
    assert read("a.tif").axes == axes
    np.testing.assert_array_equal(read("a.tif").data, pixels)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif", ".ome.zarr", ".zarr"])
def test_a_named_axis_is_solved_slice_by_slice_in_every_format(suffix, command, rng):
    tifffile.imwrite("a.ome.tif", rng.random((8, 9, 10), np.float32), metadata={"axes": "HYX"})
    write(f"b{suffix}", read("a.ome.tif"))
    for name in ("a.ome.tif", f"b{suffix}"):
        printed = command("denoise", name, "-o", "out", *UNCHANGED)
        assert "batch_axes=0" in printed
        assert "unlabelled" not in printed


@pytest.mark.parametrize("second", [".tif", ".ome.tif", ".ome.zarr", ".zarr"])
@pytest.mark.parametrize("first", [".tif", ".ome.tif", ".ome.zarr"])
def test_channels_and_the_origin_pass_between_formats(first, second):
    known = {"names": ['=a <&> "b"', "é µ"], "colors": ["0000FF", "FF8000"], "emission": [450, 610]}
    place = {"scale": (2, 1, 0.5, 0.5), "units": ("um", "", "um", "um"), "origin": (4, 0, -3, 7)}
    write(f"a{first}", Picture(np.ones((3, 2, 5, 6), "u2"), "ZCYX", metadata=known, **place))
    write(f"b{second}", read(f"a{first}"))
    found = read(f"b{second}")
    assert {key: found.metadata[key] for key in known} == known
    assert found.origin == pytest.approx(place["origin"])


@pytest.mark.parametrize("axes", ["YX", "TZCYX", "YXS", "QYX", "QQYX", "QCYX", "CQYX", "TQZYX"])
def test_ome_files_are_valid_and_come_back(axes, rng):
    shape = [{"C": 2, "S": 3}.get(letter, 4 + n) for n, letter in enumerate(axes)]
    units = [{"T": "ms", "Y": "um", "X": "um"}.get(letter, "") for letter in axes]
    picture = Picture(rng.random(shape, np.float32), axes, units=units, origin=[2] * len(axes))
    if "C" in axes:
        picture = replace(picture, metadata={"names": ["a\0", None], "colors": [None, "FF0000"]})
    for name in ("a.ome.tif", "a.ome.zarr"):
        with warnings.catch_warnings(action="ignore"):  # of axes that go under other names
            write(name, picture)
        assert read(name).axes == axes
        np.testing.assert_array_equal(read(name).data, picture.data)
    (image,) = ome_types.from_xml(tifffile.tiffcomment("a.ome.tif"), validate=True).images
    assert image.pixels.size_x == shape[axes.index("X")]
    assert OmeZarrImage.from_zarr(zarr.open_group("a.ome.zarr", mode="r")).attributes.multiscales


@pytest.mark.parametrize("axes", ["CYXS", "TX"])
def test_what_ome_zarr_cannot_hold_is_refused(axes):
    with pytest.raises(ValueError, match=f"OME-Zarr cannot hold the axes {axes}"):
        write("a.ome.zarr", Picture(np.ones([3] * len(axes)), axes))
    assert not list(Path().iterdir())


def write_ome_zarr(pixels, names, steps, version="0.5"):
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in names]
    about = (
        {"axes": axes} if version == "0.5" else {"coordinateSystems": [{"name": "a", "axes": axes}]}
    )
    about["datasets"] = [{"path": "0", "coordinateTransformations": steps}]
    group = zarr.open_group("a.zarr", mode="w")
    group.attrs["ome"] = {"version": version, "multiscales": [about]}
    group.create_array("0", data=pixels)


def test_ome_zarr_with_other_names_a_negative_scale_or_another_version(rng):
    pixels = rng.random((3, 4, 5))
    steps = [{"type": "scale", "scale": [-2, 1, 1]}, {"translation": [100, 0, 0]}]
    for version, given in (("0.5", steps), ("0.6", [{"transformations": steps}])):
        write_ome_zarr(pixels, ("ap", "dv", "lr"), given, version)
        for path in ("a.zarr", "a.zarr/0"):
            found = read(path)
            assert (found.axes, found.scale, found.origin) == ("ZYX", (2, 1, 1), (96, 0, 0))
            np.testing.assert_array_equal(found.data, pixels[::-1])
    write_ome_zarr(pixels, "zyx", steps, "0.7")
    with pytest.raises(ValueError, match=r"version 0\.7"):
        read("a.zarr")
    write_ome_zarr(pixels, "zyx", [{"type": "affine"}], "0.6")
    with pytest.raises(ValueError, match="'affine' transformation"):
        read("a.zarr")


def test_an_axis_with_a_type_of_its_own_is_not_guessed(command):
    write_ome_zarr(np.ones((8, 9, 10)), ("dim_0", "y", "x"), [])
    about = (group := zarr.open_group("a.zarr")).attrs["ome"]
    about["multiscales"][0]["axes"][0] = {"name": "dim_0", "type": "spectrum"}
    group.attrs["ome"] = about
    assert "batch_axes=0" in command("denoise", "a.zarr", "-o", "out", *UNCHANGED)


def test_the_wells_of_a_plate_are_scenes(command):
    zarr.open_group("p.zarr", zarr_format=2).attrs["plate"] = {
        "wells": [{"path": "A"}, {"path": "B"}]
    }
    for value, well in enumerate("AB"):
        zarr.open_group(f"p.zarr/{well}", zarr_format=2)
        write("image.ome.zarr", np.full((5, 6), value, "u1"))
        Path("image.ome.zarr").rename(f"p.zarr/{well}/0")
    command("denoise", "p.zarr", "-o", "out", *UNCHANGED)
    assert read("out/p_s1_B_0.ome.zarr").data.min() == 1


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_png_is_turned_upright(orientation, rng):
    (exif := Image.Exif())[0x0112] = orientation
    Image.fromarray(rng.integers(0, 255, (4, 6), np.uint8)).save("a.png", exif=exif)
    with Image.open("a.png") as image:
        np.testing.assert_array_equal(read("a.png").data, ImageOps.exif_transpose(image))


def test_the_frames_of_a_png_are_time(command, rng):
    first, *rest = map(Image.fromarray, frames := rng.integers(0, 255, (5, 8, 9), np.uint8))
    first.save("a.png", save_all=True, append_images=rest)
    command("denoise", "a.png", "-o", "out", *UNCHANGED)
    assert read("out/a.tif").axes == "TYX"
    np.testing.assert_array_equal(read("out/a.tif").data, frames)


def write_set(planes, holder):
    """A file for each plane. ``holder`` has the metadata; if it is None, they all do."""

    def xml(body, name):
        space = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{space}" UUID="urn:uuid:{name}">{body}</OME>'

    names = [f"z{z}.ome.tif" for z in range(len(planes))]
    places = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    sizes = 'SizeZ="{}" SizeY="{}" SizeX="{}" SizeC="1" SizeT="1"'.format(*planes.shape)
    body = (
        f'<Image><Pixels DimensionOrder="XYZCT" PhysicalSizeZ="2" {sizes}>{places}</Pixels></Image>'
    )
    Path("in").mkdir()
    for name, plane in zip(names, planes, strict=True):
        own = body if holder in (None, name) else f'<BinaryOnly MetadataFile="{holder}"/>'
        tifffile.imwrite(f"in/{name}", plane, description=xml(own, name), metadata=None)
    if holder not in (None, *names):
        Path("in", holder).write_text(xml(body, holder))


@pytest.mark.parametrize("holder", [None, "z0.ome.tif", "a.companion.ome"])
def test_a_set_of_files_is_one_image_and_is_never_written_to(holder, command, rng):
    write_set(planes := rng.integers(0, 999, (3, 8, 9), np.uint16), holder)
    for path in (*Path("in").iterdir(), "in"):
        assert (read(path).axes, read(path).scale[0]) == ("ZYX", 2)
        np.testing.assert_array_equal(read(path, lazy=True).data[1:], planes[1:])
    assert "1 solved" in command("denoise", "in", "-o", "out", *UNCHANGED)
    before = Path("in/z1.ome.tif").read_bytes()
    command("denoise", "in/z2.ome.tif", "-o", "in/z1.ome.tif", "--overwrite", code=2)
    with pytest.raises(FileExistsError, match="multi-file"):
        write("in/z1.ome.tif", planes, overwrite=True)
    assert Path("in/z1.ome.tif").read_bytes() == before
    Path("in/z1.ome.tif").unlink()
    with pytest.raises(ValueError, match=r"lacks z1\.ome\.tif"):
        read("in/z0.ome.tif")


def test_a_folder_of_planes_is_a_stack_by_the_numbers_in_its_names(command, rng):
    pixels = rng.integers(0, 999, (11, 2, 6, 7), np.uint16)
    Path("in").mkdir()
    for z, c in np.ndindex(11, 2):
        tifffile.imwrite(f"in/cell3_z{z}_ch{c}.tif", pixels[z, c])
    Path("in/notes.oib").touch()
    printed = command("denoise", "in", "--stack", "-o", "out", *UNCHANGED)
    assert "notes.oib" in printed
    assert read("out/in.tif").axes == "ZCYX"
    np.testing.assert_array_equal(read("out/in.tif").data, pixels)
    assert "a plane of the input" in command("denoise", "in", "--stack", "-o", "in/b.tif", code=2)
    tifffile.imwrite("in/cell3_z4_ch1.tif", pixels[0, 0, :5])
    with pytest.raises(ValueError, match=r"cell3_z4_ch1\.tif holds uint16 of shape \(5, 7\)"):
        read("in")
    Path("in/cell3_z4_ch1.tif").unlink()
    with pytest.raises(ValueError, match=r"11 x 2 files .* there are 21"):
        read("in")
    Path("in/cell3_z4_ch0.tif").unlink()
    assert "jump after 3" in read("in").notes[0]


def test_a_recipe_without_a_voxel_size_leaves_the_files_own():
    write("a.tif", Picture(np.ones((5, 6, 7), "u1"), "ZYX", (0.4, 0.1, 0.1), ("um",) * 3))
    for spacing, ratio in (([1, 1, 1], 4), ([2, 1, 1], 2)):
        tuned = {"weight": 0, "channel_axis": None, "batch_axes": [], "spacing": spacing}
        (outcome,) = nv.batch.run(Recipe("denoise", tuned), "a.tif", f"out{ratio}")
        used = outcome.parameters["spacing"]
        assert used[0] / used[2] == pytest.approx(ratio)
