"""A request as Python, and as a command. Every name is quoted, so that it stays text."""

import os
import re
import shlex
from typing import Any

import numpy as np

from napari_variational.batch import roles
from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import Recipe
from napari_variational.cli.parser import PROGRAM
from napari_variational.cli.values import flag_of, format_value
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import is_folder
from napari_variational.jobs.catalogue import JOBS
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.streaming import is_large
from napari_variational.widgets.layers.pictures import is_whole, picture_of
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.layers.world import is_calibrated
from napari_variational.widgets.recipes.storing import (
    Store,
    main_input,
    own_file,
    part_of_file,
    recipe_of,
)


def as_python(request: Request, store: Store) -> str:
    """For napari's console, where ``viewer`` is defined."""
    lines = [f"{name} = {_expression(request, name, store)}" for name in request.inputs]
    arguments = [f"{name}={name}" for name in request.inputs]
    options = Recipe(request.job_name, request.options).parameters
    arguments += [f"{name}={value!r}" for name, value in options.items()]
    call = "".join(f"    {argument},\n" for argument in arguments)
    imports = "import numpy as np\nimport napari_variational as nv\n"
    return "\n".join([imports, *lines, f"result = nv.{request.job_name}(\n{call})\n"])


def _expression(request: Request, name: str, store: Store) -> str:
    load, region = request.inputs[name], request.region_of(name)
    if isinstance(load, Generated):
        return f"nv.psf.{load}"
    if name == JOBS[request.job_name].learned:
        return repr(str(store.copy(request, name)))
    if region is None:
        return f"np.load({str(store.copy(request, name))!r})"
    layer = request.layer_of(region)
    pixels = f"viewer.layers[{layer.name!r}].data" + f"[{region.level}]" * layer.multiscale
    if not is_whole(region):
        pixels += f"[{_box(region, ', ')}]"
    is_ready = isinstance(region.data, np.ndarray) or (request.is_whole_layer and is_large(region))
    return pixels if is_ready else f"np.asarray({pixels})"


def _box(region: Region, separator: str) -> str:
    return separator.join(f"{start}:{stop}" for start, stop in region.bounds)


def as_command(request: Request, store: Store, result_name: str) -> str:
    recipe, main = recipe_of(request, store), main_input(request)
    region, options = request.region_of(main), {**recipe.inputs, **recipe.parameters}
    spacing = options.pop("spacing", None)
    picture = None
    if region is not None and (own := own_file(request, region)):
        path, picture = own
        options |= part_of_file(request.layer_of(region))
        options |= {"stack": True} if is_folder(path) else {}
        options |= {"level": region.level} if region.level else {}
        options |= {} if is_whole(region) else {"region": _box(region, ",")}
    else:
        path = store.copy(request, main)
        options |= {} if region is None else {"axes": picture_of(region, region.data).axes}
    is_absent = not is_calibrated(request.source) and set(spacing or ()) <= {1}
    if spacing is not None and not is_absent and not _has_spacing(picture, spacing, recipe):
        unit = request.region.placement["units"][-1]
        options |= {"spacing": spacing, "unit": str(unit)}
    suffix = ".ome.zarr" if request.is_whole_layer and is_large(request.region) else ".tif"
    words = [PROGRAM, request.job_name.replace("_", "-"), str(path), "-o", result_name + suffix]
    for name, value in options.items():
        words += _option(name, value)
    return " ".join(map(_quoted, words))


def _has_spacing(picture: Picture | None, spacing: Any, recipe: Recipe) -> bool:
    """Whether the file's own voxel size gives the panel's result, and so can be kept."""
    options = recipe.parameters
    if picture is None or any(v is not None for k, v in options.items() if k.endswith("_spacing")):
        return False
    own = roles.pixel_size(picture, roles.spatial_axes(options, len(picture.axes)), [])
    return np.array_equal(np.divide(spacing, min(spacing)), np.divide(own, min(own)))


def _option(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag_of(name if value else f"no_{name}")]
    text = format_value(value)
    return [f"{flag_of(name)}={text}"] if text.startswith("-") else [flag_of(name), text]


def _quoted(word: str) -> str:
    if os.name != "nt":
        return shlex.quote(word)
    return (
        word if re.fullmatch(r"[\w.:\\=-]+", word) else f'"{word}"'
    )  # no name there holds a quote
