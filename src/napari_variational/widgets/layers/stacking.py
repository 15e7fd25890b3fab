"""Where a result goes in the list of layers, and what must be hidden for it to be seen.

A processed image is a *version* of its source. An opaque version covers the others. In a
composite, where versions would add up, only one of them is visible at a time.
"""

import weakref
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points, Shapes, Vectors
from napari.viewer import Viewer

from napari_variational.widgets.layers.world import from_viewer

TOOL_CURSOR = "cross"  # that of a layer on which a panel's tool is held
_ADDING = ("additive", "minimum", "multiplicative")


@dataclass(frozen=True)
class Origin:
    """How a result came about. It names layers by their ``unique_id``, so that they can go."""

    job: str
    ancestors: frozenset[object]  # its inputs, and theirs
    parent: object = None  # the layer that it is a version of, if any
    root: object = None  # the first of those versions
    siblings: object = None  # what it shares with the other channels of the same result
    is_part: bool = False  # it covers only some of its parent
    solve: object = None  # what it shares with all other layers of the same result


_origins: "weakref.WeakKeyDictionary[Layer, Origin]" = weakref.WeakKeyDictionary()
_hidden: "weakref.WeakSet[Layer]" = weakref.WeakSet()  # by a panel, and not by the user
_watched: "weakref.WeakSet[Viewer]" = weakref.WeakSet()


def origin_of(layer: Layer) -> Origin | None:
    return _origins.get(layer)


def record(
    layer: Layer, job: str, inputs: Iterable[Layer], parent: Layer | None, **more: Any
) -> None:
    ancestors = frozenset().union(*map(_lineage, inputs))
    ids = (None, None) if parent is None else (parent.unique_id, _root(parent))
    _origins[layer] = Origin(job, ancestors, *ids, **more)


def depends_on(layer: Layer, other: Layer) -> bool:
    """Whether ``layer`` is ``other``, or was made from it in any number of steps."""
    return other.unique_id in _lineage(layer)


def is_made_with(layer: Layer, other: Layer) -> bool:
    """Whether ``layer`` was made from ``other``, or by the same solve."""
    solves = [_origins[each].solve if each in _origins else None for each in (layer, other)]
    return depends_on(layer, other) or (solves[0] is not None and solves[0] == solves[1])


def is_annotation(layer: Layer) -> bool:
    """Whether it is a result that is no processed image, such as an overlay."""
    return layer in _origins and _origins[layer].parent is None


def is_blended(layer: Layer) -> bool:
    """Whether what lies beneath shows through."""
    return not isinstance(layer, Image) or layer.blending in _ADDING or layer.opacity < 1


def is_painting(viewer: Viewer) -> bool:
    active = viewer.layers.selection.active
    is_marks = isinstance(active, Labels | Shapes | Points)
    return is_marks and (active.mode != "pan_zoom" or active.cursor == TOOL_CURSOR)


def likely_image(
    viewer: Viewer, images: Sequence[Layer], current: Layer | None = None
) -> Layer | None:
    """The selected image. Failing that, the one that is seen: beneath a selected result, such as
    arrows or labels, or else in the place of ``current``.
    """
    plain, selection = [x for x in images if not is_annotation(x)], viewer.layers.selection
    if selected := [layer for layer in plain if layer in selection]:
        return selected[0]
    roots = frozenset().union(*(_lineage(layer) for layer in selection if layer in _origins))
    related = [layer for layer in plain if _root(layer) in roots]
    if not related and current is not None:
        related = versions_of(current, plain)
    return newest(related or plain)


def likely_result(viewer: Viewer, layers: Sequence[Layer | None]) -> Layer | None:
    """The selected one, or the one that came with the selected result, or else the topmost."""
    selection, known = viewer.layers.selection, [x for x in layers if x is not None]
    selected = [layer for layer in known if layer in selection]
    related = [layer for layer in known if any(is_made_with(o, layer) for o in selection)]
    return next(iter(selected or related[::-1] or known[::-1]), None)


def versions_of(layer: Layer, layers: Iterable[Layer]) -> list[Layer]:
    return [other for other in layers if _root(other) == _root(layer)]


def newest(images: Sequence[Layer]) -> Layer | None:
    """The topmost result's first channel, or else the first image. Visible ones come first."""
    seen = [layer for layer in images if layer.visible] or images
    results = [layer for layer in seen if layer in _origins]
    channels = (x for x in results if _origins[x].solve == _origins[results[-1]].solve)
    return next(channels, seen[0] if seen else None)


