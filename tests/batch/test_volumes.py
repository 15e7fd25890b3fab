"""MetaImage, NRRD, NIfTI, DeltaVision and HDF5, against ITK and files that are laid out here."""

import bz2
import gzip
import json
import pickle
import struct
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from scipy import ndimage
from scipy.spatial.transform import Rotation

from napari_variational.batch import read
from napari_variational.io.formats import open_picture

SPACING, ORIGIN = (0.5, 0.75, 2.0), (3.0, -4.0, 5.0)


def itk_image(pixels, is_vector=False):
    image = sitk.GetImageFromArray(pixels, is_vector)
    image.SetSpacing(SPACING[: image.GetDimension()])
    image.SetOrigin(ORIGIN[: image.GetDimension()])
    return image


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["a.mha", "a.mhd", "a.nrrd", "a.nhdr"])
@pytest.mark.parametrize(
    ("axes", "dtype"), [("YX", "u2"), ("ZYX", "i2"), ("ZYX", "i8"), ("YXS", "u1"), ("ZYXC", "f4")]
)
def test_what_itk_writes_is_read(name, compressed, axes, dtype, rng):
    pixels = rng.integers(0, 99, [{"S": 3, "C": 2}.get(a, 4 + n) for n, a in enumerate(axes)])
    sitk.WriteImage(itk_image(pixels.astype(dtype), axes[-1] in "SC"), name, compressed)
    found, count = read(name), len(axes.rstrip("SC"))
    np.testing.assert_array_equal(found.data, pixels.astype(dtype), strict=True)
    assert (found.axes, found.notes, found.units[0]) == (axes, (), "millimeter")
    assert (found.scale[:count], found.origin[:count]) == (
        SPACING[:count][::-1],
        ORIGIN[:count][::-1],
    )


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.nii"])
def test_a_field_of_oblique_files_is_right_in_itk(name, command, rng):
    scene = 1000 * ndimage.gaussian_filter(rng.normal(size=(20, 36, 40)), 2).astype("f4")
    for prefix, pixels in (("fixed", scene), ("moving", np.roll(scene, (2, -3), (1, 2)))):
        image = itk_image(pixels)
        image.SetDirection(Rotation.from_rotvec([0.3, -0.5, 2]).as_matrix().ravel())
        sitk.WriteImage(image, prefix + name)
    assert "orientation" in read("fixed" + name).notes[0]
    how = "--model", "translation", "--region", "2:18,4:32,:"
    command("register", "moving" + name, "--reference", "fixed" + name, "-o", "f.mha", *how)
    fixed, moving = sitk.ReadImage("fixed" + name), sitk.ReadImage("moving" + name)
    warped = sitk.Resample(moving, fixed, sitk.DisplacementFieldTransform(sitk.ReadImage("f.mha")))
    inside = np.s_[5:15, 8:28, 8:32]
    np.testing.assert_allclose(sitk.GetArrayFromImage(warped)[inside], scene[inside], atol=3)


PIXELS = np.arange(60, dtype=">u2").reshape(3, 4, 5)
NRRD = "NRRD0004\r\n# a: b\r\ntype: unsigned short int\r\nsizes: 5 4 3\r\nendian: big\r\nkey:=x\r\n"
META = "NDims = 3\nDimSize = 5 4 3\nElementType = MET_USHORT\nElementByteOrderMSB = True\n"
LISTED = {f"s{n + 1:02}.raw": plane.tobytes() for n, plane in enumerate(PIXELS)}
RAW, TEXT = PIXELS.tobytes(), " ".join(map(str, PIXELS.ravel())).encode()


@pytest.mark.parametrize(
    ("name", "header", "files"),
    [
        ("a.nhdr", "encoding: bz2\ndata file: b c", {"b c": bz2.compress(RAW)}),
        ("a.nhdr", "encoding: ascii\nline skip: 1\ndatafile: b", {"b": b"title\n" + TEXT}),
        ("a.nhdr", "encoding: raw\nbyte skip: -1\ndata file: b", {"b": b"other" + RAW}),
        (
            "a.nhdr",
            "encoding: gzip\nbyte skip: 2\ndata file: b",
            {"b": gzip.compress(b"no" + RAW[:7]) + gzip.compress(RAW[7:])},
        ),
        ("a.nhdr", "encoding: raw\ndata file: s%02d.raw 1 3 1", LISTED),
        ("a.nhdr", "encoding: raw\ndata file: LIST\n" + "\n".join(LISTED), LISTED),
        ("a.mhd", "HeaderSize = 3\nElementDataFile = b", {"b": b"abc" + RAW}),
        ("a.mhd", "BinaryData = False\nElementDataFile = b", {"b": TEXT}),
        ("a.mhd", "ElementDataFile = s%02d.raw 1 3 1", LISTED),
        ("a.mhd", "ElementDataFile = LIST 2D\n" + "\n".join(LISTED), LISTED),
    ],
)
def test_pixels_in_other_files(name, header, files, command):
    Path("in").mkdir()
    for each, content in {
        name: ((META if name == "a.mhd" else NRRD) + header).encode(),
        **files,
    }.items():
        Path("in", each).write_bytes(content)
    np.testing.assert_array_equal(read(f"in/{name}").data, PIXELS)
    assert "Passed over" not in command("denoise", "in", "-o", "out", "--weight", 0)
    Path("in", last := max(files)).unlink()
    with pytest.raises(ValueError, match=f"{last}, which is missing"):
        read(f"in/{name}")


