"""What a batch counted in all its files: the combined tables, and the counts that stand out."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._atomic import naming_full_disk
from napari_variational._csv import ENCODING, cell, write_rows
from napari_variational._errors import Caution
from napari_variational.batch.naming import Input
from napari_variational.batch.workspace import Outcome, Workspace

OBJECTS, COUNTS = "objects.csv", "counts.csv"
_DEVIATIONS = 3.5  # the usual limit for a modified z-score
_RATIO = 1.5  # the spread of a few files may be next to nothing by chance
_FEWEST = 3  # files


def outliers(counts: Mapping[int, Sequence[int]]) -> dict[int, str]:
    """The files whose count for a frame lies far from the others', as "high" or "low".

    The root of a count has a standard deviation of at least 1/2, which is Poisson's. An empty file
    among others that are not is always "low".
    """
    means = {number: float(np.mean(each)) for number, each in counts.items() if len(each)}
    if len(means) < _FEWEST:
        return {}
    roots = np.sqrt(list(means.values()))
    middle = np.median(roots)
    spread = max(1.4826 * np.median(np.abs(roots - middle)), 0.5)
    is_far = np.abs(roots - middle) > _DEVIATIONS * spread
    is_far &= np.maximum(roots, middle) ** 2 > _RATIO * np.minimum(roots, middle) ** 2
    is_far |= (roots == 0) & (middle > _DEVIATIONS / 2)
    return {
        number: "high" if root > middle else "low"
        for number, root, stands_out in zip(means, roots, is_far, strict=True)
        if stands_out
    }


def count_words(counts: Sequence[int]) -> str:
    """Such as "12 objects", or "12 to 40 objects a frame"."""
    low, high = min(counts), max(counts)
    words = f"{low} to " * (low != high) + f"{high} object{'s' * (high != 1)}"
    return words + " a frame" * (len(counts) > 1)


def place_of(given: Input) -> str:
    return given.path.relative_to(given.root).as_posix()


@dataclass(frozen=True)
class Plate:
    """The two tables in the output folder. Each run writes them anew, from its own files."""

    folder: Path
    overwrite: bool

    def notes(self) -> list[str]:
        """A table that the user made or changed is left alone."""
        return [
            Caution(f"{name} exists already, and was not updated. Pass --overwrite to replace it.")
            for name in (OBJECTS, COUNTS)
            if self._workspace(name) is None
        ]

    def write(self, inputs: Sequence[Input], outcomes: Sequence[Outcome]) -> None:
        if not (counted := {n: each for n, each in enumerate(outcomes) if each.counts}):
            return
        places = [place_of(each) for each in inputs]
        if len({*zip(places, (each.scene for each in inputs), strict=True)}) < len(places):
            places = [each.path.as_posix() for each in inputs]
        names = [
            {"file": cell(place)} | ({} if each.scene is None else {"scene": str(each.scene)})
            for place, each in zip(places, inputs, strict=True)
        ]
        first = list(dict.fromkeys(key for each in names for key in each))
        tables = {number: outcome.outputs[1] for number, outcome in counted.items()}
        columns = (key for path in tables.values() for key in _header(path))
        rows = (row | names[number] for number, path in tables.items() for row in _rows(path))
        self._write(OBJECTS, list(dict.fromkeys([*first, *columns])), rows)
        frame = ["frame"] * any(len(each.counts) > 1 for each in outcomes)
        far = outliers({number: outcome.counts for number, outcome in counted.items()})
        rows = (
            names[number]
            | dict.fromkeys(frame, str(index) if outcome.counts else "")
            | {"count": str(count), "outlier": far.get(number, "")}
            | {"warnings": cell(outcome.error or " ".join(outcome.warnings))}
            for number, outcome in enumerate(outcomes)
            for index, count in enumerate(outcome.counts or [""])
        )
        self._write(COUNTS, [*first, *frame, "count", "outlier", "warnings"], rows)

    def _workspace(self, name: str) -> Workspace | None:
        workspace = Workspace([self.folder / name], "plate", self.overwrite)
        try:
            workspace.check_free()
        except FileExistsError:
            return None
        return workspace

    def _write(self, name: str, columns: Sequence[str], rows: Any) -> None:
        if (workspace := self._workspace(name)) is not None:
            try:
                with naming_full_disk(self.folder / name):
                    workspace.open()
                    write_rows(workspace.draft(self.folder / name), columns, rows)
                    workspace.commit({})
            finally:
                workspace.discard()


def _header(path: Path) -> list[str]:
    with path.open(newline="", encoding=ENCODING) as stream:
        return next(csv.reader(stream))


def _rows(path: Path) -> Iterator[dict[str, str]]:
    with path.open(newline="", encoding=ENCODING) as stream:
        yield from csv.DictReader(stream)
