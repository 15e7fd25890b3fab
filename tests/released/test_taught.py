"""A stored appearance and a stored chain give the labels that they gave in their release."""

from pathlib import Path

import numpy as np
import pytest
from released.taught import field_of_view, through_chain

import napari_variational as nv

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/taught.npz")]
pytestmark = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)


@pytest.mark.parametrize(("name", "seed"), [("own", 0), ("other", 1)])
def test_an_appearance_gives_its_labels(folder, name, seed):
    now = nv.segment(field_of_view(seed)[0], appearance=folder / "version-1.nvappearance")
    assert np.mean(now.labels != np.load(folder / "taught.npz")[name]) <= 0.001


def test_an_appearance_keeps_its_splitter_and_its_version(folder, tmp_path):
    known = nv.Appearance.load(folder / "version-1.nvappearance")
    known.save(path := tmp_path / "again.nvappearance")
    assert path.read_bytes() == (folder / "version-1.nvappearance").read_bytes()
    # The counts that the release gave, also at an exposure that is no longer made up for.
    images = [field_of_view(0)[0], field_of_view(1)[0], field_of_view(2)[0] / 10]
    assert [nv.segment(each, appearance=path).objects(2).max() for each in images] == [16, 14, 19]


def test_a_chain_gives_its_labels(folder, tmp_path):
    now = through_chain(folder / "recipe-version-2.json", tmp_path)
    assert np.mean(now != np.load(folder / "taught.npz")["chain"]) <= 0.001
