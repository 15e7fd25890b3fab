import numpy as np
import pytest
from skimage import data

from napari_variational.cli import main


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def photo(rng):
    clean = data.camera()[60:260, 150:390].astype(np.float32) / 255
    return clean + 0.05 * rng.standard_normal(clean.shape, np.float32)


@pytest.fixture
def command(capsys):
    """Run the command in this process, check its exit code, and give all that it printed."""

    def run(*words, code=0):
        found = main([str(word) for word in words])
        printed = "".join(capsys.readouterr())
        assert found == code, printed
        return printed

    return run
