"""From what results remember to the recipe of a chain, with a file for each of its inputs."""

import hashlib
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_variational._atomic import atomic_path
from napari_variational._errors import InputError
from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import Recipe
from napari_variational.batch.workspace import digest
from napari_variational.io import formats
from napari_variational.io.metadata import conversion
from napari_variational.io.picture import Picture, one_channel, transposed
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.layers.calibration import is_whole
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.recipes.made import Made, Taken, part_of_file

_LARGEST_COPY = 1 << 28  # elements; the panel waits while a copy is made


@dataclass
class Store:
    """A folder for copies. They are named by their content, so none replaces another."""

    folder: Path
    prefix: str = ""
    files: list[Path] = field(default_factory=list)

    def copy(self, request: Request, name: str) -> Path:
        region = request.region_of(name)
        if region is not None and math.prod(region.shape) > _LARGEST_COPY:
            raise InputError(
                f"'{request.layer_of(region).name}' has no file of its own, and is too large to "
                "copy. Save it and open that file, or apply to a part of it."
            )
        if name == JOBS[request.job_name].learned:
            self.files.append(
                store_learned(request.inputs[name](), self.folder, self.prefix + name)
            )
            return self.files[-1]
        array = np.ascontiguousarray(request.inputs[name]())
        content = hashlib.sha256(f"{array.dtype}{array.shape}".encode())
        content.update(array.view(np.uint8).data)
        path = self.folder / f"{self.prefix}{name}-{content.hexdigest()[:12]}.npy"
        self.folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():  # a batch knows a file by its date, and would start again
            with atomic_path(path) as temporary:
                np.save(temporary, array)
        self.files.append(path)
        return path

    def keep(self, recipe: Recipe) -> Path:
        name = digest(recipe.to_dict())[:12]
        self.folder.mkdir(parents=True, exist_ok=True)
        self.files.append(path := self.folder / f"{self.prefix}recipe-{name}.json")
        recipe.save(path)
        return path


