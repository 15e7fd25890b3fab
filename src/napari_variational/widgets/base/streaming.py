"""Solving the whole of a lazy layer into an OME-Zarr file, and opening that."""

import itertools
import math
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import Container, LineEdit, PushButton
from napari.layers import Layer
from napari.viewer import Viewer
from qtpy.QtWidgets import QFileDialog

import napari_variational as nv
from napari_variational.batch.arrays import read, stream_to
from napari_variational.batch.formats.zarr_store import level_count
from napari_variational.batch.outcome import Step, reporting
from napari_variational.batch.pool import Pool
from napari_variational.batch.suffixes import stem_of
from napari_variational.batch.workspace import check_apart
from napari_variational.models.catalogue import JOBS
from napari_variational.models.results import Progress, Result
from napari_variational.models.tiling.plan import Output, make_plan
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.runner import Task, Update
from napari_variational.widgets.base.status import Status, convergence_words
from napari_variational.widgets.layers.pictures import is_whole, picture_of
from napari_variational.widgets.layers.region import CHANNEL, Region, is_lazy

_SUFFIX = ".ome.zarr"
_SMALL = 1 << 24  # elements; without a file's name, a layer up to this is solved in memory
_TOOLTIP = (
    "The whole layer is solved tile by tile into this OME-Zarr file, which then opens. "
    "An existing file is kept, and the new one numbered. Leave it empty to be asked, "
    "or to solve a small layer in memory."
)


def is_large(region: Region) -> bool:
    return math.prod(region.shape) > _SMALL


def file_name(layer: Layer, key: str) -> str:
    """A name for a layer's result that any disk and any shell takes as a plain file's."""
    return re.sub(r'[\x00-\x1f<>:"/\\|?*%]', "_", f"{layer.name[:100]} {key}").lstrip("-.~ ")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Streamed(Result):
    path: Path
    product: str
    output: Output
    levels: list[Any]


class Streamer:
    def __init__(self, viewer: Viewer, status: Status) -> None:
        self._viewer, self._status = viewer, status
        self.active = False  # whether the running task is one of these
        self._key = ""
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

    def begin(self, request: Request, key: str) -> Task | None:
        if not self.path.value.strip() and not self._ask(file_name(request.source, key)):
            self._status.say("Choose a file to save the whole layer to, or apply to a part of it.")
            return None
        path = _unused(Path(self.path.value.strip()).expanduser().absolute())
        check_apart(
            [path], [Path(layer.source.path) for layer in request.layers if layer.source.path]
        )
        self.active, self._key = True, key
        self._status.say("Starting\N{HORIZONTAL ELLIPSIS}")
        self._status.show_fraction(0)
        return Task(partial(_steps, request, path), lambda _: [], request)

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
            words = f"Saved to {result.path}.", convergence_words(result, False), *result.notes
            status.say(" ".join(words))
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

    def _open(self, request: Request, result: _Streamed) -> None:
        region, levels = request.region, result.levels
        kind, style = ("labels", {}) if result.product == "labels" else ("image", request.style)
        if kind == "labels" and CHANNEL in region.roles:
            axis = region.roles.index(CHANNEL)
            levels = [np.repeat(np.expand_dims(a, axis), region.shape[axis], axis) for a in levels]
        keywords = {
            "name": f"{request.source.name} {self._key}",
            "multiscale": len(levels) > 1,
            "metadata": request.metadata(result) | {"path": str(result.path)},
            **_placement(request, result.output),
            **style,
        }
        layer = Layer.create(levels if len(levels) > 1 else levels[0], keywords, kind)
        self._viewer.layers.append(layer)


def _placement(request: Request, output: Output) -> dict[str, Any]:
    """A result with more pixels than its source has the same outer edges."""
    place = request.region.placement
    own = dict(zip(output.axes, output.factors, strict=True))
    factors = np.array([own.get(axis, 1) for axis in range(len(place["scale"]))])
    linear = np.linalg.solve(place["affine"], request.region.to_world)[:-1, :-1]
    shift = linear @ (1 / factors - 1) / 2
    return place | {"scale": place["scale"] / factors, "translate": place["translate"] + shift}


def _unused(path: Path) -> Path:
    names = (f"{stem_of(path)}{f' {n}' * (n > 1)}{_SUFFIX}" for n in itertools.count(1))
    return next(new for new in map(path.with_name, names) if not new.exists())


def _steps(request: Request, path: Path) -> Iterator[Progress[Any]]:
    report = partial(Progress, iterations=0, gap=math.inf, criterion="gap", history=())
    with closing(_solve(request, path)) as work:
        while True:
            try:
                fraction, stage = next(work)
            except StopIteration as end:
                result = end.value
                break
            yield report(stage=stage, fraction=fraction, done=False, _snapshot=lambda: None)
    yield report(stage="Done", fraction=1.0, done=True, _snapshot=lambda: result)


def _solve(request: Request, path: Path) -> Generator[Step, None, _Streamed]:
    arrays = {}
    for name, load in request.inputs.items():
        region = request.region_of(name)
        arrays[name] = region.data if region is not None and is_whole(region) else load()
    planning = make_plan(getattr(nv, request.job_name), arrays | request.options)
    plan = yield from reporting(planning, Step(0.0, "Choosing the settings"))
    like = picture_of(request.region, request.region.data)
    report = yield from stream_to(path, plan, like, Pool())
    product = next(name for name in plan.outputs if name != "displacement")
    return _Streamed(
        **report._asdict(),
        history=(),
        parameters=plan.parameters,
        path=path,
        product=product,
        output=plan.outputs[product],
        levels=[read(path, lazy=True, level=level).data for level in range(level_count(path))],
    )
