"""Deconvolution with no PSF, the check of one that is given, and very bright objects."""

import json
import re
import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage import data, restoration, segmentation

import napari_variational as nv
from napari_variational.batch import Picture
from napari_variational.cli import main
from napari_variational.estimation.noise import Noise
from napari_variational.psf.shapes import of_width
from napari_variational.psf.spectrum import stretched_transfer
from napari_variational.restoration.wiener import wiener_weight

PHOTO = data.camera()[40:424:3, 100:484:3].astype(float)
LARGE = data.camera()[40:424:2, 100:484:2].astype(float)  # enough to show that it is sharp
LENS = {"numerical_aperture": 1.2, "refractive_index": 1.33, "microscope": "confocal"}


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def field(rng, shape, size):
    values = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return values / values.std()


def bodies(rng, shape=(20, 40, 40)):
    return 20 + 400.0 * (field(rng, shape, 3) > 0.6)


def recorded(rng, scene, psf):
    beyond = np.pad(scene, [(n // 2, n // 2) for n in psf.shape], "reflect")
    return rng.poisson(signal.fftconvolve(beyond, psf, "valid")).astype(np.float32)


@pytest.mark.parametrize("widths", [(1, 1), (2.5, 2.5), (0.9, 2.2), (2.2, 1.2, 1.2), (2,)])
def test_the_width_is_found_along_each_axis(widths, rng):
    scene = {1: lambda: 10 * bodies(rng, 2000), 2: lambda: 8 * PHOTO, 3: lambda: bodies(rng)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the specimen's own")  # plain bodies may be soft ones
        psf = nv.psf.estimate(recorded(rng, scene[len(widths)](), nv.psf.gaussian(widths)))
    assert psf.sum() == pytest.approx(1)
    assert nv.psf.widths(psf) == pytest.approx(widths, rel=0.15)


def test_no_psf_gives_most_of_the_gain_and_says_what_it_took(rng):
    truth, psf = 8 * LARGE, nv.psf.gaussian(1.8, 2)
    image = recorded(rng, truth, psf)
    result, told = nv.deconvolve(image), nv.deconvolve(image, psf)
    found, best = (np.log(rms(image - truth) / rms(r.image - truth)) for r in (result, told))
    assert found > 0.8 * best
    assert result.warnings == told.warnings == ()
    assert f"{result.parameters['psf_width'][0]:.4g}" in result.methods
    assert "estimated" in result.methods
    assert "finest details for sharp" in result.notes[0]
    again = nv.deconvolve(image, **json.loads(json.dumps(result.parameters)))
    np.testing.assert_array_equal(again.image, result.image)
    by_hand = nv.deconvolve(image, nv.psf.estimate(image), regularizer="hessian").image
    np.testing.assert_allclose(by_hand, nv.deconvolve(image, regularizer="hessian").image, atol=0.1)


def test_each_channel_has_its_own_blur_and_an_empty_one_is_named(rng):
    blurred = [recorded(rng, 8 * LARGE, nv.psf.gaussian(w, 2)) for w in (1.1, 2)]
    image = np.stack([*blurred, rng.poisson(50, LARGE.shape)], axis=1)
    result = nv.deconvolve(image, channel_axis=1)
    np.testing.assert_allclose(result.parameters["psf_width"], [[1.1] * 2, [2] * 2, [0, 0]], 0.2)
    (warning,) = result.warnings
    assert warning.startswith("Channel 2: The image holds too little detail")
    assert rms(result.image[:, 2] - image[:, 2]) < 1
    np.testing.assert_array_equal(nv.deconvolve(image, **result.parameters).image, result.image)


@pytest.mark.parametrize("kind", ["noise", "ramp", "mottle", "smooth", "blob", "flat", "tiny"])
def test_an_image_without_detail_gets_a_warning_and_stays(kind, rng):
    y, x = np.indices((96, 96)) - 48
    scenes = {"ramp": x, "blob": 200 * np.exp(-(y**2 + x**2) / 300)}
    scenes |= {"mottle": 40 * field(rng, x.shape, 3.5), "smooth": 40 * field(rng, x.shape, 8)}
    image = rng.normal(100 + scenes.get(kind, 0 * x), 5 * (kind != "flat"))
    image = image[:5, :6] if kind == "tiny" else image
    result = nv.deconvolve(image)
    assert "too little detail" in result.warnings[0]
    assert rms(result.image - image) < 1
    with pytest.warns(UserWarning, match="too little detail"):
        assert nv.psf.estimate(image).shape == (1, 1)


@pytest.mark.parametrize("kind", ["bodies", "spots", "domes"])
def test_a_soft_specimen_is_not_sharpened_beyond_itself(kind, rng):
    places = np.indices((128, 128)) - rng.uniform(0, 128, (12, 2, 1, 1))
    truth = (
        50
        + {
            "bodies": 1000 * ndimage.gaussian_filter(1.0 * (field(rng, (128, 128), 7) > 0.8), 2),
            "spots": 1000 * np.exp(-np.square(places).sum(axis=1) / (2 * 2**2)).sum(axis=0),
            "domes": 1000
            * np.square((1 - np.square(places).sum(axis=1) / 100).clip(0)).sum(axis=0),
        }[kind]
    )
    image = recorded(rng, truth, nv.psf.gaussian(1.4, 2))
    result = nv.deconvolve(image)
    assert rms(result.image - truth) < 0.7 * rms(image - truth)
    with pytest.warns(UserWarning, match="the specimen's own") as caught:
        whole = nv.psf.estimate(image)
    assert result.warnings == (str(caught[0].message),)
    assert f"at most {nv.psf.widths(whole)[0]:.1f} x" in result.warnings[0]
    assert rms(nv.deconvolve(image, whole).image - truth) > rms(image - truth)

    optics = nv.deconvolve(image, nv.psf.gaussian(1.4, 2), fit_psf=True)
    assert optics.parameters["psf_width"] == pytest.approx((1.4, 1.4), rel=0.05)
    assert not optics.warnings


def test_a_sharp_image_is_not_sharpened(rng):
    truth = bodies(rng, (96, 96))
    image = rng.normal(truth, 10)
    result = nv.deconvolve(image)
    assert max(result.parameters["psf_width"]) < 0.4
    assert rms(result.image - truth) < rms(image - truth)


@pytest.mark.parametrize("flaw", ["hot", "holes", "padding", "stripes", "units", "exact"])
def test_the_estimate_ignores_what_is_not_blur(flaw, rng):
    clean = ndimage.gaussian_filter(PHOTO, 2)
    image = rng.normal(clean, 1.5 * (flaw != "exact"))
    if flaw == "hot":
        image[tuple(rng.integers(0, 128, (2, 8)))] = 4000
    elif flaw == "holes":
        image[40:60, 50:80] = image[rng.random(image.shape) < 0.01] = np.nan
    elif flaw == "padding":
        image[:, :30] = 0
    elif flaw == "stripes":
        image += rng.normal(0, 3, 128)
    elif flaw == "units":
        image = 1e-9 * (5 - image)
    assert nv.psf.widths(nv.psf.estimate(image)) == pytest.approx((2, 2), rel=0.17)


def test_a_cameras_fixed_pattern_is_not_taken_for_sharp_detail(rng):
    scene = 15 + 300.0 * (field(rng, (24, 56, 56), 2) > 2.2)
    stack = recorded(rng, scene, nv.psf.gaussian(1.4, 3)) + rng.normal(0, 3, (56, 56))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the specimen's own")
        assert nv.psf.widths(nv.psf.estimate(stack)) == pytest.approx([1.4] * 3, rel=0.25)


def test_a_psf_that_is_too_long_is_named_with_the_width_that_fits(rng):
    truth, long = bodies(rng), nv.psf.gaussian((2.8, 1.3, 1.3))
    stack = recorded(rng, truth, nv.psf.gaussian((1.5, 1.3, 1.3)))
    result = nv.deconvolve(stack, long)
    (warning,) = result.warnings
    ((axis, fitting),) = re.findall(r"along (\w) .*? width of ([\d.]+)", warning)
    assert (axis, float(fitting)) == ("z", pytest.approx(1.5, rel=0.25))
    fitted = nv.deconvolve(stack, long, fit_psf=True)
    assert fitted.parameters["psf_width"] == pytest.approx((1.5, 1.3, 1.3), rel=0.25)
    assert rms(fitted.image - truth) < 0.9 * rms(stack - truth) < rms(result.image - truth)


@pytest.mark.parametrize("psf", [nv.psf.gaussian(1.5), nv.psf.motion(9, 30), nv.psf.disc(3)])
def test_the_right_psf_passes_the_check_on_beads_too(psf, rng):
    beads = 20 + 2e4 * (rng.random((96, 96)) < 0.004)
    assert not nv.deconvolve(recorded(rng, beads, psf), psf, tol=1).warnings


def test_a_start_is_kept_where_the_image_says_nothing(rng):
    start = nv.psf.confocal(1.2, 0.52, 1.33, (0.06, 0.06))
    with pytest.warns(UserWarning, match="used as it is"):
        found = nv.psf.estimate(rng.normal(size=(64, 64)), start)
    np.testing.assert_allclose(found, start)


def test_the_command_starts_from_the_files_optics(rng, tmp_path):
    psf = nv.psf.confocal(1.2, 600, 1.33, (60, 60))
    image = recorded(rng, 8 * PHOTO[:80, :80], psf)
    about = {"optics": LENS, "emission": [600]}
    picture = Picture(image, "YX", (0.06, 0.06), units=("um", "um"), metadata=about)
    nv.batch.write(source := tmp_path / "a.ome.tif", picture)
    assert not main(["deconvolve", str(source), "-o", str(tmp_path / "b.tif")])
    expected = nv.deconvolve(image, psf, fit_psf=True)
    assert expected.parameters["psf_shape"] == "auto"
    assert expected.parameters["psf_width"] == pytest.approx(nv.psf.widths(psf), rel=0.1)
    np.testing.assert_allclose(nv.batch.read(tmp_path / "b.tif").data, expected.image, atol=0.1)


def test_tiles_share_one_estimate(rng):
    image = recorded(rng, 8 * PHOTO, nv.psf.gaussian(1.3, 2))
    whole, tiled = nv.deconvolve(image), nv.batch.in_tiles("deconvolve", image, tile=64)
    assert tiled.parameters["psf_width"] == whole.parameters["psf_width"]
    assert rms(tiled.image.compute() - whole.image) < 0.003 * np.ptp(image)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"psf_width": -1}, "psf_width"),
        ({"psf_width": (1, 2, 3)}, "psf_width"),
        ({"psf_width": [[1, 1], [2, 2]]}, "one for each of the 1 channels"),
        ({"psf": np.ones((3, 3)), "psf_shape": "gaussian"}, "both given"),
    ],
)
def test_mistakes_in_describing_the_blur_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        nv.deconvolve(PHOTO[:20, :20], **options)


