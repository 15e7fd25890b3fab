"""`optical_flow` on known motions, and the conventions that every job keeps."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import data

import napari_variational as nv
from napari_variational.algorithms.catalogue import find_algorithm
from napari_variational.arrays import memory
from napari_variational.core.results import Solver, Tracker
from napari_variational.kernels.threads import limit_threads
from napari_variational.motion.flow.refinement import FlowRefinement, refinement_bytes
from napari_variational.motion.flow.settings import Settings


def texture(shape, seed=0):
    """Structure at several scales, with values from 0 to 1."""
    noise = np.random.default_rng(seed).normal(size=shape)
    image = sum(s ** (len(shape) / 2) * ndimage.gaussian_filter(noise, s) for s in (1.5, 4))
    return ((image - image.min()) / np.ptp(image)).astype(np.float32)


def shifted(shape, shift, seed=0):
    """Two views of one scene, whose true displacement is ``shift``."""
    margin = int(np.abs(shift).max()) + 3
    scene = texture([n + 2 * margin for n in shape], seed)
    window = (slice(margin, -margin),) * len(shape)
    return scene[window], ndimage.shift(scene, shift)[window]


def error(displacement, truth):
    """The mean endpoint error."""
    truth = np.asarray(truth)
    truth = truth.reshape(truth.shape + (1,) * (displacement.ndim - truth.ndim))
    return np.linalg.norm(displacement - truth, axis=0).mean()


SHIFT = (1.5, -2.25)
A, B = shifted((40, 47), SHIFT)


@pytest.mark.parametrize("quality", ["accurate", "fast"])
@pytest.mark.parametrize(
    ("shape", "shift", "spacing"),
    [
        ((200,), (3.4,), None),
        ((61, 83), (0.3, -0.6), None),
        ((61, 83), (4, -3), (2, 1)),
        ((260, 270), (21.5, -14.2), None),
        ((1, 50, 50), (0, 1, 2), None),
        ((14, 36, 40), (0.7, -2.5, 3.2), (3, 1, 1)),
    ],
)
def test_a_shift_is_found(shape, shift, spacing, quality):
    reference, moving = shifted(shape, shift)
    result = nv.optical_flow(reference, moving, quality=quality, spacing=spacing)
    assert result.displacement.shape == (len(shape), *shape)
    assert error(result.displacement, shift) < 0.08
    assert result.converged
    assert result.criterion == "gap"
    assert result.gap <= result.parameters["tol"]
    np.testing.assert_array_equal(result.warped, nv.warp(moving, result.displacement))


def test_the_edge_of_a_moving_object_stays_sharp():
    reference, moving, patch = texture((80, 80)), texture((80, 80)), texture((30, 30), 1) + 0.3
    reference[25:55, 25:55], moving[28:58, 23:53] = patch, patch
    field = nv.optical_flow(reference, moving).displacement
    assert error(field[:, 28:52, 28:52], (3, -2)) < 0.1
    assert error(field[:, :22], (0, 0)) < 0.05


@pytest.mark.parametrize(("noise", "most"), [(0, 0.1), (0.02, 0.35), (0.1, 0.9)])
def test_a_bent_micrograph_is_followed_through_noise(rng, noise, most):
    moving = data.immunohistochemistry()[100:228, 100:228, 1] / 255
    y, x = np.indices(moving.shape)
    truth = 3 * np.array([np.sin(x / 30), np.cos(y / 25)])
    reference = ndimage.map_coordinates(moving, truth + np.array([y, x]), mode="nearest")
    pair = [image + rng.normal(0, noise, image.shape) for image in (reference, moving)]
    assert error(nv.optical_flow(*pair).displacement, truth) < most


def test_more_weight_is_smoother_and_noise_asks_for_more(rng):
    noisy = [image + rng.normal(0, 0.05, image.shape) for image in (A, B)]
    fields = [nv.optical_flow(*noisy, weight).displacement for weight in (0.05, 0.5, 5, 100)]
    roughness = [abs(np.diff(field)).mean() for field in fields]
    assert roughness == sorted(roughness, reverse=True)
    clean, rough = (nv.optical_flow(*pair).parameters["weight"] for pair in ((A, B), noisy))
    assert rough > 2 * clean


def test_dense_particles_do_not_count_as_noise(rng):
    places = rng.uniform(0.3, 1, (128, 128)) * (rng.random((128, 128)) < 0.1)
    image = ndimage.gaussian_filter(places, 1) * 600 + rng.normal(0, 1, places.shape)
    clean = nv.optical_flow(A, B).parameters["weight"]
    assert nv.optical_flow(image, np.roll(image, 1, 0)).parameters["weight"] < 1.1 * clean


def test_a_few_photons_on_a_black_background_count_as_noise(rng):
    spots = ndimage.gaussian_filter(1.0 * (rng.random((100, 100)) < 0.001), 3) * 300
    pair = [rng.poisson(image) for image in (spots, np.roll(spots, 2, axis=0))]
    result = nv.optical_flow(*pair)
    assert np.mean(pair[0] == 0) > 0.8
    assert result.parameters["weight"] > 2
    assert error(result.displacement[:, spots > 1], (2, 0)) < 0.25
    result = nv.optical_flow(*pair, match="brightness")  # structure stiffens by itself
    as_if_clean = nv.optical_flow(*pair, **nv.optical_flow(A, B, match="brightness").parameters)
    found, naive = (error(r.displacement[:, spots > 1], (2, 0)) for r in (result, as_if_clean))
    assert found < 0.6 * naive


@pytest.mark.parametrize("change", ["bleached", "brightened", "offset", "shaded"])
def test_a_change_of_light_is_returned_and_not_taken_for_motion(change):
    reference, moving = shifted((90, 90), (2, -3))
    ramp = np.linspace(-0.15, 0.15, 90, dtype=np.float32)
    gain, offset = {"bleached": (0.4, 0), "brightened": (3, 0), "offset": (1, 5)}.get(
        change, (1, ramp)
    )
    result = nv.optical_flow(100 * reference, 100 * (gain * moving + offset))
    assert error(result.displacement, (2, -3)) < 0.1
    expected = 100 * ((gain - 1) * reference + np.roll(offset, 3))
    assert abs(result.illumination - expected)[5:-5, 5:-5].mean() < 0.3


def test_illumination_can_be_left_out():
    result = nv.optical_flow(A, B, illumination=False)
    assert error(result.displacement, SHIFT) < 0.05
    assert not result.illumination.any()


def test_channels_each_see_half_of_the_motion_and_alpha_has_no_say(rng):
    (rows, lower), (columns, further) = shifted((50,), (2,)), shifted((50,), (-1.5,), 1)

    def image(down, across):
        planes = np.broadcast_arrays(down[:, None], across, 0.5, rng.random((50, 50)))
        return np.stack(planes, -1)

    moving = image(lower, further)
    result = nv.optical_flow(image(rows, columns), moving, channel_axis=-1)
    assert error(result.displacement, (2, -1.5)) < 0.1
    assert not result.illumination[..., 3].any()
    np.testing.assert_allclose(result.warped, nv.warp(moving, result.displacement, channel_axis=-1))


def test_missing_pixels_neither_pull_nor_spread():
    reference, moving = A.copy(), B.copy()
    reference[5:15, 5:15] = moving[20:30, 25:35] = np.nan
    result = nv.optical_flow(reference, moving)
    assert error(result.displacement, SHIFT) < 0.1
    assert np.isfinite(result.illumination).all()
    assert 80 <= np.isnan(result.warped).sum() <= 121


@pytest.mark.parametrize(
    "pair", [(A, A), (np.ones((9, 9)), np.full((9, 9), 3.0)), (A, 0 * A), (A[:1, :1], B[:1, :1])]
)
def test_identical_or_constant_images_give_zero(pair):
    result = nv.optical_flow(*pair)
    assert result.converged
    assert not result.displacement.any()
    np.testing.assert_array_equal(result.warped, pair[1])


def series():
    scene = texture((60, 60))
    return np.stack([ndimage.shift(scene, (t * t / 2, -t))[10:50, 10:50] for t in range(4)])


def test_a_series_gives_the_motion_to_each_next_frame():
    field = nv.optical_flow(series(), time_axis=0).displacement
    for t in range(3):
        assert error(field[:, t], (t + 0.5, -1)) < 0.05
    assert not field[:, 3].any()


def test_a_reference_frame_removes_the_motion():
    frames = series()
    result = nv.optical_flow(frames, time_axis=0, reference_frame=-3)
    for t in range(4):
        assert error(result.displacement[:, t], (t * t / 2 - 0.5, 1 - t)) < 0.05
    assert abs(result.warped - frames[1])[:, 5:-5, 5:-5].max() < 0.03


def test_axes_may_come_in_any_order():
    frames = series()
    plain = nv.optical_flow(frames, None, 1, time_axis=0, quality="fast")
    # Rows, channel, batch, columns, time.
    stack = np.stack([frames, frames[::-1]])[None].transpose(3, 0, 1, 4, 2)
    options = {**plain.parameters, "time_axis": -1, "batch_axes": 2, "channel_axis": 1}
    mixed = nv.optical_flow(stack, **options)
    np.testing.assert_array_equal(
        mixed.displacement[:, :, 0], plain.displacement.transpose(0, 2, 3, 1)
    )
    np.testing.assert_array_equal(mixed.warped[:, 0, 0], plain.warped.transpose(1, 2, 0))


def test_a_missing_frame_is_noted_and_spoils_no_other():
    frames = series()
    frames[2] = np.nan
    result = nv.optical_flow(frames, time_axis=0, reference_frame=0)
    assert "missing" in result.notes[0]
    assert error(result.displacement[:, 3], (4.5, -3)) < 0.05


@settings(max_examples=12)
@given(
    st.sampled_from([1e-60, 1e-3, 1.0, -7.0, 1e60]),
    st.sampled_from([0.0, 1000.0]),
    st.booleans(),
    st.sampled_from([1e-9, 5.0]),
)
def test_units_and_transposition_change_nothing(scale, offset, transposed, unit):
    expected = nv.optical_flow(A, B, spacing=(2, 1), quality="fast").displacement
    pair, spacing = [scale * (image.astype(float) + offset) for image in (A, B)], (2 * unit, unit)
    if transposed:
        pair, spacing = [image.T for image in pair], spacing[::-1]
        expected = expected[::-1].transpose(0, 2, 1)
    found = nv.optical_flow(*pair, spacing=spacing, quality="fast").displacement
    np.testing.assert_allclose(found, expected, atol=2e-3)


@given(
    st.sampled_from(["?", "u1", "i2", ">u2", "f2", "f4", "f8"]),
    st.lists(st.sampled_from([1, 2, 5, 13, 29]), min_size=1, max_size=3),
    st.sampled_from(["C", "F", "strided"]),
)
def test_any_array_is_taken_and_left_unchanged(dtype, shape, order):
    rng, pair = np.random.default_rng(0), []
    for _ in range(2):
        image = rng.integers(0, 2 if dtype == "?" else 200, shape).astype(dtype)
        image = np.repeat(image, 2, -1)[..., ::2] if order == "strided" else image.copy(order)
        image.flags.writeable = False
        pair.append(image)
    result = nv.optical_flow(*pair, quality="fast")
    assert result.converged
    for array in (result.displacement, result.warped, result.illumination):
        assert array.dtype == (np.float64 if dtype == "f8" else np.float32)
        assert array.shape[-len(shape) :] == tuple(shape)
        assert np.isfinite(array).all()


def test_threads_change_nothing_and_the_parameters_repeat_the_result():
    pair = shifted((300, 310), SHIFT)
    with limit_threads(1):
        first = nv.optical_flow(*pair, strength=2)
    with limit_threads(3):
        second = nv.optical_flow(*pair, **json.loads(json.dumps(first.parameters)))
    np.testing.assert_array_equal(first.displacement, second.displacement)


def test_every_snapshot_is_full_size_and_stays_as_it_was():
    snapshots, fractions = [], []
    for progress in nv.optical_flow.iterate(A, B, quality="fast"):
        result = progress.result()
        assert result.displacement.shape == (2, *A.shape)
        assert result.converged == progress.done
        snapshots.append((result, result.displacement.copy()))
        fractions.append(progress.fraction)
    assert fractions == sorted(fractions)
    assert len({copy.tobytes() for _, copy in snapshots}) > 5
    for result, copy in snapshots:
        np.testing.assert_array_equal(result.displacement, copy)


def test_the_warped_image_does_not_depend_on_when_it_is_read():
    reference, moving = A.copy(), 0.8 * B
    early, late, stored = (nv.optical_flow(reference, moving, quality="fast") for _ in range(3))
    several = nv.optical_flow([A, A], [moving, moving], batch_axes=0, quality="fast")
    np.testing.assert_array_equal(early.warped, nv.warp(moving, early.displacement))
    np.testing.assert_array_equal(early.illumination, several.illumination[0])
    reference[...] = moving[...] = late.displacement[...] = 0
    for result in (late, pickle.loads(pickle.dumps(stored))):
        np.testing.assert_array_equal(result.warped, early.warped)
        np.testing.assert_array_equal(result.illumination, early.illumination)
    assert late.warped is late.warped


def test_a_large_plane_is_quick_to_solve_also_under_stripes():
    pair = shifted((256, 260), (3.5, -6.25))
    stripes = np.random.default_rng(1).normal(0, 0.1, (256, 1))
    for pattern in (0, stripes):
        result = nv.optical_flow(*(image + pattern for image in pair), quality="fast")
        assert result.converged
        assert result.iterations <= 32
        assert error(result.displacement[:, 8:-8, 8:-8], (3.5, -6.25)) < 0.1
        assert any("stripes" in note for note in result.notes) == (pattern is stripes)


def test_stopping_early_is_reported():
    assert not nv.optical_flow(A, B, callback=lambda p: "level 2" in p.stage).converged
    with pytest.warns(nv.ConvergenceWarning):
        assert not nv.optical_flow(A, B, max_iter=2).converged


def test_a_tolerance_beyond_float32_is_met():
    assert nv.optical_flow(A, B, tol=1e-9, quality="fast").gap <= 1e-9


def test_another_algorithm_finds_the_same_motion():
    result = nv.optical_flow(A, B, algorithm="chambolle-pock-3")
    assert result.parameters["algorithm"] == "chambolle-pock-3"
    auto = nv.optical_flow(A, B, match="brightness")  # the energy that naming an algorithm states
    assert error(result.displacement, auto.displacement) < 0.01


def test_a_guess_reaches_a_motion_that_is_otherwise_lost():
    pair, guess = shifted((48, 80), (0, 45)), np.zeros((2, 48, 80))
    guess[1] = 43
    assert error(nv.optical_flow(*pair).displacement, (0, 45)) > 10
    assert error(nv.optical_flow(*pair, warm_start=guess).displacement, (0, 45)) < 0.1


def test_a_warm_start_skips_levels_only_for_the_same_images():
    def stages(*pair, **options):
        steps = list(nv.optical_flow.iterate(*pair, **options))
        return len({step.stage for step in steps}), steps[-1].result()

    cold, first = stages(A, B)
    warm, second = stages(A, B, strength=1.3, warm_start=first)
    assert warm < cold
    assert error(second.displacement, SHIFT) < 0.05
    other, backwards = stages(B, A, warm_start=first)
    assert other == cold
    assert error(-backwards.displacement, SHIFT) < 0.05


def test_refinement_takes_a_moving_image_of_another_shape():
    scene = texture((90, 100))
    refinement = FlowRefinement(scene[None, 4:54, 6:66], scene[None], (1, 1), Settings())
    solver = Solver(find_algorithm("auto"), 1e-3, 1000)
    for _ in refinement.steps(Tracker(solver, 5, lambda: None), solver):
        pass
    assert error(refinement.displacement(), (4, 6)) < 0.02


@pytest.mark.parametrize("shape", [(1, 200, 200), (3, 200, 200), (1, 24, 48, 48)])
def test_the_memory_estimate_is_close_and_not_too_low(shape):
    pair = [np.stack([image] * shape[0]) for image in shifted(shape[1:], [1] * (len(shape) - 1))]
    pair[0][:, 0] = pair[1][:, -1] = np.nan
    options = {"channel_axis": 0, "quality": "fast", "weight": 1, "huber": 0.1, "blur": 0.5}
    nv.optical_flow(*pair, **options)  # compiles
    tracemalloc.start()
    result = nv.optical_flow(*pair, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    outputs = result.displacement.nbytes + 2 * result.warped.nbytes
    assert 0.6 < (peak - outputs) / refinement_bytes(shape) <= 1


def test_what_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1 << 20)
    with pytest.raises(ValueError, match="GB of memory"):
        nv.optical_flow.iterate(np.eye(1000), np.eye(1000))


LEFT = np.arange(47) < 20


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((A,), {}, "moving is missing"),
        ((A, B[1:]), {}, r"shape \(40, 47\), but moving has shape \(39, 47\)"),
        ((A, B[None]), {}, "same dimensions"),
        ((A, B * np.nan), {}, "moving holds only NaN"),
        ((A, B + np.inf), {}, "moving contains infinite"),
        ((np.where(LEFT, A, np.nan), np.where(LEFT, np.nan, B)), {}, "do not overlap"),
        ((A, B, 0), {}, "weight must be more than 0"),
        ((A, B), {"quality": "best"}, "quality must be one of"),
        ((A, B), {"huber": 0}, "huber must be more than 0"),
        ((A, B), {"algorithm": "magic"}, "unknown"),
        ((A, B), {"time_axis": 0}, "both given"),
        ((A, B), {"reference_frame": 0}, "needs a time series"),
        ((A, B), {"warm_start": np.zeros((2, 3, 3))}, "warm_start has shape"),
        ((A,), {"time_axis": 2}, "time_axis is 2"),
        ((A[:1],), {"time_axis": 0}, "at least two"),
        ((A,), {"time_axis": 0, "batch_axes": -2}, "one role"),
        ((A,), {"time_axis": 0, "reference_frame": 40}, "frames are 0 to 39"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        nv.optical_flow.iterate(*arguments, **options)
