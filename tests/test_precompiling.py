"""Kernels are compiled ahead of the first run: by the command, and when a panel opens."""

import os
import re
import subprocess
import sys

import pytest

from napari_variational.cli import main
from napari_variational.jobs.declarations import JOBS
from napari_variational.jobs.rehearsal import Kind, assist, lead

COUNT_COMPILED = """
from numba.core import event

def compiled_by(action):
    with event.install_recorder("numba:compile") as recorder:
        action()
    return {each.data["dispatcher"].py_func.__name__ for _, each in recorder.buffer}
"""


def python(code, cache, *words):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "NAPARI_VARIATIONAL_PRECOMPILE": "1"}
    command = [sys.executable, *(["-c", COUNT_COMPILED + code] if code else words)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("kind", [Kind(), Kind(3, has_channels=True)], ids=["plane", "volume"])
@pytest.mark.parametrize("job", JOBS)
def test_every_job_is_rehearsed_without_an_error_or_a_warning(job, kind, monkeypatch):
    lowered = []
    monkeypatch.setattr(os, "nice", lowered.append)
    lead(job, kind)
    assist(job, kind)
    assert lowered == [19]


def test_after_the_command_a_job_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_VARIATIONAL_THREADS", "2")  # so that two processes share the jobs
    words = "compile", "zoom", "reconstruct", "--ndim", "2"
    said = python("", tmp_path, "-m", "napari_variational", *words)
    assert sorted(re.findall(r"(\w+): ready after", said)) == ["reconstruct", "zoom"]
    assert str(tmp_path) in said
    code = """
import napari_variational as nv
from skimage import data
print(compiled_by(lambda: nv.zoom(data.coins()[:60, :60], 2)))
print(bool(compiled_by(lambda: nv.warp(data.coins() / 1, [data.coins() / 99] * 2))))
"""
    assert python(code, tmp_path).split() == ["set()", "True"]


def test_the_command_names_a_job_that_it_does_not_know(capsys):
    assert main(["compile", "deblur"]) == 2
    assert "'deblur' is no job. Choose from: denoise, deconvolve" in capsys.readouterr().err


def test_an_open_panel_has_its_kernels_compiled_by_other_processes(tmp_path):
    code = """
import threading, time
from napari.components import ViewerModel
from qtpy.QtWidgets import QApplication
from skimage import data
import napari_variational as nv
from napari_variational.widgets.base import dock
from napari_variational.widgets.panels.zoom import ZoomPanel

dock.precompile_napari = lambda: None  # slow, and no part of this
application, viewer, image = QApplication([]), ViewerModel(), data.astronaut()[:40, :40]
viewer.add_image(image)

def open_and_zoom():
    panel = ZoomPanel(viewer)
    time.sleep(0.05)
    application.processEvents()
    (thread,) = (each for each in threading.enumerate() if each.name == "precompiling")
    thread.join()
    nv.zoom(image, 2, channel_axis=-1)

print(compiled_by(open_and_zoom))
"""
    assert python(code, tmp_path).strip() == "set()"
    assert list(tmp_path.rglob("precompiled-*"))
