"""Time and peak memory of steadying a series from disk to disk, at two lengths."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr
from scipy import ndimage

import napari_variational as nv

SIDE, COUNTS = 256, (80, 800)


def make(path, count):
    rng = np.random.default_rng(0)
    scene = ndimage.gaussian_filter(rng.normal(size=(2 * SIDE,) * 2), 2).clip(0) * 1000 + 20
    film = zarr.create_array(path, shape=(count, SIDE, SIDE), chunks=(1, SIDE, SIDE), dtype="u2")
    for frame in range(count):
        y, x = (128 + 40 * np.sin(frame / np.array([50, 70])) + rng.normal(0, 2, 2)).astype(int)
        film[frame] = rng.poisson(scene[y : y + SIDE, x : x + SIDE])


def steady(path):
    nv.stabilize(zarr.open_array(path)[:3])  # loads the kernels
    began = time.perf_counter()
    result = nv.stabilize(zarr.open_array(path))
    nv.batch.write(Path(path).with_name("still.ome.zarr"), result, overwrite=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(result.scores)} frames: {time.perf_counter() - began:.1f} s, {peak:.2f} GB")


if __name__ == "__main__":
    if sys.argv[1:]:
        steady(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as folder:
            for count in COUNTS:
                make(path := f"{folder}/{count}.zarr", count)
                subprocess.run([sys.executable, __file__, path], check=True)
