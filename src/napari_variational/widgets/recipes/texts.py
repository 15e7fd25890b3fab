"""A chain of requests as Python, and as a command. Every name is quoted, so that it stays text."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_variational.batch import roles
from napari_variational.batch.generated import Generated
from napari_variational.batch.recipe import Recipe, main_product, without_panels
from napari_variational.cli.parser import PROGRAM, flag_of, format_value
from napari_variational.io.picture import Picture
from napari_variational.io.suffixes import is_folder
from napari_variational.jobs.declarations import JOBS
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.base.streaming import is_large
from napari_variational.widgets.layers.calibration import is_whole, picture_of
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.layers.world import is_calibrated
from napari_variational.widgets.recipes.chains import (
    Store,
    chain_recipe,
    own_file,
    recipe_of,
    taken,
)
from napari_variational.widgets.recipes.made import part_of_file


def as_python(requests: Sequence[Request], store: Store) -> str:
    """For napari's console, where ``viewer`` is defined."""
    steps = zip(requests, (None, *requests), strict=False)
    imports = "import numpy as np\nimport napari_variational as nv\n"
    return "\n".join([imports, *(_call(request, earlier, store) for request, earlier in steps)])


def _call(request: Request, earlier: Request | None, store: Store) -> str:
    values = {} if earlier is None else {request.main: _handed(earlier, request)}
    values |= {k: _expression(request, k, store) for k in request.inputs if k not in values}
    lines = [f"{name} = {value}" for name, value in values.items()]
    arguments = [f"{name}={name}" for name in request.inputs]
    options = Recipe(request.job_name, request.options).parameters
    arguments += [f"{name}={value!r}" for name, value in options.items()]
    call = "".join(f"    {argument},\n" for argument in arguments)
    return "\n".join([*lines, f"result = nv.{request.job_name}(\n{call})\n"])


def _handed(earlier: Request, request: Request) -> str:
    pixels = f"result.{main_product(earlier.job_name).name}"
    if (channel := taken(request).channel) is None:
        return pixels
    return f"{pixels}[{':, ' * earlier.options['channel_axis']}{channel}]"


def _expression(request: Request, name: str, store: Store) -> str:
    load, region = request.inputs[name], request.region_of(name)
    if isinstance(load, Generated):
        return f"nv.psf.{load}"
    if name == JOBS[request.job_name].learned:
        return repr(str(store.copy(request, name)))
    if region is None:
        return f"np.load({str(store.copy(request, name))!r})"
    box = "" if is_whole(region) else f"[{_box(region, ', ')}]"
    pixels, *others = (
        f"viewer.layers[{layer.name!r}].data" + f"[{region.level}]" * layer.multiscale + box
        for layer in request.layers_of(region)
    )
    if others:
        pixels = f"np.stack([{', '.join([pixels, *others])}], axis=-1)"
    is_ready = isinstance(region.data, np.ndarray) or (request.is_whole_layer and is_large(region))
    return pixels if is_ready else f"np.asarray({pixels})"


def _box(region: Region, separator: str) -> str:
    return separator.join(f"{start}:{stop}" for start, stop in region.bounds)


def as_command(requests: Sequence[Request], store: Store, result_name: str) -> str:
    first, last = requests[0], requests[-1]
    recipe = recipe_of(first, store)
    path, options = _reading(first, recipe, store)
    if len(requests) == 1:
        words = [first.job_name.replace("_", "-")]
        own = {key: value for key, value in recipe.parameters.items() if key != "spacing"}
        options = {**recipe.inputs, **own, **options}
    else:
        # The first step's channel is an option, and the recipe has each step's axes.
        later = without_panels(chain_recipe(requests[1:], store))
        words = ["run", str(store.keep(Recipe.chain([replace(recipe, panel={}), later])))]
        for name in ("axes", "channel_axis", "batch_axes", "time_axis"):
            options.pop(name, None)
        spacings = [request.options.get("spacing", ()) for request in requests]
        if not all(_is_in_proportion(spacing, spacings[0]) for spacing in spacings):
            options = {k: v for k, v in options.items() if k not in ("spacing", "unit")}
    suffix = ".ome.zarr" if last.is_whole_layer and is_large(last.region) else ".tif"
    words = [PROGRAM, *words, str(path), "-o", result_name + suffix]
    for name, value in options.items():
        words += _option(name, value)
    return " ".join(map(_quoted, words))


def _reading(request: Request, recipe: Recipe, store: Store) -> tuple[Path, dict[str, Any]]:
    """The file of the main input, and the options that read the request's part of it."""
    region, spacing = request.region_of(request.main), recipe.parameters.get("spacing")
    picture, options = None, dict[str, Any]()
    if region is not None and (own := own_file(request, region)):
        path, picture = own
        options |= part_of_file(request.layer_of(region))
        options |= {"stack": True} if is_folder(path) else {}
        options |= {"level": region.level} if region.level else {}
        cuts = _box(region, ",").split(",")
        if region.channels:
            del options["channel"]
            cuts.insert(picture.axes.index("C"), ":")
            moved = roles.with_channels_in_place(recipe.parameters, picture)
            recipe, options = replace(recipe, parameters=recipe.parameters | moved), options | moved
        options |= {} if is_whole(region) else {"region": ",".join(cuts)}
    else:
        path = store.copy(request, request.main)
        options |= {} if region is None else {"axes": picture_of(region, region.data).axes}
    is_absent = not is_calibrated(request.source) and set(spacing or ()) <= {1}
    if spacing is not None and not is_absent and not _has_spacing(picture, spacing, recipe):
        unit = request.region.placement["units"][-1]
        options |= {"spacing": spacing, "unit": str(unit)}
    return path, options


def _is_in_proportion(spacing: Sequence[float], other: Sequence[float]) -> bool:
    ratios = [np.divide(each, min(each, default=1)) for each in (spacing, other)]
    return np.array_equal(ratios[0], ratios[1])


def _has_spacing(picture: Picture | None, spacing: Any, recipe: Recipe) -> bool:
    """Whether the file's own voxel size gives the panel's result, and so can be kept."""
    options = recipe.parameters
    if picture is None or any(v is not None for k, v in options.items() if k.endswith("_spacing")):
        return False
    own = roles.pixel_size(picture, roles.spatial_axes(options, len(picture.axes)), [])
    if "interval" in JOBS[recipe.job].arguments and options.get("time_axis") is not None:
        return bool(np.allclose(spacing, own, atol=0))  # speeds depend on the size itself
    return _is_in_proportion(spacing, own)


def _option(name: str, value: Any) -> list[str]:
    if isinstance(value, bool):
        return [flag_of(name if value else f"no_{name}")]
    text = format_value(value)
    return [f"{flag_of(name)}={text}"] if text.startswith("-") else [flag_of(name), text]


def _quoted(word: str) -> str:
    return _quoted_for_windows(word) if os.name == "nt" else shlex.quote(word)


def _quoted_for_windows(word: str) -> str:
    """For PowerShell, and for the Command Prompt too where one spelling suits both."""
    if re.fullmatch(r"[\w.:=-]+", word):
        return word
    # PowerShell acts on these within double quotes, and takes curly quotes for straight ones.
    if not re.search('[$`"\u201c-\u201e]', word):
        return f'"{word}"'
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"