@settings(max_examples=15)
@given(st.lists(st.floats(0.9, 3), min_size=1, max_size=3))
def test_a_stretched_psf_has_the_widths_that_were_asked_for(widths):
    assert nv.psf.widths(nv.psf.gaussian(widths)) == pytest.approx(widths, rel=0.01)
    stretched = of_width(nv.psf.gaussian(1.5, len(widths)), widths)
    assert nv.psf.widths(stretched) == pytest.approx(widths, rel=0.02)


def test_the_transfer_is_the_ffts_mean_over_the_signs_of_the_frequency(rng):
    kernel = rng.random((4, 7))
    power = np.abs(np.fft.fft2(kernel / kernel.sum(), (16, 16))) ** 2
    found = stretched_transfer(kernel)([np.arange(9) / 16] * 2, np.ones(2))
    np.testing.assert_allclose(found, (power + power[-np.arange(16)])[:9, :9] / 2, atol=1e-12)


def test_the_wiener_weight_against_dense_matrices(rng):
    line, eye = np.array([1, 4, 1]) / 6, np.eye(10)
    blur, bend = (ndimage.convolve1d(eye, k, mode="reflect") for k in (line, [1, -2, 1]))
    image = rng.normal(blur @ np.sin(np.arange(10) / 1.5), 0.2)
    counted = np.linalg.inv(blur @ blur + line @ line * eye)

    def solved(stiffness):
        inverse = np.linalg.solve(blur @ blur + stiffness * bend @ bend, blur)
        left = image - blur @ inverse @ image
        risk = left @ counted @ left + 2 * 0.2**2 * np.trace(counted @ blur @ inverse)
        return risk, stiffness * rms(bend @ inverse @ image)

    _, expected = min(map(solved, np.geomspace(1e-3, 1e2, 200)))
    found = wiener_weight([image[None]], line[None], Noise.white([0.2], 1), (1.0,))
    assert found == pytest.approx(expected, rel=0.17)  # half a step of its search


