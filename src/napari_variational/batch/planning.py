"""One recipe on many files: the checked batch, and its running."""

import os
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_variational._errors import Caution, InputError, InputTypeError, explain
from napari_variational.arrays import checks
from napari_variational.batch.chain import ChainItem
from napari_variational.batch.generated import Generated
from napari_variational.batch.item import Item
from napari_variational.batch.naming import Input, by_scene, check_output, find_inputs, name_outputs
from napari_variational.batch.plate import Plate
from napari_variational.batch.recipe import Recipe, all_files, with_files
from napari_variational.batch.roles import Reading
from napari_variational.batch.sources import check_learned, is_table, main_argument
from napari_variational.batch.streaming import Pool, open_pool
from napari_variational.batch.tables import has_objects
from napari_variational.batch.turns import BusyError, in_turn
from napari_variational.batch.warping import read_transform
from napari_variational.batch.workspace import Outcome, Step, check_apart
from napari_variational.core.results import finish, relayed
from napari_variational.core.tiles.tiling import Sides
from napari_variational.fields import load_landmarks
from napari_variational.io import formats
from napari_variational.io.suffixes import (
    DTYPES,
    FIELDS,
    WRITABLE,
    is_folder,
    suffix_of,
    typed_path,
)
from napari_variational.jobs.declarations import STEPS

_Path = str | os.PathLike[str]


class Event(NamedTuple):
    number: int | None  # of the item; None while several are on a cluster
    news: Step | Outcome


@dataclass(frozen=True)
class Batch:
    inputs: list[Input]
    items: list[Item]
    notes: list[str]  # on the whole batch
    plate: Plate | None = None

    def events(
        self, workers: int | None = None, scheduler: Any = None
    ) -> Generator[Event, None, list[Outcome]]:
        """Run it. A step's fraction is of the whole batch. Closing the generator stops the work."""
        outcomes: dict[int, Outcome] = {}
        with open_pool(workers, scheduler) as pool, closing(_events(self.items, pool)) as events:
            for number, news in events:
                if isinstance(news, Step):
                    news = news._replace(fraction=(len(outcomes) + news.fraction) / len(self.items))
                else:
                    assert number is not None
                    told = news.notes if outcomes else (*news.notes, *self.notes)  # once is enough
                    news = replace(news, scene=self.inputs[number].scene, notes=told)
                    outcomes[number] = news
                yield Event(number, news)
        in_order = [outcomes[number] for number in range(len(self.items))]
        if self.plate is not None:
            self.plate.write(self.inputs, in_order)
        return in_order


def plan_batch(
    recipe: Recipe | _Path,
    inputs: _Path | Iterable[_Path],
    output: _Path,
    reading: Reading,
    *,
    overwrite: bool = False,
    recursive: bool = False,
    format: str | None = None,
    dtype: str | None = None,
    stack: bool = False,
    tile: Sides = None,
    halo: Sides = None,
    methods: bool = True,
    ctc: bool = False,
) -> Batch:
    """See `run`. Refuses what would fail for every file, and writes nothing."""
    if not isinstance(recipe, Recipe | str | os.PathLike):
        raise InputTypeError(f"recipe must be a Recipe or its file's name, but found {recipe!r}.")
    recipe = _checked(recipe if isinstance(recipe, Recipe) else Recipe.load(recipe))
    if dtype is not None:
        checks.choice("dtype", dtype, DTYPES)
    _check_tiles(recipe, tile, halo)
    if checks.flag("ctc", ctc) and recipe.job != "track":
        raise InputError(f"ctc was given, but {recipe.job} gives no tracks.")
    output = check_output(output)
    found, notes = find_inputs(_checked_paths(inputs), output, recursive, stack)
    if reading.scene is None and not suffix_of(output):
        found = list(by_scene(found))
    targets = name_outputs(recipe.job, found, output, _checked_format(format, output, recipe.job))
    readings = [
        reading if each.scene is None else replace(reading, scene=each.choice) for each in found
    ]
    kind = ChainItem if recipe.before else Item
    items = [
        kind(recipe, each.path.absolute(), target, how, dtype, tile, halo, overwrite, methods, ctc)
        for each, target, how in zip(found, targets, readings, strict=True)
    ]
    written = [path for item in items for path in item.outputs]
    read = {file for each in found for file in each.files}
    check_apart(written, read.union(*map(formats.files_of, all_files(recipe))))
    if inside := [path for path in written if stack and path.parent in {i.path for i in items}]:
        raise InputError(f"Cannot write {inside[0]}: it would become a plane of the input.")
    notes += map(Caution if len(items) > 1 else str, _position_notes(recipe))
    if suffix_of(output) or not has_objects(recipe.job):
        return Batch(found, items, notes)
    plate = Plate(output, overwrite)
    return Batch(found, items, notes + plate.notes(), plate)


