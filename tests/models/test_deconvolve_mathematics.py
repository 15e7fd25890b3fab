import cvxpy as cp
import numpy as np
import oracle
import pytest
import skimage
from scipy import ndimage, signal

import napari_variational as nv
from napari_variational.convex import Gradient
from napari_variational.restoration.admm import DualSteps, Preconditioned
from napari_variational.restoration.deblurring import BlurredEnergy, Camera, Optics
from napari_variational.restoration.model import Model

EXACT = {"tol": 1e-6, "max_iter": 100_000}
PSF = np.array([[1.0, 3, 0], [2, 8, 1]]) / 15


def matrix(function, shape):
    return np.array([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def blur_matrix(psf, shape, boundary):
    """The matrix from the scene to the image, and the scene's shape."""
    if boundary == "unknown":
        scene = tuple(np.add(shape, psf.shape) - 1)
        return matrix(lambda u: signal.convolve(u, psf, "valid"), scene), scene
    mode = "wrap" if boundary == "periodic" else "reflect"
    return matrix(lambda u: ndimage.convolve(u, psf, mode=mode), shape), shape


def counts(shape, rng):
    return rng.poisson(2 + 9 * (np.arange(shape[-1]) > 2), shape).astype(float)


def least(image, weight, boundary, noise="gaussian", kind="tv", background=None):
    blur, scene = blur_matrix(PSF, image.shape, boundary)
    u = cp.Variable(blur.shape[1], nonneg=background is not None or noise == "poisson")
    data = oracle.data_term(blur @ u + (background or 0), image.ravel(), noise)
    energy = oracle.minimise(weight * oracle.regularizer([u], scene, kind, huber=0.7) + data)
    return u.value.reshape(scene), energy


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "periodic"])
@pytest.mark.parametrize(
    ("noise", "kind"),
    [("gaussian", "tv"), ("gaussian", "tgv"), ("poisson", "anisotropic"), ("impulse", "huber")],
)
def test_every_model_reaches_the_least_energy(boundary, noise, kind, rng):
    image = counts((5, 6), rng)
    image[1, 2] = np.nan
    more = {"offset": 0, "gain": 1} if noise == "poisson" else {}
    model = {"noise": noise, "regularizer": kind, "huber": 0.7, "boundary": boundary}
    result = nv.deconvolve(image, 15 * PSF, 0.2, **model, **more, **EXACT)
    best, energy = least(image, 0.2, boundary, noise, kind)
    assert result.history[-1].energy == pytest.approx(energy, rel=2e-5)
    if kind == "tv":
        np.testing.assert_allclose(
            result.image, best[:5, 1:7] if best.size > 30 else best, atol=0.02
        )


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_the_result_is_not_negative_above_a_background(noise, rng):
    image = counts((5, 6), rng)
    more = {"offset": 0, "gain": 1} if noise == "poisson" else {}
    result = nv.deconvolve(
        image, PSF, 0.1, noise=noise, nonnegative=True, background=3, **more, **EXACT
    )
    best, energy = least(image, 0.1, "unknown", noise, background=3)
    assert result.image.min() == pytest.approx(0, abs=1e-12)
    assert result.history[-1].energy == pytest.approx(energy, rel=2e-5)
    np.testing.assert_allclose(result.image, best[:5, 1:7], atol=0.05)


def test_channels_have_their_own_psf_and_share_edges_in_a_stretched_volume(rng):
    image, psfs, spacing = counts((2, 3, 3, 5), rng), rng.random((2, 2, 1, 3)), (2, 1, 1.5)
    result = nv.deconvolve(image, psfs, 0.3, channel_axis=0, spacing=spacing, **EXACT)
    blurs = [blur_matrix(psf / psf.sum(), image.shape[1:], "unknown") for psf in psfs]
    us = [cp.Variable(blur.shape[1]) for blur, _ in blurs]
    data = oracle.data_term(cp.hstack([blurs[c][0] @ us[c] for c in (0, 1)]), image.ravel())
    energy = oracle.minimise(0.3 * oracle.regularizer(us, blurs[0][1], spacing=spacing) + data)
    assert result.history[-1].energy == pytest.approx(energy, rel=2e-5)


@pytest.mark.parametrize("form", ["resolvent", "dualised"])
@pytest.mark.parametrize("algorithm", ["auto", "chambolle-pock-1"])
def test_both_forms_have_one_minimiser(form, algorithm, rng):
    image = counts((5, 6), rng)
    options = {"boundary": "periodic", "form": form, "algorithm": algorithm}
    result = nv.deconvolve(image, PSF, 0.4, **options, **EXACT)
    assert result.parameters["form"] == form
    np.testing.assert_allclose(result.image, least(image, 0.4, "periodic")[0], atol=5e-3)


def test_zhus_rule_gets_a_form_that_it_fits(rng):
    image = counts((5, 6), rng)
    result = nv.deconvolve(
        image, PSF, 0.4, boundary="periodic", algorithm="pdhg-adaptive", tol=1e-4
    )
    np.testing.assert_allclose(result.image, least(image, 0.4, "periodic")[0], atol=0.02)


