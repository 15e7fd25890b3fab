"""An affine map as shift, rotation, scale and shear."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from napari_variational._types import Array, Shape


@dataclass(frozen=True, eq=False)
class AffinePart:
    """How the moving image differs from the reference overall. See `Field.affine_part`.

    The reference is scaled and sheared, mirrored, rotated about its centre, and then shifted.
    All but ``matrix`` is measured in the world, so a change of pixel size is no change of scale.

    Attributes
    ----------
    matrix : ndarray
        Homogeneous, from pixels of the reference to pixels of the moving image.
    shift : tuple of float
        Of the reference's centre along each axis, in the field's unit.
    rotation : tuple of float
        In degrees. In 2D one angle, counter-clockwise on a screen where y points down. In 3D the
        rotation vector, whose first component is that same angle about z.
    scale : tuple of float
        The factor along each axis of the reference.
    shear : float
        The largest off-diagonal entry of the stretch, without its sign.
    mirrored : bool
        Whether the last axis is reversed.
    """

    matrix: Array
    shift: tuple[float, ...]
    rotation: tuple[float, ...]
    scale: tuple[float, ...]
    shear: float
    mirrored: bool


def decomposed(matrix: Array, reference: Array, moving: Array, shape: Shape) -> AffinePart:
    """By the polar decomposition. ``reference`` and ``moving`` take pixels to the world."""
    world = moving @ matrix @ np.linalg.inv(reference)
    centre = reference @ [*(np.subtract(shape, 1) / 2), 1]
    left, factors, right = np.linalg.svd(world[:-1, :-1])
    orthogonal, stretch = left @ right, right.T * factors @ right
    if mirrored := bool(np.linalg.det(orthogonal) < 0):
        orthogonal[:, -1] *= -1
    rotation: tuple[float, ...] = ()
    if len(shape) == 2:
        rotation = (math.degrees(math.atan2(orthogonal[1, 0], orthogonal[0, 0])),)
    elif len(shape) == 3:
        rotation = tuple(Rotation.from_matrix(orthogonal).as_rotvec(degrees=True).tolist())
    return AffinePart(
        matrix,
        tuple((world @ centre - centre)[:-1].tolist()),
        rotation,
        tuple(stretch.diagonal().tolist()),
        float(abs(np.triu(stretch, 1)).max()),
        mirrored,
    )