def _position_notes(recipe: Recipe) -> list[str]:
    """Marks are right only for the image that they were drawn on."""
    return [
        f"The {name} are positions: they mark the same pixels in every file. For other images, "
        f"save the recipe from the panel, which stores their {job.learned} instead."
        for step in recipe.steps
        for name in step.inputs
        if (job := STEPS[step.job]).learned and job.arguments[name].is_marks
    ]


def _checked(recipe: Recipe) -> Recipe:
    for number, step in enumerate(recipe.steps, 1):
        try:
            _check_step(step)
        except (ValueError, TypeError, OSError) as error:
            if not recipe.before:
                raise
            raise InputError(f"Step {number} ({step.job}): {explain(error)}") from error
    return with_files(recipe, lambda file: str(file.absolute()))


def _check_step(recipe: Recipe) -> None:
    given = {main_argument(recipe), *recipe.parameters, *recipe.inputs}
    for name, argument in STEPS[recipe.job].arguments.items():
        if argument.is_required and name not in given:
            raise InputError(
                f"{recipe.job} needs '{name}'. Pass --{name}, or add it to the recipe."
            )
    if recipe.job == "warp":
        read_transform(recipe)
        return
    files = recipe.files()
    for name, text in recipe.inputs.items():
        if name == STEPS[recipe.job].learned:
            check_learned(recipe)
        elif name == "landmarks" and is_table(files[name]):
            load_landmarks(files[name])
        elif recipe.job == "track" and is_folder(files[name]):
            continue  # each file has its own image there
        elif name in files:
            formats.open_picture(files[name])
        elif generated := Generated.parse(text):
            generated()


def _checked_paths(inputs: _Path | Iterable[_Path]) -> list[Path]:
    given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    for path in given:
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(
                f"inputs must be names of files, but holds a {type(path).__name__}."
            )
    return [typed_path(path) for path in given]


def _check_tiles(recipe: Recipe, tile: Sides, halo: Sides) -> None:
    for name, sides, least in (("tile", tile, 1), ("halo", halo, 0)):
        for side in () if sides is None else np.ravel(sides).tolist():
            checks.whole_number(name, side, at_least=least)
    if tile is not None and not any(STEPS[s.job].may_be_cut(s.inputs) for s in recipe.steps):
        jobs = "each step" if recipe.before else recipe.job
        raise InputError(f"tile was given, but {jobs} is solved in tiles over batch axes only.")


def _checked_format(name: str | None, output: Path, job: str) -> str | None:
    has_field = any(product.components for product in STEPS[job].products)
    allowed = WRITABLE + FIELDS * has_field
    suffix = None if name is None else "." + name.lower().lstrip(".")
    for asked in filter(None, (suffix, suffix_of(output))):
        if asked not in allowed:
            raise InputError(
                f"{job} cannot write {asked} files. Choose from: {', '.join(allowed)}."
            )
    return suffix


def _events(items: Sequence[Item], pool: Pool) -> Generator[Event, None, None]:
    """A cluster takes small files one to a worker, and large ones tile by tile."""
    small = {}
    for number, item in enumerate(items):
        if pool.client is not None and not item.is_large():
            small[number] = item
        else:
            outcome = yield from relayed(_alone(item, pool), partial(Event, number))
            yield Event(number, outcome)
    if small:
        yield from _one_to_a_worker(small, pool)


def _one_to_a_worker(items: dict[int, Item], pool: Pool) -> Generator[Event, None, None]:
    left, numbers = dict(items), list(items)
    try:
        with closing(pool.each(partial(_solve_here, item) for item in items.values())) as ends:
            for end in ends:
                if end is None:
                    yield Event(None, Step(0.0, "Solving on the cluster"))
                    continue
                number, future = numbers[end[0]], end[1]
                item = left.pop(number)
                try:
                    outcome = future.result()
                except Exception as error:  # such as when its worker died again and again
                    outcome = item.failure(error)
                yield Event(number, outcome)
    except Exception as error:  # the cluster is gone
        yield from (Event(number, item.failure(error)) for number, item in left.items())


