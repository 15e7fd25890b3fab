"""Each algorithm, through the public calls, on each model that accepts it."""

import copy
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import cvxpy as cp
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_variational as nv
from napari_variational import convex as cx
from napari_variational.algorithms import iterate, solve
from napari_variational.algorithms.catalogue import ALIASES, MisfitError, find_algorithm

RNG = np.random.default_rng(0)
STEP = np.pad(np.ones((3, 3)), ((1, 2), (2, 0))) + RNG.normal(0, 0.15, (6, 5))
HOLE = np.pad(np.ones((2, 1), bool), ((2, 2), (1, 3)))
PSF = np.outer([1, 6, 1], [1, 6, 1]) / 64
NAMES = [name for name in nv.list_algorithms() if name not in ALIASES]
SUBLINEAR = {"subgradient", "time-marching", "marquina-osher", "nesterov-smoothed"}
DIRECT = {"cgm", "interior-point", "socp", "graph-cut", "lagged-diffusivity"}


def denoising(image, weight=None, *, regularizer="tv", channels=False, **options):
    axis = {"channel_axis": 0} if channels else {}
    calibration = {"gain": 1, "offset": 0} if options.get("noise") == "poisson" else {}
    keywords = {"regularizer": regularizer, **axis, **calibration, **options}
    item = image if channels else image[None]
    best = partial(oracle.denoise, item, weight, kind=regularizer, **options)
    return partial(nv.denoise, image, weight, **keywords), best


def deblurring(boundary, mode, **options):
    def best():
        units = np.eye(STEP.size).reshape(-1, *STEP.shape)
        blur = np.stack([ndimage.convolve(unit, PSF, mode=mode).ravel() for unit in units], 1)
        u = cp.Variable(STEP.size)
        energy = 0.05 * oracle.regularizer([u], STEP.shape) + oracle.data_term(
            blur @ u, STEP.ravel()
        )
        least = oracle.minimise(energy)
        return u.value, least

    keywords = {"boundary": boundary, "nonnegative": False, **options}
    return partial(nv.deconvolve, STEP, PSF, 0.05, **keywords), best


def slides(weight=0.2, eps=0.1, beta=0.3):
    def best():
        u = cp.Variable(STEP.size)
        huber = sum(cp.sum(cp.huber(d @ u, eps)) for d in oracle.differences(STEP.shape)) / (
            2 * eps
        )
        data = oracle.data_term(u, np.where(HOLE, np.nan, STEP).ravel())
        least = oracle.minimise(data + weight * (huber + beta * cp.sum_squares(u)))
        return u.value, least

    options = {"method": "huber", "huber": eps, "anisotropic": True, "ridge": beta}
    return partial(nv.inpaint, STEP, HOLE, weight, **options), best


MODELS = {
    "rof": denoising(STEP, 0.15, spacing=(1, 1.5)),
    "anisotropic": denoising(STEP, 0.15, regularizer="anisotropic", spacing=(1.5, 1)),
    "huber": denoising(STEP, 0.15, regularizer="huber", huber=0.05),
    "line": denoising(STEP.ravel()[:13], 0.2),
    "colour volume": denoising(RNG.random((2, 3, 2, 5)), 0.1, channels=True),
    "noise bound": denoising(STEP, sigma=0.15),
    "impulse": denoising(STEP, 0.7, noise="impulse"),
    "poisson": denoising(STEP + 1, 0.1, noise="poisson"),
    "tgv": denoising(STEP, 0.1, regularizer="tgv"),
    "holes": denoising(np.where(HOLE, np.nan, STEP), 0.15),
    "periodic blur": deblurring("periodic", "wrap"),
    "reflected blur": deblurring("reflect", "reflect", form="dualised"),
    "slides": slides(),
}
NOT_UNIQUE = {"impulse", "holes"}


@cache
def optimum(model):
    return MODELS[model][1]()


def accepts(call, name):
    try:
        call(algorithm=name, max_iter=1, callback=lambda now: now.iterations > 0)
    except MisfitError:
        return False
    return True


