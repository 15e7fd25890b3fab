"""The fused kernels against the NumPy path."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import napari_variational as nv
from napari_variational import convex as cx
from napari_variational.algorithms.primal_dual import PrimalDual, adaptive_steps, fixed_steps
from napari_variational.kernels import engine
from napari_variational.kernels import threads as wavefront
from napari_variational.kernels.engine import recognise
from napari_variational.kernels.threads import limit_threads, parallel_map, thread_count
from napari_variational.restoration.model import Model
from napari_variational.restoration.priors import StepHints

DATA = {
    "square": cx.SquaredDistance,
    "absolute": cx.AbsoluteDistance,
    "counts": cx.KullbackLeibler,
    "fixed": cx.FixedValues,
    "ball": lambda f, **more: cx.NoiseBall(f, 0.1 * np.sqrt(f.size), **more),
}
GREY, COLOUR, VOLUME, BOTH = (1, 23, 19), (3, 9, 530), (1, 11, 5, 7), (2, 7, 6, 5)
# Every regulariser meets every shape, and every data term meets each kind of dual row.
CASES = [
    *(
        (shape, kind, "square", False)
        for shape in ((1, 37), (2, 37), (1, 1, 9), (1, 9, 1), GREY, COLOUR, VOLUME, BOTH)
        for kind in ("tv", "anisotropic", "huber", "tgv")
    ),
    *((GREY, "tv", data, True) for data in DATA),
    *((BOTH, "huber", data, False) for data in ("absolute", "counts", "ball")),
    (COLOUR, "tgv", "absolute", True),
    (GREY, "tgv", "ball", False),
    ((2, 19, 3, 4), "tgv", "square", False),
]


def make_problem(shape, kind, data, holes, dtype=np.float64):
    rng = np.random.default_rng(0)
    target = (rng.poisson(3, shape) / 4).astype(dtype)
    options = {"known": rng.random(shape) < 0.8} if holes else {}
    if kind != "tgv" and (holes or data != "square"):
        options["bounds"] = (0, float(target.max()))
    prior = Model("gaussian", kind, own={"huber": 0.1}).prior
    gradient = cx.Gradient(shape, (2.5, 1.0, 1.5)[: len(shape) - 1])
    problem = prior.problem(0.4, gradient, DATA[data](target, **options), (), StepHints(0.3))
    return problem, prior.variable(target)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_fused_iterates_and_measures_match_numpy(case, rng, monkeypatch):
    monkeypatch.setattr(engine, "_SLAB", 1)
    problem, x = make_problem(*case)
    assert recognise(problem) is not None
    duals = [0.1 * term.operator.apply(rng.normal(size=x.shape)) for term in problem.terms]
    fused, plain = (
        PrimalDual(problem, cx.State(x, duals), fixed_steps(problem), fused=choice)
        for choice in (True, False)
    )
    for count in (1, 5, 37):
        fused.advance(count)
        plain.advance(count)
        np.testing.assert_allclose(fused.x, plain.x, atol=1e-10)
        for found, expected in zip(fused.y, plain.y, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-10)
        np.testing.assert_allclose(fused.measure(), plain.measure(), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("shape", [GREY, COLOUR, VOLUME])
def test_single_precision_without_extrapolation_matches_numpy(shape):
    problem, x = make_problem(shape, "tv", "square", False, np.float32)
    fused, plain = (
        PrimalDual(problem, problem.start(x), adaptive_steps(problem), fused=choice)
        for choice in (True, False)
    )
    fused.advance(30)
    plain.advance(30)
    assert fused.x.dtype == plain.x.dtype == np.float32
    np.testing.assert_allclose(fused.x, plain.x, atol=1e-5)


@pytest.mark.parametrize(
    "case",
    [
        ((1, 331, 21), "tv", "square", False),
        ((2, 150, 4, 5), "tgv", "square", False),
        ((1, 331, 21), "tv", "ball", True),
    ],
    ids=str,
)
def test_the_number_of_threads_changes_no_bit(case, monkeypatch):
    monkeypatch.setattr(wavefront, "_WORK_PER_THREAD", 1)
    problem, x = make_problem(*case)
    outcomes = []
    for threads in (1, 2, 5):
        with limit_threads(threads):
            method = PrimalDual(problem, problem.start(x), fixed_steps(problem))
            for count in (1, 7, 40):
                method.advance(count)
            outcomes.append((method.x.tobytes(), method.measure()))
    assert outcomes[0] == outcomes[1] == outcomes[2]


def test_solves_in_several_threads_do_not_disturb_each_other(rng):
    images = list(rng.random((4, 300, 200), np.float32))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda image: nv.denoise(image, 0.1).image, images))
    np.testing.assert_array_equal(together, [nv.denoise(image, 0.1).image for image in images])


def test_parallel_map_keeps_order_nests_and_raises():
    with limit_threads(3):
        assert parallel_map(lambda n: sum(parallel_map(abs, [n, -n])), range(9))[-2:] == [14, 16]
        with pytest.raises(ZeroDivisionError):
            parallel_map(lambda n: 1 / n, [3, 2, 1, 0])


def test_a_bad_thread_setting_is_named(monkeypatch):
    monkeypatch.setenv("NAPARI_VARIATIONAL_THREADS", "many")
    with pytest.raises(ValueError, match="NAPARI_VARIATIONAL_THREADS"):
        thread_count()


def test_a_subclass_is_not_mistaken_for_its_parent():
    class Mine(cx.SquaredDistance):
        pass

    terms = [(cx.GroupNorm(), cx.Gradient((4, 4)))]
    assert recognise(cx.Problem(Mine(np.ones((4, 4))), terms)) is None


def test_a_kernel_gives_the_same_bits_when_compiled_and_when_loaded(tmp_path):
    code = (
        "import sys, numpy as np, napari_variational as nv\n"
        "image = np.random.default_rng(0).random((200, 240), np.float32)\n"
        "sys.stdout.buffer.write(nv.denoise(image, 0.1).image.tobytes())"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    runs = {subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in "12"}
    assert len(runs) == 1