def test_a_volumes_weight_is_near_the_best_and_keeps_a_lone_spot(rng):
    truth, psf = ndimage.gaussian_filter(bodies(rng), 1.2) / 4, nv.psf.gaussian((1.5, 1.2, 1.2))
    result = nv.deconvolve(stack := recorded(rng, truth, psf), psf)
    assert result.parameters["regularizer"] == "hessian"
    for strength in (0.33, 3):
        other = nv.deconvolve(stack, psf, strength=strength, warm_start=result)
        assert rms(result.image - truth) < rms(other.image - truth)
    quiet = np.broadcast_to(np.linspace(10, 80, 40), truth.shape).copy()
    quiet[9:12, 19:22, 19:22] += 150
    found = nv.deconvolve(recorded(rng, quiet, psf), psf).image
    assert found[10, 20, 20] > ndimage.convolve(quiet, psf)[10, 20, 20]


@pytest.mark.parametrize("ratio", [100, 1000])
def test_a_very_bright_object_is_no_grainier_than_by_richardson_lucy(ratio, rng):
    distance, psf = np.hypot(*(np.indices((96, 96)) - 24)), nv.psf.gaussian(1.6, 2)
    truth = ndimage.gaussian_filter(bodies(rng, (96, 96)), 1) / 10
    truth += 40 * ratio * np.exp(-(distance**2) / 80)
    image = recorded(rng, truth, psf)
    result = nv.deconvolve(image, psf)
    peer = restoration.richardson_lucy(np.pad(image, 16, "reflect"), psf, 10, clip=False)
    for where in (distance < 12, distance > 40):
        assert rms((result.image - truth)[where]) < 1.3 * rms((peer[16:-16, 16:-16] - truth)[where])
    np.testing.assert_array_equal(
        nv.deconvolve(image, psf, **result.parameters).image, result.image
    )


