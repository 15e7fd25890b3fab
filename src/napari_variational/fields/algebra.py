"""Composition, inverse and Jacobian of the map ``x -> x + d[x]``, and its action on points."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import InputError
from napari_variational._types import Array, Axes
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_numbers
from napari_variational.fields.mapping import Mapping, derivatives, determinant
from napari_variational.fields.warping import (
    batch_first,
    read_batch_axes,
    read_displacement,
    read_shape,
    warp_item,
)


def compose(first: ArrayLike, second: ArrayLike, *, batch_axes: Axes = None) -> Array:
    """The one displacement that warps as ``first`` and then ``second`` do.

    ``warp(image, compose(first, second))`` is ``warp(warp(image, first), second)``, but
    interpolates the image only once.

    Parameters
    ----------
    first, second : array_like
        Displacements. Beyond its grid, ``first`` keeps the value at its edge.
    batch_axes : int or sequence of int, optional
        The axes of ``first[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        ``second[x] + first[x + second[x]]``, on the grid of ``second``.
    """
    inner, outer = read_displacement(first, "first"), read_displacement(second, "second")
    batch = read_batch_axes(inner, batch_axes)
    leading = (0, *(axis + 1 for axis in batch))
    if inner.ndim != outer.ndim or any(inner.shape[a] != outer.shape[a] for a in leading):
        raise InputError(
            "first and second must have the same components and batch axes, "
            f"but found shapes {inner.shape} and {outer.shape}."
        )
    out = outer.astype(np.result_type(inner, outer))
    sources, targets = batch_first(inner, batch), batch_first(out, batch)
    for index in np.ndindex(targets.shape[: len(batch)]):
        targets[index] += warp_item(sources[index], targets[index], "linear")
    return out


def invert(
    displacement: ArrayLike, *, shape: Sequence[int] | None = None, batch_axes: Axes = None
) -> Array:
    """The displacement that warps the reference onto the moving image.

    Parameters
    ----------
    displacement : array_like
        The field to invert. It is extrapolated where the moving image shows more than the
        reference.
    shape : sequence of int, optional
        The spatial shape of the moving image, if it differs from the reference's.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        ``e`` on the moving image's grid, with ``e[y] + d[y + e[y]] = 0`` to a thousandth of a
        pixel. NaN where ``d`` is NaN.

    Warns
    -----
    UserWarning
        If that accuracy is missed, as it can be where the field folds. Those pixels get the
        best value that was found.
    """
    field = read_displacement(displacement)
    batch = read_batch_axes(field, batch_axes)
    sources = batch_first(field, batch)
    space = (
        sources.shape[-len(field) :] if shape is None else read_shape("shape", shape, len(field))
    )
    lengths = iter(space)
    grid = [n if axis in batch else next(lengths) for axis, n in enumerate(field.shape[1:])]
    out = np.empty((len(field), *grid), field.dtype)
    targets, missed = batch_first(out, batch), 0
    pixels = np.indices(space, field.dtype).reshape(len(field), -1)
    for index in np.ndindex(sources.shape[: len(batch)]):
        found, count = Mapping(sources[index]).backward(pixels)
        targets[index] = (found - pixels).reshape(-1, *space)
        missed += count
    _warn_missed(missed, "pixels")
    return out


def jacobian_determinant(displacement: ArrayLike, *, batch_axes: Axes = None) -> Array:
    """The factor by which ``x -> x + d[x]`` changes area or volume at each pixel.

    Above 1 the moving image is larger than the reference there; at 0 or below the field folds.
    Derivatives are central differences, one-sided at the border. Spacing that both images share
    cancels, so none is needed.

    Parameters
    ----------
    displacement : array_like
        The field.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.

    Returns
    -------
    ndarray
        Of shape ``displacement.shape[1:]``.
    """
    field = read_displacement(displacement)
    batch = read_batch_axes(field, batch_axes)
    out = np.empty((1, *field.shape[1:]), field.dtype)
    sources, targets = batch_first(field, batch), batch_first(out, batch)
    for index in np.ndindex(sources.shape[: len(batch)]):
        targets[index] = determinant(derivatives(sources[index]))
    return out[0]


def warp_points(
    points: ArrayLike,
    displacement: ArrayLike,
    *,
    to: Literal["reference", "moving"] = "reference",
    batch_axes: Axes = None,
) -> Array:
    """Carry points between the two images.

    Parameters
    ----------
    points : array_like
        Shape ``(n, displacement.ndim - 1)``, in pixels and array-axis order.
    displacement : array_like
        The field. It is extrapolated for points beyond its grid.
    to : {"reference", "moving"}
        "reference" takes points of the moving image to where `warp` takes their pixels.
        "moving" takes points of the reference to ``x + d[x]``.
    batch_axes : int or sequence of int, optional
        The axes of ``displacement[0]`` that are not space; by default the surplus leading ones.
        A point's coordinates on them choose its field, and stay as they are.

    Returns
    -------
    ndarray
        The moved points in float64; NaN where the point or the field is.
    """
    field = read_displacement(displacement)
    batch = read_batch_axes(field, batch_axes)
    checks.choice("to", to, ("reference", "moving"))
    out = real_numbers("points", points).astype(np.float64)
    if out.ndim != 2 or out.shape[1] != field.ndim - 1:
        raise InputError(f"points must have shape (n, {field.ndim - 1}), but found {out.shape}.")
    fields = batch_first(field, batch)
    usable = ~np.isnan(out).any(axis=1)
    out[~usable] = np.nan
    items = np.rint(out[:, batch])
    if ((items < 0) | (items >= fields.shape[: len(batch)])).any():
        raise InputError(
            f"Some points lie beyond the field's batch axes {batch}, "
            f"which have lengths {fields.shape[: len(batch)]}."
        )
    space = [axis for axis in range(out.shape[1]) if axis not in batch]
    missed = 0
    for item in {tuple(row) for row in items[usable].astype(int)}:
        chosen = np.ix_(usable & (items == item).all(axis=1), space)
        mapping = Mapping(fields[item])
        if to == "moving":
            out[chosen] = mapping.forward(out[chosen].T).T
        else:
            found, count = mapping.backward(out[chosen].T)
            out[chosen], missed = found.T, missed + count
    _warn_missed(missed, "points")
    return out


def _warn_missed(count: int, what: str) -> None:
    if count:
        warnings.warn(
            f"The displacement could not be inverted at {count} {what}, where it folds or tears. "
            "They are approximate; jacobian_determinant shows the places.",
            stacklevel=3,
        )
