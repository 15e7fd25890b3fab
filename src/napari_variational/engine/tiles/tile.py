"""The solve of one tile: a task that a thread or a worker of a cluster can run."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape, Window
from napari_variational.analysis import kinds
from napari_variational.convex.problem import Criterion
from napari_variational.engine.description import Description
from napari_variational.engine.tiles.pieces import Piece


class Report(NamedTuple):
    """How one tile went, or the worst of several."""

    converged: bool = True
    iterations: int = 0
    gap: float = 0.0
    criterion: Criterion = "gap"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # the notes that say why the answer cannot be trusted

    @classmethod
    def of(cls, result: Any) -> "Report":
        converged, gap = bool(result.converged), float(result.gap)
        words = tuple(result.notes), tuple(result._doubts)
        return cls(converged, int(result.iterations), gap, result.criterion, *words)

    def result_keywords(self) -> dict[str, Any]:
        """As arguments of `Result`."""
        keywords = self._asdict()
        return {"_doubts": keywords.pop("doubts"), **keywords}

    @classmethod
    def worst(cls, reports: Iterable["Report"]) -> "Report":
        total = cls()
        for report in reports:
            total = cls(
                total.converged and report.converged,
                max(total.iterations, report.iterations),
                max(total.gap, report.gap),
                report.criterion if total.criterion == "gap" else total.criterion,
                tuple(dict.fromkeys((*total.notes, *report.notes, *report.doubts))),
                tuple(dict.fromkeys((*total.doubts, *report.doubts))),
            )
        return total


class Part(NamedTuple):
    """What a tile gives to one array of the result."""

    core: Window  # within the tile's own result
    place: Window  # within the whole
    dtype: np.dtype[Any]

    @property
    def shape(self) -> Shape:
        return tuple(cut.stop - cut.start for cut in self.place)


@dataclass(frozen=True)
class Tile:
    job: Description
    pieces: dict[str, Piece]
    options: dict[str, Any]
    parts: dict[str, Part]
    reach: int  # the longest halo

    def solve(self) -> tuple[dict[str, Array], Report]:
        """The core of each array of the result."""
        arrays = {name: piece.read() for name, piece in self.pieces.items()}
        rules = self.job.tiling
        if rules.is_unknown(arrays):
            cores = {name: np.full(p.shape, np.nan, p.dtype) for name, p in self.parts.items()}
            return cores, Report(notes=("Tiles with no known pixel within reach are NaN.",))
        for progress in self.job.function.iterate(**arrays, **self.options):  # noqa: B007
            checkpoint()
        result = progress.result()
        cores = {name: getattr(result, name)[part.core] for name, part in self.parts.items()}
        notes = rules.tile_notes(result, arrays, self.reach)
        if any(note.startswith(kinds.NOTE_START) for note in notes):  # one note for all tiles
            same = kinds.note(
                "some pixels, found tile by tile", bool(result.parameters["mask_unusable"])
            )
            notes = tuple(same if note.startswith(kinds.NOTE_START) else note for note in notes)
        return cores, Report.of(result)._replace(notes=notes)
