import inspect
import pickle
import subprocess
import sys
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import napari_variational as nv
from napari_variational.models import memory

PHOTO = data.camera()[100:164, 200:271] + np.random.default_rng(0).normal(0, 15, (64, 71))
PHOTO.flags.writeable = False


def test_the_library_imports_neither_napari_nor_qt():
    code = (
        "import sys, napari_variational as nv; [getattr(nv, name) for name in nv.__all__];"
        "print(sorted({'napari', 'qtpy', 'PyQt6', 'PySide6', 'magicgui'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "dtype", ["bool", "uint8", "int16", ">u2", "int64", "f2", "f4", ">f8", "f8"]
)
def test_any_real_type_gives_the_same_values(dtype):
    image = PHOTO > 100 if dtype == "bool" else PHOTO.clip(0, 255).astype(dtype)
    weight = image.astype(float).std() / 6
    result = nv.denoise(image, weight).image
    assert result.dtype == (np.float64 if dtype.endswith("f8") else np.float32)
    expected = nv.denoise(image.astype(float), weight).image
    np.testing.assert_allclose(result, expected, atol=1e-4 * float(image.max()))


@pytest.mark.parametrize(
    "arrange",
    [np.asfortranarray, lambda a: np.repeat(a, 2, 1)[:, ::2], da.from_array, np.ndarray.tolist],
)
def test_the_memory_layout_does_not_matter(arrange):
    np.testing.assert_allclose(nv.denoise(arrange(PHOTO)).image, nv.denoise(PHOTO).image, atol=1e-9)


@given(
    a=st.sampled_from([1e-25, 1 / 255, -1.0, 257.0, 1e25]),
    b=st.floats(-3000, 3000),
    regularizer=st.sampled_from(["tv", "huber", "tgv"]),
)
def test_automatic_results_follow_the_intensity_units(a, b, regularizer):
    result = nv.denoise((a * (PHOTO + b)).astype(np.float32), regularizer=regularizer).image
    expected = nv.denoise(PHOTO.astype(np.float32), regularizer=regularizer).image
    np.testing.assert_allclose(result / a - b, expected, atol=0.05)


@given(shape=st.lists(st.integers(1, 13), min_size=1, max_size=3), seed=st.integers(0, 99))
@pytest.mark.filterwarnings("ignore:The last axis")
def test_any_shape_transposes_keeps_its_mean_and_stays_in_range(shape, seed):
    image = np.random.default_rng(seed).random(shape)
    spacing = [1.0, 2.0, 1.5][: len(shape)]
    result = nv.denoise(image, spacing=spacing)
    flipped = nv.denoise(image.T, spacing=spacing[::-1])
    np.testing.assert_allclose(flipped.image.T, result.image, atol=1e-4)
    assert result.image.mean() == pytest.approx(image.mean())
    assert image.min() - 1e-3 <= result.image.min() <= result.image.max() <= image.max() + 1e-3


def test_the_unit_of_length_changes_nothing(rng):
    image = rng.random((6, 7, 8))
    microns, metres = (nv.denoise(image, 0.1, spacing=np.array([3, 1, 1]) * k) for k in (1, 1e-6))
    np.testing.assert_allclose(microns.image, metres.image, atol=1e-9)
    assert np.abs(microns.image - nv.denoise(image, 0.1).image).max() > 0.05


@pytest.mark.parametrize("noise", ["gaussian", "impulse", "poisson"])
@pytest.mark.parametrize("weight", [None, 0.5])
def test_a_constant_image_comes_back_exactly(noise, weight):
    image = np.full((9, 11), 0.3, np.float32)
    image[2, 3] = np.nan
    result = nv.denoise(image, weight, noise=noise)
    assert result.converged
    np.testing.assert_array_equal(result.image, np.float32(0.3))


def test_weight_zero_returns_a_copy():
    result = nv.denoise(PHOTO, 0).image
    np.testing.assert_array_equal(result, PHOTO)
    assert not np.shares_memory(result, PHOTO)


def test_batch_items_are_solved_alone_with_one_weight(rng):
    stack = rng.random((10, 3, 2, 12)) * np.reshape([1, 2, 3], (3, 1, 1))
    result = nv.denoise(stack, batch_axes=1, channel_axis=2)
    assert {record.part for record in result.history} == {0, 1, 2}
    for index in range(3):
        alone = nv.denoise(stack[:, index], result.parameters["weight"], channel_axis=1)
        np.testing.assert_allclose(result.image[:, index], alone.image, atol=1e-12)


def test_a_slice_or_channel_of_nan_stays_nan_and_does_not_spread(rng):
    stack = rng.random((3, 2, 10, 12))
    stack[1] = stack[2, 0] = np.nan
    result = nv.denoise(stack, batch_axes=0, channel_axis=1)
    np.testing.assert_array_equal(np.isnan(result.image), np.isnan(stack))


def test_masked_elements_are_missing():
    masked = np.ma.masked_array(np.where(PHOTO > 200, 1e9, PHOTO), PHOTO > 200)
    np.testing.assert_array_equal(
        nv.denoise(masked, 9).image, nv.denoise(masked.filled(np.nan), 9).image
    )


def test_alpha_passes_through(rng):
    rgba = rng.integers(0, 256, (12, 13, 4), dtype=np.uint8)
    result = nv.denoise(rgba, 20, channel_axis=-1).image
    np.testing.assert_array_equal(result[..., 3], rgba[..., 3])
    np.testing.assert_array_equal(
        result[..., :3], nv.denoise(rgba[..., :3], 20, channel_axis=2).image
    )
    assert (nv.denoise(rgba, 20, channel_axis=-1, alpha=False).image[..., 3] != rgba[..., 3]).any()


