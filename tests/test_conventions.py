"""The conventions, on every job."""

import gc
import inspect
import pickle
import weakref
from dataclasses import dataclass, field

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft, ndimage
from skimage import data

import napari_variational as nv
from napari_variational.kernels.threads import limit_threads

SCENE = ndimage.gaussian_filter(data.coins()[20:130, 20:130].astype(float), 1)[::2, ::2]


@dataclass(frozen=True)
class Case:
    """How to call a job on an image, and how its answer follows the image."""

    name: str
    answer: str = "image"
    options: dict = field(default_factory=dict)

    def arguments(self, image):
        """The job's array arguments."""
        marks = np.zeros(image.shape, np.uint8)
        if self.name == "deconvolve":
            return [image, np.outer([1, 2, 1], [1, 4, 2])]
        if self.name == "inpaint":
            marks[5:8] = 1
            return [image, marks]
        if self.name == "segment":
            marks[:2], marks[15:18, 10:14] = 7, 200
            return [image, marks]
        if self.name == "reconstruct":
            known = np.add.outer(*(np.arange(n) for n in image.shape)) < 25
            return [fft.dctn(image.astype(float), norm="ortho").astype(_real(image)), known]
        if self.answer == "displacement":
            return [image, np.roll(image, 1, axis=0)]
        return [image]

    def run(self, arrays, **options):
        return getattr(nv, self.name)(*arrays, **self.options, **options)

    def solve(self, arrays, **options):
        return getattr(self.run(arrays, **options), self.answer)

    def assert_alike(self, found, expected):
        """As alike as two solves that each stop at their tolerance."""
        assert found.shape == expected.shape
        if self.answer == "labels":
            assert np.mean(found != expected) < 0.01
        else:
            scale = 1 if self.answer == "displacement" else SCENE.std()
            assert np.abs(found - expected).mean() < 0.02 * scale


def _real(image):
    return np.float64 if image.dtype == np.float64 else np.float32


CASES = [
    Case("denoise"),
    Case("deconvolve"),
    Case("zoom", options={"factor": 2}),
    Case("reconstruct", options={"domain": "dct"}),
    Case("inpaint"),
    Case("segment", "labels"),
    Case("optical_flow", "displacement"),
    Case("register", "displacement"),
]
every_job = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
few = settings(max_examples=4)


def picture(shape=(37, 41)):
    noise = np.random.default_rng(0).normal(0, 3, shape)
    return np.rint(SCENE[: shape[0], : shape[1]] + noise).astype(np.float32)


@every_job
def test_the_shared_arguments_and_fields(case):
    shared = {"channel_axis", "batch_axes", "spacing", "algorithm", "tol", "max_iter", "callback"}
    assert shared | {"warm_start"} <= set(inspect.signature(getattr(nv, case.name)).parameters)
    seen = []
    result = case.run(case.arguments(picture()), callback=seen.append)
    assert result.converged
    assert result.gap <= result.parameters["tol"]
    assert result.criterion in ("gap", "residual")
    assert result.iterations > 0
    assert result.history
    assert [progress.done for progress in seen] == [False] * (len(seen) - 1) + [True]
    warm = case.solve(case.arguments(picture()), warm_start=pickle.loads(pickle.dumps(result)))
    case.assert_alike(warm, getattr(result, case.answer))


@every_job
def test_max_iter_is_reported(case):
    with pytest.warns(nv.ConvergenceWarning):
        assert not case.run(case.arguments(picture()), max_iter=1, tol=1e-5).converged


@every_job
@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float64])
def test_types(case, dtype):
    found = case.solve(case.arguments(picture().astype(dtype)))
    if case.answer != "labels":
        assert found.dtype == (np.float64 if dtype is np.float64 else np.float32)
    case.assert_alike(found, case.solve(case.arguments(picture())))


@every_job
@few
@given(shape=st.tuples(st.sampled_from([19, 24, 31]), st.sampled_from([17, 32, 43])))
def test_layout_threads_and_the_unit_of_length_change_nothing(case, shape):
    arrays = case.arguments(picture(shape))
    expected = case.solve(arrays)
    awkward = [np.asfortranarray(np.repeat(array, 2, axis=0))[::2] for array in arrays]
    for array in awkward:
        array.flags.writeable = False
    with limit_threads(1):
        np.testing.assert_array_equal(case.solve(arrays), expected)
    case.assert_alike(case.solve(awkward, spacing=(1e-6, 1e-6)), expected)


@every_job
@few
@given(a=st.sampled_from([1 / 255, 100.0, 1e-9]), b=st.sampled_from([0, -100, 5000]))
def test_the_units_of_intensity(case, a, b):
    found = case.solve(case.arguments(a * (picture() + b)))
    found = found / a - b if case.answer == "image" else found
    case.assert_alike(found, case.solve(case.arguments(picture())))


@every_job
def test_transposing(case):
    arrays = case.arguments(picture())
    found = case.solve([array.T for array in arrays])
    found = found[::-1].transpose(0, 2, 1) if case.answer == "displacement" else found.T
    case.assert_alike(found, case.solve(arrays))


@every_job
def test_nan_does_not_spread(case):
    arrays = case.arguments(picture())
    arrays[0] = arrays[0].copy()
    arrays[0][12, 9] = np.nan
    assert np.isfinite(case.solve(arrays)).all()


@every_job
def test_a_constant_image(case):
    found = case.solve(case.arguments(np.full((21, 23), 7, np.float32)))
    if case.answer == "labels":
        assert set(np.unique(found)) == {7, 200}
    else:
        np.testing.assert_allclose(found, 7 if case.answer == "image" else 0, atol=1e-5)


@every_job
def test_bad_input_is_refused(case):
    arrays = case.arguments(picture())
    with pytest.raises(ValueError, match="empty"):
        case.run([np.empty((0, 4)), *arrays[1:]])
    with pytest.raises(ValueError, match="infinit"):
        case.run([np.where(arrays[0] == arrays[0].max(), np.inf, arrays[0]), *arrays[1:]])
    with pytest.raises(ValueError, match="spacing"):
        case.run(arrays, spacing=(1, -1))
    with pytest.raises(ValueError, match="algorithm"):
        case.run(arrays, algorithm="magic")


@every_job
def test_the_parameters_are_arguments_that_repeat_the_result(case):
    arrays = case.arguments(picture())
    result = case.run(arrays)
    again = getattr(nv, case.name)(*arrays, **result.parameters)
    case.assert_alike(getattr(again, case.answer), getattr(result, case.answer))


@every_job
def test_a_finished_job_is_freed_without_the_collector(case):
    arrays, jobs = case.arguments(picture()), []
    case.run(arrays)  # compiling leaves cycles of its own
    gc.disable()
    try:
        case.run(arrays, callback=lambda now: jobs.append(weakref.ref(now._snapshot.__self__)))
        assert jobs[-1]() is None
    finally:
        gc.enable()
