"""Fills that stay as they were accepted, and the user's choices for single holes."""

import itertools
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from napari_variational._errors import InputError, InputTypeError
from napari_variational._types import Array, Index
from napari_variational.algorithms import Solution
from napari_variational.arrays import checks
from napari_variational.arrays.layout import Layout
from napari_variational.inpainting.holes import Box, Pixels

_SPARE = 64  # fills of holes that are gone, for undo to bring back
_KINDS = ("method", "attempt", "shift")


class Choice(NamedTuple):
    """How to fill the hole that holds the pixel ``at``: a row of the argument ``choices``."""

    at: tuple[int, ...]
    method: str = ""
    attempt: int = 0
    shift: tuple[int, ...] = ()

    def as_row(self) -> dict[str, Any]:
        given = ((name, value) for name, value in self._asdict().items() if value)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in given}


def read_choices(given: Any, layout: Layout, methods: Collection[str]) -> tuple[Choice, ...]:
    rows = [given] if isinstance(given, Mapping) else checks.listed(given)
    return tuple(_read_choice(row, layout, methods) for row in rows)


def _read_choice(row: Any, layout: Layout, methods: Collection[str]) -> Choice:
    if not isinstance(row, Mapping) or "at" not in row or len(row) != 2 or not set(row) & {*_KINDS}:
        raise InputTypeError(
            "Each of choices needs 'at', a pixel of a hole, and one of 'method', 'attempt' and "
            f"'shift', but found {row!r}."
        )

    def numbers(name: str, lengths: set[int], at_least: int | None) -> tuple[int, ...]:
        if len(values := checks.listed(row[name])) not in lengths:
            allowed = " or ".join(map(str, sorted(lengths)))
            raise InputError(f"'{name}' in choices needs {allowed} numbers, not {row[name]!r}.")
        return tuple(checks.whole_number(name, value, at_least=at_least) for value in values)

    axes = len(layout.space)
    return Choice(
        numbers("at", {axes, len(layout.pixel_shape)}, 0),
        checks.choice("method in choices", row["method"], methods) if "method" in row else "",
        checks.whole_number("attempt", row.get("attempt", 0), at_least=0),
        numbers("shift", {axes}, None) if "shift" in row else (),
    )


def choices_in(
    choices: Sequence[Choice], layout: Layout, index: Index, origin: Sequence[int]
) -> list[Choice]:
    """Those for one item, each ``at`` a place in it. The array begins at ``origin``, if a tile."""
    axes = [axis for axis in range(len(layout.shape)) if axis != layout.channel_axis]
    found = []
    for choice in choices:
        named = axes if len(choice.at) == len(axes) else layout.spatial_axes
        at = {a: n - (origin[a] if origin else 0) for a, n in zip(named, choice.at, strict=True)}
        is_inside = all(0 <= place < layout.shape[axis] for axis, place in at.items())
        if is_inside and all(
            at.get(a, n) == n for a, n in zip(layout.batch_axes, index, strict=True)
        ):
            found.append(choice._replace(at=tuple(at[axis] for axis in layout.spatial_axes)))
    return found


class Outline:
    """The pixels of an item's holes. A hole is a set of pixels that touch, if only at corners.

    Attributes
    ----------
    labels : array
        The number of each pixel's hole.
    chosen : dict
        The last of ``choices`` for each hole that has any.
    names : array
        For each pixel, a hash of its place, of its hole's pixels and of the choice for that hole.
    """

    def __init__(self, pixels: Pixels, choices: Sequence[Choice]) -> None:
        self.pixels, self.labels = pixels, _label(pixels)
        flat, self.chosen = pixels.flat, dict[int, Choice]()
        for choice in choices:
            place = np.ravel_multi_index(choice.at, pixels.space)
            if (found := np.searchsorted(flat, place)) < len(flat) and flat[found] == place:
                self.chosen[int(self.labels[found])] = choice
        sums = np.zeros(self.labels.max(initial=0) + 1, np.uint64)
        for label, choice in self.chosen.items():
            sums[label] = zlib.crc32(repr(choice[1:]).encode())
        np.add.at(sums, self.labels, _hashed(flat))
        self.names = _hashed(sums)[self.labels] + flat.astype(np.uint64)

    def names_of(self, pixels: Pixels) -> Array:
        return self.names[np.searchsorted(self.pixels.flat, pixels.flat)]


def _label(pixels: Pixels) -> Array:
    """From the list of pixels, so that the cost does not grow with the image."""
    padded = [n + 1 for n in pixels.space]  # no step leads from the end of a row into the next
    flat, firsts, seconds = np.ravel_multi_index(tuple(pixels.places), padded), [], []
    strides = np.cumprod([1, *padded[:0:-1]])[::-1]
    for step in itertools.product((-1, 0, 1), repeat=len(padded)):
        if step > (0,) * len(padded):
            found = np.searchsorted(flat, wanted := flat + strides @ step).clip(max=len(flat) - 1)
            firsts.append(np.flatnonzero(flat[found] == wanted).astype(np.int32))
            seconds.append(found[firsts[-1]].astype(np.int32))
    links = np.concatenate(firsts), np.concatenate(seconds)
    graph = sparse.coo_array((np.ones(len(links[0]), bool), links), (len(flat),) * 2)
    return sparse.csgraph.connected_components(graph, directed=False)[1]


def _hashed(numbers: Array) -> Array:
    """The mixing function of SplitMix64."""
    bits = numbers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


class Fill(NamedTuple):
    """Finished pixels, as a later call may take them over."""

    pixels: Pixels
    names: Array  # as in `Outline`
    values: Array  # (channels, pixels), in the user's units
    method: str
    outcome: Solution | None
    settings: object
    box: Box
    seen: Array  # the image in that box, with NaN where it was unknown

    def where(self, chosen: Array) -> "Fill":
        pixels, names = self.pixels.where(chosen), self.names[chosen]
        return self._replace(pixels=pixels, names=names, values=self.values[:, chosen])


def is_same_image(now: Array, then: Array) -> bool:
    """Both have NaN where they are unknown. Holes, then or now, have no say."""
    is_unknown = np.isnan(now) | np.isnan(then)
    return bool(((now == then) | is_unknown).all()) and not is_unknown.all()


def take_over(
    earlier: Sequence[Fill], outline: Outline, settings: object, read: Callable[[Box], Array]
) -> tuple[list[Fill], list[Fill], Array]:
    """The fills whose holes are unchanged, the spare ones, and which pixels are left to fill.

    ``read(box)`` gives the image as it is now, with NaN where it is unknown.
    """
    kept, spare, flat = [], [], outline.pixels.flat
    is_open = np.ones(len(flat), bool)
    for fill in reversed(earlier):
        found = np.searchsorted(flat, fill.pixels.flat).clip(max=len(flat) - 1)
        holds = np.zeros(len(found), bool)
        if len(flat) and fill.settings == settings:
            holds = is_open[found] & (outline.names[found] == fill.names)
        if holds.any() and is_same_image(read(fill.box), fill.seen):
            is_open[found[holds]] = False
            kept.append(fill.where(holds))
            spare += [] if holds.all() else [fill.where(~holds)]
        else:
            spare.append(fill)
    return kept[::-1], spare[:_SPARE][::-1], is_open