def test_colour_without_a_channel_axis_warns_at_the_callers_line(rng):
    with pytest.warns(UserWarning, match="channel_axis") as caught:
        nv.denoise(rng.random((8, 8, 3)), 0.1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("noise", ["gaussian", "impulse", "poisson"])
def test_the_parameters_repeat_the_result(noise):
    result = nv.denoise(PHOTO, noise=noise, regularizer="huber", strength=1.5)
    again = nv.denoise(PHOTO, **{**result.parameters, "algorithm": "auto"})
    np.testing.assert_array_equal(again.image, result.image)


def test_the_generator_form_yields_independent_iterates_and_ends_in_the_result():
    results = [progress.result() for progress in nv.denoise.iterate(PHOTO, 30)]
    assert [r.converged for r in results] == [False] * (len(results) - 1) + [True]
    np.testing.assert_array_equal(results[-1].image, nv.denoise(PHOTO, 30).image)
    errors = [np.abs(r.image - results[-1].image).mean() for r in results]
    assert errors[0] > errors[1] > errors[2] > 0


def test_a_callback_follows_and_stops_the_job():
    fractions = []
    nv.denoise(PHOTO, callback=lambda progress: fractions.append(progress.fraction))
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert not nv.denoise(PHOTO, 30, callback=lambda progress: progress.iterations > 0).converged


def test_max_iter_warns():
    with pytest.warns(nv.ConvergenceWarning, match="max_iter"):
        result = nv.denoise(PHOTO, 30, max_iter=2)
    assert (result.converged, result.iterations) == (False, 2)


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_a_warm_start_is_quicker_and_reaches_the_same_image(regularizer):
    first = nv.denoise(PHOTO, 30, regularizer=regularizer)
    cold = nv.denoise(PHOTO, 32, regularizer=regularizer)
    warm = nv.denoise(PHOTO, 32, regularizer=regularizer, warm_start=first)
    assert warm.iterations < cold.iterations
    assert np.abs(warm.image - cold.image).mean() < 0.2


def test_a_warm_start_from_another_image_does_not_bring_its_weight():
    warm = nv.denoise(3 * PHOTO, warm_start=nv.denoise(PHOTO))
    assert warm.parameters["weight"] == nv.denoise(3 * PHOTO).parameters["weight"]


def test_the_job_and_its_result_can_be_pickled_and_inspected():
    job, result = pickle.loads(pickle.dumps((nv.denoise, nv.denoise(PHOTO))))
    assert job(PHOTO, warm_start=result).converged
    assert inspect.signature(job).return_annotation is nv.ImageResult


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"image": np.empty((0, 5))}, ValueError, "empty"),
        ({"image": 3.0}, ValueError, "no axes"),
        ({"image": "cells.tif"}, TypeError, "real numbers"),
        ({"image": PHOTO * 1j}, TypeError, "complex"),
        ({"image": [1, np.inf, np.nan]}, ValueError, "infinite"),
        ({"image": [np.nan] * 5}, ValueError, "only NaN"),
        ({"image": np.ones((2, 2, 2, 2))}, ValueError, "batch_axes"),
        ({"weight": -1}, ValueError, "weight must be 0 or more"),
        ({"weight": np.nan}, ValueError, "weight must be a finite"),
        ({"weight": "strong"}, TypeError, "weight must be a number"),
        ({"weight": 1, "sigma": 1}, ValueError, "only one"),
        ({"sigma": 1, "noise": "impulse"}, ValueError, "Gaussian"),
        ({"gain": 2}, ValueError, "noise='poisson'"),
        ({"noise": "poisson", "offset": 1e6}, ValueError, "offset"),
        ({"noise": "pink"}, ValueError, "'gaussian'"),
        ({"regularizer": "TV"}, ValueError, "'tv'"),
        ({"channel_axis": 2}, ValueError, "channel_axis is 2"),
        ({"channel_axis": 0, "batch_axes": (-2,)}, ValueError, "twice"),
        ({"batch_axes": (0, 1)}, ValueError, "0 spatial axes"),
        ({"spacing": (1, 1, 1)}, ValueError, "spacing"),
        ({"spacing": (1, 0)}, ValueError, "spacing"),
        ({"alpha": True}, ValueError, "channel_axis"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"algorithm": "magic"}, ValueError, "unknown"),
        ({"algorithm": "chambolle-pock-2", "noise": "impulse"}, ValueError, "strongly convex"),
        ({"callback": 3}, TypeError, "callback"),
        ({"warm_start": np.ones((3, 3))}, ValueError, "warm_start has shape"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, error, words):
    with pytest.raises(error, match=words):
        nv.denoise.iterate(**{"image": PHOTO, **arguments})


def test_a_solve_that_cannot_fit_is_refused_with_the_estimate(monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 50_000_000)
    with pytest.raises(ValueError, match=r"needs about 0\.\d+ GB.*batch_axes"):
        nv.denoise(np.zeros((2000, 2000), np.uint8))
    on_disk = SimpleNamespace(shape=(10**6, 10**6), nbytes=8 * 10**12)
    with pytest.raises(ValueError, match="Loading image needs"):
        nv.denoise(on_disk)


def test_rounding_in_the_spacing_does_not_move_the_weight():
    spacings = ((1, 1), (1, 1 + 1e-15), (1 + 1e-15, 1))
    weights = [nv.denoise(PHOTO, spacing=spacing).parameters["weight"] for spacing in spacings]
    assert weights == pytest.approx([weights[0]] * 3, rel=1e-4)
