"""A user's program that stores an appearance and a chain, which the second release brought.

``python tests/released/taught.py FOLDER``, run on a release, makes that release's fixtures.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_variational as nv
from napari_variational.batch import Recipe


def field_of_view(seed):
    """An image of blobs, and strokes on it."""
    rng = np.random.default_rng(seed)
    blobs = ndimage.gaussian_filter(rng.normal(size=(72, 80)), 3) > 0.05
    image = ndimage.gaussian_filter(20 + 80.0 * blobs, 1) + rng.normal(0, 8, blobs.shape)
    seeds = 2 * ndimage.binary_erosion(blobs, iterations=2) + ~ndimage.binary_dilation(
        blobs, iterations=2
    )
    return image.astype("f4"), seeds * (np.arange(72) % 18 == 9)[:, None]


def through_chain(recipe, folder):
    nv.batch.write(folder / "other.tif", field_of_view(1)[0])
    (outcome,) = nv.batch.run(recipe, folder / "other.tif", folder / "labels.tif")
    return nv.batch.read(outcome.outputs[0]).data


def store(folder, scratch):
    path = folder / "version-1.nvappearance"
    nv.segment(*field_of_view(0)).appearance.save(path)
    steps = Recipe("denoise", {"weight": 4}), Recipe("segment", inputs={"appearance": str(path)})
    Recipe.chain(steps).save(folder / "recipe-version-2.json")
    np.savez_compressed(
        folder / "taught.npz",
        own=nv.segment(field_of_view(0)[0], appearance=path).labels,
        other=nv.segment(field_of_view(1)[0], appearance=path).labels,
        chain=through_chain(folder / "recipe-version-2.json", scratch),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        store(Path(sys.argv[1]).absolute(), Path(temporary))