def insert(viewer: Viewer, layer: Layer, above: Iterable[Layer] = ()) -> None:
    """Add a recorded result over the earlier ones. Masks and seeds stay on top."""
    layers, root = viewer.layers, _root(layer)
    if is_annotation(layer):
        below = [other for other in layers if isinstance(other, Image)]
    else:
        below = [other for other in layers if _root(other) == root]
        if not is_blended(layer):
            below += [o for o in layers if o not in _origins and _covers(o) and _overlap(o, layer)]
    places = [layers.index(other) for other in (*below, *above) if other in layers]
    layers.insert(max(places, default=len(layers) - 1) + 1, layer)
    if viewer not in _watched:  # for good: results outlast their panels
        _watched.add(viewer)
        layers.events.removed.connect(_on_removed)
        viewer.dims.events.point.connect(partial(_fill_in, weakref.ref(viewer)))


def hide(layers: Iterable[Layer]) -> None:
    for layer in layers:
        if layer.visible:
            _hidden.add(layer)
            layer.visible = False


def was_hidden(layer: Layer) -> bool:
    """Whether a panel hid it."""
    return layer in _hidden and not layer.visible


def reveal(layers: Collection[Layer]) -> None:
    """Show what a panel hid. What the user hid stays so, unless nothing would be seen."""
    wanted = [layer for layer in layers if layer.visible or layer in _hidden]
    for layer in wanted or layers:
        _hidden.discard(layer)
        if not layer.visible:
            layer.visible = True


def uncover(
    viewer: Viewer, front: Collection[Layer], spared: Collection[Layer], *, any_image: bool
) -> None:
    """Show ``front``, and hide its other versions and the results that lie over it.

    With ``any_image``, an image that no panel made is hidden too if it lies over them.
    """
    layers = viewer.layers
    reveal(front)
    for layer in [layer for layer in front if layer.visible]:
        others = [other for other in layers if other not in front]
        if is_blended(layer):
            hide(other for other in others if _root(other) == _root(layer))
        hide(
            other
            for other in layers[layers.index(layer) + 1 :]
            if other in others and other not in spared and (any_image or other in _origins)
            if _covers(other) and _overlap(other, layer)
        )
    _fill_in(weakref.ref(viewer))


def hide_rivals(viewer: Viewer, mine: Collection[Layer], spared: Collection[Layer]) -> None:
    """Hide the labels and marks of an earlier run of the same job, and other arrows and maps."""
    jobs = {_origins[layer].job for layer in mine}
    hide(
        other
        for other in viewer.layers
        if is_annotation(other) and is_blended(other) and other not in (*mine, *spared)
        if _origins[other].job in jobs or isinstance(other, Vectors | Image)
        if any(_overlap(other, layer) for layer in mine)
    )


def _lineage(layer: Layer) -> frozenset[object]:
    known = _origins[layer].ancestors if layer in _origins else frozenset()
    return known | {layer.unique_id}


def _root(layer: Layer) -> object:
    return (layer in _origins and _origins[layer].root) or layer.unique_id


def _covers(layer: Layer) -> bool:
    return layer.visible and not is_blended(layer)


def _overlap(first: Layer, second: Layer) -> bool:
    if first.units[-2:] != second.units[-2:]:  # their extents cannot be compared
        return True
    (low, high), (start, end) = (layer.extent.world[:, -2:] for layer in (first, second))
    return not ((low > end).any() or (start > high).any())


def _parent(layers: Iterable[Layer], layer: Layer) -> Layer | None:
    wanted = _origins[layer].parent if layer in _origins else None
    return next((other for other in layers if other.unique_id == wanted), None)


def _on_removed(event: Any) -> None:
    """The version that a deleted one had replaced comes back."""
    versions = versions_of(event.value, event.source)
    if event.value.visible and not any(layer.visible for layer in versions):
        parent = _parent(versions, event.value)
        earlier = [layer for layer in versions if layer in _hidden]
        reveal([parent] if parent in earlier else earlier[-1:])


def _fill_in(reference: "weakref.ref[Viewer]", *_: object) -> None:
    """In a composite, the parent of a single slice shows on all the other slices."""
    if (viewer := reference()) is None:
        return
    for layer in viewer.layers:
        if layer in _origins and _origins[layer].is_part and layer.visible and is_blended(layer):
            parent = _parent(viewer.layers, layer)
            if parent is None or layer.ndim > viewer.dims.ndim:
                continue
            index = np.rint(from_viewer(viewer, layer, viewer.dims.point))
            axes = [axis + layer.ndim - viewer.dims.ndim for axis in viewer.dims.not_displayed]
            is_in_view = all(0 <= index[a] < layer.data.shape[a] for a in axes if a >= 0)
            (hide if is_in_view else reveal)([parent])
