"""What deconvolution chooses, the Hessian prior, and PSFs as people have them."""

import json

import cvxpy as cp
import numpy as np
import pytest
from flaws import spots
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage import data

import napari_variational as nv
from napari_variational.arrays.layout import read_layout
from napari_variational.convex import GroupNorm
from napari_variational.convex.operators.derivatives import Hessian
from napari_variational.restoration.admm_duals import Dual, fastest_dual
from napari_variational.restoration.deblurring import Optics
from napari_variational.restoration.deblurring_windows import brightest_window

PSF = nv.psf.gaussian((2, 2))
SMOOTH = 5 + 200 * spots(np.random.default_rng(0), 14, 5)
SHARP = 50 + 200.0 * (SMOOTH > 90)


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def test_the_bound_and_the_prior_follow_the_data(rng):
    counts = 100 + 2 * rng.poisson(ndimage.convolve(SMOOTH, PSF))
    result = nv.deconvolve(counts, PSF)
    assert result.parameters["regularizer"] == "hessian"
    assert 80 < result.parameters["offset"] <= result.image.min()
    stated = nv.deconvolve(counts, PSF, noise="gaussian")
    assert stated.parameters["regularizer"] == "tv"
    assert rms(result.image - 100 - 2 * SMOOTH) < 0.8 * rms(stated.image - 100 - 2 * SMOOTH)
    np.testing.assert_array_equal(
        nv.deconvolve(counts, PSF, **result.parameters).image, result.image
    )
    sharp = nv.deconvolve(rng.normal(ndimage.convolve(SHARP, PSF), 3), PSF).parameters
    assert (sharp["offset"], sharp["regularizer"]) == (None, "tv")
    alone = nv.deconvolve(counts, PSF, result.parameters["weight"]).image
    assert 0.5 < rms(np.diff(alone)) / rms(np.diff(result.image)) < 2


def test_a_stack_is_near_its_minimiser_after_few_iterations(rng):
    light = 5 + 3e3 * ndimage.gaussian_filter(1.0 * (rng.random((16, 48, 48)) < 2e-3), 1.5)
    psf = nv.psf.gaussian(1.0, 3)
    counts = rng.poisson(ndimage.gaussian_filter(light, 1.0))
    result = nv.deconvolve(counts, psf)
    exact = nv.deconvolve(counts, psf, tol=1e-3, warm_start=result)
    assert result.parameters["regularizer"] == "hessian"
    assert result.iterations <= 32
    assert rms(result.image - exact.image) < 0.08 * rms(exact.image - light)


@pytest.mark.parametrize("place", [(0, 0), (150, 71), (202, 188)])
def test_the_brightest_window_holds_the_brightest_place_in_spite_of_nan(place, rng):
    image = rng.random((203, 189))
    image[place], image[100:104] = 50, np.nan
    window = brightest_window(image, read_layout(image.shape), Optics(PSF[None], "unknown", (1, 1)))
    assert window.size < image.size / 4
    assert np.nanmax(window) == 50


def test_spots_on_a_ground_of_single_photons_are_not_broken_into_speckle(rng):
    light = 0.3 + 40 * spots(rng, 10, 1.5)
    counts = 100 + 50 * rng.poisson(ndimage.convolve(light, PSF)) + rng.normal(0, 5, light.shape)
    result, ground = nv.deconvolve(counts, PSF), ndimage.maximum_filter(light, 9) < 0.4
    assert result.parameters["noise"] == "shot"
    assert result.image[ground].std() < 0.3 * counts[ground].std()
    assert rms(result.image - 100 - 50 * light) < rms(counts - 100 - 50 * light)
    again = nv.deconvolve(counts, PSF, **result.parameters)
    np.testing.assert_array_equal(again.image, result.image)
    alone = nv.deconvolve(counts, PSF, result.parameters["weight"]).image
    assert 0.4 < np.abs(np.diff(alone)).mean() / np.abs(np.diff(result.image)).mean() < 2.5


