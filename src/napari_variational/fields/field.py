"""A displacement together with the places of its two images in the world."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_variational._errors import InputError, InputTypeError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Axes, Shape
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_numbers
from napari_variational.fields.affine import AffinePart, decomposed
from napari_variational.fields.algebra import derivatives, invert, jacobian_determinant
from napari_variational.fields.warping import (
    batch_first,
    linear_trend,
    read_batch_axes,
    read_displacement,
    read_shape,
)

_PIXELS_AT_ONCE = 1 << 16


class Field:
    """A displacement with its geometry: what `save` writes and `load` returns.

    The arguments become attributes of the same names, with the defaults filled in.

    Parameters
    ----------
    displacement : array_like
        Shape ``(ndim, *grid)``, in pixels. The grid is the reference's, with any batch axes.
    reference_to_world : array_like, optional
        The pixel size along each axis of the grid, or the homogeneous matrix from the
        reference's indices to the world. By default the identity.
    moving_to_world : array_like, optional
        The same for the moving image. By default the reference's.
    moving_shape : sequence of int, optional
        The spatial shape of the moving image. By default the reference's.
    batch_axes : int or sequence of int, optional
        The axes of the grid that are not space; by default the surplus leading ones.
    units, axis_labels : sequence of str, optional
        One for each axis of the grid. The spatial axes share one unit.
    metadata : dict, optional
        Anything that JSON can hold, such as a result's ``parameters``.
    """

    def __init__(
        self,
        displacement: ArrayLike,
        reference_to_world: ArrayLike | None = None,
        moving_to_world: ArrayLike | None = None,
        *,
        moving_shape: Sequence[int] | None = None,
        batch_axes: Axes = None,
        units: Sequence[str] | None = None,
        axis_labels: Sequence[str] | None = None,
        metadata: Mapping[str, Any] | None = None,
    ) -> None:
        self.displacement = read_displacement(displacement)
        self.batch_axes = read_batch_axes(self.displacement, batch_axes)
        count = len(self.shape)
        self.reference_to_world = _matrix(
            "reference_to_world", reference_to_world, np.eye(count + 1)
        )
        self.moving_to_world = _matrix("moving_to_world", moving_to_world, self.reference_to_world)
        own = [self.shape[axis] for axis in self.spatial_axes]
        self.moving_shape = read_shape(
            "moving_shape", own if moving_shape is None else moving_shape, len(own)
        )
        self.units = _names("units", units, ["pixel"] * count)
        self.axis_labels = _names("axis_labels", axis_labels, [str(a) for a in range(-count, 0)])
        if not isinstance(metadata, Mapping | None):
            raise InputTypeError(f"metadata must be a dict, but found {metadata!r}.")
        self.metadata = dict(metadata or {})
        if len({self.units[axis] for axis in self.spatial_axes}) > 1:
            raise InputError(f"units must be the same on all spatial axes, but found {units!r}.")

    def __repr__(self) -> str:
        return f"Field(shape={self.shape}, batch_axes={self.batch_axes}, units={self.units})"

    @property
    def shape(self) -> Shape:
        """The grid."""
        return self.displacement.shape[1:]

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        """The axes of the grid that the components belong to."""
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.batch_axes)

    def vectors(self, window: Sequence[slice] | None = None) -> Array:
        """The step in the world from each reference pixel to its match in the moving image.

        Parameters
        ----------
        window : sequence of slice, optional
            One slice for each axis of the grid, to compute a part only.

        Returns
        -------
        ndarray
            Shape ``(ndim, *grid)``, in the field's unit, with components in array-axis order.
        """
        window = (slice(None),) * len(self.shape) if window is None else window
        part = self.displacement[:, *window]
        space = np.array(self.spatial_axes)
        moving = self.moving_to_world[space]
        change = (moving - self.reference_to_world[space]).astype(part.dtype)
        vectors = np.tensordot(moving[:, space].astype(part.dtype), part, 1)
        grid = np.ix_(*(np.arange(n)[cut] for n, cut in zip(self.shape, window, strict=True)))
        for component, factors in zip(vectors, change, strict=True):
            for factor, position in zip(factors, (*grid, 1), strict=True):
                if factor:
                    component += factor * position
        return vectors

    def jacobian(self) -> Array:
        """`jacobian_determinant` in the world, where the pixel sizes of the images count."""
        block = np.ix_(self.spatial_axes, self.spatial_axes)
        ratio = np.linalg.det(self.moving_to_world[block]) / np.linalg.det(
            self.reference_to_world[block]
        )
        return float(ratio) * jacobian_determinant(self.displacement, batch_axes=self.batch_axes)

    def strain(self) -> Array:
        """The principal strains: by how much lengths differ in the moving image, as fractions.

        A rotation or a shift has none, and a shear has some even where the Jacobian is 1.

        Returns
        -------
        ndarray
            Shape ``(ndim, *grid)``, the largest first. 0.1 is 10 % longer, -0.1 is shorter.
        """
        block, ndim = np.ix_(self.spatial_axes, self.spatial_axes), len(self.displacement)
        outer, inner = self.moving_to_world[block], np.linalg.inv(self.reference_to_world[block])
        out = np.empty(self.displacement.shape, self.displacement.dtype)
        sources, targets = (batch_first(a, self.batch_axes) for a in (self.displacement, out))
        for index in np.ndindex(sources.shape[: len(self.batch_axes)]):
            slopes = np.moveaxis(derivatives(sources[index]).reshape(ndim, ndim, -1), -1, 0)
            values = np.full((len(slopes), ndim), np.nan, out.dtype)
            for start in range(0, len(slopes), _PIXELS_AT_ONCE):
                checkpoint()
                part = slice(start, start + _PIXELS_AT_ONCE)
                known = ~np.isnan(slopes[part]).any(axis=(1, 2))
                gradient = outer @ slopes[part][known] @ inner
                squares = np.linalg.eigvalsh(gradient.swapaxes(1, 2) @ gradient)
                values[part][known] = np.sqrt(np.maximum(squares[:, ::-1], 0)) - 1
            targets[index] = values.T.reshape(sources[index].shape)
        return out

    def affine_part(self) -> AffinePart:
        """The least-squares affine fit, as a matrix and as shift, rotation and scale.

        Of a field with batch axes, take an `item` first.
        """
        if self.batch_axes:
            raise InputError("This field has batch axes. Choose one frame or slice with item().")
        slope, offset = linear_trend(self.displacement)
        matrix = np.eye(len(slope) + 1)
        matrix[:-1] += np.hstack([slope, offset])
        return decomposed(matrix, self.reference_to_world, self.moving_to_world, self.shape)

    def deformation(self) -> "Field":
        """What is left when the affine part of each item is undone, on the reference's grid."""
        out = np.empty(self.displacement.shape, self.displacement.dtype)
        targets = batch_first(out, self.batch_axes)
        for index in np.ndindex(targets.shape[: len(self.batch_axes)]):
            item = self.item(*index)
            back = np.linalg.pinv(item.affine_part().matrix)
            back[-1] = np.eye(len(back))[-1]
            item.reference_to_world, item.moving_to_world = np.eye(len(back)), back
            targets[index] = item.vectors()
        names = {name: getattr(self, name) for name in ("batch_axes", "units", "axis_labels")}
        return Field(out, self.reference_to_world, **names)

    def inverse(self) -> "Field":
        """The field with the roles of the two images exchanged. See `invert`."""
        return Field(
            invert(self.displacement, shape=self.moving_shape, batch_axes=self.batch_axes),
            self.moving_to_world,
            self.reference_to_world,
            moving_shape=[self.shape[axis] for axis in self.spatial_axes],
            batch_axes=self.batch_axes,
            units=self.units,
            axis_labels=self.axis_labels,
        )

    def item(self, *index: int) -> "Field":
        """The field at one index on each batch axis, without those axes."""
        lengths = tuple(self.shape[axis] for axis in self.batch_axes)
        if len(index) != len(lengths):
            raise InputError(f"The batch axes have lengths {lengths}, but found index {index}.")
        cut: list[int | slice] = [slice(None)] * len(self.shape)
        for axis, position in zip(self.batch_axes, index, strict=True):
            cut[axis] = position
        kept = np.ix_(*[[*self.spatial_axes, len(self.shape)]] * 2)
        return Field(
            self.displacement[:, *cut],
            self.reference_to_world[kept],
            self.moving_to_world[kept],
            moving_shape=self.moving_shape,
            units=[self.units[axis] for axis in self.spatial_axes],
            axis_labels=[self.axis_labels[axis] for axis in self.spatial_axes],
            metadata=self.metadata,
        )


def _matrix(name: str, value: ArrayLike | None, default: Array) -> Array:
    if value is None:
        return default.copy()
    matrix, count = real_numbers(name, value).astype(np.float64), len(default) - 1
    if matrix.shape == (count,):
        matrix = np.diag([*matrix, 1.0])
    if (
        matrix.shape != default.shape
        or np.isnan(matrix).any()
        or not np.allclose(matrix[-1], np.eye(count + 1)[-1])
        or np.linalg.det(matrix) == 0
    ):
        raise InputError(
            f"{name} must be {count} pixel sizes, or an invertible homogeneous matrix of shape "
            f"{default.shape}, but found {np.asarray(value).tolist()}."
        )
    return matrix


def _names(name: str, values: Sequence[str] | None, default: list[str]) -> tuple[str, ...]:
    if values is None:
        return tuple(default)
    if not checks.is_many(values) or len(values) != len(default):
        raise InputError(
            f"{name} needs one entry for each of {len(default)} axes, but found {values!r}."
        )
    return tuple(map(str, values))
