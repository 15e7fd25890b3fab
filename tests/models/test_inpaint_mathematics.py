import itertools
from itertools import chain

import cvxpy as cp
import numpy as np
import oracle
import pytest
import skimage
from curvelets.numpy import UDCT
from scipy import fft, ndimage
from skimage import data, restoration

import napari_variational as nv
from napari_variational.algorithms import Algorithm, Method
from napari_variational.inpainting.patches import BASE_COST
from napari_variational.jobs.declarations import JOBS

METHODS = list(JOBS["inpaint"].arguments["method"].choices)


def psnr(estimate, truth, where):
    return -10 * np.log10(np.mean((estimate - truth)[where] ** 2))


@pytest.mark.parametrize("method", ["tv", "huber", "tgv"])
@pytest.mark.parametrize("weight", [None, 0.2])
def test_gradient_models_reach_the_least_energy(method, weight, rng):
    image, mask = rng.random((2, 7, 8)), np.zeros((7, 8), bool)
    mask[2:5, 2:6] = True
    options = {"huber": 0.1, "spacing": (2, 1)}
    result = nv.inpaint(image, mask, weight, method=method, channel_axis=0, tol=1e-6, **options)

    def least(given, where):
        channels = [cp.Variable(mask.size) for _ in image]
        u, energy = cp.hstack(channels), oracle.regularizer(channels, mask.shape, method, **options)
        if weight:
            energy = weight * energy + oracle.data_term(u, np.where(mask, np.nan, image).ravel())
        if where is True and method != "tgv":  # nothing is left to minimise over
            for variable, channel in zip(channels, given, strict=True):
                variable.value = channel.ravel()
            return energy.value
        fixed = np.flatnonzero(np.broadcast_to(where, image.shape))
        return oracle.minimise(energy, [u[fixed] == given.ravel()[fixed]] if fixed.size else [])

    expected = least(image, False if weight else ~mask)
    assert least(result.image, True) == pytest.approx(expected, rel=2e-5)
    assert result.history[-1].energy == pytest.approx(expected, rel=1e-4)
    assert result.convex


@pytest.mark.parametrize("algorithm", ["auto", "chambolle-pock-3"])
def test_the_energy_of_the_slides(algorithm, rng):
    image, mask = 3 + rng.random((8, 9)), rng.random((8, 9)) < 0.4
    fidelity, epsilon, beta = 10.0, 0.05, 0.01
    u = cp.Variable(image.size)
    huber = sum(cp.sum(cp.huber(d @ u, epsilon)) for d in oracle.differences(image.shape))
    misfit = oracle.data_term(u, np.where(mask, np.nan, image).ravel())
    least = oracle.minimise(fidelity * misfit + huber / (2 * epsilon) + beta * cp.sum_squares(u))
    options = {"huber": epsilon, "anisotropic": True, "ridge": beta, "algorithm": algorithm}
    result = nv.inpaint(image, mask, 1 / fidelity, method="huber", tol=1e-9, **options)
    assert result.history[-1].energy * fidelity == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(result.image.ravel(), u.value, atol=1e-3)


def test_cosine_blocks_reach_the_least_energy(rng):
    signal, mask = np.cumsum(rng.normal(size=64)), np.zeros(64, bool)
    mask[30:34] = True
    result = nv.inpaint(signal, mask, method="dct", tol=1e-7)
    cosines, u = fft.dct(np.eye(16), axis=0, norm="ortho")[1:], cp.Variable(64)
    energy = sum(cp.norm1(cosines @ u[start : start + 16]) for start in range(18, 34, 4))
    least = oracle.minimise(energy, [u[~mask] == signal[~mask]])
    u.value = result.image
    assert energy.value == pytest.approx(least, rel=1e-5)


def test_wavelets_reach_the_least_energy(rng):
    signal, mask = np.cumsum(rng.normal(size=30)), np.zeros(30, bool)
    mask[12:18] = True
    result = nv.inpaint(signal, mask, method="wavelet", tol=1e-5)
    filters = np.array([[1, 2, 1], [-(2**0.5), 0, 2**0.5], [-1, 2, -1]]) / 4
    coarse, u, energy = np.eye(30), cp.Variable(30), 0
    for level in range(3):
        spread = np.zeros((3, 2 * 2**level + 1))
        spread[:, :: 2**level] = filters
        coarse, *details = (ndimage.correlate1d(coarse, taps, axis=0) for taps in spread)
        energy += sum(cp.norm1(detail @ u) for detail in details) / 2**level
    least = oracle.minimise(energy, [u[~mask] == signal[~mask]])
    u.value = result.image
    assert energy.value == pytest.approx(least, rel=1e-5)


