import json
import struct
import zipfile
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from scipy import ndimage
from scipy.stats import special_ortho_group

from napari_variational import fields
from napari_variational.fields import Field
from napari_variational.fields.placing import with_ndim

VERSION_1 = Path(__file__).parents[1] / "released/0.1.0/version-1.nvfield"


def place(rng, ndim):
    matrix = np.eye(ndim + 1)
    matrix[:-1, :-1] = special_ortho_group.rvs(ndim, random_state=rng) * rng.uniform(0.2, 3, ndim)
    matrix[:-1, -1] = rng.normal(0, 20, ndim)
    return matrix


def itk_image(array, matrix):
    image, linear = sitk.GetImageFromArray(array), matrix[:-1, :-1][::-1, ::-1]
    image.SetSpacing(np.linalg.norm(linear, axis=0).tolist())
    image.SetDirection((linear / image.GetSpacing()).ravel().tolist())
    image.SetOrigin(matrix[:-1, -1][::-1].tolist())
    return image


def test_a_file_of_version_1_opens():
    field = fields.load(VERSION_1)
    np.testing.assert_array_equal(field.displacement, np.arange(48).reshape(2, 2, 3, 4) / 8)
    assert field.reference_to_world.diagonal().tolist() == [5, 0.5, 0.25, 1]
    assert field.moving_to_world[:, -1].tolist() == [0, 3, -4, 1]
    assert (field.moving_shape, field.batch_axes) == ((6, 7), (0,))
    assert (field.units, field.axis_labels) == (
        ("second", "micrometer", "micrometer"),
        tuple("tyx"),
    )
    assert field.metadata == {"job": "register"}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_everything_survives_a_round_trip(tmp_path, rng, dtype):
    displacement = rng.normal(size=(2, 5, 3, 7)).astype(dtype, order="F")
    displacement[0, 0, 0, 0] = np.nan
    field = Field(displacement, place(rng, 3), place(rng, 3), batch_axes=1, moving_shape=(9, 8))
    field.metadata["weight"] = np.float32(0.5)
    fields.save(tmp_path / "µ.NVFIELD", field)
    again = fields.load(tmp_path / "µ.NVFIELD")
    np.testing.assert_equal(vars(again), vars(field))
    assert again.displacement.dtype == dtype


def test_flo_has_the_middlebury_layout_and_marks_unknown_vectors(tmp_path):
    displacement = np.array([[[1, 2, np.nan]], [[10, 20, np.nan]]], np.float32)
    fields.save(tmp_path / "a.flo", displacement)
    expected = struct.pack("<fii6f", 202021.25, 3, 1, 10, 1, 20, 2, 1e10, 1e10)
    assert (tmp_path / "a.flo").read_bytes() == expected
    np.testing.assert_array_equal(fields.load(tmp_path / "a.flo").displacement, displacement)


@pytest.mark.parametrize("ndim", [2, 3])
def test_simpleitk_applies_the_export_with_the_same_result(tmp_path, rng, ndim):
    moving = ndimage.gaussian_filter(rng.random((19, 17, 15)[:ndim]), 1)
    displacement = 3 + rng.uniform(-2, 2, (ndim, *(9, 8, 7)[:ndim]))
    field = Field(displacement, place(rng, ndim), place(rng, ndim))
    fields.save(tmp_path / "a.mha", field)
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(tmp_path / "a.mha"))
    reference = itk_image(np.zeros(field.shape), field.reference_to_world)
    theirs = sitk.Resample(itk_image(moving, field.moving_to_world), reference, transform)
    ours = fields.warp(moving, displacement, interpolation="linear")
    np.testing.assert_allclose(sitk.GetArrayFromImage(theirs), ours, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "displacement", "message"),
    [
        ("a.png", np.zeros((2, 4, 4)), "must end in"),
        ("a.tif", np.zeros((2, 3, 5, 4, 4)), "first axis"),
        ("a.flo", np.zeros((3, 4, 4, 4)), "3D field"),
        ("a.mha", np.zeros((2, 5, 4, 4)), "this has 5"),
        ("a.mha", np.full((2, 4, 4), np.nan), "unknown"),
    ],
)
def test_a_refused_save_leaves_the_old_file(tmp_path, name, displacement, message):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=message):
        fields.save(tmp_path / name, displacement)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("suffix", [".nvfield", ".flo"])
