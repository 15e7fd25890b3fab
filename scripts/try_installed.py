"""Run every panel and the command from an installed copy. See check-install."""

import importlib.util
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import napari
import tifffile
from npe2 import PluginManifest
from qtpy.QtTest import QTest
from skimage import data

import napari_variational as nv

PLUGIN = "napari-variational"
SAMPLES = {
    "Denoise": "dim_nuclei",
    "Deconvolve": "shaken_photo",
    "Zoom": "coarse_photo",
    "Reconstruct": "radial_phantom",
    "Inpaint": "scratches",
    "Segment": "touching_nuclei",
    "Track": "dividing_nuclei",
    "Optical flow": "moving_sequence",
    "Stabilize": "drifting_series",
    "Compare algorithms": "noisy_photo",
    "Register": "bent_cells",
}


def open_panel(viewer, name):
    panel = viewer.window.add_plugin_dock_widget(PLUGIN, name)[1]
    QTest.qWait(200)
    return panel


def settle(panel):
    QTest.qWait(200)
    while panel.busy:
        QTest.qWait(50)


def try_without_pytorch(panel):
    """The extra ``all`` leaves it out, and whoever asks for a GPU is told how to get it."""
    assert importlib.util.find_spec("torch") is None
    panel.form.advanced_button.setChecked(True)
    settle(panel)
    assert list(panel.controls.device.choices) == [None]
    assert "[gpu]" in panel.controls.device.tooltip
    panel.controls.device.value = "cuda"
    settle(panel)
    assert panel.status.is_error
    assert "[gpu]" in panel.status.text


def try_panels(folder):
    viewer = napari.Viewer()
    for name, sample in SAMPLES.items():
        for panel in list(viewer.window.dock_widgets.values()):
            viewer.window.remove_dock_widget(panel)
        viewer.layers.clear()
        viewer.open_sample(PLUGIN, sample)
        panel = open_panel(viewer, name)
        panel.status.run.native.click()
        settle(panel)
        assert panel.result is not None, panel.status.text
        assert not panel.status.is_error, panel.status.text
        print(f"{name}: {panel.status.text[:70]}")
        if name == "Denoise":
            try_without_pytorch(panel)
        elif name == "Compare algorithms":
            assert not panel.status.warnings
        elif name == "Track":
            settle(measure := open_panel(viewer, "Measure"))
            assert len(measure.table()["track"])
    panel = open_panel(viewer, "Inspect displacement")
    settle(panel)
    assert panel.source.layer is not None
    panel = open_panel(viewer, "Batch")
    panel.source.value = None
    panel.form.recipe.box.value, panel.form.inputs.box.value = str(folder / "r.json"), str(folder)
    panel.start.native.click()
    settle(panel)
    assert (folder / "results" / "coins.tif").exists(), panel.message.text()
    offered = {
        w.display_name for w in PluginManifest.from_distribution(PLUGIN).contributions.widgets
    }
    assert offered == {*SAMPLES, "Measure", "Inspect displacement", "Batch"}
    viewer.close()


def try_command(folder):
    image, out = str(folder / "coins.tif"), folder / "out"
    for words in (["denoise", image], ["run", str(folder / "r.json"), image]):
        subprocess.run([PLUGIN, *words, "-o", str(out / words[0] / "a.tif")], check=True)
        assert tifffile.imread(out / words[0] / "a.tif").shape == data.coins().shape
    subprocess.run([PLUGIN, "compile", "zoom", "--ndim", "2"], check=True)


if __name__ == "__main__":
    assert Path(nv.__file__).is_relative_to(sys.prefix), f"{nv.__file__} is not installed"
    with TemporaryDirectory() as name:
        tifffile.imwrite(Path(name, "coins.tif"), data.coins())
        nv.batch.Recipe("denoise", {"weight": 4.0}).save(Path(name, "r.json"))
        try_panels(Path(name))
        try_command(Path(name))
    print("Every panel and the command ran.")
