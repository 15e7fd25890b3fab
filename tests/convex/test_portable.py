"""Operators, functions and algorithms give NumPy's results on the devices of other libraries."""

import pickle

import array_api_strict as strict
import numpy as np
import pytest
import scipy.fft
from devices import STRICT, counting_transfers
from hypothesis import given
from hypothesis import strategies as st

import napari_variational as nv
from napari_variational import convex as cx
from napari_variational.algorithms import solve
from napari_variational.algorithms.catalogue import ALIASES
from napari_variational.arrays.portable import Place, dtype_name, place_of, to_host, to_place
from napari_variational.convex import fft
from napari_variational.convex.functions import motion, partitions, spectral
from napari_variational.convex.operators import convolution, derivatives, frames, transforms
from napari_variational.convex.operators import motion as windows

RNG = np.random.default_rng(0)
SHAPE = (2, 5, 6)
TARGET = RNG.poisson(2, SHAPE).astype(np.float32)
KNOWN = RNG.random(SHAPE) < 0.7
POSITIVE = RNG.uniform(0.5, 2, SHAPE).astype(np.float32)
KERNEL = RNG.random((1, 4, 3)) / 6
GRADIENT = cx.Gradient(SHAPE, (2, 1))
AVERAGE = windows.WindowAverage(RNG.normal(size=(2, 3, 5, 6)), (5, 6))
OPERATORS = [
    cx.Identity(SHAPE),
    GRADIENT,
    cx.OfFirst(GRADIENT, 3),
    cx.GradientMinusSlope(GRADIENT, 0.5),
    cx.SymmetricGradient(GRADIENT),
    derivatives.Hessian(SHAPE, (1, 2, 1)),
    *(cx.Convolution(KERNEL, SHAPE, boundary, 2) for boundary in convolution.BOUNDARIES),
    cx.Convolution(RNG.random((1, 13, 3)), SHAPE, "reflect", 2),
    cx.Convolution(RNG.random((1, 13, 3)), SHAPE, "periodic", 2),
    cx.BlockMean(cx.Identity(SHAPE), (1, 3)),
    cx.Cosine(SHAPE, 2),
    cx.Fourier(SHAPE, 2),
    cx.Fourier(SHAPE, 2, complex_input=True),
    cx.Haar(SHAPE, 2, 2),
    transforms.UndecimatedHaar(SHAPE, 2, 2),
    cx.Selection(cx.Cosine(SHAPE, 2), KNOWN),
    cx.Selection(cx.Fourier(SHAPE, 2), KNOWN, POSITIVE),
    frames.Framelets(SHAPE, 2),
    frames.Curvelets((2, 16, 20), 3),
    frames.BlockCosines(SHAPE, frames.touching_blocks(KNOWN[0], 4, 2)),
    windows.Constancy(RNG.normal(size=(2, *SHAPE)), 0.1),
    windows.GradientOfAverage(AVERAGE, (1, 1)),
]
POINTWISE = (cx.SquaredDistance, cx.AbsoluteDistance, cx.KullbackLeibler, cx.FixedValues)
VARIANTS = ({}, {"known": KNOWN}, {"known": KNOWN, "bounds": (0, 9)})
# Each takes what puts an array in its place.
FUNCTIONS = [
    lambda put: cx.Zero(),
    lambda put: cx.Box(-1, 0.5),
    lambda put: cx.OnFirst(cx.SquaredDistance(put(TARGET[0]))),
    lambda put: cx.Translated(cx.GroupNorm(0.8, (), huber=0.5), put(TARGET)),
    lambda put: cx.WithRidge(cx.AbsoluteDistance(put(TARGET)), 0.3),
    lambda put: cx.GroupNorm(0.8, (0, 1)),
    lambda put: cx.GroupNorm(put(TARGET[:1]), huber=0.5),
    *(lambda put, k=k, v=v: k(put(TARGET), **v) for k in POINTWISE for v in VARIANTS),
    *(lambda put, v=v: cx.NoiseBall(put(TARGET), 1.5, **v) for v in VARIANTS),
    *(lambda put, n=n: cx.WeightedBall(put(TARGET), put(POSITIVE), 2, n) for n in (1, 2, np.inf)),
    lambda put: cx.Simplex(1, put(TARGET)),
    lambda put: partitions.TwoLabels(put(TARGET - 2)),
    lambda put: motion.Damping(put(TARGET), 0.3),
    lambda put: motion.Mismatch(put(TARGET), put(POSITIVE), 0.1),
    lambda put: motion.MotionVariation(put(POSITIVE[:1, :1]), 0.1),
    lambda put: spectral.SquaredGradient(0.7, put(TARGET), (1, 2)),
    lambda put: spectral.BlurredDistance(
        convolution.FftBlur(KERNEL, SHAPE, "periodic", 2), put(TARGET)
    ),
]