def test_curvelets_reach_the_least_energy(rng):
    image, mask = rng.random((8, 8)), np.pad(np.ones((2, 4), bool), ((3, 3), (2, 2)))
    result = nv.inpaint(image, mask, method="curvelet", tol=2e-4)
    # The image is the corner of a periodic grid whose other pixels are free.
    transform, known = UDCT((16, 16), num_scales=3), np.pad(~mask, (0, 8)).ravel()
    atoms = [transform.forward(unit.reshape(16, 16)) for unit in np.eye(256)]
    u, energy = cp.Variable(256), 0
    for scale, weight in ((1, 0.6), (2, 1.0)):
        matrix = np.array([np.concatenate([*chain(*a[scale])], axis=None) for a in atoms]).T
        energy += weight * cp.sum(cp.norm(cp.vstack([matrix.real @ u, matrix.imag @ u]), 2, axis=0))
    least = oracle.minimise(energy, [u[known] == image[~mask]])
    assert result.history[-1].energy == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_unpruned_patches_reach_essers_least_energy(loss, rng):
    image, mask = rng.random((8, 9)), np.zeros((8, 9), bool)
    mask[3:5, 3:6] = True
    agreement, correspondence = 0.7, 0.01
    result = nv.inpaint(
        image,
        mask,
        method="patches",
        patch_size=3,
        candidates=None,
        patch_loss=loss,
        agreement=agreement,
        correspondence=correspondence,
        texture=0,
        binary=False,
        blend=False,
        tol=1e-5,
    )

    mean, spread = image[~mask].mean(), image[~mask].std()
    h = (image - mean) / spread
    known = [p for p in np.ndindex(6, 7) if not mask[p[0] : p[0] + 3, p[1] : p[1] + 3].any()]
    patches = np.array([h[y : y + 3, x : x + 3].ravel() for y, x in known])
    unknown = list(itertools.product((1, 3), (2, 4)))
    bell = np.exp(-0.5 * np.add.outer([1, 0, 1], [1, 0, 1]))
    overlap = np.zeros(image.shape)
    for y, x in unknown:
        overlap[y : y + 3, x : x + 3] += bell
    c, u = {m: cp.Variable(len(known), nonneg=True) for m in unknown}, cp.Variable(image.shape)
    energy = BASE_COST * len(unknown)
    for y, x in unknown:
        box = np.s_[y : y + 3, x : x + 3]
        misfit = cp.reshape(c[y, x] @ patches, (3, 3), "C") - u[box]
        misfit = cp.multiply(bell / overlap[box], misfit)
        mu = np.where(mask[box], agreement, 1) / 2**2
        energy += cp.sum(cp.multiply(mu / 2, cp.abs(misfit) if loss == "l1" else misfit**2))
        for (down, right), (i, p) in itertools.product(((2, 0), (0, 2)), enumerate(known)):
            other, q = (y + down, x + right), (p[0] + down, p[1] + right)
            if other in c and q in known:
                energy += correspondence * cp.abs(c[y, x][i] - c[other][known.index(q)])
    constraints = [u[~mask] == h[~mask], *(cp.sum(weights) == 1 for weights in c.values())]
    least = oracle.minimise(energy, constraints)
    assert result.history[-1].energy == pytest.approx(least, rel=3e-5)
    assert result.convex
    constraints.append(u[mask] == (result.image[mask] - mean) / spread)
    assert oracle.minimise(energy, constraints) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"patch_loss": "l1"}, {"binary": False}])
def test_patches_restore_a_periodic_colour_texture_in_holes_of_any_shape(options, rng):
    image, mask = np.tile(rng.random((7, 5, 3)), (12, 20, 1)), np.zeros((84, 100), bool)
    mask[20:45, 20:30] = mask[35:45, 20:50] = mask[-12:, -15:] = True
    result = nv.inpaint(image, mask, method="patches", texture=0, channel_axis=-1, **options)
    np.testing.assert_allclose(result.image, image, atol=0.02)
    assert len(result.holes) == 2
    assert result.convex == ("binary" in options)


@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_binary_weights_copy_single_patches(loss, rng):
    image, mask = rng.random((30, 30)), np.zeros((30, 30), bool)
    mask[14:17, 14:17] = True  # one patch covers it
    options = {"method": "patches", "patch_size": 9, "patch_loss": loss, "blend": False}
    for binary in (True, False):
        fill = nv.inpaint(image, mask, binary=binary, **options).image[mask]
        assert (np.abs(fill[:, None] - image[~mask]).min(axis=1).max() < 1e-9) == binary


