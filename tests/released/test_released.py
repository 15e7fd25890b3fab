"""What a release computed and stored still holds. Its fixtures are never edited."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from released.program import PICTURES, SCALE, STACK, results

import napari_variational as nv
from napari_variational.cli import main

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/results.npz")]
pytestmark = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)


def test_stated_energies_give_the_same_results(folder):
    then, now = np.load(folder / "results.npz"), results()
    for name in then:
        np.testing.assert_allclose(now[name], then[name], atol=0.05, err_msg=name)


@pytest.mark.parametrize("name", PICTURES)
def test_pictures_open_whole(folder, name):
    picture = nv.batch.read(folder / name)
    np.testing.assert_array_equal(picture.data, STACK, strict=True)
    assert (picture.axes, picture.units) == ("ZYX", ("micrometer",) * 3)
    assert picture.scale == pytest.approx(SCALE)


def test_the_command_writes_the_same_image_and_every_key_of_the_summary(
    folder, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(folder / "imagej.tif", ".")
    assert not main(
        ["denoise", "imagej.tif", "-o", "new.tif", "--weight", "5", "--summary", "s.json"]
    )
    np.testing.assert_allclose(
        nv.batch.read("new.tif").data, nv.batch.read(folder / "denoised.tif").data, atol=0.05
    )
    then, now = (json.loads(path.read_text()) for path in (folder / "summary.json", Path("s.json")))
    assert now["version"] == then["version"]
    assert set(then) <= set(now)
    assert set(then["files"][0]) <= set(now["files"][0])
    assert then["files"][0]["parameters"].items() <= now["files"][0]["parameters"].items()
