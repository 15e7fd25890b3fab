"""The solve of one tile: a task that a thread or a worker of a cluster can run."""

import threading
from collections.abc import Iterable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_variational._types import Array, Shape
from napari_variational.convex.problem import Criterion
from napari_variational.models.tiling.grid import Window
from napari_variational.models.tiling.pieces import Piece

_WIDE_HOLE = "A hole is wider than the halo. If it lies on a seam, that may show: raise the halo."


class Report(NamedTuple):
    """How one tile went, or the worst of several."""

    converged: bool = True
    iterations: int = 0
    gap: float = 0.0
    criterion: Criterion = "gap"
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, result: Any) -> "Report":
        converged, gap = bool(result.converged), float(result.gap)
        return cls(converged, int(result.iterations), gap, result.criterion, result.notes)

    @classmethod
    def worst(cls, reports: Iterable["Report"]) -> "Report":
        total = cls()
        for report in reports:
            total = cls(
                total.converged and report.converged,
                max(total.iterations, report.iterations),
                max(total.gap, report.gap),
                report.criterion if total.criterion == "gap" else total.criterion,
                tuple(dict.fromkeys((*total.notes, *report.notes))),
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
    job: Any
    pieces: dict[str, Piece]
    options: dict[str, Any]
    parts: dict[str, Part]
    reach: int  # the longest halo

    def solve(self, stop: threading.Event | None = None) -> tuple[dict[str, Array], Report]:
        """The core of each array of the result. Raises CancelledError once ``stop`` is set."""
        arrays = {name: piece.read() for name, piece in self.pieces.items()}
        if self._is_unknown(arrays):
            cores = {name: np.full(p.shape, np.nan, p.dtype) for name, p in self.parts.items()}
            return cores, Report(notes=("Tiles with no known pixel within reach are NaN.",))
        for progress in self.job.iterate(**arrays, **self.options):  # noqa: B007
            if stop is not None and stop.is_set():
                raise CancelledError
        result = progress.result()
        cores = {name: getattr(result, name)[part.core] for name, part in self.parts.items()}
        report = Report.of(result)
        if self.job.__name__ == "inpaint":
            notes = report.notes if report.iterations else ()  # an empty mask here is no news
            report = report._replace(notes=notes + (_WIDE_HOLE,) * self._has_wide_hole(arrays))
        return cores, report

    def _has_wide_hole(self, arrays: dict[str, Array]) -> bool:
        holes = arrays["mask"] != 0 if "mask" in arrays else np.isnan(arrays["image"])
        if not 0 < self.reach**2 <= np.count_nonzero(holes):
            return False
        return bool(ndimage.minimum_filter(holes, self.reach).any())

    def _is_unknown(self, arrays: dict[str, Array]) -> bool:
        if "image" not in self.parts or "image" not in arrays:
            return False
        image = arrays["image"]
        if "mask" in arrays and arrays["mask"].all():
            return True
        return image.dtype.kind == "f" and bool(np.isnan(np.fmax.reduce(image, axis=None)))