def test_patches_keep_the_detail_of_grass_and_the_level_of_a_slope():
    grass, mask = data.grass()[100:260, 100:260] / 255, np.zeros((160, 160), bool)
    mask[60:100, 60:100] = True
    fill = nv.inpaint(grass, mask, method="patches").image
    found, true = (np.hypot(*np.gradient(u[62:98, 62:98])).mean() for u in (fill, grass))
    assert 0.8 < found / true < 1.2
    slope = np.indices(mask.shape)[0] / 160 + 0.02 * grass
    source = np.indices(mask.shape)[0] < 50
    assert np.abs(nv.inpaint(slope, mask, source=source).image - slope).max() < 0.05


def test_curvelets_beat_tv_on_lost_lines(rng):
    clean = data.astronaut()[32:160, 160:288, 1] / 255
    mask = np.broadcast_to(rng.permutation(128)[:, None] >= 26, clean.shape)
    tv, curvelet = (nv.inpaint(clean, mask, method=name).image for name in ("tv", "curvelet"))
    # Beyond the outer lines the minimiser continues the opposite side, as the grid is periodic.
    first, *_, last = np.flatnonzero(~mask[:, 0])
    between = mask & (first < np.arange(128)[:, None]) & (np.arange(128)[:, None] < last)
    assert psnr(curvelet, clean, between) > psnr(tv, clean, between) + 2


def test_the_default_beats_biharmonic_interpolation_on_scratched_texture():
    clean, mask = data.brick()[:128, :128] / 255, np.zeros((128, 128), bool)
    y, x = np.indices(mask.shape)
    mask[abs(y - 0.6 * x - 20) < 4] = True  # across the joints: one along them would hide them
    ours, peer = nv.inpaint(clean, mask).image, restoration.inpaint_biharmonic(clean, mask)
    assert psnr(ours, clean, mask) > psnr(peer, clean, mask) + 3


@pytest.mark.parametrize("method", ["fourier", "kriging"])
def test_conjugate_gradients_agree_with_the_primal_dual_method(method, rng):
    clean, mask = data.brick()[:40, :40] / 255, np.zeros((40, 40), bool)
    clean += rng.normal(0, 0.02, mask.shape) * (method == "kriging")
    mask[18:21, 10:30] = True
    fast, plain = (
        nv.inpaint(clean, mask, method=method, algorithm=a) for a in ("auto", "chambolle-pock-1")
    )
    np.testing.assert_allclose(fast.image, plain.image, atol=0.01)


class Idle(Method):
    def step(self):
        pass


@pytest.mark.parametrize(
    ("method", "weight"), [*((method, None) for method in METHODS[1:]), ("huber", 0.1)]
)
def test_an_algorithm_is_judged_at_the_call_as_it_would_be_by_the_solve(method, weight, rng):
    verdicts = []

    def record(problem):
        verdicts.append(nv.list_algorithms(problem))

    image, mask = rng.random((32, 32)), np.pad(np.ones((4, 4), bool), 14)
    spy = Algorithm("spy", Idle, record)
    steps = nv.inpaint.iterate(image, mask, weight, method=method, algorithm=spy, max_iter=1)
    assert len(verdicts) == 1
    list(steps)
    assert len(verdicts) > 1
    assert all(verdict == verdicts[0] for verdict in verdicts)


def test_a_ramp_is_continued_into_a_corner():
    y, x = np.indices((100, 100))
    ramp = ((y + 2 * x) / 300).astype(np.float32)
    np.testing.assert_allclose(nv.inpaint(ramp, y + x < 40, max_iter=3000).image, ramp, atol=1e-4)


def test_a_deep_hole_stops_near_its_limit():
    image, hole = skimage.data.camera()[100:164, 190:254], np.pad(np.ones((24, 24), bool), 20)
    found, tight = (nv.inpaint(image, hole, method="tgv", tol=tol).image for tol in (None, 2e-5))
    assert np.sqrt(np.mean((found - tight)[hole] ** 2)) < 1.5


@pytest.mark.parametrize("turns", range(4))
def test_smooth_shading_is_carried_on_to_the_frame(turns):
    y, x = np.indices((60, 70))
    shading, hole = (
        0.02 * y + 0.01 * x + 0.2 * np.sin(x / 9) * np.cos(y / 11),
        (y < 9) & (abs(x - 30) < 10),
    )
    shading, hole = np.rot90(shading, turns), np.rot90(hole, turns)
    plain, blocks = (nv.inpaint(shading, hole, method=name) for name in ("auto", "fourier"))
    errors = [np.abs(result.image - shading)[hole].mean() for result in (plain, blocks)]
    assert errors[0] < 0.6 * errors[1]
