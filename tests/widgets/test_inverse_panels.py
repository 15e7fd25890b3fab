import mouse
import numpy as np
import pytest
from scipy import fft, ndimage
from skimage import data

import napari_variational as nv
from napari_variational.arrays.layout import read_layout
from napari_variational.restoration.reconstruction import Domain, radial_lines
from napari_variational.samples import restoration
from napari_variational.widgets.panels.deconvolve import DeconvolvePanel
from napari_variational.widgets.panels.reconstruct import ReconstructPanel
from napari_variational.widgets.panels.zoom import ZoomPanel

PHOTO = data.camera()[100:148, 200:256].astype(np.float32)
BLOCKS = np.kron(np.random.default_rng(0).random((4, 4)), np.ones((8, 8))).astype(np.float32)


def test_a_layer_called_psf_is_used_at_the_first_click(screen):
    (photo, settings, _), (kernel, psf_settings, _) = restoration.shaken_photo()
    source = screen.viewer.add_image(photo[80:170, 180:270].copy(), **settings)
    screen.viewer.add_image(kernel, **psf_settings)
    panel = screen.open(DeconvolvePanel)
    assert (panel.source.layer, panel.blur.kind.value, panel.busy) == (source, "layer", False)
    assert panel.preview.picture.max() == 255
    assert screen.run(panel).converged
    layer = screen.viewer.layers["shaken photo deconvolved"]
    truth = data.camera()[92:182, 192:282]
    assert np.std(layer.data - truth) < 0.5 * np.std(source.data - truth)
    again = nv.deconvolve(source.data, kernel, **layer.metadata["recipe"]["parameters"])
    np.testing.assert_array_equal(again.image, layer.data)
    for kind in panel.blur.kind.choices:
        panel.status.live.value = False
        panel.blur.kind.value = kind
        screen.qtbot.wait(60)  # for the preview, or the message in its place
        screen.check_fit_and_tooltips(panel)


def test_the_blur_is_estimated_shown_and_can_be_corrected(screen, rng):
    image = rng.normal(ndimage.gaussian_filter(data.camera()[40:328:3, 100:388:3] / 1, (2, 1)), 1)
    screen.viewer.add_image(image, scale=(0.1, 0.1), units=("um", "um"))
    panel = screen.open(DeconvolvePanel)
    result = screen.run(panel)
    np.testing.assert_array_equal(result.image, nv.deconvolve(image, nonnegative=True).image)
    down, across = result.parameters["psf_width"]
    assert f"{down:.2g} x {across:.2g} pixels" in panel.status.text
    assert f"FWHM {0.2355 * down:.2g} x" in panel.status.text
    assert panel.preview.picture.max() == 255
    screen.check_fit_and_tooltips(panel)
    panel.status.live.value, panel.blur.kind.value = False, "gaussian"
    assert panel.blur.width.number == pytest.approx((down + across) / 2, abs=0.01)


def test_a_drawn_line_gives_the_motion_in_the_images_own_pixels(screen):
    image = ndimage.convolve(PHOTO, nv.psf.motion(10, 36.9))
    screen.viewer.add_image(image, scale=(2, 1), translate=(5, 7))
    panel = screen.open(DeconvolvePanel)
    panel.blur.kind.value = "line"
    screen.click(panel.status.run)
    assert "no line" in panel.status.text
    screen.click(panel.blur.draw)
    mouse.stroke(screen.viewer, (60, 20), (54, 24), (48, 28))
    screen.wait_until(lambda: panel.preview.picture is not None)
    result = screen.run(panel)
    drawn = panel.request.inputs["psf"].arguments
    assert (drawn["length"], drawn["angle"]) == (
        pytest.approx(10, abs=0.4),
        pytest.approx(37, abs=3),
    )
    assert np.std(result.image - PHOTO) < 0.7 * np.std(image - PHOTO)
    mouse.stroke(screen.viewer, (30, 20), (30, 22), (30, 25))
    screen.wait_until(lambda: panel.request.inputs["psf"].arguments["length"] < 6)


def test_a_microscope_psf_takes_its_voxel_size_from_the_layer_or_the_user(desk, rng):
    stack = rng.random((5, 16, 16), np.float32)
    layer = desk.viewer.add_image(stack, name="cells")
    panel = desk.open(DeconvolvePanel)
    panel.blur.kind.value = "confocal"
    with pytest.raises(ValueError, match="'cells' has no pixel size"):
        panel.make_request()
    layer.scale, layer.units = (0.4, 100, 100), ("um", "nm", "nm")
    assert panel.make_request().inputs["psf"].arguments["spacing"] == [400, 100, 100]
    assert panel.voxel_size.value == "400, 100, 100 nm"
    panel.voxel_size.native.selectAll()
    desk.qtbot.keyClicks(panel.voxel_size.native, "500 x 100 x 100 nm")
    assert desk.run(panel).converged
    expected = nv.psf.confocal(1.4, 520, 1.515, (500, 100, 100))
    np.testing.assert_array_equal(panel.request.inputs["psf"](), expected)
    assert panel.request.options["spacing"] == (500, 100, 100)