def test_shot_noise_is_poissons_energy_in_other_units(rng):
    counts, camera = 10 + 2 * rng.poisson(SMOOTH[:20, :20]), {"gain": 2, "offset": 10}
    shot = nv.denoise(counts, 0.1 * 18, noise="shot", noise_level=6, **camera)
    poisson = nv.denoise(counts, 0.1, noise="poisson", **camera)
    np.testing.assert_allclose(shot.image, poisson.image, rtol=1e-4)
    assert shot.history[-1].energy == pytest.approx(18 * poisson.history[-1].energy, rel=1e-4)


def test_an_offset_bounds_the_scene_under_gaussian_noise(rng):
    image, u, line = rng.normal(3, 2, 12), cp.Variable(12), np.array([1, 2, 1]) / 4
    misfit = u @ ndimage.convolve1d(np.eye(12), line, mode="wrap") - image
    cp.Problem(cp.Minimize(0.05 * cp.tv(u) + cp.sum_squares(misfit) / 2), [u >= 2]).solve()
    found = nv.deconvolve(image, line, 0.05, offset=2, boundary="periodic", tol=1e-7).image
    assert found.min() == pytest.approx(2)
    np.testing.assert_allclose(found, u.value, atol=2e-3)


def test_one_very_bright_object_does_not_choose_the_weight_for_the_dim_ones(rng):
    lamp = np.zeros(SMOOTH.shape)
    lamp[20, 20] = 1e6
    lamp, far = ndimage.gaussian_filter(lamp, 2), np.s_[:, 50:]

    def error(light):
        counts = 100 + 2 * rng.poisson(ndimage.convolve(light, PSF))
        return rms((nv.deconvolve(counts, PSF).image - 100 - 2 * light)[far])

    assert error(SMOOTH + lamp) < 1.4 * error(SMOOTH)


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_smeared_noise_is_not_amplified(axes, rng):
    noise = ndimage.uniform_filter(rng.normal(0, 8, SHARP.shape), 2, axes=axes)
    blurred = ndimage.convolve(SHARP, PSF)
    white = nv.deconvolve(rng.normal(blurred, 8), PSF).image
    assert rms(nv.deconvolve(blurred + noise, PSF).image - SHARP) < 1.15 * rms(white - SHARP)


def test_a_noise_bound_is_met_at_the_default_tolerance(rng):
    image = rng.normal(ndimage.convolve(SHARP, PSF, mode="wrap"), 1)
    found = nv.deconvolve(image, PSF, sigma=1, boundary="periodic").image
    assert rms(ndimage.convolve(found, PSF, mode="wrap") - image) < 1.004


@pytest.mark.parametrize("kernel", [None, np.array([[1, 2, 1]]) / 4])
def test_the_hessian_prior_against_cvxpy(kernel, rng):
    image, u = rng.normal(size=(5, 6)), cp.Variable((5, 6))
    yy = cp.vstack([np.zeros((1, 6)), (u[2:] - 2 * u[1:-1] + u[:-2]) / 4, np.zeros((1, 6))])
    xx = cp.hstack([np.zeros((5, 1)), u[:, 2:] - 2 * u[:, 1:-1] + u[:, :-2], np.zeros((5, 1))])
    xy = np.eye(5, 4) @ cp.diff(cp.diff(u, axis=0), axis=1) @ np.eye(5, 6) * (np.sqrt(2) / 2)
    prior = cp.sum(cp.norm(cp.vstack([cp.vec(part, "C") for part in (yy, xx, xy)]), axis=0))
    options = {"regularizer": "hessian", "spacing": (2, 1), "tol": 1e-7, "max_iter": 100_000}
    if kernel is None:
        seen, found = u, nv.denoise(image, 0.3, **options)
    else:
        seen = u @ ndimage.convolve(np.eye(6), kernel, mode="reflect")
        found = nv.deconvolve(image, kernel, 0.3, boundary="reflect", **options)
    cp.Problem(cp.Minimize(0.3 * prior + cp.sum_squares(seen - image) / 2)).solve()
    np.testing.assert_allclose(found.image, u.value, atol=2e-3)