@pytest.mark.parametrize("kept", [0, 7, 100, -5])
def test_a_cut_file_is_called_damaged(tmp_path, suffix, kept):
    path = tmp_path / f"a{suffix}"
    fields.save(path, np.zeros((2, 6, 6)))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match="damaged"):
        fields.load(path)


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.nvfield", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "nvfield", "version": 2}))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        fields.load(tmp_path / "a.nvfield")


@pytest.mark.parametrize(("ndim", "frames"), [(2, ()), (3, ()), (2, (4,)), (3, (2,))])
def test_a_tiff_keeps_the_geometry_and_shows_fiji_the_vectors(tmp_path, rng, ndim, frames):
    places = [with_ndim(place(rng, ndim), ndim + len(frames)) for _ in range(2)]
    displacement = rng.normal(size=(ndim, *frames, *(5, 6, 7)[:ndim]))
    field = Field(displacement, *places, moving_shape=[9] * ndim, metadata={"job": "register"})
    fields.save(tmp_path / "a.tif", field)
    back = fields.load(tmp_path / "a.tif")
    np.testing.assert_allclose(back.displacement, displacement, atol=1e-4)
    np.testing.assert_equal(vars(back) | {"displacement": 0}, vars(field) | {"displacement": 0})
    along_x = tifffile.imread(tmp_path / "a.tif")[..., 0, :, :]
    np.testing.assert_allclose(along_x, field.vectors()[-1], rtol=1e-6)


def test_a_tiff_of_fiji_is_in_calibrated_units(tmp_path):
    vectors = np.float32([3, -2])[:, None, None] * np.ones((2, 6, 7), np.float32)  # x, y
    for axes in ("CYX", "ZYX"):
        about = {"axes": axes, "unit": "micron"}
        tifffile.imwrite(
            tmp_path / "a.tif", vectors, imagej=True, resolution=(2, 4), metadata=about
        )
        field = fields.load(tmp_path / "a.tif")
        assert field.displacement[:, 0, 0].tolist() == [-8, 6]
        assert field.units == ("micrometer",) * 2
    for image, message in ((vectors[0], "a channel for each"), (np.uint8(vectors > 0), "uint8")):
        tifffile.imwrite(tmp_path / "b.tif", image)
        with pytest.raises(ValueError, match=message):
            fields.load(tmp_path / "b.tif")


@pytest.mark.parametrize("name", ["a.mha", "a.mhd"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_field_that_itk_wrote_moves_points_as_in_itk(tmp_path, rng, name, ndim):
    to_world, vectors = place(rng, ndim), rng.normal(size=(*(5, 6, 7)[:ndim], ndim))
    image = sitk.GetImageFromArray(vectors, isVector=True)
    image.CopyInformation(itk_image(vectors[..., 0], to_world))
    sitk.WriteImage(image, tmp_path / name, useCompression=True)
    field, pixel = fields.load(tmp_path / name), [2, 3, 4][:ndim]
    start = (to_world @ [*pixel, 1])[-2::-1]
    end = field.moving_to_world @ [*(pixel + field.displacement[:, *pixel]), 1]
    assert end[-2::-1] == pytest.approx(
        sitk.DisplacementFieldTransform(image).TransformPoint(start)
    )
    sitk.WriteImage(itk_image(vectors[..., 0], to_world), tmp_path / name)
    with pytest.raises(ValueError, match="it is an image"):
        fields.load(tmp_path / name)


def test_a_claimed_size_is_checked_before_room_is_made(tmp_path):
    fields.save(tmp_path / "a.nvfield", np.zeros((2, 8, 8)))
    with zipfile.ZipFile(tmp_path / "a.nvfield") as right:
        header = right.read("header.json")
    with zipfile.ZipFile(tmp_path / "b.nvfield", "w") as archive:
        archive.writestr("header.json", header)
        with archive.open("displacement.npy", "w") as stream:
            claim = {"descr": "<f4", "fortran_order": False, "shape": (2, 10**6, 10**6)}
            np.lib.format.write_array_header_1_0(stream, claim)
    with pytest.raises(ValueError, match="claims the shape"):
        fields.load(tmp_path / "b.nvfield")
