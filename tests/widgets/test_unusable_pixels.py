import numpy as np
import pytest
from flaws import FLAWS, cells, recorded
from gui import PANELS

import napari_variational as nv
from napari_variational.estimation import bad_pixels


@pytest.mark.parametrize(
    "job", ["denoise", "deconvolve", "zoom", "inpaint", "segment", "optical_flow", "register"]
)
def test_every_panel_tells_of_unusable_pixels_shows_them_and_can_keep_them(desk, job):
    def flawed(scene):
        return FLAWS["hot"][1](FLAWS["border"][1](recorded(scene))[0])[0][:64, :64]

    viewer, image = desk.viewer, flawed(cells())
    if job == "inpaint":
        image[30, 33] = np.nan
    source = viewer.add_image(image, name="reference", scale=(2, 2))
    if job in ("optical_flow", "register"):
        viewer.add_image(flawed(cells(shift=(1, 2))), name="moving", scale=(2, 2))
    panel = desk.open(PANELS[job])
    if job == "segment":
        panel.mode.value = "classes"
    desk.run(panel)
    assert "hot and" in panel.status.details.text()
    assert "hot and" not in panel.status.text
    panel.show_unusable.value = True
    desk.wait_until(lambda: "reference unusable" in viewer.layers)
    layer, found = viewer.layers["reference unusable"], nv.analyze(image)
    np.testing.assert_array_equal(layer.data == bad_pixels.HOT, found.mask("hot"))
    np.testing.assert_array_equal(layer.data != 0, found.unusable)
    np.testing.assert_array_equal(layer.scale, source.scale)
    panel.form.set_options({"mask_unusable": False})
    assert not any("Bad pixels" in note for note in desk.run(panel).notes)
    assert not layer.data.any()