@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.integers(0, 99))
def test_the_hessian_has_its_adjoint_and_its_kernel_agrees(shape, seed):
    rng = np.random.default_rng(seed)
    operator = Hessian(tuple(shape), (2, 1, 1.5)[: len(shape) - 1])
    x, y = rng.normal(size=shape), rng.normal(size=operator.output_shape)
    assert np.vdot(operator.apply(x), y) == pytest.approx(np.vdot(x, operator.adjoint(y)), abs=1e-9)
    assert np.linalg.norm(operator.apply(x)) <= operator.norm * np.linalg.norm(x)
    start = 0.1 * operator.apply(rng.normal(size=shape))
    plain, fused = (
        make(GroupNorm(0.4, (0, 1)), start.copy(), 0.7, operator) for make in (Dual, fastest_dual)
    )
    assert fused.energy(x) == pytest.approx(plain.energy(x), abs=1e-9)
    np.testing.assert_allclose(fused.pull(x, True), plain.pull(x, True), atol=1e-9)
    np.testing.assert_allclose(fused.squares, plain.squares, atol=1e-9)


def test_psfs_as_people_have_them():
    def run(psf, **options):
        return nv.deconvolve(SHARP[:40, :40], psf, 5, **options)

    wide, usual = np.pad(PSF, 8), run(PSF)
    assert not usual.notes
    wrapped = run(np.fft.ifftshift(wide))
    np.testing.assert_allclose(wrapped.image, usual.image, atol=1e-6)
    assert "corner" in wrapped.notes[0]
    assert not run(np.fft.ifftshift(wide), psf_origin="corner").notes
    assert rms(run(np.fft.ifftshift(wide), psf_origin="centre").image - usual.image) > 10
    assert "between two pixels" in run(signal.convolve(PSF, np.ones((2, 2)))).notes[0]
    beads = wide + 0.6 * np.roll(wide, (11, 9), (0, 1))
    for psf in (beads, beads + 0.7 * np.roll(wide, (-10, 8), (0, 1))):
        assert any("second spot" in warning for warning in run(psf).warnings)


@pytest.mark.parametrize("shape", [(21, 21, 21), (15, 17, 17), (31, 25, 25)])
def test_widefield_haze_is_not_background(shape):
    psf = nv.psf.widefield(1.2, 0.52, 1.33, (0.3, 0.13, 0.13), shape=shape)
    assert not nv.deconvolve(np.ones((5, 6, 7)), psf, 1).notes


def test_beads_give_their_psf_in_spite_of_clumps_and_a_hot_pixel(rng):
    grid, widths = np.indices((32, 128, 128)), np.array([2.2, 1.4, 1.4])

    def bead(place):
        return 400 * np.exp(-np.square((grid.T - place) / widths).sum(axis=-1).T / 2)

    places = [
        np.array([16, y, x]) + rng.uniform(-1, 1, 3)
        for y in (18, 48, 78, 108)
        for x in (18, 48, 78)
    ]
    light = sum(map(bead, places)) + sum(bead(places[k] + (0, 2.5, 1)) for k in (1, 7))
    stack = rng.poisson(100 + light + bead((16, 60, 127)))
    stack[10, 30, 110] = 4095
    psf = nv.psf.from_beads(stack)
    offsets = np.indices(psf.shape).T - np.array(psf.shape) // 2
    truth = np.exp(-np.square(offsets / widths).sum(axis=-1).T / 2)
    assert psf.sum() == pytest.approx(1)
    assert np.abs(psf - truth / truth.sum()).max() < 0.05 * psf.max()


def test_a_stack_without_beads_is_refused(rng):
    with pytest.raises(ValueError, match="No bead"):
        nv.psf.from_beads(rng.normal(size=(9, 30, 30)))


def test_a_psf_that_is_too_wide_is_named_and_not_fitted_with_speckle(rng):
    sharp = data.camera()[::8, ::8] + rng.normal(0, 15, (64, 64))
    result = nv.deconvolve(sharp, nv.psf.gaussian(1.2))
    assert result.parameters["regularizer"] == "tv"
    assert "sharper than this PSF allows" in result.notes[0]
    assert np.std(result.image - data.camera()[::8, ::8]) < 35


