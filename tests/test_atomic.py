import pytest

from napari_variational._atomic import atomic_path


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a.ome.tif"
    path.write_text("old")

    def fail():
        with atomic_path(path) as temporary:
            assert temporary.name.endswith(".ome.tif")
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_folder_replaces_a_folder(tmp_path):
    for name in ("old", "new"):
        with atomic_path(tmp_path / "a.zarr") as temporary:
            (temporary / name).mkdir(parents=True)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.zarr", "new"]


def test_a_replaced_file_keeps_its_permissions_however_long_its_name(tmp_path):
    path = tmp_path / f"a.{'b' * 240}.json"
    path.write_text("old")
    path.chmod(0o600)
    before = path.stat().st_mode
    with atomic_path(path) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode) == ("new", before)
