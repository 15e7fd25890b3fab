from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from scenes import cells

import napari_variational as nv
from napari_variational import batch, fields
from napari_variational.batch import Picture


def stained(seed, shifts):
    """Three channels of one scene, in different contrasts. The middle one is in place."""
    scene = cells((56, 64), seed)
    stains = scene, scene**2, 1 - scene
    moves = zip(stains, (shifts[0], (0, 0), shifts[1]), strict=True)
    return np.float32([np.roll(stain, move, (0, 1)) for stain, move in moves])


def test_the_call_aligns_every_channel_and_leaves_the_reference_as_it_is():
    image = np.moveaxis(stained(0, [(2, -3), (-1, 4)]), 0, -1)
    result = nv.register(image, reference_channel=1, channel_axis=-1, model="translation")
    np.testing.assert_allclose(
        result.displacement[:, 20, 20].T, [(2, -3), (0, 0), (-1, 4)], atol=0.1
    )
    np.testing.assert_array_equal(result.warped[..., 1], image[..., 1])
    again = nv.register(da.from_array(image), **result.parameters)
    np.testing.assert_array_equal(again.displacement, result.displacement)
    for words, more in (
        ("no channel 3", {"reference_channel": 3}),
        ("no moving", {"moving": image}),
    ):
        with pytest.raises(ValueError, match=words):
            nv.register(image, **{"reference_channel": 0, "channel_axis": -1} | more)
    with pytest.raises(TypeError, match="needs moving"):
        nv.register(image)


def test_each_file_is_aligned_to_its_own_channel(command):
    Path("in").mkdir()
    for seed, shifts in enumerate(([(2, -3), (-1, 4)], [(0, 5), (3, 3)])):
        batch.write(f"in/{seed}.tif", Picture(stained(seed, shifts), "CYX"))
    command("register", "in", "--reference-channel", 1, "--model", "translation", "-o", "out")
    for seed in range(2):
        made, still = batch.read(f"out/{seed}.tif"), stained(seed, [(0, 0), (0, 0)])
        assert made.axes == "CYX"
        assert abs(made.data - still)[:, 6:-6, 6:-6].max() < 0.05
    command("warp", "in/1.tif", "--field", "out/1.nvfield", "-o", "again.tif")
    np.testing.assert_allclose(batch.read("again.tif").data, made.data, atol=1e-4)
    assert "needs 'reference'" in command("register", "in", "-o", "other", code=2)


def test_the_command_reads_landmarks_and_writes_a_field_for_fiji(command):
    scene, size = cells((56, 64)), {"scale": (0.5, 0.5), "units": ("um", "um")}
    batch.write("a.tif", Picture(scene, **size))
    batch.write("b.tif", Picture(np.roll(scene, 3, 1), **size))
    Path("pairs.csv").write_text('"Pt-0","true","11.5","15","10","15"\n')
    words = "--reference", "a.tif", "--landmarks", "pairs.csv", "--model", "translation"
    said = command("register", "b.tif", *words, "-o", "b.field.tif")
    assert "landmarks=30,20,30,23" in said.replace("(", "").replace(")", "")
    assert fields.load("b.field.tif").vectors()[:, 9, 9] == pytest.approx((0, 1.5), abs=0.05)
