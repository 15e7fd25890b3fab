"""From the mask of a class to numbered objects, by a watershed on the distance from its outline."""

import numpy as np
from scipy import ndimage
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from napari_variational._types import Array

_NECK = 0.05  # a neck parts two objects if it is narrower than the smaller by this share
_LEAST_NECK = 0.3  # and by more than the roughness of an outline, in pixels
_SPECK = 0.1  # of the typical object's size
_HOLE = 0.1  # of its object's size; a smaller hole is no reason to part it


def split_objects(mask: Array, spacing: tuple[float, ...], split: bool) -> Array:
    """Objects 1, 2, ... Each connected part is worked on in its own box, to spare memory."""
    parts, count = ndimage.label(mask, output=np.int32)
    pitch = np.divide(spacing, min(spacing))
    for number, box in enumerate(ndimage.find_objects(parts) if split else (), 1):
        if max(cut.stop - cut.start for cut in box) > 4:
            # Beyond the image's border an object goes on.
            ends = zip(box, mask.shape, strict=True)
            wide = tuple(slice(max(c.start - 1, 0), min(c.stop + 1, n)) for c, n in ends)
            inside = parts[wide] == number
            pieces = _pieces(inside, pitch)[inside]
            parts[wide][inside] = np.where(pieces > 1, count + pieces - 1, number)
            count += int(pieces.max(initial=1)) - 1
    return parts


def _pieces(inside: Array, pitch: Array) -> Array:
    holes = ndimage.label(~np.pad(inside, 1))[0][(slice(1, -1),) * inside.ndim]
    is_small = np.bincount(holes.ravel(), minlength=2) < _HOLE * inside.sum()
    is_small[1] = False  # the outside
    solid = inside | is_small[holes]
    if solid.all():
        return inside.astype(np.int32)
    depth = ndimage.distance_transform_edt(solid, pitch).astype(np.float32)
    depth = ndimage.gaussian_filter(depth, 1 / pitch) * solid
    sunk = reconstruction(depth - np.maximum(_NECK * depth, _LEAST_NECK), depth)
    peaks, count = ndimage.label(local_maxima(sunk) & solid, np.ones((3,) * inside.ndim))
    return watershed(-depth, peaks, mask=solid) if count > 1 else inside.astype(np.int32)


def speck_size(sizes: Array) -> float:
    """The size below which an object is a speck. Weighting by the square root of the size keeps
    both a swarm of specks and one large clump from passing for the typical object."""
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return 0.0
    return _SPECK * float(np.quantile(sizes, 0.5, weights=np.sqrt(sizes), method="inverted_cdf"))