@pytest.mark.parametrize(
    "name", [n for n in NAMES if n not in ("admm-consensus", "relaxed-simplex")]
)
def test_it_reaches_the_minimiser_of_each_model_that_accepts_it(name):
    algorithm = replace(find_algorithm(name), exact_count=name in DIRECT)
    tol, distance = (1e-3, 3e-2) if name in SUBLINEAR else (1e-5, 5e-3)
    accepted = [model for model, (call, _) in MODELS.items() if accepts(call, name)]
    assert accepted
    for model in accepted:
        result, (best, least) = MODELS[model][0](algorithm=algorithm, tol=tol), optimum(model)
        slack = 1.01 * tol if result.criterion == "gap" else 30 * tol
        assert result.converged, model
        assert result.history[-1].energy == pytest.approx(least, rel=slack), model
        if model not in NOT_UNIQUE:
            np.testing.assert_allclose(
                result.image.ravel(), best.ravel(), 0, distance, err_msg=model
            )


def test_the_slides_ten_methods_accept_their_energy():
    primal = ["gradient-descent", "proximal-gradient", "pdhgmu", "graph-pdhg", "admm"]
    dual = ["gradient-projection", "proximal-gradient", "pdhg", "graph-pdhg", "admm"]
    for name in primal + [f"{name}-dual" for name in dual]:
        assert accepts(MODELS["slides"][0], name), name


def test_the_manual_names_every_algorithm():
    page = (Path(__file__).parents[2] / "docs" / "algorithms.md").read_text(encoding="utf-8")
    assert [name for name in nv.list_algorithms() if f"`{name}`" not in page] == []


def problem_of(image, axes=(), huber=0.0):
    terms = [(cx.GroupNorm(0.15, axes, huber=huber), cx.Gradient(image.shape))]
    return cx.Problem(cx.SquaredDistance(image), terms, balance=0.1)


@pytest.mark.parametrize("name", NAMES)
def test_float32_stays_so_converges_and_leaves_its_start_alone(name):
    image = STEP.astype(np.float32)
    for problem in (problem_of(image), problem_of(image, huber=0.05)):
        if name in nv.list_algorithms(problem):
            start = solve(problem, image, algorithm="pdhgmp", tol=0.1).state
            kept = copy.deepcopy(start)
            solution = solve(
                problem, start, algorithm=name, tol=3e-3 if name in SUBLINEAR else 1e-4
            )
            assert solution.converged
            assert solution.x.dtype == solution.y[0].dtype == np.float32
            np.testing.assert_equal(tuple(start), tuple(kept))


@settings(max_examples=6)
@given(st.sampled_from([(1, 1), (1, 6), (7, 1), (2, 2), (5, 2)]), st.booleans(), st.booleans())
def test_thin_flat_and_strided_images(shape, is_flat, is_isotropic):
    image = np.ones(shape) if is_flat else np.random.default_rng(1).random(shape[::-1]).T
    problem = problem_of(image, (0,) if is_isotropic else ())
    best = solve(problem, image, algorithm="admm", tol=1e-9).x
    for name in set(nv.list_algorithms(problem)) - set(ALIASES):
        *_, last = iterate(problem, image, algorithm=name, tol=1e-3, max_iter=3000)
        np.testing.assert_allclose(last.x, best, atol=0.03, err_msg=name)


@pytest.mark.parametrize("name", ["graph-cut", "socp"])
def test_finite_methods_stop_by_themselves_near_rounding(name):
    image = np.random.default_rng(2).random((15, 17))
    *_, last = iterate(problem_of(image), image, algorithm=name, tol=0)
    assert last.iterations < 25
    assert last.gap < 1e-7


@pytest.mark.parametrize(
    ("name", "model", "words"),
    [
        ("fista", "impulse", "strongly convex"),
        ("gpbb-nm", "tgv", "quadratic data term"),
        ("bcd", "colour volume", "grey images only"),
        ("graph-cut", "rof", "anisotropic total variation"),
        ("interior-point", "huber", "not Huber's"),
        ("gradient-descent", "rof", "smooth regulariser"),
        ("davis-yin", "impulse", "one smooth term"),
    ],
)
def test_a_misfit_says_why_and_what_fits(name, model, words):
    with pytest.raises(ValueError, match=f"{name}.* does not fit.*{words}.*These fit: auto.*admm"):
        MODELS[model][0](algorithm=name)


def test_direct_methods_refuse_large_images_and_a_missing_extra(monkeypatch):
    large = problem_of(np.broadcast_to(0.0, (2000, 2000)))
    assert "use a crop" in find_algorithm("cgm").obstacle(large)
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    assert "pip install clarabel" in find_algorithm("socp").obstacle(problem_of(STEP))
