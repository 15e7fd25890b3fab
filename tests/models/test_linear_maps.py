"""Metrics and linear maps, against finite differences, SciPy and scikit-image."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.linalg import expm
from skimage import transform

from napari_variational.core.tracking import finish
from napari_variational.motion import linear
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
    frame = linear.homogeneous(np.diag(spacing), -np.multiply(spacing, shape) / 2)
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
    found = finish(linear.fit_linear(matching, np.eye(len(shape) + 1), model))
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
