"""What the shared conventions mean for `register` in particular."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_variational as nv
from napari_variational.arrays import memory

SCENE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 52)), 2.5)
SCENE = np.rint(100 * (SCENE - SCENE.min()) / np.ptp(SCENE)).astype(np.float32)
REFERENCE, MOVING = SCENE[3:40, 2:43], SCENE[:37, :41]
SHARED = np.s_[..., 2:32, 2:37]
METHODS = pytest.mark.parametrize("method", ["hybrid", "convex"])


def assert_shift(displacement, shift=(3, 2), atol=0.1):
    for component, expected in zip(displacement, shift, strict=True):
        assert np.abs(component[SHARED] - expected).mean() < atol


@METHODS
@pytest.mark.parametrize("regularizer", ["smooth", "tv"])
@pytest.mark.parametrize(
    "pair", [(MOVING, MOVING), (np.full((9, 8), 3), np.full((7, 9), 5)), (MOVING, 0 * MOVING)]
)
def test_identical_or_constant_images_do_not_move(pair, method, regularizer):
    result = nv.register(*pair, method=method, regularizer=regularizer)
    assert result.converged
    assert result.displacement.shape == (2, *pair[0].shape)
    assert not result.displacement.any()


def test_masks_register_too():
    assert_shift(nv.register(REFERENCE > 50, MOVING > 50).displacement)


@pytest.mark.filterwarnings("ignore:The last axis")
@METHODS
@settings(max_examples=12)
@given(data=st.data(), axes=st.integers(1, 3), tv=st.booleans())
def test_any_small_shapes_give_a_finite_field(method, data, axes, tv):
    shapes = [data.draw(st.tuples(*[st.sampled_from([1, 2, 5, 7])] * axes)) for _ in range(2)]
    pair = [np.random.default_rng(n).random(s, np.float32) for n, s in enumerate(shapes)]
    options = {"method": method, "regularizer": "tv" if tv else "smooth", "max_iter": 20}
    *_, last = nv.register.iterate(*pair, **options)
    assert last.result().displacement.shape == (axes, *shapes[0])
    assert np.isfinite(last.result().displacement).all()


@METHODS
def test_channels_move_alike_and_alpha_is_carried_along(method):
    def rgba(image, opacity):
        return np.dstack([np.full_like(image, 9), image, 100 - image, opacity])

    opacity = np.indices(MOVING.shape, np.float32)[0]
    pair = rgba(REFERENCE, opacity), rgba(MOVING, opacity)
    result = nv.register(*pair, channel_axis=-1, method=method)
    assert_shift(result.displacement)
    np.testing.assert_allclose(result.warped[..., 3], (opacity + 3).clip(0, 36), atol=0.5)


def test_batches_equal_their_slices():
    references = np.stack([REFERENCE, MOVING, SCENE[1:38, 5:46]], axis=1)[None]
    movings = np.stack([MOVING[:, :39]] * 3, axis=1)[None]
    result = nv.register(references, movings, channel_axis=0, batch_axes=2)
    assert result.displacement.shape == (2, 37, 3, 41)
    for k in range(3):
        alone = nv.register(references[0, :, k], MOVING[:, :39])
        np.testing.assert_array_equal(result.displacement[:, :, k], alone.displacement)
    warped = nv.warp(movings, result.displacement, channel_axis=0, batch_axes=2)
    np.testing.assert_array_equal(result.warped, warped)


@METHODS
def test_the_parameters_repeat_the_result_for_images_of_two_sizes(method):
    first = nv.register(REFERENCE, SCENE, method=method)
    again = nv.register(REFERENCE, SCENE, **json.loads(json.dumps(first.parameters)))
    np.testing.assert_array_equal(again.displacement, first.displacement)


@METHODS
@pytest.mark.parametrize("regularizer", ["smooth", "tv"])
def test_progress_is_at_full_resolution_and_stays_as_it_was(method, regularizer):
    kept, fractions = [], []
    steps = nv.register.iterate(REFERENCE, MOVING, method=method, regularizer=regularizer)
    for number, progress in enumerate(steps):
        fractions.append(progress.fraction)
        if number % 7 == 0 or progress.done:
            result = progress.result()
            assert result.converged == progress.done
            np.testing.assert_array_equal(result.warped, nv.warp(MOVING, result.displacement))
            kept.append((result, result.displacement.copy()))
    assert fractions == sorted(fractions)
    for result, displacement in kept:
        assert displacement.shape == (2, 37, 41)
        np.testing.assert_array_equal(result.displacement, displacement)


@METHODS
def test_stopping_early_is_not_convergence(method):
    assert not nv.register(REFERENCE, MOVING, method=method, callback=lambda _: True).converged
    with pytest.warns(nv.ConvergenceWarning):
        result = nv.register(REFERENCE, MOVING, method=method, max_iter=1, tol=1e-6)
    assert (result.converged, result.iterations) == (False, 1)


@METHODS
def test_a_warm_start_spares_the_search_only_for_the_same_images(method):
    def solve(reference, warm_start=None):
        *_, last = nv.register.iterate(reference, MOVING, 1, method=method, warm_start=warm_start)
        return last.result(), len({record.part for record in last.history})

    cold, cold_solves = solve(REFERENCE)
    warm, warm_solves = solve(REFERENCE, cold)
    assert warm_solves == 1 < cold_solves
    assert_shift(warm.displacement)
    assert_shift(solve(SCENE[1:38, 8:49], cold)[0].displacement[..., :-4], (1, 8), atol=0.2)


def test_a_field_is_a_guess_like_a_shift():
    field = np.broadcast_to(np.reshape([2.0, 3.0], (2, 1, 1)), (2, 37, 41))
    for guess in (field, (2, 3)):
        result = nv.register(REFERENCE, MOVING, method="convex", initial=guess, max_displacement=1)
        assert_shift(result.displacement)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"moving": MOVING[0]}, ValueError, "same number of dimensions"),
        ({"moving": MOVING[1:], "batch_axes": 0}, ValueError, "Only spatial axes may differ"),
        ({"moving": MOVING * np.nan}, ValueError, "moving holds only NaN"),
        ({"initial": (0, 500)}, ValueError, "do not overlap"),
        ({"initial": (1, 2, 3)}, ValueError, "initial has shape"),
        ({"initial": (np.nan, 0)}, ValueError, "initial contains NaN"),
        ({"warm_start": MOVING}, ValueError, "warm_start has shape"),
        ({"max_displacement": -1}, ValueError, "max_displacement must be 0 or more"),
        ({"max_displacement": (1, 2, 3)}, ValueError, "max_displacement needs one number"),
        ({"moving_spacing": (1, 0)}, ValueError, "moving_spacing must be more than 0"),
        ({"moving_spacing": 1e6}, ValueError, "same unit"),
        ({"weight": 0}, ValueError, "weight must be more than 0"),
        ({"method": "rigid"}, ValueError, "method must be one of"),
        ({"levels": 0}, ValueError, "levels must be 1 or more"),
        ({"algorithm": "fista"}, ValueError, "does not fit"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, error, words):
    with pytest.raises(error, match=words):
        nv.register.iterate(**{"reference": REFERENCE, "moving": MOVING, **changes})


def test_a_search_window_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 2e9)
    image = np.zeros((256, 256), np.float32)
    with pytest.raises(ValueError, match=r"search window of 121 x 121.*Lower max_displacement"):
        nv.register.iterate(image, image, method="convex", levels=1, max_displacement=60)


def test_an_endless_search_range_is_cut_to_the_images():
    assert_shift(nv.register(REFERENCE, MOVING, max_displacement=1e9).displacement)
