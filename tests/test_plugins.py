"""Another package adds a prior and a noise model, which show in the call, command and panel."""

import os
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import json
import numpy as np
import pytest
from jobs import picture
from napari.components import ViewerModel
from qtpy.QtWidgets import QApplication
import napari_variational as nv
from napari_variational.cli import main
from napari_variational.widgets.panels.denoise import DenoisePanel

image, psf = picture(), nv.psf.gaussian(1, 2)
for job, more in ((nv.denoise, ()), (nv.deconvolve, (psf,)), (nv.zoom, (2,))):
    theirs = job(image, *more, regularizer="rounded", knee=5)
    ours = job(image, *more, regularizer="huber", huber=5)
    np.testing.assert_array_equal(theirs.image, ours.image)
    assert theirs.parameters["knee"] == 5
    assert "a rounded total variation" in theirs.methods and "knee 5" in theirs.methods
    assert "Shorter gradients are smoothed." in job.__doc__
theirs, ours = (nv.denoise(image, 0.5, noise=name, tol=1e-6) for name in ("robust", "impulse"))
assert theirs.history[-1].energy == pytest.approx(ours.history[-1].energy, rel=1e-5)
assert nv.denoise(image, noise="robust").converged
with pytest.raises(ValueError, match="knee must be more than 0"):
    nv.denoise(image, regularizer="rounded", knee=0)
with pytest.raises(ValueError, match="regularizer must be one of"):
    nv.denoise(image, regularizer="broken")

expected = nv.denoise(image, 4, regularizer="huber", huber=7).image
np.save("in.npy", image)
assert main("denoise in.npy -o out.npy --weight 4 --regularizer rounded --knee 7".split()) == 0
np.testing.assert_array_equal(np.load("out.npy"), expected)
with pytest.raises(TypeError, match="'knee' must be a number"):
    nv.batch.Recipe("denoise", {"knee": "low"})

application, viewer = QApplication([]), ViewerModel()
viewer.add_image(image)
panel = DenoisePanel(viewer)
assert "robust" in panel.controls.noise.choices
assert not panel.form.applies(panel.controls.knee)
panel.form.set_options({"regularizer": "rounded", "knee": 7, "weight": 4})
assert panel.form.applies(panel.controls.knee) and not panel.form.applies(panel.controls.huber)
panel.run()
while panel.busy:
    application.processEvents()
np.testing.assert_array_equal(panel.result.image, expected)
"""


def test_a_plugin_shows_everywhere_and_a_broken_one_harms_nothing(tmp_path):
    tests = Path(__file__).parent
    path = os.pathsep.join(map(str, (tests / "plugin", tests, tests.parent / "src")))
    ended = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert ended.returncode == 0, ended.stderr
    assert "The plugin 'broken'" in ended.stderr
    assert "The plugin 'tv'" in ended.stderr