def _solve_here(item: Item) -> Outcome:
    return finish(_alone(item, Pool()))


def _alone(item: Item, pool: Pool) -> Generator[Step, None, Outcome]:
    try:
        return (yield from in_turn(item.target, item.steps(pool)))
    except BusyError as error:
        return item.failure(error)


def run(
    recipe: Recipe | _Path,
    inputs: _Path | Iterable[_Path],
    output: _Path,
    *,
    overwrite: bool = False,
    recursive: bool = False,
    format: str | None = None,
    dtype: str | None = None,
    axes: str | None = None,
    spacing: float | Sequence[float] | None = None,
    unit: str | None = None,
    region: Sequence[int | slice] | None = None,
    level: int = 0,
    scene: int | str | None = None,
    channel: int | None = None,
    stack: bool = False,
    tile: int | Sequence[int] | None = None,
    halo: int | Sequence[int] | None = None,
    methods: bool = True,
    ctc: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    on_progress: Callable[[float, str], object] | None = None,
    on_outcome: Callable[[Outcome], object] | None = None,
) -> list[Outcome]:
    """Run a recipe on files and folders, as ``napari-variational run`` does.

    A file that fails does not stop the others. Calling it again resumes an interrupted run.

    Parameters
    ----------
    recipe : Recipe or path
        Of a chain, only the last step's results are written.
    inputs : path or iterable of paths
        Images, and folders of them.
    output : path
        A folder; or for one input a file, whose suffix names the format.
    overwrite : bool
        Replace existing files. An input is never replaced.
    recursive : bool
        Look into the folders within folders. The results go into folders of the same names.
    format : str, optional
        A suffix such as "ome.tif". By default each input's own, or TIFF if that cannot be
        written.
    dtype : {"same", "uint8", "uint16", "int16", "float32", "float64"}, optional
        Round the result to this type; "same" is the input's. Clipping is reported.
    axes : str, optional
        A letter for each axis, as in `Picture`, instead of the file's.
    spacing : float or sequence of float, optional
        The voxel size, instead of the file's.
    unit : str, optional
        Its unit, such as "um".
    region : sequence of int or slice, optional
        Solve only this box of each input, such as ``np.s_[12, :512]``. An index keeps its axis.
    level : int
        Which level of a pyramid to read; 0 is the finest.
    scene : int or str, optional
        Which of a file's images or positions to solve, by its number from 0 or its name. By
        default all of them; or the first, with a note, if ``output`` names a file.
    channel : int, optional
        Solve only this channel, counted from 0. The result has no channel axis. It replaces
        the channel of a recipe's first step.
    stack : bool
        Take the files of each folder as the planes of one image.
    tile, halo : int or sequence of int, optional
        As in `in_tiles`. Without ``tile``, only large Zarr and what does not fit in memory is
        tiled.
    methods : bool
        Write each outcome's ``methods`` beside its result, as ``NAME.methods.txt``.
    ctc : bool
        Write tracks in the Cell Tracking Challenge's layout too, in a folder ``NAME.ctc``.
    workers : int, optional
        Start a local dask.distributed cluster of this many processes. They import the calling
        script, so it needs ``if __name__ == "__main__":``.
    scheduler : str or distributed.Client, optional
        Join a cluster. Its workers must see the files under the same paths.
    on_progress : callable, optional
        Called with the share of the batch that is done, and what is going on in words.
    on_outcome : callable, optional
        Called with each `Outcome` as soon as it is known.

    Returns
    -------
    list of Outcome
        In the order of the inputs.
    """
    batch = plan_batch(
        recipe,
        inputs,
        output,
        Reading(axes, spacing, unit, region, level, scene, channel),
        overwrite=overwrite,
        recursive=recursive,
        format=format,
        dtype=dtype,
        stack=stack,
        tile=tile,
        halo=halo,
        methods=methods,
        ctc=ctc,
    )

    def watch(event: Event) -> None:
        if isinstance(event.news, Step):
            if on_progress is not None:
                on_progress(*event.news)
        elif on_outcome is not None:
            on_outcome(event.news)

    return finish(batch.events(workers, scheduler), watch)
