"""Time of warp and invert, as ratios to SciPy and SimpleITK in the same run."""

import timeit

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from napari_variational import fields


def seconds(function):
    function()
    return min(timeit.repeat(function, number=1, repeat=2))


def inverse_error(field, inverse):
    inner = (slice(None), *(slice(8, -8),) * len(field))
    return abs(fields.compose(field, inverse)[inner]).max()


def compare(shape, rng):
    image = rng.random(shape, np.float32)
    coarse = rng.uniform(-4, 4, (len(shape), *(n // 32 + 1 for n in shape))).astype(np.float32)
    field = np.stack([ndimage.zoom(c, np.divide(shape, c.shape), order=1) for c in coarse])
    positions = np.indices(shape, np.float32) + field
    ours = seconds(lambda: fields.warp(image, field, interpolation="linear"))
    peer = seconds(lambda: ndimage.map_coordinates(image, positions, order=1, mode="nearest"))
    print(f"warp   {shape}: {1000 * ours:.0f} ms, {ours / peer:.2f} of SciPy's time")

    theirs = sitk.GetImageFromArray(np.moveaxis(field[::-1], 0, -1), isVector=True)

    def by_itk():
        inverse = sitk.GetArrayFromImage(sitk.InvertDisplacementField(theirs, 20, 1e-3, 1e-4))
        return np.moveaxis(inverse, -1, 0)[::-1]

    ours, peer = seconds(lambda: fields.invert(field)), seconds(by_itk)
    errors = inverse_error(field, fields.invert(field)), inverse_error(field, by_itk())
    print(
        f"invert {shape}: {1000 * ours:.0f} ms, {ours / peer:.2f} of SimpleITK's time; "
        f"largest error {errors[0]:.1e} pixels against {errors[1]:.1e}"
    )


if __name__ == "__main__":
    for shape in ((1024, 1024), (48, 128, 128)):
        compare(shape, np.random.default_rng(0))