def test_a_psf_layer_is_resampled_and_cut_to_the_slice(desk, rng):
    viewer = desk.viewer
    panel = desk.open(DeconvolvePanel)
    bead = nv.psf.gaussian((1, 2, 2))
    viewer.add_image(bead, name="bead psf", scale=(300, 50, 50), units=("nm",) * 3)
    viewer.add_image(rng.random((5, 20, 20)), scale=(0.3, 0.1, 0.1), units=("um",) * 3)
    assert panel.make_request().options["psf_spacing"] == pytest.approx((0.3, 0.05, 0.05))
    panel.scope.value = "this slice"
    request = panel.make_request()
    assert request.options["psf_spacing"] == pytest.approx((0.05, 0.05))
    np.testing.assert_array_equal(request.inputs["psf"](), bead[4])


def test_a_zoomed_layer_lies_exactly_over_its_source(screen):
    affine = np.array([[1, 0.2, 3], [0, 1.1, -4], [0, 0, 1]])
    source = screen.viewer.add_image(
        PHOTO[:20, :24], name="a", scale=(2, 2.2), translate=(5, 6), rotate=25, affine=affine
    )
    panel = screen.open(ZoomPanel)
    screen.run(panel)
    for factor in (2, 3):
        panel.factor.value = factor
        screen.settle(panel)
        layer = screen.viewer.layers["a zoomed"]
        assert layer.data.shape == (20 * factor, 24 * factor)
        for corner in np.array([(0, 0), (20, 0), (20, 24)]):
            np.testing.assert_allclose(
                layer.data_to_world(corner * factor - 0.5), source.data_to_world(corner - 0.5)
            )
    screen.check_fit_and_tooltips(panel)


def test_an_anisotropic_stack_becomes_isotropic_at_the_first_click(desk, rng):
    desk.viewer.add_image(rng.random((5, 12, 12), np.float32), scale=(0.6, 0.2, 0.2))
    panel = desk.open(ZoomPanel)
    assert desk.run(panel).image.shape == (15, 12, 12)
    np.testing.assert_allclose(desk.viewer.layers[1].scale, 0.2)
    panel.status.live.value = False
    panel.mode.value, panel.factors.value = "each", "2, 1"
    desk.click(panel.status.run)
    assert "3 whole numbers" in panel.status.text


def test_a_simulation_shows_the_back_projection_beside_a_better_result(screen):
    image = np.roll(BLOCKS, (3, 3), (0, 1))
    source = screen.viewer.add_image(image, name="a", scale=(2, 2))
    panel = screen.open(ReconstructPanel)
    panel.status.live.value = False
    for domain in panel.domain.choices:
        panel.domain.value, panel.share.number = domain, 40
        screen.run(panel)
        _, result, plain = screen.viewer.layers
        assert np.std(result.data - image) < 0.8 * np.std(plain.data - image)
    np.testing.assert_array_equal(result.extent.world, source.extent.world)
    assert plain.extent.world[0, 1] > source.extent.world[1, 1]
    screen.check_fit_and_tooltips(panel)


def test_measured_k_space_comes_from_layers(screen):
    viewer, known = screen.viewer, fft.fftshift(radial_lines(BLOCKS.shape, 12))
    k_space = fft.fftshift(fft.fft2(BLOCKS, norm="ortho"))
    viewer.add_image(k_space.real, name="k")
    panel = screen.open(ReconstructPanel)
    panel.mode.value = "measured"
    panel.imaginary.value = viewer.add_image(k_space.imag)
    panel.mask.value = viewer.add_labels(known[1:].astype(np.uint8), name="mask")
    screen.click(panel.status.run)
    assert "'mask' has shape (31, 32)" in panel.status.text
    viewer.layers["mask"].data = known.astype(np.uint8)
    np.testing.assert_allclose(screen.run(panel).image, BLOCKS, atol=0.01)
    assert viewer.layers["k reconstructed"].contrast_limits[1] == pytest.approx(BLOCKS.max(), 0.02)
    screen.check_fit_and_tooltips(panel)


def test_measured_bands_lie_along_the_first_axis(desk, rng):
    domain = Domain("undecimated-haar", read_layout(BLOCKS.shape))
    bands = domain.coefficients(BLOCKS + 0.01 * rng.random(BLOCKS.shape), np.dtype("f4"))
    desk.viewer.add_image(bands * (rng.random(bands.shape) < 0.3))
    panel = desk.open(ReconstructPanel)
    panel.status.live.value = False
    panel.mode.value, panel.domain.value = "measured", "undecimated-haar"
    np.testing.assert_allclose(desk.run(panel).image, BLOCKS, atol=0.03)