def test_the_constrained_form_and_its_equivalent_weight(rng):
    image = counts((5, 6), rng)
    result = nv.deconvolve(image, PSF, sigma=1.2, boundary="reflect", **EXACT)
    blur, u = blur_matrix(PSF, image.shape, "reflect")[0], cp.Variable(30)
    near = cp.norm(blur @ u - image.ravel()) <= 1.2 * 30**0.5
    energy = oracle.minimise(oracle.regularizer([u], image.shape), [near])
    assert result.history[-1].energy == pytest.approx(energy, rel=1e-4)
    penalised = least(image, result.parameters["weight"], "reflect")[0]
    np.testing.assert_allclose(result.image, penalised, atol=0.02)


@pytest.mark.parametrize(("softness", "blur"), [(0, 0), (0.25, 0), (0.25, 0.4)])
def test_zoom_reaches_the_least_energy(softness, blur, rng):
    image, factors = counts((3, 5), rng), np.array([3, 2])

    def soften(u):
        return ndimage.gaussian_filter(u, softness * factors)

    def sense(u):
        return ndimage.gaussian_filter(soften(u), blur * factors).reshape(3, 3, 5, 2).mean((1, 3))

    u = cp.Variable(90)
    data = oracle.data_term(matrix(sense, (9, 10)) @ u, image.ravel())
    energy = oracle.minimise(0.1 * oracle.regularizer([u], (9, 10), spacing=1 / factors) + data)
    result = nv.zoom(image, factors, 0.1, softness=softness, blur=blur, **EXACT)
    assert result.history[-1].energy == pytest.approx(energy, rel=2e-5)
    np.testing.assert_allclose(result.image, soften(u.value.reshape(9, 10)), atol=0.05)


@pytest.mark.parametrize(
    ("boundary", "factors"),
    [("unknown", (1, 1)), ("periodic", (1, 1)), ("reflect", (1, 1)), ("reflect", (2, 1))],
)
@pytest.mark.parametrize("kernel", [PSF, np.ones((3, 9)) / 27, np.eye(3) / 3])
def test_the_metric_bounds_the_normal_matrix_as_the_proof_of_convergence_needs(
    boundary, factors, kernel
):
    camera = Camera(Optics(kernel[None], boundary, factors), (1, 3, 4))
    operator, gradient = camera.operator, Gradient(camera.operator.input_shape, (2, 1))
    metric = camera.metric(gradient.scales, np.zeros(0))
    metric.set_steps(0.01, 1.0, 0.0)

    def step(x):
        return metric.solve(0.01 * gradient.adjoint(gradient.apply(x)), operator.apply(x))[0]

    rates = np.linalg.eigvals(matrix(step, operator.input_shape)).real
    assert 0 < rates.min() < rates.max() <= 1 + 1e-9


@pytest.mark.parametrize("shape", [(1, 19), (2, 6, 7), (3, 4, 1, 5), (1, 3, 4, 18)])
@pytest.mark.parametrize(
    ("noise", "kind"), [("gaussian", "tv"), ("poisson", "huber"), ("impulse", "anisotropic")]
)
def test_the_fused_steps_are_those_of_numpy(shape, noise, kind, rng):
    item, axes = counts(shape, rng), len(shape) - 1
    item.flat[3] = np.nan
    model = Model(noise, kind, 0.2, own={"huber": 0.7})
    kernel = rng.random((1, *(1, 1, 3)[-axes:]))
    optics = Optics(kernel / kernel.sum(), "unknown", (1,) * axes, floor=1.0)
    energy = BlurredEnergy(model, item, (2, 1, 1.5)[:axes], np.dtype(float), optics)
    problem, methods = energy.problem(), []
    metric = energy.camera.metric(problem.terms[0].operator.scales, np.zeros(0))
    for fused in (True, False):
        steps = DualSteps(0.5, 0.3, 0.2)
        methods.append(Preconditioned(problem, energy.start(problem), metric, steps, fused=fused))
        methods[-1].advance(7)
    fast, plain = methods
    for mine, theirs in zip((fast.x, *fast.y), (plain.x, *plain.y), strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-10)
    np.testing.assert_allclose(fast.measure(), plain.measure(), rtol=1e-9)


def test_the_rounding_of_smooth_shading_is_not_sharpened():
    ramp = np.add.outer(0.37 * np.arange(100), 0.23 * np.arange(100))
    result = nv.deconvolve(np.rint(ramp).astype(np.uint8), nv.psf.motion(15, 70))
    assert np.std(result.image - ramp) < np.std(np.rint(ramp) - ramp)


def test_few_photons_get_nearly_the_best_weight(rng):
    scene, psf = 10 * skimage.data.cell()[300:428, 350:478] / 255, nv.psf.gaussian(2)
    counts = rng.poisson(ndimage.convolve(scene, psf)).astype(np.float32)
    weights = (None, 0.1, 0.25, 0.6)
    ours, *others = (
        np.std(nv.deconvolve(counts, psf, weight, noise="poisson").image - scene)
        for weight in weights
    )
    assert ours < 1.12 * min(others)
