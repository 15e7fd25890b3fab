"""The default denoiser, on the noise of real detectors."""

import tracemalloc
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from flaws import spots
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage
from skimage import data

import napari_variational as nv
from napari_variational.denoising import frames
from napari_variational.denoising.patches import BlockFilter, group_ridge
from napari_variational.denoising.stabiliser import Stabiliser
from napari_variational.estimation.correlation import LEAST_POWER, WHITE, cosine_variances
from napari_variational.estimation.local_risk import least_on_simplex
from napari_variational.estimation.noise import Variance
from napari_variational.kernels.threads import limit_threads

SHAPE = 160, 160
CELLS = (
    10
    + 60 * spots(np.random.default_rng(0), 30, 4, SHAPE)
    + 40 * spots(np.random.default_rng(1), 30, 1.5, SHAPE)
)


def smeared(axis):
    return lambda rng: CELLS + ndimage.uniform_filter1d(rng.normal(0, 20, SHAPE), 3, axis)


CAMERAS = {
    "camera": lambda rng: rng.poisson(CELLS / 3) * 3 + rng.normal(0, 2, SHAPE),
    "photomultiplier": lambda rng: rng.gamma(2 * rng.poisson(CELLS / 10) + 1e-9, 5),
    "blurred noise": lambda rng: CELLS + ndimage.gaussian_filter(rng.normal(0, 40, SHAPE), 0.7),
    "smeared down": smeared(0),
    "smeared across": smeared(1),
    "row offsets": lambda rng: CELLS + rng.normal(0, 8, SHAPE) + rng.normal(0, 8, (160, 1)),
    "column offsets": lambda rng: CELLS + rng.normal(0, 8, SHAPE) + rng.normal(0, 8, 160),
}


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


@pytest.mark.parametrize("camera", CAMERAS)
def test_it_beats_the_best_blur(camera, rng):
    noisy = CAMERAS[camera](rng)
    best = min(rms(ndimage.gaussian_filter(noisy, width) - CELLS) for width in (0.7, 1, 1.4, 2, 3))
    assert rms(nv.denoise(noisy).image - CELLS) < 0.97 * best


def test_it_beats_the_best_total_variation_on_a_photo(rng):
    clean = data.camera()[60:220, 180:340] / 1
    noisy = clean + rng.normal(0, 20, clean.shape)
    best = min(rms(nv.denoise(noisy, weight).image - clean) for weight in (9, 12, 15, 19))
    assert rms(nv.denoise(noisy).image - clean) < 0.94 * best


def test_the_detector_is_found(rng):
    noisy = 100 + ndimage.uniform_filter1d(4 * rng.poisson(CELLS) - 4 * CELLS, 2, 1) + 4 * CELLS
    found = nv.denoise(noisy).parameters
    ((gain, intercept, _),), (down, across) = found["noise_variance"], found["noise_correlation"]
    assert (gain, -intercept / gain) == (pytest.approx(2, rel=0.2), pytest.approx(100, abs=15))
    assert (down[1], across[1], across[2]) == pytest.approx((0, 0.5, 0), abs=0.1)


def test_noise_that_planes_share_is_found(rng):
    stack = CELLS[:48, :48] + ndimage.uniform_filter1d(rng.normal(0, 20, (30, 48, 48)), 3, 0)
    correlation = np.array(nv.denoise(stack, spacing=(2, 1, 1)).parameters["noise_correlation"])
    assert correlation[:, 1] == pytest.approx([2 / 3, 0, 0], abs=0.12)


def test_a_very_bright_object_or_channel_does_not_set_the_strength_for_the_rest(rng):
    y, x = np.indices(SHAPE)
    far, bright = np.hypot(y - 40, x - 40) > 30, 5e4 * np.exp(-((y - 40) ** 2 + (x - 40) ** 2) / 50)
    alone = rms((nv.denoise(rng.poisson(CELLS)).image - CELLS)[far])
    assert rms((nv.denoise(rng.poisson(CELLS + bright)).image - CELLS)[far]) < 1.2 * alone
    stack = np.stack([rng.poisson(CELLS), 50 * rng.poisson(CELLS.T)])
    assert rms((nv.denoise(stack, channel_axis=0).image[0] - CELLS)[far]) < 1.2 * alone


def test_small_spots_keep_their_light(rng):
    light = 40 * spots(rng, 40, 1.3, SHAPE)
    noisy, near = rng.poisson(5 + light), ndimage.maximum_filter(light, 5) > 15
    refined, plain = nv.denoise(noisy), nv.denoise(noisy, refine=False)
    lost = [abs((result.image - noisy)[near].sum()) / light.sum() for result in (refined, plain)]
    assert lost[0] < min(0.02, lost[1])