def test_nrrd_names_its_axes_and_units():
    header = (
        'NRRD0005\ntype: uint8\nsizes: 5 4 2 3\nencoding: raw\nlabels: "x" "y" "c" "t"\n'
        'spacings: 0.2 0.2 NaN 30\nunits: "microns" "microns" "" "s"\n\n'
    )
    Path("a.nrrd").write_bytes(header.encode() + bytes(120))
    found = read("a.nrrd")
    assert (found.axes, found.scale) == ("TCYX", (30, 1, 0.2, 0.2))
    assert found.units == ("second", "", "micrometer", "micrometer")


@pytest.mark.parametrize("name", ["a.nii.gz", "a.mha", "a.nrrd"])
def test_a_checksum_is_checked_even_if_only_the_start_is_read(name, rng):
    sitk.WriteImage(itk_image(rng.integers(0, 256, (16, 64, 64), "u1")), name, True)
    content = bytearray(Path(name).read_bytes())
    content[len(content) * 3 // 4] ^= 1
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read(name, lazy=True).data[0].compute()


def write_dv(path, pixels, axes, order="<"):
    sizes, header = dict(zip(axes, pixels.shape, strict=False)), bytearray(1024)
    count = pixels[..., 0, 0].size
    struct.pack_into(f"{order}4i", header, 0, *pixels.shape[:-3:-1], count, 6)
    struct.pack_into(f"{order}3f", header, 40, 0.08, 0.08, 0.125)
    struct.pack_into(f"{order}ih", header, 92, 12 * count, -16224)
    struct.pack_into(f"{order}2h", header, 128, 1, 2)
    struct.pack_into(f"{order}2h", header, 180, sizes["T"], ("CTZ", "TZC", "TCZ").index(axes))
    struct.pack_into(f"{order}3h", header, 196, sizes["C"], 528, 617)
    records = np.zeros((count, 3), f"{order}f4")
    records[:, 2] = 1.5 * np.indices(pixels.shape[:3])[axes.index("T")].ravel()
    Path(path).write_bytes(header + records.tobytes() + pixels.astype(f"{order}u2").tobytes())


@pytest.mark.parametrize(
    ("name", "axes", "order"), [("a.dv", "CTZ", "<"), ("a.mrc", "TZC", ">"), ("a.dv", "TCZ", "<")]
)
def test_deltavision_has_times_and_wavelengths(name, axes, order, rng):
    pixels = rng.integers(0, 999, [*({"T": 3, "C": 2, "Z": 4}[a] for a in axes), 5, 6], "u2")
    write_dv(name, pixels, axes, order)
    found = read(name)
    np.testing.assert_array_equal(found.data, pixels, strict=True)
    steps = dict(zip(found.axes, found.scale, strict=True))
    assert (found.axes, steps) == (
        axes + "YX",
        {"T": 1.5, "C": 1, "Z": 0.125, "Y": 0.08, "X": 0.08},
    )
    assert found.metadata["emission"] == [528, 617]


def test_the_datasets_of_an_hdf5_are_scenes_with_the_axes_of_ilastik(command, rng):
    pixels = rng.random((5, 6, 7, 2), np.float32)
    with h5py.File("a.h5", "w") as file:
        file["labels/table"], file["text"] = np.arange(3), "words"
        tags = [{"key": key, "resolution": 0.5 * (key == "z")} for key in "zyxc"]
        dataset = file.create_dataset("exported_data", data=pixels, compression="gzip")
        dataset.attrs["axistags"] = json.dumps({"axes": tags})
        file["volume/data"] = pixels[..., 0]
        file["volume/data"].attrs["element_size_um"] = np.float32([2, 0.1, 0.1])
    first, second = read("a.h5"), read("a.h5", scene="volume/data")
    assert (first.axes, first.scale, "2 images" in first.notes[0]) == ("ZYXC", (0.5, 1, 1, 1), True)
    assert (second.axes, second.scale, second.units[0]) == ("ZYX", (2, 0.1, 0.1), "micrometer")
    command("denoise", "a.h5", "-o", "out", "--weight", 0)
    np.testing.assert_array_equal(read("out/a_s0_exported_data.tif").data, pixels)


def write_ims(path, pixels):
    """``pixels`` is TCZYX. Imaris pads each volume, and spells out every attribute."""

    def describe(group, **attributes):
        for key, value in attributes.items():
            group.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as file:
        for level, t, c in np.ndindex(2, *pixels.shape[:2]):
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint {t}/Channel {c}")
            volume = pixels[t, c, :, :: level + 1, :: level + 1]
            group.create_dataset("Data", data=np.pad(volume, (0, 3)), chunks=(2, 4, 4))
            describe(group, **{f"ImageSize{a}": volume.shape[n] for n, a in enumerate("ZYX")})
        ends = {
            f"ExtMax{n}": 10 + size * (1, 1, 3)[n] for n, size in enumerate(pixels.shape[:1:-1])
        }
        starts = {f"ExtMin{n}": 10 for n in range(3)}
        describe(file.create_group("DataSetInfo/Image"), Unit="um", **starts, **ends)
        describe(file.create_group("DataSetInfo/Channel 1"), Name="GFP", Color="0.000 1.000 0.000")
        times = {f"TimePoint{t + 1}": f"2020-01-01 10:0{t}:00.000" for t in range(len(pixels))}
        describe(file.create_group("DataSetInfo/TimeInfo"), DatasetTimePoints=len(pixels), **times)


def test_imaris_has_a_pyramid_without_its_padding(rng):
    write_ims("a.ims", pixels := rng.integers(0, 999, (3, 2, 3, 8, 10), "u2"))
    found, coarse = read("a.ims"), read("a.ims", level=1)
    np.testing.assert_array_equal(found.data, pixels, strict=True)
    assert (found.axes, found.scale, found.notes) == ("TCZYX", (60, 1, 3, 1, 1), ())
    assert (found.metadata["names"], found.metadata["colors"]) == ([None, "GFP"], [None, "00FF00"])
    np.testing.assert_array_equal(coarse.data, pixels[..., ::2, ::2])
    assert (coarse.scale[-1], coarse.origin[-1], found.origin[-1]) == (2, 11, 10.5)
    with h5py.File("a.ims", "r+") as file:
        del file["DataSet/ResolutionLevel 0/TimePoint 1/Channel 0"]
    found = read("a.ims")
    assert np.isnan(found.data).all(axis=(2, 3, 4)).tolist() == [[0, 0], [1, 0], [0, 0]]
    assert "1 of its 6 planes are missing" in found.notes[0]


WRITERS = {
    **dict.fromkeys(
        ("a.mha", "a.nrrd", "a.nii.gz"),
        lambda name, a: sitk.WriteImage(itk_image(a[0, 0]), name, True),
    ),
    "a.nii": lambda name, a: nibabel.Nifti1Image(a.T, np.eye(4)).to_filename(name),
    "a.dv": lambda name, a: write_dv(name, a, "TCZ"),
    "a.ims": write_ims,
}


@pytest.mark.parametrize("name", WRITERS)
def test_any_part_can_be_read_and_a_truncated_file_says_so(name, rng):
    WRITERS[name](name, rng.integers(0, 999, (2, 2, 5, 16, 18), "u2"))
    whole, lazy = read(name).data, pickle.loads(pickle.dumps(open_picture(Path(name)).data))

    @settings(max_examples=25, derandomize=True, deadline=None)
    @given(basic_indices(whole.shape, allow_ellipsis=False) | st.just(()))
    def check(window):
        np.testing.assert_array_equal(lazy[window], whole[window], strict=True)

    check()
    content = Path(name).read_bytes()
    for share in (0.02, 0.5, 0.99):
        Path(name).write_bytes(content[: int(share * len(content))])
        with pytest.raises(ValueError, match="truncated"):
            read(name)


@pytest.mark.parametrize("compressed", ["True", "False"])
def test_a_header_that_claims_too_much_is_refused(compressed):
    header = META.replace("5 4 3", "900000 900000 3") + f"CompressedData = {compressed}\n"
    Path("a.mha").write_bytes(f"{header}ElementDataFile = LOCAL\n".encode() + RAW)
    with pytest.raises(ValueError, match="truncated: its header claims"):
        read("a.mha", lazy=True)
