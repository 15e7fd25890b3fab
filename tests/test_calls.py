"""How every job runs: its result, iterates, callbacks, warm starts, algorithms and threads."""

import gc
import inspect
import json
import os
import pickle
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from jobs import JOBS, METHODS, WITH_SERIES, Case, each, picture
from scipy import ndimage

import napari_variational as nv
from napari_variational._stopping import Stopped, stoppable
from napari_variational.kernels.threads import _Pool, limit_threads, parallel_map


def test_the_library_imports_neither_napari_nor_qt():
    code = (
        "import sys, napari_variational as nv; [getattr(nv, name) for name in nv.__all__];"
        "print(sorted({'napari', 'qtpy', 'PyQt6', 'PySide6', 'magicgui'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@each(JOBS)
def test_the_shared_arguments_and_fields(case):
    signature, result = inspect.signature(case.job), case.usual
    shared = {"channel_axis", "batch_axes", "spacing", "algorithm", "tol", "max_iter", "callback"}
    assert shared | {"warm_start"} <= set(signature.parameters)
    assert signature.return_annotation is type(result)
    assert result.converged is True
    assert result.gap <= result.parameters["tol"]
    assert result.criterion in ("gap", "residual")
    assert result.iterations > 0
    assert result.history
    assert repr(result).startswith(f"{type(result).__name__}(converged=True, iterations=")


@each(METHODS)
def test_the_parameters_are_plain_arguments_that_repeat_the_result(case):
    again = case.job(*case.arguments(), **json.loads(json.dumps(case.usual.parameters)))
    np.testing.assert_array_equal(getattr(again, case.answer), case.expected)


@each(JOBS)
def test_numpy_scalars_and_arrays_serve_as_arguments(case):
    given = {k: np.asarray(v)[()] if v else v for k, v in case.usual.parameters.items()}
    again = case.job(*case.arguments(), **given)
    np.testing.assert_array_equal(getattr(again, case.answer), case.expected)
    assert json.loads(json.dumps(again.parameters))["tol"] == given["tol"]


@each(METHODS)
def test_iterates_are_whole_stay_as_they_were_and_end_in_the_result(case):
    arrays, called, yielded, kept = case.arguments(), [], [], []
    for number, progress in enumerate(case.iterate(arrays, callback=called.append)):
        yielded.append(progress)
        if number < 4 or number % 7 == 0 or progress.done:
            result = progress.result()
            assert result.converged == progress.done
            kept.append((getattr(result, case.answer), getattr(result, case.answer).copy()))
    assert called == yielded
    assert [progress.done for progress in yielded] == [False] * (len(yielded) - 1) + [True]
    fractions = [progress.fraction for progress in yielded]
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)
    for answer, copy in kept:
        assert answer.shape == case.expected.shape
        assert not any(np.shares_memory(answer, array) for array in arrays)
        np.testing.assert_array_equal(answer, copy)
    np.testing.assert_array_equal(kept[-1][0], case.expected)
    for array, before in zip(arrays, case.arguments(), strict=True):
        np.testing.assert_array_equal(array, before)


@each(JOBS)
@pytest.mark.parametrize("least", [0, 1])
def test_a_callback_stops_the_job_and_a_warm_start_carries_it_on(case, least):
    stopped = case.run(callback=lambda progress: progress.iterations >= least)
    assert not stopped.converged
    carried = case.run(warm_start=stopped)
    assert carried.converged
    case.assert_alike(getattr(carried, case.answer), case.expected)


@each(WITH_SERIES, but=["inpaint"])  # which has no long step on a small hole
def test_a_job_is_stopped_between_its_reports_and_leaves_the_next_unharmed(case):
    stop = threading.Event()
    with pytest.raises(Stopped), stoppable(stop):
        case.run(callback=lambda _: stop.set())
    np.testing.assert_array_equal(case.solve(), case.expected)


@each(WITH_SERIES)
def test_an_error_in_a_callback_reaches_the_caller(case):
    with pytest.raises(ZeroDivisionError):
        case.run(callback=lambda progress: progress.iterations and 1 / 0)


@each(JOBS)
@pytest.mark.parametrize(("max_iter", "tol"), [(1, 1e-5), (2, 0)])
def test_max_iter_is_kept_and_warns_at_the_callers_line(case, max_iter, tol):
    with pytest.warns(nv.ConvergenceWarning, match="max_iter") as caught:
        result = case.job(*case.arguments(), **case.options, max_iter=max_iter, tol=tol)
    assert [warning.filename for warning in caught] == [__file__]
    assert (result.converged, result.iterations) == (False, max_iter)
    assert result.gap > tol
    assert np.isfinite(getattr(result, case.answer)).all()


@each(JOBS)
def test_a_pickled_result_or_an_array_is_a_warm_start_and_stays_unchanged(case):
    job, result = pickle.loads(pickle.dumps((case.job, case.usual)))
    assert job is case.job
    before = pickle.dumps(result)
    for start in (result, getattr(result, case.answer)):
        case.assert_alike(case.solve(warm_start=start), case.expected)
    assert pickle.dumps(result) == before


