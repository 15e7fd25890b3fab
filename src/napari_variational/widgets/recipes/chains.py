"""From what results remember to the requests and the recipe of a chain."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from napari.layers import Layer

from napari_variational._errors import InputError
from napari_variational.batch.recipe import Recipe
from napari_variational.widgets.base.request import Request
from napari_variational.widgets.layers.region import Region
from napari_variational.widgets.recipes.made import Made, Taken
from napari_variational.widgets.recipes.storing import Store, recipe_of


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
        replace(recipe_of(request, store), channel=taken(request).channel) for request in requests
    )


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
