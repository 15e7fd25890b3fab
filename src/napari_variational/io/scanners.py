"""What NIfTI, MetaImage and NRRD share: a matrix that places the voxels in a scanner.

`Picture.metadata["to_itk"]` is the homogeneous matrix from a picture's own coordinates, ``origin +
scale * index``, to the world in which ITK places the file. Both are in the order z, y, x.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_variational._types import Array
from napari_variational.io.picture import SPACE, Picture


def oriented(
    picture: Picture, to_world: Array, unit: str | list[str], in_itk: Array | None = None
) -> Picture:
    """With the voxel size and, if the axes are upright, the origin.

    ``to_world`` takes the indices along the axes of space to the file's world, and ``in_itk`` to
    ITK's, if that is another.
    """
    space = [axis for axis, letter in enumerate(picture.axes) if letter in SPACE]
    linear = to_world[:-1, :-1]
    if not np.isfinite(to_world).all() or not np.linalg.det(linear):
        return picture
    steps = np.array([float(f"{step:.7g}") for step in np.linalg.norm(linear, axis=0)])
    is_upright = np.allclose(linear / steps, np.eye(len(space)), atol=1e-6)
    own = np.diag([*steps, 1.0])
    own[:-1, -1] = to_world[:-1, -1] if is_upright else 0
    scale, origin = np.array(picture.scale), np.array(picture.origin)
    units = np.array(picture.units, object)
    scale[space], origin[space], units[space] = steps, own[:-1, -1], unit
    to_itk = (to_world if in_itk is None else in_itk) @ np.linalg.inv(own)
    note = "The voxels are in the order stored. Their orientation in the scanner is not kept."
    return replace(
        picture,
        scale=tuple(scale.tolist()),
        units=tuple(units),
        origin=tuple(origin.tolist()),
        notes=picture.notes + (note,) * (not is_upright),
        metadata=picture.metadata | {"to_itk": to_itk.tolist()},
    )


def assumed_unit(to_world: Array) -> str:
    """ITK counts millimetres, and writes steps of 1 for an image that has no voxel size."""
    return "" if np.array_equal(to_world[:-1, :-1], np.eye(len(to_world) - 1)) else "millimeter"


def component_axis(count: int, dtype: np.dtype[Any]) -> str:
    """ITK stores colour as any other vector."""
    return "S" if count in (3, 4) and dtype == np.uint8 else "C"
