import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from scipy import ndimage

from napari_variational import batch, fields
from napari_variational.batch import Picture, Recipe
from napari_variational.fields.warping import warp_item


def bend(shape, size=3.0):
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    return np.float32([size * np.sin(3 * x) + 2, size * np.cos(2 * y) - 4])


def warped(image, field):
    return warp_item(np.float32(image)[None], field, "auto")[0]


def pyramid(name, image, size):
    with tifffile.TiffWriter(name, ome=True) as tiff:
        about = {"axes": "YX", "PhysicalSizeX": size, "PhysicalSizeY": size}
        tiff.write(image, subifds=1, tile=(64, 64), metadata=about)
        small = image.reshape(len(image) // 4, 4, -1, 4).mean((1, 3))
        tiff.write(small, subfiletype=1, tile=(64, 64))


def test_a_folder_of_images_and_labels_goes_through_one_field(command, photo):
    field, ids = bend((180, 200)), np.uint16(np.indices(photo.shape)[0] // 9 * 7)
    fields.save("a.nvfield", fields.Field(field, moving_shape=photo.shape))
    Path("in").mkdir()
    stack = np.stack([[photo, -photo]] * 3)
    batch.write("in/stack.tif", Picture(stack, "ZCYX", (2, 1, 0.5, 0.5), ("um", "", "um", "um")))
    batch.write("in/ids.tif", ids)
    said = command("warp", "in", "--field", "a.nvfield", "-o", "out", "--tile", 64)
    assert "interpolation=nearest" in said
    assert "converged" not in said
    made = batch.read("out/stack.tif")
    assert (made.axes, made.scale, made.shape) == ("ZCYX", (2, 1, 0.5, 0.5), (3, 2, 180, 200))
    np.testing.assert_allclose(made.data[2, 1], warped(-photo, field), atol=1e-4)
    np.testing.assert_array_equal(
        tifffile.imread("out/ids.tif"), fields.warp(ids, field), strict=True
    )
    assert "earlier run" in command("warp", "in", "--field", "a.nvfield", "-o", "out", "--tile", 64)

    part = "--channel", 1, "--region", "1,20:50,30:90"
    command("warp", "in/stack.tif", "--field", "a.nvfield", "-o", "part.ome.zarr", *part)
    part = batch.read("part.ome.zarr")
    np.testing.assert_allclose(part.data, made.data[1:2, 1, 20:50, 30:90], atol=1e-4)
    assert part.origin == (2, 10, 15)


def test_what_was_found_on_a_coarse_level_serves_the_full_size(command, rng):
    scene = ndimage.gaussian_filter(rng.normal(size=(256, 320)), 4)
    moving = np.roll(scene, (10, -14), (0, 1))
    pyramid("reference.ome.tif", scene, 0.5)
    pyramid("moving.ome.tif", moving, 0.5)
    batch.write("flat.tif", Picture(moving, "YX", (0.5, 0.5), ("um", "um")))
    batch.write("bare.npy", moving)
    found = "--reference", "reference.ome.tif", "--model", "translation", "--level", 1
    command("register", "moving.ome.tif", *found, "-o", "a.nvfield")
    np.savetxt("a.txt", fields.load("a.nvfield").affine_part().matrix)
    for number, words in enumerate(
        [
            ("moving.ome.tif", "--field", "a.nvfield"),
            ("flat.tif", "--field", "a.nvfield"),
            ("moving.ome.tif", "--matrix", "a.txt", "--matrix-level", 1),
            ("bare.npy", "--field", "a.nvfield"),
        ]
    ):
        said = command("warp", *words, "-o", f"{number}.ome.zarr", "--tile", 128)
        made = batch.read(f"{number}.ome.zarr")
        assert abs(made.data - scene)[20:-20, 20:-20].max() < 0.15 * scene.std()
        assert ("same area" in said, made.scale) == (number == 3, ((0.5, 0.5), (1, 1))[number == 3])


def test_a_matrix_is_that_of_scipy_and_a_recipe_step(command, photo):
    matrix = [[0.9, 0.1, 3], [-0.1, 1, 8], [0, 0, 1]]
    np.save("a.npy", photo)
    np.save("like.npy", np.zeros((50, 60)))
    how = {"matrix": matrix, "interpolation": "linear"}
    steps = [Recipe("warp", how, {"reference": "like.npy"}), Recipe("zoom", {"factor": 2})]
    Recipe.chain(steps[:1]).save("one.json")
    assert json.loads(Path("one.json").read_text())["version"] == 3
    command("run", "one.json", "a.npy", "-o", "b.npy")
    theirs = ndimage.affine_transform(photo, matrix, 0, (50, 60), order=1, mode="nearest")
    np.testing.assert_allclose(np.load("b.npy"), theirs, atol=1e-5)

    shift = Recipe("warp", {"matrix": [[1, 0, 2], [0, 1, -3]]})
    (outcome,) = batch.run(Recipe.chain([shift, shift]), "a.npy", "c.npy", region=np.s_[9:60, 9:70])
    np.testing.assert_allclose(np.load("c.npy")[:-2, 3:], photo[13:62, 6:64], atol=1e-6)
    assert outcome.methods.count("stored affine transform") == 2


def test_each_channel_takes_its_own_item_of_the_field(command, photo):
    shifts = np.zeros((2, *photo.shape, 2), np.float32)
    shifts[1, ..., 1] = 5
    fields.save("a.nvfield", fields.Field(shifts, batch_axes=2, axis_labels=[*"yxc"]))
    batch.write("a.tif", Picture(np.stack([[photo, photo]] * 2), "TCYX"))
    command("warp", "a.tif", "--field", "a.nvfield", "-o", "b.tif")
    made = tifffile.imread("b.tif")
    np.testing.assert_array_equal(made[1, 0], photo)
    np.testing.assert_array_equal(made[0, 1, :, :-5], photo[:, 5:])
    command("warp", "a.tif", "--field", "a.nvfield", "-o", "c.tif", "--channel", 1)
    np.testing.assert_array_equal(tifffile.imread("c.tif"), made[:, 1])


def test_a_field_of_itk_moves_a_nifti_file_as_in_itk(command, rng):
    affine = np.diag([-2.0, 1.5, 3, 1])
    affine[:3, 3] = 30, -20, 9
    nibabel.save(nibabel.Nifti1Image(rng.random((20, 18, 12), np.float32), affine), "a.nii")
    moving = sitk.ReadImage("a.nii")
    grid = moving[3:-3, 3:-3, 2:-2]
    field = sitk.GetImageFromArray(rng.uniform(-2, 2, (8, 12, 14, 3)), isVector=True)
    field.CopyInformation(grid)
    sitk.WriteImage(field, "a.mha")
    command("warp", "a.nii", "--field", "a.mha", "-o", "b.npy", "--interpolation", "linear")
    theirs = sitk.Resample(moving, grid, sitk.DisplacementFieldTransform(field))
    np.testing.assert_allclose(np.load("b.npy"), sitk.GetArrayFromImage(theirs), atol=1e-4)


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ([], 2, "either --field or --matrix"),
        (["--field", "absent.nvfield"], 2, "absent.nvfield"),
        (["--matrix", "[[1,0],[0,1]]"], 2, "3 x 3 or 4 x 4"),
        (["--matrix", "[[1,1,0],[1,1,0]]"], 2, "invertible"),
        (["--matrix", "[[1,0,0],[0,1,0]]", "--matrix-level", 2], 1, "level 2"),
        (["--field", "volume.nvfield"], 1, "3D"),
        (["--field", "series.nvfield"], 1, "4 items"),
        (["--field", "other.nvfield"], 1, "--spacing and --unit"),
    ],
)
def test_what_does_not_fit_is_refused(command, words, code, message):
    np.save("a.npy", np.ones((20, 30)))
    fields.save("volume.nvfield", np.zeros((3, 4, 20, 30)))
    fields.save("series.nvfield", np.zeros((2, 4, 20, 30)))
    fields.save("other.nvfield", fields.Field(np.zeros((2, 9, 50)), units=("um", "um")))
    assert message in command("warp", "a.npy", "-o", "b.npy", *words, code=code)
    assert not Path("b.npy").exists()