@each(JOBS)
def test_a_warm_start_from_another_image_brings_neither_its_weight_nor_its_answer(case):
    warm = case.run(warm_start=case.run(case.arguments(3 * picture(seed=1)[::-1] + 500)))
    assert warm.parameters.get("weight") == case.usual.parameters.get("weight")
    case.assert_alike(getattr(warm, case.answer), case.expected)


@pytest.mark.parametrize("algorithm", ["chambolle-pock-1", "pdhg-reversed", "admm"])
@each(
    [
        Case("zoom", 0.5, {"factor": 2, "weight": 1}),
        Case("reconstruct", 0.2, {"domain": "dct"}),
        Case("inpaint", 0.2, {"method": "huber", "weight": 3}),
        Case("segment", 0, {"n_labels": 3}),
    ]
)
def test_a_named_algorithm_reaches_the_minimiser_of_auto(case, algorithm):
    arrays = case.arguments(picture((24, 24))[::3, ::3])
    named, auto = (case.run(arrays, algorithm=name, tol=1e-4) for name in (algorithm, "auto"))
    assert named.parameters["algorithm"] == algorithm
    case.assert_same(getattr(named, case.answer), getattr(auto, case.answer))
    assert named.history[-1].energy == pytest.approx(auto.history[-1].energy, rel=1e-3)


@pytest.mark.parametrize(
    ("job", "options", "algorithms"),
    [
        (nv.optical_flow, {"match": "brightness"}, ["chambolle-pock-1", "admm", "fista"]),
        (nv.register, {"method": "convex", "levels": 1}, ["pdhgmp", "relaxed-simplex"]),
    ],
)
def test_a_named_algorithm_finds_the_motion_of_auto(job, options, algorithms):
    pair = picture((24, 24))[::3, ::3], picture((24, 24), seed=1)[1::3, ::3]
    auto = job(*pair, **options).displacement
    assert np.abs(auto).mean() > 0.1
    for algorithm in algorithms:
        named = job(*pair, **options, algorithm=algorithm).displacement
        assert 0 < np.abs(named - auto).mean() < 0.02


@each(WITH_SERIES)
def test_a_job_gives_the_same_bits_on_any_number_of_threads_while_another_runs(case):
    arrays = case.arguments(ndimage.zoom(picture(), 10, order=1))
    quick = {} if case.answer == "displacement" else {"tol": 0.03}

    def solve(threads):
        with limit_threads(threads):
            return case.run(arrays, **quick)

    with ThreadPoolExecutor(2) as pool:
        one, three = pool.map(solve, (1, 3))
    np.testing.assert_array_equal(getattr(one, case.answer), getattr(three, case.answer))
    assert one.gap == three.gap


@each(WITH_SERIES)
def test_a_finished_job_is_freed_without_the_collector(case):
    jobs = []
    assert case.usual.converged  # compiling leaves cycles of its own
    gc.disable()
    try:
        case.run(callback=lambda now: jobs.append(weakref.ref(now._snapshot.__self__)))
        assert jobs[-1]() is None
    finally:
        gc.enable()


@each(WITH_SERIES, but=["inpaint", "reconstruct"])  # they have no such work here
def test_a_callback_stops_work_that_has_no_reports(case, monkeypatch):
    monkeypatch.setattr("napari_variational.core.job._CALLBACK_SECONDS", -1)
    seen = []

    def stop_when_asked_again(progress):
        seen.append(progress)
        return len(seen) > 1 and seen[-2] is progress

    assert not case.run(callback=stop_when_asked_again).converged
    assert seen[-1] is seen[-2]


def test_work_goes_on_in_the_calling_thread_once_the_pool_has_shut_down(monkeypatch):
    (ended := _Pool(1)).shutdown()  # as at the interpreter's exit
    monkeypatch.setattr("napari_variational.kernels.threads._pool", lambda: ended)
    with limit_threads(3):
        assert parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]


def test_a_busy_pool_holds_nothing_of_a_call_that_has_ended(monkeypatch):
    with _Pool(1) as pool, limit_threads(2):
        monkeypatch.setattr("napari_variational.kernels.threads._pool", lambda: pool)
        pool.submit((go := threading.Event()).wait)  # so that the call's task stays in the queue
        array = np.ones(3)
        parallel_map(array.take, [0, 1])
        held, array = weakref.ref(array), None
        is_freed = held() is None
        go.set()
    assert is_freed


@pytest.mark.skipif(sys.platform != "linux", reason="only there are threads placed")
@pytest.mark.parametrize("core", [0, -1])
def test_the_pool_keeps_off_the_callers_core_and_leaves_the_caller_free(core, monkeypatch):
    cores, both = os.sched_getaffinity(0), threading.Barrier(2)
    core = sorted(cores)[core]
    library = SimpleNamespace(sched_getcpu=lambda: core)
    monkeypatch.setattr("napari_variational.kernels.threads._c_library", lambda: library)

    def allowed(_):
        both.wait(30)
        return frozenset(os.sched_getaffinity(0))

    with _Pool(1) as pool, limit_threads(2):
        monkeypatch.setattr("napari_variational.kernels.threads._pool", lambda: pool)
        _, found = (parallel_map(allowed, [0, 1]) for _ in range(2))  # the first starts the thread
    assert set(found) == {frozenset(cores), frozenset(cores - {core} or cores)}