def two_dyes(rng):
    lights = np.array([0.1 * SMOOTH, 8 * SHARP[::-1]])
    blurred = np.array([ndimage.convolve(light, PSF) for light in lights])
    return lights, np.array([100, 400])[:, None, None] + rng.poisson(blurred)


def test_each_dye_gets_what_it_would_get_alone(rng):
    lights, counts = two_dyes(rng)
    psfs = [PSF, PSF**1.2]
    result = nv.deconvolve(counts, psfs, channel_axis=0, strength=1.5)
    for found, channel, psf in zip(result.image, counts, psfs, strict=True):
        alone = nv.deconvolve(channel, psf, strength=1.5).image
        np.testing.assert_allclose(found, alone, rtol=0, atol=1e-3 * np.ptp(alone))
    given = json.loads(json.dumps(result.parameters))
    np.testing.assert_array_equal(nv.deconvolve(counts, psfs, **given).image, result.image)
    joint = nv.deconvolve(counts, psfs, channel_axis=0, noise="gaussian", strength=1.5)
    assert joint.parameters["per_channel"] is None
    assert np.std(result.image[0] - lights[0]) < 0.8 * np.std(joint.image[0] - lights[0])


def test_tiles_share_each_dyes_model(rng):
    counts = two_dyes(rng)[1]
    whole = nv.deconvolve(counts, PSF, channel_axis=0)
    tiled = nv.batch.in_tiles("deconvolve", counts, PSF, channel_axis=0, tile=64)
    assert tiled.parameters["per_channel"] == whole.parameters["per_channel"]
    for found, expected in zip(tiled.image.compute(), whole.image, strict=True):
        assert rms(found - expected) < 0.01 * np.ptp(expected)


def test_a_photos_colours_stay_together_unless_they_are_parted(rng):
    photo = ndimage.convolve(data.astronaut()[:160:4, 160:320:4].astype(float), PSF[..., None])
    photo = np.dstack([rng.normal(photo, 2), np.full(photo.shape[:2], 200)])
    assert nv.deconvolve(photo, PSF, channel_axis=-1).parameters["per_channel"] is None
    rows = [{}, {"strength": 3}, {"regularizer": "hessian"}]
    parted = nv.deconvolve(photo, PSF, 0.2, channel_axis=-1, per_channel=rows).image
    np.testing.assert_array_equal(parted[..., 3], 200)
    for channel, row in enumerate(rows):
        alone = nv.deconvolve(photo[..., channel], PSF, 0.2, **row).image
        np.testing.assert_allclose(parted[..., channel], alone, atol=1e-6)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_blank_channel_leaves_the_other_alone(blank, rng):
    counts = two_dyes(rng)[1][:, :40, :40].astype(np.float32)
    counts[1] = blank
    result = nv.deconvolve(counts, PSF, channel_axis=0).image
    np.testing.assert_allclose(result[0], nv.deconvolve(counts[0], PSF).image, rtol=1e-4)
    np.testing.assert_array_equal(result[1], blank)


@pytest.mark.parametrize(
    ("rows", "axis", "words"),
    [
        ([{}], 0, "a dict for each of the 2 channels"),
        ({"strength": 2}, 0, "a dict for each"),
        ([{}, {}], None, "no channel_axis"),
        ([{}, {"weight": 2}], 0, r"per_channel\[1\]: a key must be one of"),
        ([{"strength": 0}, {}], 0, r"per_channel\[0\]: strength"),
        ([{}, {"offset": 1e9}], 0, r"per_channel\[1\]: offset is"),
    ],
)
def test_mistakes_in_per_channel_are_named(rows, axis, words):
    image, psf = np.arange(50.0).reshape(2, 5, 5), np.ones((3,) * (3 if axis is None else 2))
    with pytest.raises(ValueError, match=words):
        nv.deconvolve(image, psf, channel_axis=axis, per_channel=rows)
