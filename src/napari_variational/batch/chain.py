"""One file through several steps. What lies between them is kept on disk, so that runs resume."""

import shutil
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational._atomic import FullDiskError
from napari_variational._errors import BAD_INPUT, InputError, prefixed
from napari_variational.batch import tracking
from napari_variational.batch.item import Item, open_step
from napari_variational.batch.products import Blank
from napari_variational.batch.recipe import Recipe, main_product
from napari_variational.batch.sources import Handed, Sources
from napari_variational.batch.streaming import Pool
from napari_variational.batch.tables import RESTORATIONS, has_objects
from napari_variational.batch.workspace import Outcome, Step, Workspace
from napari_variational.core.plan import joined_methods
from napari_variational.core.results import relayed
from napari_variational.core.tiles.tiling import Report
from napari_variational.io import formats
from napari_variational.io.picture import UNKNOWN, Picture, without_filled
from napari_variational.jobs.declarations import STEPS

_KEPT = ("converged", "iterations", "gap", "criterion", "parameters")  # of each step's outcome


@dataclass(frozen=True)
class _Interim(Item):
    """A step before the last. It writes only what the next one reads."""

    @property
    def targets(self) -> dict[str, Path]:
        return {main_product(self.recipe.job).name: self.target}

    @property
    def tables(self) -> tuple[Path, ...]:
        return super().tables if has_objects(self.recipe.job) else ()


@dataclass(frozen=True)
class ChainItem(Item):
    """The item of a recipe that has steps before its job."""

    def steps(self, pool: Pool) -> Generator[Step, None, Outcome]:
        outcome = yield from super().steps(pool)
        if outcome.status != "failed":
            self._clear()
        return outcome

    def _is_large(self) -> bool:
        return any(map(Item.needs_tiles, self._links(), self._rehearsal()))

    def _make(self, workspace: Workspace, pool: Pool) -> Generator[Step, None, Outcome]:
        rehearsed, links = self._rehearsal(), self._links()
        try:
            outcomes = yield from self._through(links, rehearsed, workspace, pool)
        except (*BAD_INPUT, FullDiskError):  # trying again would get no further
            self._clear()
            raise
        return _joined(self.recipe.steps, outcomes)

    def _through(
        self, links: Sequence[Item], rehearsed: Sequence[Sources], last: Workspace, pool: Pool
    ) -> Generator[Step, None, list[Outcome]]:
        spaces = [Workspace(link.outputs, link.key(), overwrite=True) for link in links[:-1]]
        outcomes = _finished(spaces)
        resumed, restored = len(outcomes), self._first_restoration()
        for index in range(resumed, len(links)):
            link, step, handed = links[index], self.recipe.steps[index], None
            with _naming(index, step):
                if index and step.job == "track":
                    handed = self._objects(links, rehearsed, restored)
                elif index:
                    # The rehearsal knows no sizes after a zoom, but the outer edges are the same.
                    made = formats.open_picture(links[index - 1].target)
                    handed = _handed(rehearsed[index - 1], made.data, step, made.origin)
                    handed = handed._replace(picture=_as_filled(handed.picture, made))
                sources = open_step(step, self.path, self.reading, handed)
                if step.job == "segment" and index > restored:
                    link = replace(link, raw=self._raw(links, rehearsed, restored))
                work = link.solve(sources, [*spaces, last][index], pool)
                outcome = yield from relayed(work, partial(_share, index, len(links), step.job))
            outcomes.append(outcome)
            if index < len(spaces):
                spaces[index].commit({"steps": [asdict(outcome) for outcome in outcomes]})
                if index and index != restored:  # so that few lie on the disk
                    shutil.rmtree(links[index - 1].target, ignore_errors=True)
        if resumed:
            note = f"Resumed: {resumed} of the {len(links)} steps were done already."
            outcomes[-1] = replace(outcomes[-1], notes=(*outcomes[-1].notes, note))
        return outcomes

    @property
    def _segmenting(self) -> int:
        """The last step that takes an image."""
        return len(self.recipe.before) - (self.recipe.job == "track")

    def _first_restoration(self) -> int:
        """The step on whose input objects are measured."""
        first = self._segmenting
        while has_objects(self.recipe.job) and first:
            if self.recipe.before[first - 1].job not in RESTORATIONS:
                break
            first -= 1
        return first

    def _raw(self, links: Sequence[Item], rehearsed: Sequence[Sources], first: int) -> Any:
        """The input of step ``first``, with the channels that reach the segmentation."""
        data = (formats.open_picture(links[first - 1].target) if first else rehearsed[0].grid).data
        for index in range(max(first, 1), self._segmenting + 1):
            step = self.recipe.steps[index]
            data = _handed(rehearsed[index - 1], data, step).one_channel(step.channel).picture.data
        return data

    def _objects(self, links: Sequence[Item], rehearsed: Sequence[Sources], first: int) -> Handed:
        """What tracking takes: the numbered objects, and the image that they are measured on."""
        if not (path := links[-2].tables[-1]).exists():
            raise InputError("The series is too large to number its objects. Pass --region.")
        made, image = formats.open_picture(path), self._raw(links, rehearsed, first)
        return tracking.handed(rehearsed[-2], made, image)

    def _links(self) -> list[Item]:
        """An item for each step. Its recipe ends with that step, so its key covers those before."""
        steps, links = self.recipe.steps, list[Item]()
        for index, step in enumerate(steps):
            may_be_cut = STEPS[step.job].may_be_cut(step.inputs)
            link: Item = self if may_be_cut else replace(self, tile=None, halo=None)
            if index < len(steps) - 1:
                recipe, target = Recipe.chain(steps[: index + 1]), self._folder / f"{index}.zarr"
                how = self.reading, None, link.tile, link.halo
                link = _Interim(recipe, self.path, target, *how, overwrite=True)
            links.append(link)
        return links

    def _rehearsal(self) -> list[Sources]:
        """Each step's arguments without any pixels, so that axes that do not fit fail at once."""
        found, handed = list[Sources](), None
        for index, step in enumerate(self.recipe.steps):
            if found and step.job == "track":
                handed = tracking.handed(found[-1])
            elif found:
                nothing = np.broadcast_to(np.float32(0), found[-1].grid.shape)
                handed = _handed(found[-1], nothing, step)
            with _naming(index, step):
                found.append(open_step(step, self.path, self.reading, handed))
        return found

    def _input_dtype(self, sources: Sources) -> np.dtype[Any]:
        picture = formats.open_picture(self.path, self.reading.level, self.reading.scene)
        return np.dtype(picture.data.dtype)

    @property
    def _folder(self) -> Path:
        return Workspace(self.outputs, "any", self.overwrite).folder.with_suffix(".steps")

    def _clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