@pytest.mark.parametrize("algorithm", ["auto", "chambolle-pock-1"])
def test_the_weighted_data_term_against_cvxpy(algorithm, rng):
    image, u, line = rng.uniform(10, 200, 12), cp.Variable(12), np.array([1, 2, 1]) / 4
    weights = np.minimum(1, 9**2 / (2 * (ndimage.uniform_filter(image, 3) - 5)))
    misfit = u @ ndimage.convolve1d(np.eye(12), line, mode="wrap") - image
    cp.Problem(cp.Minimize(3 * cp.tv(u) + weights @ cp.square(misfit) / 2), [u >= 5]).solve()
    camera = {"noise": "weighted", "gain": 2, "offset": 5, "noise_level": 9}
    solver = {"algorithm": algorithm, "tol": 1e-7, "max_iter": 50_000}
    found = nv.deconvolve(image, line, 3, boundary="periodic", **camera, **solver)
    np.testing.assert_allclose(found.image, u.value, atol=0.03)


@pytest.mark.parametrize("seed", range(4))
def test_crowded_tissue_is_told_from_smoothed_noise(seed):
    rng = np.random.default_rng(seed)
    centres = np.ones((232, 232), bool)
    centres[*(np.indices((16, 16)) * 14.5 + rng.uniform(0, 12, (2, 16, 16))).astype(int)] = False
    cells = segmentation.watershed(ndimage.distance_transform_edt(centres))
    walls = 1500 - 1000.0 * segmentation.find_boundaries(cells)
    found = nv.psf.estimate(recorded(rng, walls, nv.psf.gaussian(2.5, 2)))
    assert nv.psf.widths(found) == pytest.approx((2.5, 2.5), rel=0.25)
    with pytest.warns(UserWarning, match="too little detail"):
        nv.psf.estimate(rng.poisson(900 + 150 * field(rng, (48, 48), 3.5)))
