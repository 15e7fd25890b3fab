"""ND2, CZI, LIF, NIfTI and MRC, and the scenes that files hold."""

import pickle
import sys
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace as Record

import mrcfile
import nd2
import nibabel
import numpy as np
import pytest
import tifffile
from makers import write_czi, write_lif

import napari_variational as nv
from napari_variational.batch import Recipe, read


@pytest.fixture
def project(rng):
    images = {name: rng.integers(0, 255, (5, 2, 8, 9), np.uint8) for name in ("left", "right")}
    write_lif("a.lif", images)
    return images


def test_a_lif_gives_each_image_with_its_microscope(project):
    assert "holds 2 images" in read("a.lif").notes[0]
    found = read("a.lif", scene="right")
    np.testing.assert_array_equal(found.data, project["right"])
    assert (found.axes, found.notes, found.units[0]) == ("ZCYX", (), "micrometer")
    assert found.scale == pytest.approx((0.5, 1, 0.1, 0.1))
    assert found.metadata["names"] == ["DAPI", "EGFP"]
    assert found.metadata["colors"] == ["0000FF", "00FF00"]
    assert found.metadata["emission"] == [450, 520]
    assert found.metadata["optics"] == {
        "numerical_aperture": 1.2,
        "refractive_index": 1.33,
        "microscope": "confocal",
        "pinhole": 0.8,
    }
    lazy = pickle.loads(pickle.dumps(read("a.lif", scene=1, lazy=True).data))
    np.testing.assert_array_equal(lazy[1:4, 1, ::2, 3], project["right"][1:4, 1, ::2, 3])
    with pytest.raises(ValueError, match=r"no scene 2, but: 0 \(left\), 1 \(right\)"):
        read("a.lif", scene=2)


def test_a_batch_solves_every_scene_unless_one_is_chosen(project, command):
    recipe = Recipe("denoise", {"weight": 0})
    outcomes = nv.batch.run(recipe, "a.lif", "out")
    assert [(o.scene, o.outputs[0].name) for o in outcomes] == [
        (0, "a_s0_left.tif"),
        (1, "a_s1_right.tif"),
    ]
    np.testing.assert_array_equal(read("out/a_s1_right.tif").data, project["right"])
    assert read("out/a_s1_right.tif").metadata["names"] == ["DAPI", "EGFP"]
    assert {o.status for o in nv.batch.run(recipe, "a.lif", "out")} == {"skipped"}
    command("denoise", "a.lif", "-o", "b.tif", "--weight", 0, "--scene", "right", "--channel", 1)
    np.testing.assert_array_equal(read("b.tif").data, project["right"][:, 1])
    assert read("b.tif").metadata["names"] == ["EGFP"]
    assert "holds 2 images" in command("denoise", "a.lif", "-o", "c.tif", "--weight", 0)


def test_each_image_of_an_ome_tiff_has_its_own_voxel_size():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for size in (1, 2):
            file.write(np.full((4, 5), size, "u1"), metadata={"PhysicalSizeX": size / 10})
    found = read("a.ome.tif", scene=1)
    assert (found.data.min(), found.scale[1]) == (2, 0.2)


@pytest.mark.parametrize("compression", [0, 2, 5, 6])
def test_a_czi_puts_the_tiles_of_each_scene_in_their_places(compression, rng):
    whole = rng.integers(0, 999, (2, 3, 6, 10), np.uint16)
    tiles = [
        ({"X": 100 * s + x, "Y": 4, "Z": z, "C": 0, "S": s, "M": x // 5}, whole[s, z, :, x : x + 5])
        for s in (0, 1)
        for z in range(3)
        for x in (0, 5)
    ]
    steps = "".join(
        f'<Distance Id="{a}"><Value>{n}e-7</Value></Distance>' for a, n in ("X2", "Y2", "Z9")
    )
    write_czi("a.czi", tiles, f"<Doc><Scaling><Items>{steps}</Items></Scaling></Doc>", compression)
    found = read("a.czi", scene=1)
    np.testing.assert_array_equal(found.data, whole[1])
    assert found.axes == "ZYX"
    assert (*found.scale, *found.origin) == pytest.approx((0.9, 0.2, 0.2, 0, 0.8, 20))


def test_the_positions_of_an_nd2_are_scenes(rng, monkeypatch):
    """Nothing writes ND2, so this stands in for the library's file."""
    pixels = rng.integers(0, 999, (2, 3, 4, 2, 5, 6), np.uint16)
    file = Record(
        sizes=dict(zip("TPZCYX", pixels.shape, strict=True)),
        dtype=pixels.dtype,
        metadata=None,
        experiment=[Record(type="TimeLoop", parameters=Record(periodMs=1500))],
        read_frame=pixels.reshape(-1, 2, 5, 6).__getitem__,
    )
    monkeypatch.setattr(nd2, "ND2File", lambda _: nullcontext(file))
    Path("a.nd2").write_bytes(bytes(99))
    found = read("a.nd2", scene=2)
    np.testing.assert_array_equal(found.data, pixels[:, 2])
    assert (found.axes, found.scale[0], found.units[0]) == ("TZCYX", 1.5, "second")


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_has_its_scaled_values_and_its_steps(name, rng):
    stored = rng.integers(0, 99, (6, 5, 4, 3), np.int16)
    affine = nibabel.affines.from_matvec(np.diag([0.7, 0.8, 3]), (1, 2, 3))
    image = nibabel.Nifti1Image(stored, affine)
    image.header.set_slope_inter(0.5, -10)
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(name)
    found = read(name)
    np.testing.assert_array_equal(found.data, stored.T * 0.5 - 10)
    assert (found.axes, found.scale, found.origin) == ("TZYX", (1, 3, 0.8, 0.7), (0, 3, 2, 1))
    assert found.units == ("second", *["millimeter"] * 3)


def test_mrc_is_a_volume_or_a_stack_as_its_header_says(rng, command):
    with mrcfile.new("a.mrc", pixels := rng.random((6, 7, 8), np.float32)) as file:
        file.voxel_size = 1.5, 2, 4
    found = read("a.mrc")
    np.testing.assert_array_equal(found.data, pixels)
    assert (found.axes, found.scale, found.units[0]) == ("ZYX", (4, 2, 1.5), "angstrom")
    with mrcfile.open("a.mrc", "r+") as file:
        file.set_image_stack()
    assert "batch_axes=0" in command("denoise", "a.mrc", "-o", "out", "--weight", 0)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", [".nd2", ".czi", ".lif", ".nii", ".mrc"])
def test_a_damaged_file_is_named(suffix):
    Path(f"a{suffix}").write_bytes(b"no image" * 200)
    with pytest.raises(ValueError, match=f"Cannot read a{suffix}"):
        read(f"a{suffix}")


def test_without_the_library_the_error_says_what_to_install(project, monkeypatch):
    monkeypatch.setitem(sys.modules, "liffile", None)
    monkeypatch.delitem(sys.modules, "napari_variational.io.formats.leica", raising=False)
    with pytest.raises(ValueError, match=r"Leica LIF .* install .*\[formats\]"):
        read("a.lif")
