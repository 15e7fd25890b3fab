"""Metrics and linear maps, against finite differences, SciPy and scikit-image."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal
from scipy.linalg import expm
from skimage import transform

import napari_variational as nv
from napari_variational.fields.placing import homogeneous
from napari_variational.motion import linear
from napari_variational.motion.correlation import CrossCorrelation
from napari_variational.motion.deformation import Deformation, fit_linear
from napari_variational.motion.images import Frame, Pyramid
from napari_variational.motion.matching import Matching
from napari_variational.motion.metrics import METRICS


def scene(shape, sigma=2.0, seed=0):
    image = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return np.float32(0.5 + 0.15 * image / image.std())


def some_map(model, shape, spacing, rng, size=0.02):
    basis = linear.generators(model, len(shape))
    amounts = size * rng.uniform(-1, 1, len(basis))
    amounts[: len(shape)] *= 40
    frame = homogeneous(np.diag(spacing), -np.multiply(spacing, shape) / 2)
    return np.linalg.solve(frame, expm(np.tensordot(amounts, basis, 1)) @ frame)


@pytest.mark.parametrize("match", METRICS)
@pytest.mark.parametrize("model", linear.LINEAR_MODELS)
@pytest.mark.parametrize(("shape", "spacing"), [((64, 72), (1, 1)), ((18, 36, 36), (2, 1, 1))])
def test_each_metric_finds_each_map(match, model, shape, spacing, rng):
    moving, truth = scene(shape, np.divide(2.5, spacing)), some_map(model, shape, spacing, rng)
    reference = ndimage.affine_transform(moving, truth, mode="nearest")
    if match != "intensity":
        reference = 1 - reference
    frames = (Frame(image[None], None) for image in (reference, moving))
    matching = Matching(Pyramid(*frames, spacing).level(shape), match)
    found = fit_linear(matching, np.eye(len(shape) + 1), model)
    misses = linear.displacement_of(found, shape) - linear.displacement_of(truth, shape)
    assert np.abs(misses).mean() < 0.04
    if model == "rigid":
        turn = found[:-1, :-1] * np.c_[list(spacing)] / spacing
        np.testing.assert_allclose(turn @ turn.T, np.eye(len(shape)), atol=1e-9)


@given(seed=st.integers(0, 999), axes=st.integers(2, 3))
def test_points_are_fitted_as_by_scikit_image(seed, axes):
    first, second = np.random.default_rng(seed).normal(size=(2, 7, axes))
    peers = {"rigid": transform.EuclideanTransform, "similarity": transform.SimilarityTransform}
    for model, peer in peers.items():
        found = linear.fit_points(first, second, model, (1,) * axes)
        np.testing.assert_allclose(found, peer.from_estimate(first, second).params, atol=1e-9)


@given(seed=st.integers(0, 999), model=st.sampled_from(linear.LINEAR_MODELS))
def test_a_map_is_recovered_from_its_field_and_from_points(seed, model):
    rng, shape, spacing = np.random.default_rng(seed), (4, 6, 5), (3, 1, 2)
    truth, points = some_map(model, shape, spacing, rng, 0.5), rng.normal(size=(6, 3))
    field = linear.displacement_of(truth, shape, float)
    np.testing.assert_allclose(linear.linear_part(field), truth, atol=1e-9)
    found = linear.fit_points(points, linear.mapped(truth, points.T).T, model, spacing)
    np.testing.assert_allclose(found, truth, atol=1e-7)


def test_a_fold_is_smoothed_away_where_it_is_and_nowhere_else():
    y, x = np.indices((96, 96), np.float32)
    bend = np.stack([3 * np.sin(x / 15), 12 * np.exp(-((y - 20) ** 2 + (x - 20) ** 2) / 32)])
    assert nv.fields.jacobian_determinant(bend).min() < -0.5
    motion = Deformation(np.eye(3), "affine", 1.0, bend).motion((96, 96), np.dtype("f4"))
    assert nv.fields.jacobian_determinant(motion).min() > 0
    np.testing.assert_allclose(motion[:, 60:], bend[:, 60:], atol=1e-5)


@given(st.lists(st.integers(1, 7), min_size=4, max_size=4), st.randoms())
def test_the_cross_correlation_is_the_sum_over_each_overlap(sides, random):
    first, second = (np.random.default_rng(n).random(sides[n : n + 2]) for n in (0, 2))
    ends = [
        sorted(random.choices(range(1 - a, b), k=2))
        for a, b in zip(sides[:2], sides[2:], strict=True)
    ]
    search = CrossCorrelation(first.shape, second.shape, *np.transpose(ends))
    box = tuple(
        slice(low + a - 1, high + a) for (low, high), a in zip(ends, sides[:2], strict=True)
    )
    found = search.sums(search.transform(first).conj() * search.transform(second))
    np.testing.assert_allclose(
        found, signal.correlate(second, first, method="direct")[box], atol=1e-12
    )
    counts = signal.correlate(np.ones(second.shape), np.ones(first.shape), method="direct")
    np.testing.assert_array_equal(search.overlaps(), counts[box])