def own_file(request: Request, region: Region) -> tuple[Path, Picture] | None:
    """The file that the region's layer came from, if it still holds the region's pixels."""
    layer = request.layer_of(region)
    if not (name := layer.metadata.get("path") or layer.source.path):
        return None
    path, box = Path(name).absolute(), tuple(slice(*pair) for pair in region.bounds)
    try:
        part = part_of_file(layer)
        picture = formats.open_picture(path, region.level, part.get("scene"))
        whole = picture
        if region.channels:
            order = [part_of_file(each).get("channel") for each in request.layers_of(region)]
            if order != list(range(len(order))):
                return None
            last = sorted(range(len(picture.axes)), key=lambda axis: whole.axes[axis] == "C")
            picture = transposed(picture, last)
        elif "channel" in part:
            whole = picture = one_channel(picture, part["channel"])
        if (picture.shape, picture.data.dtype) != (tuple(region.data.shape), region.data.dtype):
            return None
        if not isinstance(region.data, np.ndarray) or math.prod(region.shape) > _LARGEST_COPY:
            box = tuple(
                slice(middle := (a + b) // 2, min(middle + 32, b)) for a, b in region.bounds
            )
        stored, shown = np.asarray(picture.data[box]), np.asarray(region.data[box])
        is_same = np.array_equal(stored, shown, equal_nan=True)
    except (ValueError, TypeError, OSError):  # another plugin's format
        return None
    return (path, whole) if is_same else None


def _is_all_of_a_file(request: Request, region: Region) -> bool:
    return is_whole(region) and not region.level and not part_of_file(request.layer_of(region))


def recipe_of(request: Request, store: Store) -> Recipe:
    """Everything but the main input, which each file of a batch replaces."""
    inputs, parameters = {}, dict(request.options)
    for name, load in request.inputs.items():
        if f"{name}_spacing" in JOBS[request.job_name].arguments:
            parameters.setdefault(f"{name}_spacing", None)  # or the file's would be taken
        if name == request.main:
            continue
        region = request.region_of(name)
        if isinstance(load, Generated):
            inputs[name] = str(load)
        elif region and _is_all_of_a_file(request, region) and (own := own_file(request, region)):
            inputs[name] = str(own[0])
        else:
            inputs[name] = str(store.copy(request, name))
    return Recipe(request.job_name, parameters, inputs, request.controls)


def without_positions(request: Request, learned: Any) -> Request:
    """The request, with what its marks have taught in their place."""
    job = JOBS[request.job_name]
    if not job.learned or learned is None:
        return request
    inputs = {
        name: load for name, load in request.inputs.items() if not job.arguments[name].is_marks
    }
    return replace(request, inputs=inputs | {job.learned: lambda: learned})


def store_learned(learned: Any, folder: Path, stem: str) -> Path:
    """It is named by its content, so that none replaces another."""
    path = folder / f"{stem}-{learned._digest[:12]}{learned._suffix}"
    folder.mkdir(parents=True, exist_ok=True)
    if not path.exists():  # a batch knows a file by its date, and would start again
        learned.save(path)
    return path


def requests_of(made: Made | None, shown: Collection[Layer]) -> list[Request]:
    """Each step again. One lacks its main input unless a layer in ``shown`` still holds that."""
    return [] if made is None else [_again(step, shown) for step in made.steps]


def chain_of(request: Request, shown: Collection[Layer]) -> list[Request]:
    """The steps that made the request's input, and then itself."""
    return [*requests_of(taken(request).earlier, shown), request]


def taken(request: Request) -> Taken:
    return request.taken or Taken()


def repeatable(requests: Sequence[Request]) -> list[Request]:
    """The longest end of a chain that can be run again from a layer, for the very same result."""
    parts = [index for index, each in enumerate(requests) if not taken(each).is_whole]
    starts = range(max(parts, default=0), len(requests))
    return list(requests[next(i for i in starts if _has_input(requests[i])) :])


def chain_recipe(requests: Sequence[Request], store: Store) -> Recipe:
    return Recipe.chain(
        replace(recipe_of(_in_chain(request), store), channel=taken(request).channel)
        for request in without_files_interval(requests)
    )


def without_files_interval(requests: Sequence[Request]) -> list[Request]:
    """A frame interval that came from the file is left to each file. A typed one stays."""
    layer, steps = requests[0].main_layer, list(requests)
    path = None if layer is None else layer.metadata.get("path") or layer.source.path
    if layer is None or not path or not any("interval" in request.options for request in requests):
        return steps
    try:
        picture = formats.open_picture(Path(path), 0, part_of_file(layer).get("scene"))
    except (ValueError, TypeError, OSError):  # another plugin's format
        return steps
    time = picture.axes.find("T")
    for index, request in enumerate(requests if time >= 0 else ()):
        options = dict(request.options)
        factor = conversion(picture.units[time], options.get("time_unit", "second")) or 0
        if math.isclose(options.pop("interval", -1), factor * picture.scale[time], rel_tol=1e-5):
            steps[index] = replace(request, options=options)
    return steps


def _in_chain(request: Request) -> Request:
    """After Segment, Track gets its image from that step."""
    if request.job_name != "track" or taken(request).earlier is None:
        return request
    return replace(request, inputs={request.main: request.inputs[request.main]})


def in_words(jobs: Sequence[str]) -> str:
    return " \N{RIGHTWARDS ARROW} ".join(job.replace("_", " ") for job in jobs)


def _has_input(request: Request) -> bool:
    return request.inputs[request.main] is not _gone and request.source is not None


def _gone() -> Any:
    raise InputError("The input of an earlier step has been deleted or changed.")


def _again(made: Made, shown: Collection[Layer]) -> Request:
    layers = tuple(layer for layer in made.layers if layer in shown)
    source, region = next(iter(made.regions.items()), (None, None))
    main = next((load for layer, load in made.readers.items() if layer in layers), _gone)
    request = Request(
        job_name=made.job,
        source=source,
        layers=layers,
        region=region,  # type: ignore[arg-type]
        inputs={made.main: main, **made.sides},
        options=made.options,
        style={},
        display={},
        is_whole_layer=made.is_whole_layer,
        controls=made.controls,
        taken=made.taken,
    )
    for name, load in request.inputs.items():
        if (own := request.region_of(name)) is not None and not _is_shown(request, own):
            request.inputs[name] = _gone if name == made.main else partial(load)  # no region now
    return request


def _is_shown(request: Request, region: Region) -> bool:
    """Whether the region's layers are there, and have not been given other pixels."""
    try:
        first, *others = request.layers_of(region)
    except KeyError:
        return False
    data = first.data[region.level] if first.multiscale else first.data
    # Joined channels are known by no array, so they count only if no panel rewrites them.
    return "recipe" not in first.metadata if others else data is region.data
