"""Registration beside SimpleITK's demons: the convex method's time, shifts, and a volume's memory.

Without --data, the picture is scikit-image's cameraman on black.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from pathlib import Path

import numpy as np
from scipy import ndimage
from scorecard import _demons, grey, register
from skimage import data, transform

import napari_variational as nv
from napari_variational.fields import jacobian_determinant


def bend(shape, size, rng):
    field = ndimage.gaussian_filter(rng.normal(size=(2, *shape)), (0, 18, 18))
    return size * field / abs(field).max()


def timed(call, *arguments, **options):
    start = time.perf_counter()
    result = call(*arguments, **options)
    return time.perf_counter() - start, result


def mean_error(found, truth, where):
    return np.linalg.norm(found - truth, axis=0)[where].mean()


def methods(picture):
    """At the size of the brain example in Esser's thesis."""
    moving = transform.resize(picture, (186, 197)).astype(np.float32)
    truth = bend(moving.shape, 6, np.random.default_rng(0))
    reference = nv.warp(moving, truth, interpolation="cubic")
    tissue = reference > 0.15
    nv.register(reference[:32, :32], moving[:32, :32], method="convex")
    nv.register(reference, moving)
    _demons(reference, moving)
    peer, field = timed(_demons, reference, moving)
    print(f"186 x 197, demons: error {mean_error(field, truth, tissue):.3f} in {peer:.2f} s")
    for method in ("hybrid", "convex"):
        seconds, result = timed(nv.register, reference, moving, method=method)
        error = mean_error(result.displacement, truth, tissue)
        print(f"186 x 197, {method}: error {error:.3f} in {seconds / peer:.2f} of demons' time")


def shift(reference, moving):
    for method in ("hybrid", "convex"):
        found = nv.register(reference, moving, method=method).displacement
        errors = np.linalg.norm(found - np.reshape([17, 13], (2, 1, 1)), axis=0)[reference > 0.15]
        print(
            f"shift of 13 x 17, {method}: mean error {errors.mean():.3f}, most {errors.max():.3f}"
        )


def folds(folder):
    cases, _ = register(folder, np.random.default_rng(0))
    least = min(
        jacobian_determinant(nv.register(*pair).displacement)[score.keywords["where"]].min()
        for pair, score in cases
    )
    print(f"scorecard cases: the least Jacobian determinant on tissue is {least:.2f}")


def volume():
    """Runs in a process of its own, so that the peak is this job's."""
    rng, shape = np.random.default_rng(0), (64, 256, 256)
    moving = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 2)
    z, y, x = np.indices(shape, np.float32, sparse=True)
    waves = 2 + np.sin(x / 30), 12 + 4 * np.sin(z / 25 + x / 50), 3 * np.cos(y / 35) - 15
    truth = np.stack(np.broadcast_arrays(*waves))
    reference = nv.warp(moving, truth, interpolation="cubic")
    seconds, result = timed(nv.register, reference, moving)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    error = mean_error(result.displacement, truth, np.s_[:-4, :-18, 20:])
    print(f"64 x 256 x 256: error {error:.3f} in {seconds:.1f} s; process peak {peak / 1e9:.2f} GB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the scorecard's data folder")
    folder = parser.parse_args().data
    process = multiprocessing.get_context("spawn").Process(target=volume)
    process.start()
    process.join()
    if folder is None:
        picture = np.pad(data.camera()[::3, ::3] / np.float32(255), 24)
        shifted = np.roll(picture, (17, 13), axis=(0, 1))
    else:
        picture, shifted = (
            grey(folder / "registration" / f"BrainProtonDensitySlice{name}.png")
            for name in ("Border20", "Shifted13x17y")
        )
        folds(folder)
    methods(picture)
    shift(picture, shifted)


if __name__ == "__main__":
    main()
