"""Every route gives what it gave when it was stored, but for another processor's rounding."""

import numpy as np
import pytest
from frozen.routes import FOLDER, ROUTES, output_of


@pytest.mark.parametrize("name", ROUTES)
def test_a_route_gives_its_stored_output(name):
    then, now = np.load(FOLDER / f"{name}.npy"), output_of(name)
    assert now.shape == then.shape
    if name.startswith("segment"):
        assert np.mean(now != then) <= 0.002
    elif name.startswith(("flow", "register", "stabilize")):
        assert np.abs(now - then).mean() < 0.005  # pixels
    else:
        assert np.sqrt(np.mean((now - then) ** 2)) < 1e-3 * then.std()


def test_every_stored_output_has_a_route():
    assert {path.stem for path in FOLDER.iterdir()} == set(ROUTES)
