import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal
from skimage import data, restoration

import napari_variational as nv
from napari_variational.arrays import memory
from napari_variational.kernels.threads import limit_threads

PSF = nv.psf.motion(7, 30)
SCENE = data.camera()[100:170, 200:280].astype(np.float32)
CLEAN = signal.fftconvolve(SCENE, PSF, "valid")
TRUTH = SCENE[tuple(slice(k // 2, -(k // 2)) for k in PSF.shape)]
PHOTO = (CLEAN + np.random.default_rng(0).normal(0, 3, CLEAN.shape)).astype(np.float32)
PHOTO.flags.writeable = False


def error(image):
    return float(np.sqrt(np.mean((image - TRUTH) ** 2)))


def noisy(noise, rng):
    if noise == "poisson":
        return rng.poisson(CLEAN * 4) / 4
    return np.where(rng.random(CLEAN.shape) < 0.1, 255, PHOTO) if noise == "impulse" else PHOTO


@pytest.mark.parametrize("noise", ["gaussian", "poisson", "impulse"])
def test_the_automatic_weight_is_near_the_best_and_the_parameters_repeat_it(noise, rng):
    image = noisy(noise, rng)
    result = nv.deconvolve(image, PSF, noise=noise)
    parameters = json.loads(json.dumps(result.parameters))
    np.testing.assert_array_equal(nv.deconvolve(image, PSF, **parameters).image, result.image)
    others = [nv.deconvolve(image, PSF, **parameters, strength=k).image for k in (0.3, 0.6, 1.6, 3)]
    assert error(result.image) < 1.08 * min(map(error, others))
    assert error(result.image) < 0.75 * error(CLEAN)


def test_the_unknown_boundary_beats_the_others_and_wiener_filters():
    ours = error(nv.deconvolve(PHOTO, PSF).image)
    assert ours < error(nv.deconvolve(PHOTO, PSF, boundary="reflect").image)
    assert ours < 0.5 * error(nv.deconvolve(PHOTO, PSF, boundary="periodic").image)
    padded = np.pad(PHOTO, 9, "edge")
    filtered = (restoration.wiener(padded, PSF, k, clip=False) for k in (0.003, 0.01, 0.03, 0.1))
    assert ours < 0.8 * min(error(image[9:-9, 9:-9]) for image in filtered)


def test_an_image_without_noise_is_still_sharpened():
    assert error(nv.deconvolve(CLEAN, PSF, 1e-3).image) < 0.3 * error(CLEAN)
    # The automatic weight cannot meet that bound: the photo's own grain passes this blur and is
    # taken for noise, and the search stops short of weights that trust the PSF wholly.
    assert error(nv.deconvolve(CLEAN, PSF).image) < 0.75 * error(nv.deconvolve(PHOTO, PSF).image)


@settings(max_examples=12)
@given(
    sizes=st.lists(st.tuples(st.integers(1, 9), st.integers(1, 11)), min_size=1, max_size=3),
    boundary=st.sampled_from(["unknown", "reflect", "periodic"]),
)
@pytest.mark.filterwarnings("ignore:The last axis")
def test_any_shape_of_image_and_psf_transposes(sizes, boundary):
    rng = np.random.default_rng(0)
    image, psf = (rng.random(shape) for shape in zip(*sizes, strict=True))
    result = nv.deconvolve(image, psf, boundary=boundary)
    flipped = nv.deconvolve(image.T, psf.T, boundary=boundary)
    np.testing.assert_allclose(flipped.image.T, result.image, atol=5e-3)


def test_the_number_of_threads_changes_nothing(rng):
    image, results = rng.random((26, 100, 110), np.float32), []
    for threads in (1, 3):
        with limit_threads(threads):
            results.append(nv.deconvolve(image, nv.psf.gaussian(0.7, 3), 0.01, tol=1e9, max_iter=3))
    np.testing.assert_array_equal(results[0].image, results[1].image)
    assert results[0].gap == results[1].gap


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_a_stack_takes_at_most_twenty_copies_of_the_padded_volume(noise, rng):
    options = {"noise": noise, "tol": 1e9, "max_iter": 2, "nonnegative": True}
    psf, stack = nv.psf.gaussian(0.5, 3), rng.random((28, 252, 252), np.float32)
    nv.deconvolve(stack[:5, :9, :9], psf, 0.01, **options)
    tracemalloc.start()
    nv.deconvolve(stack, psf, 0.01, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 20 * 4 * 32 * 256 * 256


@pytest.mark.parametrize("noise", ["gaussian", "impulse", "poisson"])
def test_a_constant_image_comes_back_less_the_background(noise):
    image = np.full((9, 11), 0.75, np.float32)
    image[2, 3] = np.nan
    result = nv.deconvolve(image, PSF, noise=noise, background=0.25)
    np.testing.assert_array_equal(result.image, 0.5)


@pytest.mark.parametrize("weight", [1e5, 1e14])
def test_a_huge_weight_gives_the_mean(weight):
    np.testing.assert_allclose(nv.deconvolve(PHOTO, PSF, weight).image, PHOTO.mean(), atol=0.5)


def test_a_vanishing_weight_fits_the_data():
    result = nv.deconvolve(PHOTO, [[1, 4, 1]], 1e-60, boundary="periodic").image
    np.testing.assert_allclose(
        ndimage.convolve(result, [[1, 4, 1]], mode="wrap") / 6, PHOTO, atol=0.1
    )


def test_a_slightly_negative_psf_and_one_off_centre():
    expected = nv.deconvolve(PHOTO, PSF, 0.5).image
    moved = np.pad(PSF, [(0, 5), (4, 0)]) * 77
    np.testing.assert_allclose(
        nv.deconvolve(PHOTO, moved, 0.5, recentre=True).image, expected, atol=0.01
    )
    assert error(nv.deconvolve(PHOTO, PSF - 1e-4, 0.5).image) < 1.1 * error(expected)


@pytest.mark.parametrize("options", [{}, {"regularizer": "tgv"}, {"nonnegative": True}])
def test_a_warm_start_is_quicker_and_reaches_the_same_image(options):
    first = nv.deconvolve(PHOTO, PSF, 0.5, **options)
    cold = nv.deconvolve(PHOTO, PSF, 0.55, **options)
    for start in (first, first.image, nv.denoise(PHOTO, 1)):
        warm = nv.deconvolve(PHOTO, PSF, 0.55, **options, warm_start=start)
        assert np.abs(warm.image - cold.image).mean() < 0.5
        assert start is not first or warm.iterations < cold.iterations


def test_a_warm_start_with_another_psf_chooses_its_weight_again():
    other = nv.psf.gaussian(2)
    warm = nv.deconvolve(PHOTO, other, warm_start=nv.deconvolve(PHOTO, PSF))
    assert warm.parameters["weight"] == nv.deconvolve(PHOTO, other).parameters["weight"]


def test_the_first_iterate_is_the_image():
    np.testing.assert_array_equal(next(nv.deconvolve.iterate(PHOTO, PSF)).result().image, PHOTO)


def test_the_default_tolerance_leaves_little_energy():
    result, exact = (nv.deconvolve(PHOTO, PSF, 0.5, tol=tol) for tol in (None, 1e-5))
    assert 0 < result.history[-1].energy / exact.history[-1].energy - 1 < result.parameters["tol"]


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"psf": np.zeros((3, 3))}, ValueError, "all zero"),
        ({"psf": [[1, -1]]}, ValueError, "positive sum"),
        ({"psf": [[1, np.nan]]}, ValueError, "psf contains NaN"),
        ({"psf": [[1, np.inf]]}, ValueError, "infinite"),
        ({"psf": np.ones(3)}, ValueError, "1 axes.*2 spatial"),
        ({"psf": np.ones((3, 3, 3))}, ValueError, "3 axes.*channel_axis"),
        ({"psf": np.ones((5, 3)), "channel_axis": 0}, ValueError, "first axis of length"),
        ({"psf": "airy"}, TypeError, "psf must be an array"),
        ({"psf_background": 5}, ValueError, "psf_background"),
        ({"psf_spacing": 2}, ValueError, "without spacing"),
        ({"psf_spacing": 100, "spacing": 0.01}, ValueError, "same unit"),
        ({"weight": 0}, ValueError, "more than 0"),
        ({"weight": 1, "sigma": 1}, ValueError, "only one"),
        ({"boundary": "zero"}, ValueError, "'unknown'"),
        ({"form": "resolvent"}, ValueError, "periodic"),
        ({"noise": "poisson", "nonnegative": False}, ValueError, "Poisson"),
        ({"nonnegative": True, "background": 999}, ValueError, "background"),
        ({"algorithm": "chambolle-pock-2"}, ValueError, "strongly convex"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, error, words):
    with pytest.raises(error, match=words):
        nv.deconvolve.iterate(**{"image": PHOTO, "psf": PSF, **arguments})


def test_a_solve_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 50_000_000)
    with pytest.raises(ValueError, match=r"Deconvolving.*needs about"):
        nv.deconvolve(np.zeros((1000, 1000), np.uint8), PSF)
    with pytest.raises(ValueError, match=r"Zooming.*needs about"):
        nv.zoom(PHOTO, 100)