def test_the_first_stage_streams_and_strength_smooths_more(rng):
    noisy = CAMERAS["camera"](rng)
    for progress in nv.denoise.iterate(noisy):
        if progress.stage == "Refining":
            assert rms(progress.result().image - CELLS) < 0.6 * rms(noisy - CELLS)
    result = progress.result()
    others = [nv.denoise(noisy, strength=s, warm_start=result).image for s in (0.5, 2)]
    assert rms(others[0] - noisy) < rms(result.image - noisy) < rms(others[1] - noisy)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"refine": True, "noise": "poisson"}, "own model"),
        ({"refine": True, "sigma": 3}, "own model"),
        ({"refine": False, "noise_variance": [0, 1, 1]}, "need refine"),
        ({"noise_variance": [1, 2]}, "noise_variance needs"),
        ({"noise_variance": [1, 2, 0]}, "positive floor"),
        ({"noise_correlation": [0.5, 0]}, "noise_correlation needs"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        nv.denoise.iterate(CELLS, **options)


@given(st.sampled_from([-2.0, 0.0, 0.5, 30.0]), st.integers(0, 99))
def test_the_stabiliser_inverts_and_evens_out_the_noise(gain, seed):
    variance = Variance(gain, 700.0, 50.0 if gain else 700.0)
    values = np.random.default_rng(seed).uniform(-100, 400, (1, 3, 9))
    stabiliser, back = Stabiliser([variance], 3.0), np.empty_like(values)
    above, below = (stabiliser.apply(values + step, values.dtype) for step in (1e-4, 0))
    np.testing.assert_allclose((above - below) / 1e-4 * np.sqrt(variance.at(values)), 3, rtol=1e-3)
    stabiliser.invert(below, back)
    np.testing.assert_allclose(back, values, atol=1e-9)


def test_one_block_is_the_wiener_filter_of_its_cosine_transform(rng):
    noisy, pilot = rng.normal(size=(2, 4, 8, 4)).astype("f4")
    correlation = WHITE, np.array([1, 0.4, 0]), np.array([1, 0.3])
    shares = np.einsum("i,j,k", *map(cosine_variances, correlation, noisy.shape))
    power = fft.dctn(pilot, norm="ortho") ** 2
    gains = power / (power + 2 * np.maximum(shares, LEAST_POWER))
    blocks = BlockFilter(np.full_like(noisy, 2), correlation, noisy.shape)
    for keeps_mean in (False, True):
        gains[0, 0, 0] = 1 if keeps_mean else gains[0, 0, 0]
        expected = fft.idctn(gains * fft.dctn(noisy, norm="ortho"), norm="ortho")
        np.testing.assert_allclose(blocks.wiener(noisy, pilot, keeps_mean), expected, atol=1e-5)


@given(st.lists(st.integers(2, 21), min_size=1, max_size=3), st.sampled_from([4, 8]))
def test_blocks_of_any_image_keep_exact_data_and_flatten_mere_noise(shape, side):
    image = np.random.default_rng(0).normal(5, 1, shape).astype("f4")
    white, sides = [WHITE] * len(shape), (side,) * len(shape)
    exact = BlockFilter(np.full_like(image, 1e-12), white, sides)
    np.testing.assert_allclose(exact.threshold(image, 3), image, atol=1e-3)
    flat = BlockFilter(np.full_like(image, 1e4), white, sides).threshold(image, 3)
    assert flat.std() < 0.8 * image.std()


def test_ridge_regression_keeps_exact_data_and_averages_like_patches(rng):
    pattern = np.tile(rng.normal(0, 30, (4, 4)), (8, 8)).astype("f4")
    noisy = pattern + rng.normal(size=pattern.shape).astype("f4")
    exact = group_ridge(noisy, noisy, np.full_like(noisy, 1e-8))
    np.testing.assert_allclose(exact, noisy, atol=0.1)
    assert rms(group_ridge(noisy, pattern, np.ones_like(noisy)) - pattern) < 0.4


@pytest.mark.parametrize("shape", [(16, 16), (19, 37)])
def test_ridge_regression_solves_each_groups_constrained_least_squares(shape, rng):
    noisy, pilot = rng.normal(size=(2, *shape)).astype("f4")
    guides, patches = (sliding_window_view(each, (8, 8)) for each in (pilot, noisy))
    sums, weights = np.zeros((2, *shape))
    grids = (product(*([*range(s, n - 8, 8), n - 8] for n in shape)) for s in (0, 4))
    for origin in set().union(*grids):
        near = [p for p in np.ndindex(guides.shape[:2]) if np.abs(np.subtract(p, origin)).max() < 8]
        distances = np.array([np.square(guides[p] - guides[origin]).sum() for p in near])
        *order, beyond = np.argsort(distances)[:17]
        shares = np.clip((1 - distances[order] / distances[beyond]) / 0.03, 1e-4, 1)
        places = [near[n] for n in order]
        x, y = (np.array([each[p].ravel() for p in places], float) for each in (guides, patches))
        system = np.ones((17, 17))
        system[:16, :16], system[16, 16] = x @ x.T + np.diag(64 * 0.5 / shares), 0
        mixes = np.linalg.solve(system, np.vstack([x @ x.T, np.ones(16)]))[:16].T
        for (row, column), mix, share in zip(places, mixes, shares, strict=True):
            window = np.s_[row : row + 8, column : column + 8]
            sums[window] += share / (mix @ mix) * (mix @ y).reshape(8, 8)
            weights[window] += share / (mix @ mix)
    found = group_ridge(noisy, pilot, np.full_like(noisy, 0.5))
    np.testing.assert_allclose(found, sums / weights, atol=1e-3)


@pytest.mark.parametrize("photons", [2, 30])
def test_a_smooth_dim_scene_gets_no_fibres(photons, rng):
    scene = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 10)
    truth = photons * (1 + 0.3 * scene / scene.std()).clip(0.1)
    noisy = rng.poisson(truth) / 1
    blurs = (ndimage.gaussian_filter(noisy, width) for width in (2, 2.8, 4, 5.6))
    ours, *others = (rms(np.gradient(u - truth)) for u in (nv.denoise(noisy).image, *blurs))
    assert ours < 1.4 * min(others)


