"""One declaration and one plan serve the call, the command, the tiles and a batch."""

import inspect
import pickle
from dataclasses import FrozenInstanceError

import dask
import dask.array as da
import numpy as np
import pytest
from jobs import WITH_SERIES, each, picture
from scipy import ndimage

import napari_variational as nv
from napari_variational.arrays import memory
from napari_variational.cli import main
from napari_variational.core.tiles.tiling import Tile
from napari_variational.jobs.declarations import JOBS


@each(WITH_SERIES)
def test_a_resolved_plan_is_frozen_and_runs_by_itself(case):
    job, given = JOBS[case.name].job, case.keywords() | case.options
    run = job.begin(job.bind(**given))
    *_, last = run.steps(job.resolve)
    with pytest.raises(FrozenInstanceError):
        run.plan.device = "cuda"
    *_, again = job.run(run.plan, job.checked(given)).steps()
    answers = (getattr(progress.result(), case.answer) for progress in (last, again))
    np.testing.assert_array_equal(*answers)
    assert again.result().parameters == last.result().parameters


@pytest.mark.parametrize("name", JOBS)
def test_the_call_its_docstring_and_the_command_have_the_declared_arguments(name, capsys):
    job, function = JOBS[name], getattr(nv, name)
    assert set(inspect.signature(function).parameters) == {*job.arguments, "callback", "warm_start"}
    main([name.replace("_", "-"), "--help"])
    printed = capsys.readouterr().out
    for keyword, argument in job.arguments.items():
        assert argument.kinds
        assert f"\n{keyword} : " in function.__doc__
        assert keyword == job.main or f"--{keyword.replace('_', '-')}" in printed


def test_a_batch_result_does_not_depend_on_the_memory_that_is_free(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", np.tile(picture(), (40, 32)))
    recipe = nv.batch.Recipe("denoise", {"weight": 3, "tol": 0.01})
    (idle,) = nv.batch.run(recipe, tmp_path / "a.npy", tmp_path / "idle.npy")
    busy_machine = memory.psutil.virtual_memory()._replace(available=60_000_000)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: busy_machine)
    (busy,) = nv.batch.run(recipe, tmp_path / "a.npy", tmp_path / "busy.npy")
    assert busy.notes == idle.notes
    np.testing.assert_array_equal(np.load(busy.outputs[0]), np.load(idle.outputs[0]))


def test_products_that_are_computed_together_share_each_tile(monkeypatch):
    solved, solve = [], Tile.solve
    monkeypatch.setattr(Tile, "solve", lambda tile: solved.append(tile) or solve(tile))
    pair = [np.dstack([np.roll(picture(), shift, 0)] * 2) for shift in (0, 1)]
    result = nv.optical_flow(da.from_array(pair[0]), pair[1], channel_axis=2)
    displacement, warped = dask.compute(result.displacement, result.warped)
    assert len(solved) == 1
    whole = nv.optical_flow(*pair, channel_axis=2)
    np.testing.assert_array_equal(displacement, whole.displacement)
    np.testing.assert_array_equal(warped, whole.warped)


def test_tiles_refine_the_blocks_of_the_whole_image_under_line_noise(rng):
    scene = ndimage.zoom(picture(), 10, order=1)[:288, :288]
    image = scene + rng.normal(0, 5, scene.shape) + rng.normal(0, 5, (288, 1))
    whole = nv.denoise(image, tol=1e-6)
    assert whole.parameters["noise_correlation"][1][-1] > 0
    tiled = nv.batch.in_tiles("denoise", image, tile=(288, 144), tol=1e-6)
    assert np.abs(tiled.image.compute() - whole.image).max() < 0.05


def test_a_large_result_keeps_no_copy_of_its_solve(monkeypatch):
    image = np.tile(picture(), (4, 4))
    assert len(pickle.dumps(nv.denoise(image, 3))) > 3 * image.nbytes
    monkeypatch.setattr("napari_variational.restoration.run.KEPT_BYTES", image.nbytes)
    assert len(pickle.dumps(nv.denoise(image, 3))) < 1.2 * image.nbytes
