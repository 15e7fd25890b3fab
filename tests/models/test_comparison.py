import csv

import numpy as np
import pytest
from PIL import Image

import napari_variational as nv
from napari_variational import convex as cx
from napari_variational.algorithms import Algorithm, Method

IMAGE = np.kron(np.eye(2), np.ones((6, 7))) + np.random.default_rng(0).normal(0, 0.1, (12, 14))
NAMES = ["fista", "chambolle", "admm"]


@pytest.fixture(scope="module")
def race():
    return nv.compare_algorithms(IMAGE, [*NAMES, "graph-cut"], weight=0.1, tolerances=(1e-4, 1e-2))


def test_the_counts_are_those_of_separate_solves(race):
    for name, row in zip(NAMES, race.table(), strict=False):
        for tol in (1e-2, 1e-4):
            alone = nv.denoise(IMAGE, 0.1, algorithm=name, tol=tol)
            assert row[f"iterations to {tol:g}"] == alone.iterations
        assert 0 < row["seconds to 0.01"] < row["seconds to 0.0001"]
    times = {name: race.runs[name].history[-1].seconds for name in NAMES}
    assert race.converged
    assert race.parameters["algorithm"] == min(times, key=times.get)
    assert "graph-cut: it needs anisotropic" in str(race)


def test_files(race, tmp_path):
    race.save_csv(tmp_path / "table.csv")
    race.save_csv(tmp_path / "all.csv", history=True)
    table, checks = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("table.csv", "all.csv")
    )
    assert [row["algorithm"] for row in table] == [*NAMES, "graph-cut"]
    assert table[-1]["iterations to 0.01"] == ""
    assert len(checks) == sum(int(row["iterations to 0.0001"]) for row in table[:-1])
    race.save_png(tmp_path / "race.png", "energy")
    with Image.open(tmp_path / "race.png") as picture:
        plots = np.asarray(picture)[:, :1300]
    assert (plots == (0x2A, 0x8F, 0xE0)).all(axis=-1).sum() > 300  # the first curve


def test_an_automatic_weight_is_the_one_that_the_job_would_choose():
    race = nv.compare_algorithms(IMAGE, ["fista", "gpabb"], strength=2)
    weight = nv.denoise(IMAGE, strength=2).parameters["weight"]
    assert race.parameters["weight"] == weight
    energy = nv.denoise(IMAGE, weight).history[-1].energy
    for run in race.runs.values():
        assert run.history[-1].energy == pytest.approx(energy, rel=2e-4)


class Diverging(Method):
    def step(self):
        self.x = self.x * np.nan


def test_a_problem_and_an_algorithm_of_ones_own():
    problem = cx.Problem(cx.SquaredDistance(IMAGE), [(cx.GroupNorm(0.1), cx.Gradient(IMAGE.shape))])
    race = nv.compare_algorithms(problem, [Algorithm("mine", Diverging), "cgm"], start=IMAGE)
    assert race.runs["mine"].failure == "it diverged"
    assert (race.converged, race.parameters["algorithm"]) == (True, "cgm")


def test_limits():
    with pytest.warns(nv.ConvergenceWarning):
        race = nv.compare_algorithms(IMAGE, NAMES, weight=0.1, max_seconds=1e-12)
    assert [len(run.history) for run in race.runs.values()] == [1, 1, 1]


def test_the_default_list_keeps_to_what_fits():
    race = nv.compare_algorithms(IMAGE, weight=0.6, noise="impulse", tolerances=0.01)
    assert "admm" in race.runs
    assert "fista" not in race.runs


def test_a_constant_image_has_nothing_to_race(tmp_path):
    race = nv.compare_algorithms(np.ones((5, 5)), NAMES, weight=1)
    assert "nothing to solve" in str(race)
    race.save_png(tmp_path / "empty.png")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"algorithms": []}, ValueError, "algorithms is empty"),
        ({"algorithms": ["fistaa"]}, ValueError, "unknown"),
        ({"algorithms": "fista", "noise": "impulse"}, ValueError, "does not fit"),
        ({"tolerances": (0.1, 0)}, ValueError, "tolerances must be more than 0"),
        ({"tol": 0.1}, TypeError, "tolerances instead"),
        ({"model": "denoise"}, TypeError, "must be a job"),
        ({"weight": -1}, ValueError, "weight"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, error, words):
    with pytest.raises(error, match=words):
        nv.compare_algorithms.iterate(IMAGE, **options)