def _finished(spaces: Sequence[Workspace]) -> list[Outcome]:
    """The outcomes up to the latest step whose result is still there."""
    receipt = next(filter(None, (space.receipt() for space in reversed(spaces))), None)
    return [Outcome(**fields) for fields in receipt["steps"]] if receipt else []


def _handed(sources: Sources, data: Any, to: Recipe, origin: Any = None) -> Handed:
    """A step's result, with all that its input knew of axes, voxels and channels."""
    name = main_product(sources.job).name
    picture: Picture = sources.destination(name, Path(), Blank(data.shape, data.dtype)).picture
    letters, time = list(picture.axes), sources.options.get("time_axis")
    if time is not None and letters[time] == UNKNOWN and "T" not in letters:
        letters[time] = "T"  # or the next step would take it for depth
    channel = sources.options["channel_axis"]
    if to.channel is not None and channel is not None and "C" not in letters:
        letters[channel] = "C"
    picture = replace(picture, data=data, axes="".join(letters), notes=())
    if origin is not None and STEPS[sources.job].is_series:  # it may have been cropped
        picture = replace(picture, origin=origin)
    whole, box = sources.extent[0][-len(letters) :], sources.extent[1][-len(letters) :]
    if all(cut == slice(0, n) for cut, n in zip(box, whole, strict=True)):  # there is no region
        whole, box = picture.shape, tuple(slice(0, n) for n in picture.shape)
    return Handed(picture, whole, box)


def _as_filled(picture: Picture, made: Picture) -> Picture:
    """With the record of filled pixels that a step has stored."""
    found = {key: value for key, value in made.metadata.items() if key == "filled"}
    return replace(picture, metadata=without_filled(picture).metadata | found)


@contextmanager
def _naming(index: int, step: Recipe) -> Iterator[None]:
    try:
        yield
    except BAD_INPUT as error:
        if not index and str(error).startswith("Cannot read"):  # it is the file's fault
            raise
        raise InputError(f"Step {index + 1} ({step.job}): {error}") from error


def _share(index: int, count: int, job: str, step: Step) -> Step:
    """A step's progress as a part of the file's."""
    words = f"Step {index + 1} of {count} ({job}): {step.stage}"
    return Step((index + step.fraction) / count, words)


def _joined(steps: Sequence[Recipe], outcomes: Sequence[Outcome]) -> Outcome:
    """The worst of the steps, with the last one's parameters. A note that repeats is given once."""
    named: dict[str, str] = {}
    reports, records = [], []
    for step, outcome in zip(steps, outcomes, strict=True):
        for note in outcome.notes:
            named.setdefault(note, prefixed("" if "Resumed" in note else f"{step.job}: ", note))
        reports.append(Report.of(outcome)._replace(notes=tuple(named[n] for n in outcome.notes)))
        records.append({"job": step.job, **{name: getattr(outcome, name) for name in _KEPT}})
    methods = joined_methods([outcome.methods for outcome in outcomes])
    worst = Report.worst(reports)._asdict()
    return replace(outcomes[-1], steps=tuple(records), methods=methods, **worst)