def assert_same(found, expected, place, tolerance=2e-5):
    assert place_of(found).key == place.key
    assert dtype_name(found) == expected.dtype.name
    np.testing.assert_allclose(
        to_host(found), expected, atol=tolerance * max(abs(expected).max(), 1)
    )


def test_operators(place):
    for operator in OPERATORS:
        for name, shape in (("apply", operator.input_shape), ("adjoint", operator.output_shape)):
            x = np.random.default_rng(1).normal(size=shape).astype(np.float32)
            there = to_place(x, place)
            assert_same(getattr(operator, name)(there), getattr(operator, name)(x), place)
            np.testing.assert_array_equal(to_host(there), x)


def test_functions(place):
    x = 2 * np.random.default_rng(1).normal(size=SHAPE).astype(np.float32)
    for make in FUNCTIONS:
        here, there = make(np.asarray), make(lambda array: to_place(array, place))
        for f, g in ((here, there), (here.conjugate, there.conjugate)):
            z, found = f.prox(x, 0.5), g.prox(to_place(x, place), 0.5)
            assert_same(found, z, place)
            assert g(found) == pytest.approx(f(z), rel=1e-3, abs=1e-4), type(here)
            if np.isfinite(f.smoothness):
                assert_same(g.gradient(found), f.gradient(z), place, 1e-4)


@pytest.mark.parametrize("place", ["no_float64", "torch"], indirect=True)
def test_the_tight_boundary_length(place):
    x, radii, weight = TARGET[:, :3, :3] - 2, np.array([0.3, 0.5, 0.6]), POSITIVE[0, 0, :3]
    here = partitions.PairedDifferences(radii, weight)
    there = partitions.PairedDifferences(radii, to_place(weight, place))
    assert_same(there.conjugate_prox(to_place(x, place), 1), here.conjugate_prox(x, 1), place)
    assert there(to_place(x, place)) == pytest.approx(here(x), rel=1e-3)


@given(shape=st.lists(st.integers(1, 7), min_size=1, max_size=3))
def test_the_dct_by_an_fft_is_scipys(shape):
    x, axes = np.random.default_rng(0).normal(size=shape), range(-len(shape), 0)
    place = Place(strict, strict.Device("device1"))
    assert_same(fft.dctn(to_place(x, place), axes), scipy.fft.dctn(x, norm="ortho"), place, 1e-13)
    assert_same(fft.idctn(to_place(x, place), axes), scipy.fft.idctn(x, norm="ortho"), place, 1e-13)


@pytest.mark.parametrize("shape", [(16, 24), (8, 12, 8)])
def test_curvelets_are_those_of_the_library(shape):
    from curvelets.numpy import UDCT

    x, transform = np.random.default_rng(0).normal(size=shape), UDCT(shape, num_scales=3)
    real, imaginary = frames.Curvelets((1, *shape), 3).apply(x[None])[:, 0]
    expected = transform.vect(transform.forward(x))[-len(real) :]
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=1e-12)


