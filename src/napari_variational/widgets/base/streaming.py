"""Solving the whole of a lazy layer, tile by tile, into an OME-Zarr file, and opening that."""

import itertools
import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Container, LineEdit, PushButton
from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtWidgets import QFileDialog

from napari_variational.batch.arrays import read, stream_to
from napari_variational.batch.naming import name_products
from napari_variational.batch.speeds import speed_paths, stored_flow
from napari_variational.batch.streaming import Pool
from napari_variational.batch.workspace import Step, check_apart
from napari_variational.core.results import Progress, Result, bare_progress
from napari_variational.core.tiles.tiling import TiledArray, make_tiling
from napari_variational.io.picture import transposed
from napari_variational.io.suffixes import stem_of, typed_path
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Task, Update
from napari_variational.widgets.base.status import Status, convergence_words
from napari_variational.widgets.layers.calibration import is_whole, picture_of
from napari_variational.widgets.layers.outputs import Output
from napari_variational.widgets.layers.region import CHANNEL, Region, is_lazy
from napari_variational.widgets.layers.results import Provenance, ResultLayers
from napari_variational.widgets.layers.stacking import is_painting

_SUFFIX = ".ome.zarr"
_SMALL = 1 << 24  # elements; without a file's name, a layer up to this is solved in memory
_TOOLTIP = (
    "The whole layer is solved tile by tile into this OME-Zarr file, which then opens. "
    "An existing file is kept, and the new one numbered. Leave it empty to be asked, "
    "or to solve a small layer in memory."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Streamed(Result):
    path: Path
    product: str
    output: TiledArray
    levels: list[Any]
    findings: dict[str, Any]  # see `Plan.findings`
    flow: Any = None  # what `fields.speeds` reads, if the job has found speeds


def file_task(request: Request, path: Path) -> Task:
    """Its result is a `Streamed`."""
    return Task(partial(_steps, request, path), lambda _: [], request)


def _steps(request: Request, path: Path) -> Iterator[Progress[Any]]:
    with closing(_solve(request, path)) as work:
        while True:
            try:
                fraction, stage = next(work)
            except StopIteration as end:
                result = end.value
                break
            yield bare_progress(stage, fraction)
    yield bare_progress("Done", 1.0, True, lambda: result)


def _solve(request: Request, path: Path) -> Generator[Step, None, Streamed]:
    arrays = {}
    for name, load in request.inputs.items():
        region = request.region_of(name)
        arrays[name] = region.data if region is not None and is_whole(region) else load()
    yield Step(0.0, "Choosing the settings")
    tiling = make_tiling(JOBS[request.job_name], arrays | request.options)
    like = picture_of(request.region, request.region.data)
    report = yield from stream_to(path, tiling, like, Pool())
    product = next(name for name in tiling.outputs if name != "displacement")
    count = read(path, lazy=True).metadata["levels"]
    levels = [read(path, lazy=True, level=level) for level in range(count)]
    if request.region.channels:  # the file has them before the axes of space
        last = sorted(range(len(levels[0].axes)), key=lambda axis: levels[0].axes[axis] == "C")
        levels = [transposed(level, last) for level in levels]
    files = name_products(request.job_name, path) | {"speed": speed_paths(path)[0]}
    return Streamed(
        **report._asdict(),
        methods=tiling.plan.methods(),
        history=(),
        parameters=tiling.plan.parameters,
        path=path,
        product=product,
        output=tiling.outputs[product],
        findings=tiling.plan.findings,
        levels=[level.data for level in levels],
        flow=stored_flow(tiling, files) if files["speed"].exists() else None,
    )


def is_large(region: Region) -> bool:
    return math.prod(region.shape) > _SMALL


def file_name(layer: Layer, key: str) -> str:
    """A name for a layer's result that any disk and any shell takes as a plain file's."""
    return re.sub(r'[\x00-\x1f<>:"/\\|?*%]', "_", f"{layer.name[:100]} {key}").lstrip("-.~ ")


class Streamer:
    def __init__(self, viewer: Viewer, status: Status) -> None:
        self._viewer, self._status = viewer, status
        self.active = False  # whether the running task is one of these
        self._made = Provenance()
        self.path = LineEdit(tooltip=_TOOLTIP)
        self.path.native.setPlaceholderText("a new OME-Zarr file")
        choose = PushButton(text="\N{HORIZONTAL ELLIPSIS}", tooltip="Choose the file.")
        choose.changed.connect(lambda: self._ask("result"))
        widgets = [self.path, choose]
        self.file = Container(
            widgets=widgets, layout="horizontal", labels=False, label="Save to", tooltip=_TOOLTIP
        )
        self.file.margins = (0, 0, 0, 0)

    def takes(self, request: Request) -> bool:
        """Whether this is the whole of a lazy layer, and is to go to a file."""
        entry = JOBS.get(request.job_name)
        if entry is None or not request.is_whole_layer or not is_lazy(request.source):
            return False
        region = request.region_of(entry.arrays[0]) if entry.arrays[0] in request.inputs else None
        if region is None:
            return False
        return bool(self.path.value.strip()) or is_large(region)

    def begin(self, request: Request, made: Provenance) -> Task | None:
        if not self.path.value.strip() and not self._ask(file_name(request.source, made.main_key)):
            self._status.say("Choose a file to save the whole layer to, or apply to a part of it.")
            return None
        path = _unused(typed_path(self.path.value.strip()).absolute())
        sources = (layer.metadata.get("path") or layer.source.path for layer in request.layers)
        check_apart([path], [Path(source) for source in sources if source])
        self.active, self._made = True, made
        self._status.say("Starting\N{HORIZONTAL ELLIPSIS}")
        self._status.show_fraction(0)
        self._status.plot.show_history((), "gap", None)  # tiles have no common history
        return file_task(request, path)

    def show(self, update: Update) -> None:
        status, progress, result = self._status, update.progress, update.result
        assert progress is not None
        status.show_fraction(progress.fraction)
        if update.outcome == "running":
            status.say(f"{progress.stage}\N{HORIZONTAL ELLIPSIS}")
        elif update.outcome == "paused":
            status.say("Paused. The tiles that are under way will be finished.")
        elif update.outcome == "finished":
            self._open(update.request, result)
            status.say(f"Saved to {result.path}.", warnings=result.warnings)
            notes = result.notes[len(result.warnings) :]
            status.details.say(" ".join([convergence_words(result), *notes]))
        else:
            status.say("Cancelled. No file was written.")
            status.show_fraction(0)

    def _ask(self, name: str) -> bool:
        chosen, _ = QFileDialog.getSaveFileName(
            self.file.native,
            "Save the result as OME-Zarr",
            name + _SUFFIX,
            f"OME-Zarr (*{_SUFFIX})",
        )
        self.path.value = chosen or self.path.value
        return bool(chosen)

    def _open(self, request: Request, result: Streamed) -> None:
        region, levels = request.region, result.levels
        kind, style = ("labels", {}) if result.product == "labels" else ("image", request.style)
        if kind == "labels" and CHANNEL in region.roles:
            axis = region.roles.index(CHANNEL)
            levels = [np.repeat(np.expand_dims(a, axis), region.shape[axis], axis) for a in levels]
        made, self._made = replace(self._made, style=style), Provenance()
        output = Output(made.main_key, levels if len(levels) > 1 else levels[0], kind, style)
        factors = zip(result.output.axes, result.output.factors, strict=True)
        place = region.finer({axis: factor for axis, factor in factors if factor})
        if "window" in result.findings:
            place = place | {"translate": region.translate_of(result.findings["window"])}
        metadata = request.metadata(result) | {"path": str(result.path)}
        opened = ResultLayers(self._viewer)  # what lies in a file is the user's at once
        opened.show([output], request.source, place, metadata, made)
        opened.present()
        if not is_painting(self._viewer):
            opened.select()
        opened.release()


def _unused(path: Path) -> Path:
    names = (f"{stem_of(path)}{f' {n}' * (n > 1)}{_SUFFIX}" for n in itertools.count(1))
    return next(new for new in map(path.with_name, names) if not new.exists())
