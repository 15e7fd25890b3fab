import csv
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
from devices import STRICT
from PIL import Image
from skimage.data import camera

import napari_variational as nv
from napari_variational import convex as cx
from napari_variational.algorithms import Algorithm, Method, driver
from napari_variational.algorithms.primal_dual import Automatic
from napari_variational.arrays.portable import to_place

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


def test_the_svg_has_axes_a_legend_and_guides_of_the_right_slopes(race, tmp_path):
    race.save_svg(tmp_path / "race.svg", "distance")
    root = ElementTree.parse(tmp_path / "race.svg").getroot()
    texts = [element.text for element in root.findall("{*}text")]
    assert {"iterations", "seconds", "O(1/N)", "O(1/N²)", "1  fista"} <= set(texts)
    ticks = [e for e in root.findall("{*}text") if e.text.startswith("1e")]
    across = np.diff([float(e.get("x")) for e in ticks if e.get("text-anchor") == "middle"])[0]
    up = np.diff([float(e.get("y")) for e in ticks if e.get("text-anchor") == "end"])[0]
    for power, line in enumerate(root.findall("{*}polyline[@stroke-dasharray]")[:2], 1):
        ends = np.array([pair.split(",") for pair in line.get("points").split()], float)
        width, height = np.diff(ends, axis=0)[0] / (across, up)
        assert height / width == pytest.approx(-power, rel=0.01)
    before = (tmp_path / "race.svg").read_bytes()
    with pytest.raises(ValueError, match="measure"):
        race.save_svg(tmp_path / "race.svg", "speed")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def rms(a, b):
    return np.sqrt(np.mean(np.square(a - b)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distances_are_those_to_an_independent_minimiser(dtype):
    image = (100 * IMAGE + 500).astype(dtype)
    exact = nv.denoise(image.astype(float), 10, algorithm="interior-point", tol=1e-13).image
    race = nv.compare_algorithms(image, ["fista", "cgm"], weight=10, tolerances=1e-6)
    assert rms(race.minimizer, exact) <= race.minimizer_error + 1e-10  # that of the oracle
    for name, run in race.runs.items():
        for count, found in list(run.distances.items())[::-7]:
            *_, last = nv.denoise.iterate(image, 10, algorithm=name, tol=1e-6, max_iter=count)
            assert found == pytest.approx(rms(last.result().image, exact), rel=0.1)
    assert min(race.runs["fista"].distances.values()) < 1e-3
    assert not race.warnings


def test_the_rates_are_those_of_chambolle_and_pock():
    """Their table 1: 1/N for algorithm 1, and 1/N^2 for algorithm 2 and AHMOD."""
    # A much smaller image soon reaches a linear rate.
    image = camera()[::4, ::4] / 255 + np.random.default_rng(1).normal(0, 0.1, (128, 128))
    rates = {"chambolle-pock-1": 1, "chambolle-pock-2": 2, "ahmod": 2}
    limits = {"tolerances": 1e-12, "max_iter": 2000}
    with pytest.warns(nv.ConvergenceWarning):
        race = nv.compare_algorithms(image, list(rates), weight=1 / 8, **limits)
    for name, (counts, distances) in race.curves("distance").items():
        late = counts >= 300
        slope = np.polyfit(np.log(counts[late]), np.log(distances[late]), 1)[0]
        assert -slope == pytest.approx(rates[name], abs=0.35), name


def test_a_minimiser_that_is_not_unique_is_not_passed_off_as_an_error():
    """Every monotone ramp across the hole has the least total variation."""
    signal, hole = np.repeat([0.0, 1.0], 10), np.abs(np.arange(20) - 9.5) < 5
    race = nv.compare_algorithms(
        signal, ["admm", "pdhgmp"], model=nv.inpaint, mask=hole, method="tv"
    )
    assert race.minimizer_error > 0.01
    assert not any(run.distances for run in race.runs.values())
    assert "several minimisers" in race.warnings[0]


def test_compiling_does_not_use_up_the_time_for_the_minimiser(monkeypatch):
    clock, advance = [0.0], Automatic.advance

    def compiling(self, count):
        clock[0] += 100 * (self._count == 0)
        advance(self, count)

    monkeypatch.setattr(Automatic, "advance", compiling)
    monkeypatch.setattr(driver, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    race = nv.compare_algorithms(IMAGE, ["fista"], weight=0.1, max_seconds=3)
    assert race.minimizer_error < 1e-6


def test_several_solves_have_no_distances():
    race = nv.compare_algorithms(np.stack([IMAGE] * 2), ["fista"], weight=0.1, batch_axes=0)
    assert race.minimizer is None
    assert "single solve" in str(race)


@pytest.mark.parametrize("complex_image", [False, True])
def test_a_race_takes_the_complex_coefficients_of_a_reconstruction(complex_image):
    coefficients = np.fft.fftn(IMAGE, norm="ortho")
    known = np.random.default_rng(0).random(IMAGE.shape) < 0.5
    known[0, 0] = True
    options = {"known": known, "domain": "fourier", "sigma": 0.02, "complex_image": complex_image}
    race = nv.compare_algorithms(
        coefficients, ["chambolle-pock-1"], model=nv.reconstruct, max_iter=600, **options
    )
    run = race.runs["chambolle-pock-1"]
    energy = nv.reconstruct(coefficients, **options, tol=1e-5).history[-1].energy
    assert run.history[-1].energy == pytest.approx(energy, rel=1e-3)
    assert run.distances[max(run.distances)] < run.distances[1] / 5
    with pytest.raises(TypeError, match="real numbers"):
        nv.compare_algorithms(coefficients, weight=0.05)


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
    assert rms(race.minimizer, nv.denoise(IMAGE, 0.1, tol=1e-10).image) < 1e-5


def test_a_problem_on_a_device_has_its_minimiser_on_the_host(monkeypatch):
    monkeypatch.setattr("napari_variational.comparison.minimizer._LEAST_ITERATIONS", 60)
    target = to_place(IMAGE[:4, :4], STRICT)
    problem = cx.Problem(cx.SquaredDistance(target), [(cx.GroupNorm(1.0), cx.Gradient((4, 4)))])
    *_, last = nv.compare_algorithms.iterate(problem, ["pdhgmp"], start=target, max_iter=3)
    np.testing.assert_allclose(last.result().minimizer, IMAGE[:4, :4].mean(), atol=1e-3)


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