def problems(put):
    image = put(TARGET[0] / 4)
    gradient = cx.Gradient(image.shape)
    blur = cx.Convolution(KERNEL[0], image.shape, "reflect")
    return [
        cx.Problem(cx.SquaredDistance(image), [(cx.GroupNorm(0.1), gradient)]),
        cx.Problem(cx.SquaredDistance(image), [(cx.GroupNorm(0.1, huber=0.05), gradient)]),
        cx.Problem(cx.Box(0), [(cx.GroupNorm(0.05), gradient), (cx.SquaredDistance(image), blur)]),
        cx.Problem(
            cx.Simplex(0, put(POSITIVE[0, :3])),
            [(cx.SquaredDistance(put(POSITIVE[1, :2])), LINE), (cx.GroupNorm(0.1), ALONG)],
        ),
    ]


LINE = windows.WindowAverage(RNG.normal(size=(2, 3, 6)).astype(np.float32), (6,))
ALONG = cx.Gradient((3, 6), (1,))
ON_THE_HOST = {
    *("bcd", "multilevel", "cgm", "interior-point", "socp", "graph-cut"),
    *("lagged-diffusivity", "marquina-osher"),
}


@pytest.mark.filterwarnings("ignore::napari_variational.algorithms.ConvergenceWarning")
@pytest.mark.parametrize("place", ["no_float64", "torch"], indirect=True)
def test_every_first_order_algorithm_takes_the_steps_that_it_takes_in_numpy(place):
    ran = set()
    for here, there in zip(
        problems(np.asarray), problems(lambda a: to_place(a, place)), strict=True
    ):
        names = set(nv.list_algorithms(here)) - set(ALIASES) - ON_THE_HOST
        assert set(nv.list_algorithms(there)) - set(ALIASES) == names
        for name in sorted(names - ran if here.shape == TARGET[0].shape and ran else names):
            options = {"algorithm": name, "tol": 0, "max_iter": 4}
            expected = solve(here, np.zeros(here.shape, np.float32), **options)
            found = solve(there, **options)
            assert_same(found.x, expected.x, place, 2e-3)
            assert found.gap == pytest.approx(expected.gap, rel=0.02), name
        ran |= names
    assert ran == set(nv.list_algorithms()) - set(ALIASES) - ON_THE_HOST


def test_a_problem_is_solved_where_it_lies_without_a_transfer(place):
    here, there = problems(np.asarray)[2], problems(lambda a: to_place(a, place))[2]
    solve(there, tol=1.0)  # the blur takes its kernel there
    with counting_transfers() as seen:
        found = solve(there, tol=1e-3)
    assert seen.up == seen.down == []
    assert seen.scalars <= 20 * len(found.history) < 20 * found.iterations / 8
    assert_same(found.x, solve(here, np.zeros(here.shape, np.float32), tol=1e-3).x, place, 1e-3)
    assert all(place_of(part).key == place.key for part in found.y)


def test_numpys_arrays_follow_a_start_that_is_on_a_device(place):
    problem = problems(np.asarray)[0]
    found = solve(problem, to_place(TARGET[0], place))
    assert_same(found.x, solve(problem, TARGET[0]).x, place, 1e-3)
    assert isinstance(problem.g.target, np.ndarray)


def test_what_cannot_be_solved_there_is_refused():
    problem = problems(lambda array: to_place(array, STRICT))[0]
    with pytest.raises(ValueError, match="CPU only"):
        solve(problem, algorithm="cgm")
    with pytest.raises(ValueError, match="must lie on one device"):
        solve(problem, strict.zeros(problem.shape, device=strict.Device("device1")))


def test_a_tensor_that_records_gradients_is_solved_without_a_graph():
    torch = pytest.importorskip("torch")
    problem = problems(lambda array: torch.tensor(array, requires_grad=True))[0]
    assert not solve(problem).x.requires_grad


def test_operators_can_still_be_pickled():
    for operator in OPERATORS:
        x = np.ones(operator.input_shape)
        np.testing.assert_array_equal(
            operator.apply(x), pickle.loads(pickle.dumps(operator)).apply(x)
        )
