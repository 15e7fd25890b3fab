"""What a race gives: the history of each algorithm, as a table, as curves and as files."""

import csv
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_variational._atomic import atomic_path
from napari_variational._types import Array
from napari_variational.algorithms import Record
from napari_variational.arrays import checks
from napari_variational.comparison.chart import Chart
from napari_variational.core.results import Result

MEASURES = ("gap", "energy", "distance")
CLOCKS = ("iterations", "seconds")


@dataclass(frozen=True)
class Run:
    """One algorithm's part in a `Comparison`.

    Attributes
    ----------
    history : tuple of Record
        Its checks of convergence. Of a job that makes several solves, those of the last.
    failure : str
        Why it does not fit the model, or that it diverged; empty otherwise.
    distances : mapping
        From the iteration to the distance from the minimiser, at some of the checks.
    """

    history: tuple[Record, ...] = ()
    failure: str = ""
    distances: Mapping[int, float] = field(default_factory=dict)

    def first_within(self, tol: float) -> Record | None:
        """The first check at which the gap was at most ``tol``."""
        return next((record for record in self.history if record.gap <= tol), None)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """The outcome of `compare_algorithms`. ``print`` it for a table.

    The fields of `Result` are those of the winner, which ``parameters["algorithm"]`` names: the
    fastest to the smallest tolerance or, if none got there, the one that came closest.

    Attributes
    ----------
    runs : mapping
        For each algorithm's name, its run: the ``history`` of its checks; ``first_within(tol)``,
        the first of them that met a tolerance; ``failure``, why it could not run, or ""; and
        ``distances``, from the iteration to the root-mean-square distance from the minimiser, in
        the result's units. Distances under ten times ``minimizer_error`` are left out.
    tolerances : tuple of float
    minimizer : ndarray or None
        The image, or the relaxed labels, of a far longer solve. None if no distances were measured.
    minimizer_error : float
        An estimate of its own distance from the true minimiser; of several, from the others.
    """

    runs: Mapping[str, Run]
    tolerances: tuple[float, ...]
    minimizer: Array | None = None
    minimizer_error: float = math.nan
    _least_energy: float = math.inf

    def table(self) -> list[dict[str, Any]]:
        """A row for each algorithm: iterations and seconds to each tolerance, or None."""
        rows = []
        for name, run in self.runs.items():
            row: dict[str, Any] = {"algorithm": name}
            for tol in self.tolerances:
                record = run.first_within(tol)
                row[f"iterations to {tol:g}"] = record and record.iteration
                row[f"seconds to {tol:g}"] = record and record.seconds
            last = run.history[-1].gap if run.history else None
            rows.append({**row, f"last {self.criterion}": last, "failure": run.failure})
        return rows

    def curves(
        self, measure: str = "gap", against: str = "iterations"
    ) -> dict[str, tuple[Array, Array]]:
        """For each algorithm, the ``(x, y)`` that logarithmic axes can show.

        Parameters
        ----------
        measure : {"gap", "energy", "distance"}
            The energy is given as its relative excess over the least that any solve reached.
        against : {"iterations", "seconds"}
        """
        checks.choice("measure", measure, MEASURES)
        checks.choice("against", against, CLOCKS)
        tables = {n: np.array(run.history).reshape(-1, 5) for n, run in self.runs.items()}
        least = min(t[:, 2].min(initial=self._least_energy) for t in tables.values())
        curves = {}
        for name, table in tables.items():
            iterations, y, energy, seconds, _ = table.T
            if measure == "energy":
                with np.errstate(invalid="ignore"):
                    y = (energy - least) / (abs(least) or 1)
            elif measure == "distance":
                y = np.array([self.runs[name].distances.get(n, math.nan) for n in iterations])
            x = iterations if against == "iterations" else seconds
            shown = np.isfinite(y) & (y > 0) & (x > 0)
            curves[name] = x[shown], y[shown]
        return curves

    def save_csv(self, path: str | os.PathLike[str], *, history: bool = False) -> None:
        """Write the `table` or, with ``history``, every check of every run."""
        lines: list[Any]
        if history:
            lines = [("algorithm", "iteration", self.criterion, "energy", "seconds", "distance")]
            for name, run in self.runs.items():
                lines += [(name, *r[:4], run.distances.get(r.iteration)) for r in run.history]
        else:
            rows = self.table()
            lines = [*map(list, rows[:1]), *(row.values() for row in rows)]
        with atomic_path(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(lines)

    def save_png(self, path: str | os.PathLike[str], measure: str = "gap") -> None:
        """Draw the `curves` against iterations and against seconds, side by side.

        The first plot has guides with the slopes of the rates O(1/N) and O(1/N^2).
        """
        with atomic_path(path) as partial:
            self._chart(measure).write_png(partial)

    def save_svg(self, path: str | os.PathLike[str], measure: str = "gap") -> None:
        """Write the plots of `save_png` as vector graphics, with text that can be edited."""
        with atomic_path(path) as partial:
            self._chart(measure).write_svg(partial)

    def _chart(self, measure: str) -> Chart:
        plots = {clock: self.curves(measure, clock) for clock in CLOCKS}
        return Chart(plots, measure_words(measure, self.criterion))

    def __str__(self) -> str:
        lines = [["algorithm", *(f"to {tol:g}" for tol in self.tolerances)]]
        for name, run in self.runs.items():
            records = map(run.first_within, self.tolerances)
            cells = (f"{r.iteration} in {r.seconds:.3g} s" if r else "-" for r in records)
            lines.append([name, *cells])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        padded = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join([*padded, *self.notes])


def measure_words(measure: str, criterion: str) -> str:
    """The title of the vertical axis."""
    return {
        "gap": "relative duality gap" if criterion == "gap" else "relative residual",
        "energy": "relative energy above the least",
        "distance": "RMS distance to the minimiser",
    }[measure]
