import cvxpy as cp
import numpy as np
import oracle
import pytest
from skimage.restoration import denoise_tv_chambolle

import napari_variational as nv

EXACT = {"tol": 1e-7, "max_iter": 400_000, "channel_axis": 0}


def steps(shape, rng):
    """Photon counts of a step and a ramp."""
    ramp = np.linspace(0, 1, shape[-1])
    return rng.poisson(3 + 4 * ramp + 8 * (ramp > 0.5), shape).astype(float)


@pytest.mark.parametrize("kind", ["tv", "anisotropic", "huber", "tgv"])
@pytest.mark.parametrize(
    ("noise", "weight"), [("gaussian", 1.5), ("impulse", 0.6), ("poisson", 0.3)]
)
@pytest.mark.parametrize(("shape", "spacing"), [((1, 7, 6), (1, 1)), ((2, 3, 4, 5), (2, 1, 1.5))])
def test_every_model_reaches_the_least_energy(kind, noise, weight, shape, spacing, rng):
    image = steps(shape, rng)
    best, least = oracle.denoise(image, weight, noise=noise, kind=kind, huber=0.7, spacing=spacing)
    more = {"offset": 0, "gain": 1} if noise == "poisson" else {}
    result = nv.denoise(
        image, weight, noise=noise, regularizer=kind, huber=0.7, spacing=spacing, **more, **EXACT
    )
    assert result.criterion == ("residual" if kind == "tgv" else "gap")
    assert result.history[-1].energy == pytest.approx(least, rel=1e-5)
    if noise == "gaussian":  # the others may have many minimisers
        np.testing.assert_allclose(result.image, best, atol=5e-3)


@pytest.mark.parametrize("noise", ["gaussian", "impulse", "poisson"])
def test_missing_pixels_have_no_data_term(noise, rng):
    image = steps((1, 7, 6), rng)
    image[0, :3, :2] = image[0, 5, 4] = np.nan
    more = {"offset": 0, "gain": 1} if noise == "poisson" else {}
    result = nv.denoise(image, 0.6, noise=noise, **more, **EXACT)
    assert np.isfinite(result.image).all()
    least = oracle.denoise(image, 0.6, noise=noise)[1]
    assert result.history[-1].energy == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("kind", ["tv", "anisotropic", "huber", "tgv"])
@pytest.mark.parametrize("holes", [False, True])
def test_the_constrained_form_and_its_equivalent_weight(kind, holes, rng):
    image = steps((1, 7, 6), rng)
    image[0, 2, 2] = np.nan if holes else 5
    known = ~np.isnan(image)
    options = {"regularizer": kind, "huber": 0.7, **EXACT}
    result = nv.denoise(image, sigma=2, **options)
    best, least = oracle.denoise(image, sigma=2, kind=kind, huber=0.7)
    assert np.sqrt(np.nanmean((result.image - image) ** 2)) == pytest.approx(2)
    assert result.history[-1].energy == pytest.approx(least, rel=1e-5)
    penalised = nv.denoise(image, result.parameters["weight"], **options)
    np.testing.assert_allclose(penalised.image[known], best[known], atol=1e-2)


def test_a_noise_bound_beyond_the_variation_gives_the_mean(rng):
    image = rng.random((8, 9))
    result = nv.denoise(image, sigma=5)
    np.testing.assert_allclose(result.image, image.mean())
    assert "flat" in result.notes[0]


def test_a_step_shrinks_by_the_weight_over_its_length():
    result = nv.denoise(np.repeat([0.0, 10.0], [5, 20]), 2, tol=1e-10)
    np.testing.assert_allclose(result.image, np.repeat([0.4, 9.9], [5, 20]), atol=1e-4)


def test_the_weight_is_that_of_scikit_image(rng):
    image = rng.random((20, 21))
    expected = denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(nv.denoise(image, 0.1, tol=1e-8).image, expected, atol=1e-3)


def test_tgv_leaves_a_plane_alone():
    plane = np.add.outer(np.arange(12.0), 2 * np.arange(15.0))
    result = nv.denoise(plane, 3, regularizer="tgv", tol=1e-7)
    np.testing.assert_allclose(result.image, plane, atol=1e-4)


def test_the_reported_gap_bounds_the_true_excess(rng):
    image = steps((1, 12, 12), rng)
    result = nv.denoise(image, 2, tol=1e-2, channel_axis=0)
    excess = result.history[-1].energy / oracle.denoise(image, 2)[1] - 1
    assert 0 < excess <= result.gap <= 1e-2


def test_the_camera_offset_is_taken_off_before_the_poisson_term(rng):
    counts = steps((9, 9), rng)
    plain = nv.denoise(counts, 0.3, noise="poisson", gain=1, offset=0).image
    camera = nv.denoise((4 * counts + 100).astype(np.uint16), 0.3, noise="poisson", offset=100)
    np.testing.assert_allclose(camera.image, 4 * plain + 100, atol=0.05)


@pytest.mark.parametrize("regularizer", ["tv", "anisotropic"])
def test_the_mean_is_returned_at_once_only_where_it_is_the_minimiser(regularizer, rng):
    image = np.linspace(0, 1, 14) + rng.normal(0, 0.01, (2, 3, 14))
    options = {"regularizer": regularizer, "channel_axis": 0, "spacing": (1, 2)}
    shortcuts = 0
    for weight in (1.5, 4, 5, 6, 10):
        result = nv.denoise(image, weight, tol=1e-8, **options)
        u = [cp.Variable(42) for _ in image]
        prior = oracle.regularizer(u, (3, 14), regularizer, (1, 2))
        oracle.minimise(weight * prior + oracle.data_term(cp.hstack(u), image.ravel()))
        np.testing.assert_allclose(result.image.reshape(2, -1), [c.value for c in u], atol=1e-3)
        shortcuts += result.iterations == 0
    assert 0 < shortcuts < 5
    assert np.ptp(nv.denoise(image[0], 1e50).image) == 0