def test_one_faint_spot_is_all_that_is_found_in_noise(rng):
    y, x = np.indices(SHAPE)
    spot, noise = np.exp(-((y - 70) ** 2 + (x - 90) ** 2) / 4.5), rng.normal(0, 1, SHAPE)
    assert np.abs(nv.denoise(noise).image).max() < 0.35
    found = nv.denoise(noise + 3.5 * spot).image
    assert np.sum(found * spot) > 0.75 * np.sum((noise + 3.5 * spot) * spot)
    assert np.abs(found[np.hypot(y - 70, x - 90) > 12]).max() < 0.35


@pytest.mark.parametrize(("shape", "widest"), [((128, 128), 10), ((24, 40, 40), 4)])
def test_spots_that_barely_stand_out_keep_most_of_their_height(shape, widest, rng):
    squares, kept = np.square(np.indices(shape).T - np.divide(shape, 2)).sum(axis=-1).T, []
    for width in np.geomspace(2, widest, 10):
        spot, noise = np.exp(-squares / (2 * width**2)), rng.normal(size=shape)
        unit, core = spot / np.linalg.norm(spot), spot > 0.8
        noisy = noise + (5.5 - np.vdot(noise, unit)) * unit  # by exactly 5.5 noise levels
        kept.append(nv.denoise(noisy).image[core].mean() / (5.5 * unit[core].mean()))
    assert 0.62 < np.mean(kept) < 1


def test_a_volume_in_pieces_has_no_seams_and_fits_its_estimate_of_memory(rng, monkeypatch):
    truth = 10 + 30.0 * (ndimage.gaussian_filter(rng.normal(size=(32, 48, 256)), 3) > 0.02)
    noisy, stated, results, peaks = rng.poisson(truth).astype("f4"), [], [], []
    monkeypatch.setattr(
        "napari_variational.restoration.run.require_memory", lambda size, _: stated.append(size)
    )
    nv.denoise(noisy[..., :32])  # compiles
    for pixels in (noisy.size, noisy.size // 2):
        monkeypatch.setattr(frames, "PIECE", pixels)
        tracemalloc.start()
        with limit_threads(2):
            results.append(nv.denoise(noisy).image)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert 0.7 * stated[1] < peaks[0] < 1.05 * stated[1]
    assert peaks[1] < 0.75 * peaks[0]
    assert 0 < rms(results[1] - results[0]) < 0.02 * rms(results[0] - truth)


def test_padding_that_a_spline_has_rippled_is_still_padding(rng):
    padded = (100 + CELLS + rng.normal(0, 10, SHAPE)) * (np.indices(SHAPE)[0] > 50)
    found = nv.denoise(ndimage.shift(padded, (0.1, 0))).parameters
    assert found["noise_level"] == pytest.approx(10, rel=0.1)


def test_dim_counts_are_no_bad_pixels(rng):
    assert not nv.denoise(rng.poisson(np.where(np.indices((64, 64))[1] < 32, 10, 400))).notes
    assert not nv.denoise(rng.poisson(CELLS / 10)).notes


@given(st.integers(0, 99), st.integers(2, 5))
def test_the_shares_are_those_of_a_quadratic_program(seed, count):
    rng = np.random.default_rng(seed)
    residuals, passed = rng.normal(size=(count, 20)), rng.normal(size=count)
    matrix, w = residuals @ residuals.T, cp.Variable(count, nonneg=True)
    cp.Problem(
        cp.Minimize(cp.sum_squares(w @ residuals) + 2 * passed @ w), [cp.sum(w) == 1]
    ).solve()
    found = least_on_simplex(matrix[..., None], passed[:, None])[:, 0]
    np.testing.assert_allclose(found, w.value, atol=2e-3)


def test_an_axis_may_be_so_coarse_that_nothing_is_blurred_along_it(rng):
    assert nv.denoise(rng.normal(size=(32, 64)), spacing=(1e10, 1)).image.std() < 0.5
