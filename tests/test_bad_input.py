"""Every job refuses bad input at the call, before any work, and names the argument."""

import inspect
from types import SimpleNamespace

import numpy as np
import pytest
from jobs import JOBS, METHODS, WITH_SERIES, each, picture

import napari_variational as nv
from napari_variational._errors import BAD_INPUT
from napari_variational.arrays import memory

NEVER_RIGHT = ["magic", b"ab", object(), {"a": 1}, {1, 2}, 1j, np.nan, np.inf, [[1], [1, 2]]]
FIELD = np.ones((2, 5, 6))
LENS = {"numerical_aperture": 1, "wavelength": 5, "refractive_index": 1.3, "spacing": (1, 1)}


def call(case, **changes):
    """Make the job's generator, which does no work until it is advanced."""
    return case.job.iterate(**{**case.keywords(), **case.options, **changes})


def images(case):
    """The names of the job's arguments that hold intensities."""
    return list(case.keywords())[: 1 + (case.answer == "displacement")]


@each(WITH_SERIES)
def test_every_argument_is_checked_and_named(case):
    for name in inspect.signature(case.job).parameters:
        for value in NEVER_RIGHT:
            if name == "fill" and value is np.nan:  # it marks what no frame covers
                continue
            with pytest.raises(BAD_INPUT, match=name):
                call(case, **{name: value})


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (nv.warp, {"moving": picture(), "displacement": FIELD}),
        (nv.fields.compose, {"first": FIELD, "second": FIELD}),
        (nv.fields.invert, {"displacement": FIELD}),
        (nv.fields.jacobian_determinant, {"displacement": FIELD}),
        (nv.fields.colour_wheel, {"displacement": FIELD}),
        (nv.fields.warp_points, {"points": [[1, 2]], "displacement": FIELD}),
        (nv.fields.Field, {"displacement": FIELD}),
        (nv.psf.gaussian, {"sigma": 1}),
        (nv.psf.disc, {"radius": 2}),
        (nv.psf.motion, {"length": 3}),
        (nv.psf.widefield, LENS),
        (nv.psf.confocal, LENS),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_other_public_calls_check_and_name_every_argument(function, arguments):
    for name in inspect.signature(function).parameters:
        for value in ("magic", object(), 1j, np.inf):
            with pytest.raises(BAD_INPUT, match=name):
                function(**{**arguments, name: value})


@each(JOBS)
def test_a_result_in_place_of_its_array_is_told_which_to_pass(case):
    with pytest.raises(TypeError, match=f"{type(case.usual).__name__}.*Pass .*{case.answer}"):
        nv.denoise(case.usual)


@each(WITH_SERIES)
@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (np.empty((0, 5)), ValueError, "empty"),
        (3.0, ValueError, "no axes"),
        ("cells.tif", TypeError, "real numbers"),
        (picture() * 1j, TypeError, "complex"),
        (np.where(picture() > 150, np.inf, np.nan), ValueError, "infinite"),
        (np.where(picture() > 150, -np.inf, 0), ValueError, "infinite"),
    ],
)
def test_what_is_no_image_is_refused(case, value, error, words):
    for name in images(case):
        with pytest.raises(error, match=f"{name} .*{words}"):
            call(case, **{name: value})


@each(WITH_SERIES)
def test_an_image_of_nothing_but_nan_is_refused(case):
    for name in images(case):
        with pytest.raises(ValueError, match=r"only NaN|whole image|no coefficient"):
            call(case, **{name: picture() * np.nan})


@each(WITH_SERIES, but=["inpaint", "reconstruct"])  # they never read what is masked
@pytest.mark.parametrize(
    ("size", "dtype"), [(3e38, "f4"), (1e-40, "f4"), (1e90, "f8"), (1e-90, "f8")]
)
def test_values_at_the_ends_of_floating_point_are_refused(case, size, dtype):
    for name in images(case):
        with pytest.raises(ValueError, match=f"{name} .*Rescale"):
            call(case, **{name: (picture().astype(float) / -255 * size).astype(dtype)})


@each(JOBS)
def test_bad_shared_arguments_are_refused(case):
    refusals = [
        ({"channel_axis": 2}, ValueError, "channel_axis is 2"),
        ({"batch_axes": -3}, ValueError, "batch_axes is -3"),
        ({"channel_axis": 0, "batch_axes": (-2,)}, ValueError, "twice"),
        ({"batch_axes": (0, 1)}, ValueError, "0 spatial axes"),
        ({"spacing": (1, 1, 1)}, ValueError, "spacing"),
        ({"spacing": (1, 0)}, ValueError, "spacing"),
        ({"spacing": (1, -1)}, ValueError, "spacing"),
        ({"alpha": True}, ValueError, "channel_axis"),
        ({"weight": -1}, ValueError, "weight must be (0 or more|more than 0)"),
        ({"weight": np.nan}, ValueError, "weight must be a finite"),
        ({"weight": "strong"}, TypeError, "weight must be a number"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"algorithm": "magic"}, ValueError, "algorithm 'magic' is unknown"),
        ({"callback": 3}, TypeError, "callback"),
        ({"warm_start": np.ones((3, 3))}, ValueError, "warm_start (has|must have) shape"),
    ]
    for changes, error, words in refusals:
        if set(changes) <= set(inspect.signature(case.job).parameters):
            with pytest.raises(error, match=words):
                call(case, **changes)


@each(METHODS)
def test_an_algorithm_that_does_not_fit_is_refused_with_those_that_do(case):
    # Which models inpainting needs is known only once it has looked at the holes.
    begin = case.run if str(case) == "inpaint" else case.iterate
    with pytest.raises(ValueError, match=r"'graph-cut' does not fit.*These fit"):
        begin(algorithm="graph-cut")


@each(WITH_SERIES)
def test_four_spatial_axes_are_refused_with_the_way_out(case):
    with pytest.raises(ValueError, match=r"4 spatial axes.*batch_axes"):
        case.iterate(case.arguments(np.ones((2, 2, 2, 2))))


@each(JOBS)
def test_a_warm_start_of_another_shape_or_kind_is_refused(case):
    with pytest.raises(ValueError, match=r"warm_start .*shape"):
        case.iterate(case.arguments(picture((20, 21))), warm_start=case.usual)
    for other in JOBS:
        if other.answer != case.answer:
            with pytest.raises(TypeError, match=f"warm_start .*{type(other.usual).__name__}"):
                call(case, warm_start=other.usual)


@pytest.mark.parametrize(
    "job", [nv.compare_algorithms, lambda data: nv.reconstruct(data, True, domain="fourier")]
)
def test_a_lazy_array_that_may_be_complex_is_refused_before_it_is_loaded(job):
    class Lazy:
        nbytes = 8 * 10**12

        def __array__(self, *_, **__):
            pytest.fail("It was loaded.")

    with pytest.raises(ValueError, match=r"Loading \w+ needs"):
        job(Lazy())


@each(JOBS)
def test_what_cannot_fit_in_memory_is_refused_with_the_estimate(case, monkeypatch):
    monkeypatch.setattr(memory, "free_memory", lambda: 1 << 20)
    options = {"weight": 1} if case.name == "inpaint" else {}  # else only the holes are solved
    with pytest.raises(ValueError, match=r"needs about 0\.\d+ GB.*free\. \w+"):
        case.iterate(case.arguments(np.eye(1400, dtype=np.uint8)), **options)
    for name in images(case):
        with pytest.raises(ValueError, match=f"Loading {name} needs"):
            call(case, **{name: SimpleNamespace(shape=(10**6, 10**6), nbytes=8 * 10**12)})
