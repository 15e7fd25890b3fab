import cvxpy as cp
import numpy as np
import oracle
import pytest
import pywt
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft
from skimage import data, transform

import napari_variational as nv
from napari_variational.arrays.layout import read_layout
from napari_variational.jobs.declarations import JOBS
from napari_variational.restoration.reconstruction import (
    PATTERNS,
    Domain,
    back_projection,
    radial_lines,
    sampling_mask,
)

DOMAINS = tuple(JOBS["reconstruct"].arguments["domain"].choices)

EXACT = {"tol": 1e-6, "max_iter": 200_000}
BLOCKS = np.kron(np.random.default_rng(0).random((3, 3)), np.ones((8, 8)))


def stationary(image):
    mean, *details = pywt.swtn(image, "haar", 2, trim_approx=True, norm=True)
    return np.array([mean, *(level[key] for level in details for key in sorted(level))])


TRANSFORMS = {
    "dct": lambda u: fft.dctn(u, norm="ortho"),
    "fourier": lambda u: fft.fftn(u, norm="ortho"),
    "haar": lambda u: pywt.coeffs_to_array(pywt.wavedecn(u, "haar", level=2))[0],
    "undecimated-haar": stationary,
}


def matrix(function, shape):
    return np.array([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def shifted_haar_norm(u, shape):
    """The L1 norm of the orthonormal details, averaged over all shifts."""
    is_detail = np.ones(shape, bool)
    is_detail[: shape[0] // 4, : shape[1] // 4] = False
    shifts = [
        matrix(lambda e, s=s: TRANSFORMS["haar"](np.roll(e, s, (0, 1)))[is_detail], shape)
        for s in np.ndindex(4, 4)
    ]
    return cp.norm1(np.vstack(shifts) @ u) / 16


@pytest.mark.parametrize(
    ("domain", "prior", "sigma"),
    [
        *((domain, "tv", sigma) for domain in DOMAINS for sigma in (None, 0.05)),
        *((domain, "wavelet", 0.05) for domain in DOMAINS),
        ("fourier", "wavelet", None),
    ],
)
def test_every_model_reaches_the_least_energy(domain, prior, sigma, rng):
    image, u = rng.random((4, 8)), cp.Variable(32)
    values = TRANSFORMS[domain](image)
    known = rng.random(values.shape) < 12 / values.size
    known.flat[0] = True
    if sigma:  # this breaks the symmetry of a real image's spectrum
        values = values + rng.normal(0, 0.02, values.shape)
    rows, measured = matrix(TRANSFORMS[domain], image.shape)[known.ravel()], values[known]
    miss = np.vstack([rows.real, rows.imag]) @ u - np.r_[measured.real, measured.imag]
    near = cp.norm(miss) <= sigma * known.sum() ** 0.5 if sigma else miss == 0
    cost = oracle.regularizer([u], (4, 8)) if prior == "tv" else shifted_haar_norm(u, (4, 8))
    least = oracle.minimise(cost, [near])
    result = nv.reconstruct(values, known, domain=domain, prior=prior, sigma=sigma, **EXACT)
    u.value = result.image.ravel()
    assert cost.value == pytest.approx(least, rel=1e-4)
    assert result.history[-1].energy == pytest.approx(least, rel=1e-4)
    assert np.max(near.violation()) < 1e-4


def test_the_phantom_comes_back_from_radial_lines():
    phantom = transform.resize(data.shepp_logan_phantom(), (128, 128), 0, anti_aliasing=False)
    spectrum, known = (
        fft.fft2(phantom.astype(np.float32), norm="ortho"),
        radial_lines((128, 128), 22),
    )
    result = nv.reconstruct(spectrum * known, known, domain="fourier")
    assert result.image.dtype == np.float32
    assert np.linalg.norm(result.image - phantom) < 1e-3 * np.linalg.norm(phantom)
    shifted = nv.reconstruct(*map(fft.fftshift, (spectrum, known)), domain="fourier", centred=True)
    np.testing.assert_array_equal(shifted.image, result.image)


def test_one_in_a_hundred_undecimated_coefficients_show_the_picture():
    picture = transform.downscale_local_mean(data.camera(), 8).astype(np.float32)
    domain = Domain("undecimated-haar", read_layout(picture.shape))
    values, known = (
        domain.coefficients(picture, picture.dtype),
        sampling_mask(domain, "random", 0.01),
    )
    result = nv.reconstruct(values, known, domain=domain.name)
    assert np.sqrt(np.mean((result.image - picture) ** 2)) < 0.3 * picture.std()


def test_an_image_with_a_phase_needs_saying_so():
    image = BLOCKS * np.exp(2j * BLOCKS.T)
    spectrum, known = fft.fft2(image, norm="ortho"), radial_lines(image.shape, 10)
    assert "complex_image" in nv.reconstruct(spectrum, known, domain="fourier").notes[0]
    result = nv.reconstruct(spectrum, known, domain="fourier", complex_image=True)
    np.testing.assert_allclose(result.image, image, atol=2e-3)
    assert (
        nv.reconstruct(spectrum, known, **result.parameters, warm_start=result).iterations
        < result.iterations
    )


@given(
    shape=st.lists(st.integers(1, 7), min_size=1, max_size=3),
    name=st.sampled_from(DOMAINS),
    scale=st.sampled_from([1e-20, -1.0, 1e20]),
)
@pytest.mark.filterwarnings("ignore:The last axis")
def test_any_shape_and_scale_meets_its_coefficients(shape, name, scale):
    image = (scale * np.random.default_rng(0).random(shape)).astype(np.float32)
    domain = Domain(name, read_layout(image.shape))
    values, known = domain.coefficients(image, image.dtype), sampling_mask(domain, "random", 0.3)
    result = nv.reconstruct(np.where(known, values, np.nan), np.ones(1), domain=name)
    miss = (domain.coefficients(result.image, image.dtype) - values) * known / scale
    assert np.abs(miss).max() < (1e-2 if domain.has_bands else 1e-5)


@pytest.mark.parametrize("name", DOMAINS)
def test_channels_and_batches_keep_their_places(name, rng):
    image = rng.random((6, 3, 8, 2))
    axes = {"batch_axes": 1, "channel_axis": 3}
    domain = Domain(name, read_layout(image.shape, **axes))
    values, known = domain.coefficients(image, image.dtype), sampling_mask(domain, "random", 0.2)
    np.testing.assert_allclose(back_projection(domain, values, np.ones(1)), image, atol=1e-12)
    result = nv.reconstruct(values, known, domain=name, **axes)
    alone = nv.reconstruct(values[..., 2, :, :], known[..., 0, :, :], domain=name, channel_axis=2)
    np.testing.assert_allclose(result.image[:, 2], alone.image, atol=1e-9)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_patterns_keep_about_their_share(pattern):
    mask = sampling_mask(Domain("fourier", read_layout((64, 80))), pattern, 0.2)
    assert mask[0, 0]
    assert mask.mean() == pytest.approx(0.2, abs=0.02)


def test_a_wide_noise_level_gives_the_mean_and_a_named_algorithm_the_same_image():
    values, known = TRANSFORMS["dct"](BLOCKS), np.add.outer(*[np.arange(24)] * 2) < 16
    np.testing.assert_allclose(
        nv.reconstruct(values, known, domain="dct", sigma=9).image, BLOCKS.mean()
    )
    named = nv.reconstruct(values, known, domain="dct", algorithm="chambolle-pock-1", tol=1e-4)
    np.testing.assert_allclose(
        named.image, nv.reconstruct(values, known, domain="dct").image, atol=0.01
    )


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"domain": "radon"}, ValueError, "'dct'"),
        ({"prior": "tgv"}, ValueError, "'wavelet'"),
        ({"known": np.zeros((24, 24))}, ValueError, "no coefficient"),
        ({"known": np.ones((5, 5))}, ValueError, "known has shape"),
        ({"coefficients": BLOCKS * 1j}, TypeError, "complex"),
        ({"coefficients": [complex(1, np.inf)] * 24, "domain": "fourier"}, ValueError, "infinite"),
        ({"coefficients": np.ones((5, 24, 24)), "domain": "undecimated-haar"}, ValueError, "bands"),
        ({"levels": 9, "domain": "haar"}, ValueError, "at most 5"),
        ({"levels": 2}, ValueError, "wavelet"),
        ({"centred": True}, ValueError, "Fourier"),
        ({"sigma": -1}, ValueError, "sigma"),
        ({"algorithm": "chambolle-pock-2"}, ValueError, "strongly convex"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, error, words):
    with pytest.raises(error, match=words):
        nv.reconstruct.iterate(
            **{"coefficients": BLOCKS, "known": BLOCKS > 0.5, "domain": "dct", **arguments}
        )
