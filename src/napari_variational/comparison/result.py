"""What a race gives: the history of each algorithm, as a table, as curves and as files."""

import csv
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_variational._atomic import atomic_path
from napari_variational._types import Array
from napari_variational.algorithms import Record
from napari_variational.arrays import checks
from napari_variational.core.results import Result

Curves = Mapping[str, tuple[Array, Array]]

# Legible on white and on napari's dark theme.
_COLOURS = (
    *("#2a8fe0", "#f08c1a", "#3aa655", "#e5534b", "#a371f7", "#17b5c4"),
    *("#e066b3", "#a8a81e", "#a9745b", "#8a939e", "#5865f2", "#7cc242"),
)
_SIDE, _MARGIN, _LEGEND, _LINE = 1200, 170, 560, 46  # pixels, before the picture is halved
MEASURES = ("gap", "energy")
CLOCKS = ("iterations", "seconds")


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def draw_chart(plots: Mapping[str, Curves], title: str) -> Image.Image:
    """One plot for each label of the x axis, and a legend. Curves end in their number."""
    names = list(next(iter(plots.values())))
    right = len(plots) * (_SIDE + _MARGIN)
    height = max(_SIDE, _LINE * len(names) + _MARGIN)
    picture = Image.new("RGB", (right + _LEGEND, height), "white")
    pen = ImageDraw.Draw(picture)
    pen.font = ImageFont.load_default(32)
    for index, (label, curves) in enumerate(plots.items()):
        left = _MARGIN + index * (_SIDE + _MARGIN)
        box = (left, _MARGIN // 2, left + _SIDE, _SIDE - _MARGIN)
        _draw_plot(pen, box, curves)
        pen.text((left, box[1] - 20), title, "black", anchor="ls")
        pen.text((left + _SIDE / 2, box[3] + 80), label, "black", anchor="mt")
    for index, name in enumerate(names):
        place = (right + 80, _MARGIN // 2 + _LINE * index)
        pen.text(place, f"{index + 1}  {name}", colour(index))
    return picture.reduce(2)


def _decades(values: list[Array]) -> range:
    logs = np.log10(np.concatenate([[], *values]))
    low, high = (math.floor(logs.min()), math.ceil(logs.max())) if logs.size else (0, 1)
    return range(low, max(high, low + 1) + 1)


def _draw_plot(pen: Any, box: tuple[int, int, int, int], curves: Curves) -> None:
    left, top, right, bottom = box
    across, up = (_decades([curve[axis] for curve in curves.values()]) for axis in (0, 1))
    columns, rows = np.linspace(left, right, len(across)), np.linspace(bottom, top, len(up))
    for decade, x in zip(across, columns, strict=True):
        pen.line((x, top, x, bottom), "#dddddd", 2)
        pen.text((x, bottom + 16), f"1e{decade}", "black", anchor="mt")
    for decade, y in zip(up, rows, strict=True):
        pen.line((left, y, right, y), "#dddddd", 2)
        pen.text((left - 16, y), f"1e{decade}", "black", anchor="rm")
    pen.rectangle(box, outline="black", width=2)
    for index, (xs, ys) in enumerate(curves.values()):
        if xs.size:
            places = np.interp(np.log10(xs), across, columns), np.interp(np.log10(ys), up, rows)
            points = list(zip(*places, strict=True))
            pen.line(points, colour(index), 4)
            pen.circle(points[-1], 7, colour(index))
            pen.text(points[-1], f"  {index + 1}", colour(index), anchor="lm")


@dataclass(frozen=True)
class Run:
    """One algorithm's part in a `Comparison`.

    Attributes
    ----------
    history : tuple of Record
        Its checks of convergence. Of a job that makes several solves, those of the last.
    failure : str
        Why it does not fit the model, or that it diverged; empty otherwise.
    """

    history: tuple[Record, ...] = ()
    failure: str = ""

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
        the first of them that met a tolerance; and ``failure``, why it could not run, or "".
    tolerances : tuple of float
    """

    runs: Mapping[str, Run]
    tolerances: tuple[float, ...]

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
        measure : {"gap", "energy"}
            The energy is given as its relative excess over the least that any run reached.
        against : {"iterations", "seconds"}
        """
        checks.choice("measure", measure, MEASURES)
        checks.choice("against", against, CLOCKS)
        tables = {n: np.array(run.history).reshape(-1, 5) for n, run in self.runs.items()}
        least = min((t[:, 2].min(initial=math.inf) for t in tables.values()), default=math.inf)
        curves = {}
        for name, table in tables.items():
            iterations, y, energy, seconds, _ = table.T
            if measure == "energy":
                with np.errstate(invalid="ignore"):
                    y = (energy - least) / (abs(least) or 1)
            x = iterations if against == "iterations" else seconds
            shown = np.isfinite(y) & (y > 0) & (x > 0)
            curves[name] = x[shown], y[shown]
        return curves

    def save_csv(self, path: str | os.PathLike[str], *, history: bool = False) -> None:
        """Write the `table` or, with ``history``, every check of every run."""
        lines: list[Any]
        if history:
            lines = [("algorithm", "iteration", self.criterion, "energy", "seconds")]
            lines += [(n, *record[:4]) for n, run in self.runs.items() for record in run.history]
        else:
            rows = self.table()
            lines = [*map(list, rows[:1]), *(row.values() for row in rows)]
        with atomic_path(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(lines)

    def save_png(self, path: str | os.PathLike[str], measure: str = "gap") -> None:
        """Draw the `curves` against iterations and against seconds, side by side."""
        plots = {clock: self.curves(measure, clock) for clock in CLOCKS}
        title = f"relative {self.criterion}" if measure == "gap" else "energy above the least"
        with atomic_path(path) as partial:
            draw_chart(plots, title).save(partial, "PNG")

    def __str__(self) -> str:
        lines = [["algorithm", *(f"to {tol:g}" for tol in self.tolerances)]]
        for name, run in self.runs.items():
            records = map(run.first_within, self.tolerances)
            cells = (f"{r.iteration} in {r.seconds:.3g} s" if r else "-" for r in records)
            lines.append([name, *cells])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        padded = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        return "\n".join([*padded, *self.notes])
