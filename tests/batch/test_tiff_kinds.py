"""TIFFs of other makers, sets of files that were renamed, appended frames and palettes."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from makers import ome_xml, text_tag, tiff_pages, write_micro_manager
from PIL import Image
from scipy import ndimage
from skimage import data

from napari_variational.batch import read


@pytest.fixture
def stacks(rng):
    return rng.integers(0, 999, (4, 3, 8, 9), np.uint16)


def write_planes(name, planes, run, has_uuids):
    """A file for each plane. They know each other as z0, z1 and so on."""
    members = [(f"z{z}.ome.tif", f"urn:{run}{z}", 0) for z in range(len(planes))]
    for z, plane in enumerate(planes):
        xml = ome_xml([(planes.shape, members)], members[z][1] * has_uuids)
        tifffile.imwrite(name.format(z) + ".ome.tif", plane, description=xml, metadata=None)


@pytest.mark.parametrize("has_uuids", [False, True])
@pytest.mark.parametrize("has_namesake", [False, True])
@pytest.mark.parametrize("name", ["z{} (1)", "day2_z{}", "plane{}", "z{}_1"])
def test_a_renamed_set_is_read_from_its_own_files(name, has_namesake, has_uuids, stacks, command):
    write_planes(name, stacks[0], "a", has_uuids)
    if has_namesake:
        write_planes("z{}", stacks[1], "b", has_uuids)
    for z in range(3):
        np.testing.assert_array_equal(read(name.format(z) + ".ome.tif").data, stacks[0])
    assert f"{1 + has_namesake} solved" in command("denoise", ".", "-o", "out", "--weight", 0)


@pytest.mark.parametrize("has_uuids", [False, True])
def test_a_renamed_part_takes_the_metadata_of_its_own_set(has_uuids, stacks):
    for name, planes in (("z{}", stacks[0, :2]), ("z{} (1)", stacks[1])):
        write_planes(name, planes, name, has_uuids)
        pointer = f'<BinaryOnly MetadataFile="z0.ome.tif" UUID="urn:{name}0"/></OME>'
        xml = ome_xml([], f"urn:{name}1" * has_uuids).replace("</OME>", pointer)
        tifffile.tiffcomment(name.format(1) + ".ome.tif", xml)
    np.testing.assert_array_equal(read("z1.ome.tif").data, stacks[0, :2])
    np.testing.assert_array_equal(read("z1 (1).ome.tif").data, stacks[1])
    Path("z0 (1).ome.tif").unlink()
    found = read("z1 (1).ome.tif")
    np.testing.assert_array_equal(found.data, stacks[1, 1])
    assert "metadata in z0.ome.tif is missing" in found.notes[0]


def test_files_that_have_swapped_names_or_share_one_uuid(stacks):
    write_planes("z{}", stacks[0], "a", True)
    Path("z0.ome.tif").rename("spare")
    Path("z1.ome.tif").rename("z0.ome.tif")
    Path("spare").rename("z1.ome.tif")
    for z in range(3):
        np.testing.assert_array_equal(read(f"z{z}.ome.tif").data, stacks[0])
    xml = tifffile.tiffcomment("z2.ome.tif")
    for z in range(3):
        tifffile.imwrite(f"z{z}.ome.tif", stacks[1, z], description=xml, metadata=None)
    for z in range(3):
        np.testing.assert_array_equal(read(f"z{z}.ome.tif").data, stacks[1])


@pytest.mark.parametrize("has_uuids", [False, True])
def test_the_files_of_a_namesake_do_not_fill_a_gap(has_uuids, stacks):
    write_planes("z{}", stacks[1], "b", has_uuids)
    write_planes("z{} (1)", stacks[0], "a", has_uuids)
    Path("z2 (1).ome.tif").unlink()
    with pytest.raises(ValueError, match=r"lacks z2\.ome\.tif"):
        read("z0 (1).ome.tif")


@pytest.mark.parametrize("name", ["a_MMStack_Pos{} (1)", "a_MMStack_Pos{}_2", "control {}"])
def test_micro_managers_positions_beside_their_namesakes(name, stacks, command):
    write_micro_manager("a_MMStack_Pos{}", stacks[:2])
    np.testing.assert_array_equal(read("a_MMStack_Pos0.ome.tif").data, stacks[:2])
    write_micro_manager(name, stacks[2:])
    for n, each in enumerate(("a_MMStack_Pos0", "a_MMStack_Pos1", *map(name.format, "01"))):
        found = read(f"{each}.ome.tif").data
        np.testing.assert_array_equal(found if found.ndim == 3 else found[n % 2], stacks[n])
    command("denoise", ".", "-o", "out", "--weight", 0)
    made = [tifffile.imread(file).reshape(-1, 3, 8, 9) for file in Path("out").glob("*.tif")]
    assert sorted(np.concatenate(made).tolist()) == sorted(stacks.tolist())


@pytest.mark.parametrize("name", ["a_MMStack_Pos1.ome.tif", "best.ome.tif"])
def test_one_position_without_the_others(name, stacks):
    write_micro_manager("a_MMStack_Pos{}", stacks[:2])
    Path("a_MMStack_Pos0.ome.tif").unlink()
    found = read(Path("a_MMStack_Pos1.ome.tif").rename(name))
    np.testing.assert_array_equal(found.data, stacks[1])
    assert (found.axes, "multi-file" in found.notes[0]) == ("ZYX", True)


def test_an_acquisition_that_was_stopped(stacks):
    write_micro_manager("a_MMStack_Pos{}", stacks[:1], slices=10)
    found = read("a_MMStack_Pos0.ome.tif")
    np.testing.assert_array_equal(found.data, stacks[0], strict=True)
    assert "7 of its 10 planes are missing" in found.notes[0]
    places = [("b.ome.tif", "urn:b", 0), ("", "", 0), ("b.ome.tif", "urn:b", 1)]
    xml = ome_xml([((5, 8, 9), places)])
    tifffile.imwrite("b.ome.tif", stacks[0, :2], description=xml, metadata=None)
    found = np.asarray(read("b.ome.tif", lazy=True).data)
    np.testing.assert_array_equal(found, [stacks[0, 0], np.full((8, 9), np.nan), stacks[0, 1]])


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("shape", [(8, 9), (2, 8, 9), (8, 9, 3)])
def test_appended_frames_are_one_image(shape, compression, rng):
    for frame in (frames := rng.integers(0, 255, (5, *shape), np.uint8)):
        tifffile.imwrite("a.tif", frame, append=True, compression=compression)
    np.testing.assert_array_equal(read("a.tif").data, frames)
    np.testing.assert_array_equal(read("a.tif", lazy=True).data[1::2, 1], frames[1::2, 1])
    tifffile.imwrite("a.tif", frames[0, :, 1:], append=True)
    assert "holds 6 images" in read("a.tif").notes[0]


def test_zeiss_lsm(stacks):
    about = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    sizes = {"DimensionX": 9, "DimensionY": 8, "DimensionZ": 3, "DimensionTime": 4}
    steps = {"VoxelSizeX": 2e-7, "VoxelSizeY": 2e-7, "VoxelSizeZ": 1e-6, "TimeIntervall": 30}
    kind = {"MagicNumber": 0x400494C, "StructureSize": about.nbytes, "DimensionChannels": 1}
    for key, value in (sizes | steps | kind | {"ScanType": 6}).items():
        about[key] = value
    pages = []
    for plane in stacks.reshape(-1, 8, 9):
        record = [(34412, 1, about.nbytes, about.tobytes())] * (not pages)
        pages += [(plane, record), (plane[:2, :2], [(254, 4, 1, b"\1")])]
    Path("a.lsm").write_bytes(b"II*\0\x08\0\0\0" + tiff_pages(pages)[0])
    found = read("a.lsm")
    np.testing.assert_array_equal(found.data, stacks)
    assert (found.axes, found.scale, found.notes) == ("TZYX", (30, 1, 0.2, 0.2), ())


def test_metamorph_stk(stacks):
    def settings(at):
        entries = struct.pack("<8I", 3, 1, 4, at + 32, 5, at + 32, 6, at + 40)
        return entries + struct.pack("<3I", 13, 100, 3) + b"um\0"

    planes = struct.pack("<6I", 1, 2, 2455000, 0, 2455000, 0) * 3
    page = stacks[0], [(33628, 4, 4, settings), (33629, 5, 3, planes)]
    Path("a.stk").write_bytes(b"II*\0\x08\0\0\0" + tiff_pages([page])[0])
    found = read("a.stk")
    np.testing.assert_array_equal(found.data, stacks[0])
    assert (found.axes, found.scale) == ("ZYX", (0.5, 0.13, 0.13))
    assert set(found.units) == {"micrometer"}
    Path("a.stk").write_bytes(Path("a.stk").read_bytes()[:-200])
    assert "truncated" in read("a.stk").notes[0]


def write_svs(path, levels):
    how = {"description": "Aperio Image Library|AppMag = 20|MPP = 0.25", "metadata": None}
    with tifffile.TiffWriter(path) as file:
        file.write(levels[0][0], tile=(16, 16), **how)
        file.write(levels[0][0, :5, :7], **how)
        file.write(levels[1][0], tile=(16, 16), **how)
        file.write(levels[0][0, :9, :9], subfiletype=1, **how)


def write_ndpi(path, levels):
    dots = struct.pack("<II", 40000, 1)
    tags = [text_tag(271, "Hamamatsu"), (65420, 4, 1, b"\1"), (296, 3, 1, b"\3")]
    tags += [(282, 5, 1, dots), (283, 5, 1, dots)]
    planes = (levels[0][0], 20), (levels[1][0], 10), (levels[0][0, :5, :9], -1)
    pages = [(plane, [*tags, (65421, 11, 1, struct.pack("<f", lens))]) for plane, lens in planes]
    Path(path).write_bytes(b"II*\0" + struct.pack("<Q", 12) + tiff_pages(pages, 12, True)[0])


def write_qptiff(path, levels):
    how = {"software": "PerkinElmer-QPI", "metadata": None, "tile": (16, 16)}
    how |= {"resolution": (40000, 40000), "resolutionunit": "centimeter"}
    with tifffile.TiffWriter(path) as file:
        for planes in (levels[0], [levels[0][0, :5, :7]], levels[1]):
            for plane, name in zip(planes, ("DAPI", "Cy5"), strict=False):
                about = f"<Name>{name}</Name><Color>0,0,255</Color>"
                about = f'<?xml version="1.0" encoding="utf-16"?><QPI>{about}</QPI>'
                file.write(plane, description=about, **how)


@pytest.mark.parametrize("write", [write_svs, write_ndpi, write_qptiff])
def test_a_slide_has_its_pixel_size_and_its_pyramid(write, rng):
    fine = rng.integers(0, 999, (2 if write is write_qptiff else 1, 64, 96), np.uint16)
    write(name := write.__name__.replace("_", "."), levels := [fine, fine[:, ::2, ::2]])
    for level, pixels in enumerate(levels):
        found = read(name, level=level, lazy=True)
        np.testing.assert_array_equal(found.data[..., 3:20, :], pixels.squeeze()[..., 3:20, :])
        size = found.scale[-1] * {"centimeter": 1e4, "micrometer": 1}[found.units[-1]]
        assert (size, found.notes) == (pytest.approx(0.25 * 2**level), ())
    assert found.metadata.get("names") == (["DAPI", "Cy5"] if len(fine) > 1 else None)


def saved_with_palette(name, numbers, table):
    if name.endswith(".tif"):
        tifffile.imwrite(name, numbers, imagej=True, colormap=table.astype("u2") << 8)
    else:
        (image := Image.fromarray(numbers)).putpalette(table.T.astype("u1").tobytes())
        image.save(name)
    return read(name).data


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize("seed", range(6))
def test_labels_keep_their_numbers_and_photographs_their_colours(name, seed):
    rng = np.random.default_rng(seed)
    table, count = rng.integers(0, 256, (3, 256)), (1, 2, 5, 30, 100, 250)[seed]
    centres = np.zeros((96, 96), np.uint8)
    centres.flat[rng.choice(centres.size, count, replace=False)] = np.arange(count) + 1
    distance, nearest = ndimage.distance_transform_edt(centres == 0, return_indices=True)
    touching = centres[*nearest]
    grey = data.camera()[seed::6, ::6]
    for numbers in (touching, touching * (distance < 4), grey):
        np.testing.assert_array_equal(saved_with_palette(name, numbers, table), numbers)
        assert ("is_labels" in read(name).metadata) == (numbers is not grey)
    photo = Image.fromarray(data.astronaut()[seed::6, ::6]).quantize(8 << seed)
    colours = np.resize(photo.getpalette(), (256, 3))
    order = rng.permutation(256).astype(np.uint8)
    found = saved_with_palette(name, order[photo], colours[np.argsort(order)].T)
    np.testing.assert_array_equal(found, photo.convert("RGB"))
