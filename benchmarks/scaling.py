"""Each job on a stack of 64 x 512 x 512 and on a tenth of it: time, memory and the wait for Cancel.

After Cancel a job works on until its next report or checkpoint, so the longest time between two
is the worst case. Memory is what NumPy holds at its peak beyond the inputs.
"""

import argparse
import time
import tracemalloc

import numpy as np
from scipy import fft, ndimage

import napari_variational as nv
from napari_variational._stopping import stoppable
from napari_variational.jobs.declarations import JOBS

PLANES, SIDES = 64, (162, 512)


def cells(side, planes=PLANES):
    """Bright blobs of the same size at any side."""
    noise = np.random.default_rng(0).standard_normal((planes, side, side), np.float32)
    spectrum = ndimage.fourier_gaussian(fft.rfftn(noise), 4, side)
    smooth = fft.irfftn(spectrum, noise.shape)
    return 20 + 100 / (1 + np.exp(4 - 4 * smooth / smooth.std()))


def photographed(light, seed=1):
    return light + 5 * np.random.default_rng(seed).standard_normal(light.shape, np.float32)


def arguments(job, side):
    """The arrays and options of a job's default call."""
    clean = cells(side)
    image = photographed(clean)
    if job == "deconvolve":
        return [photographed(ndimage.gaussian_filter(clean, 1.5)), nv.psf.gaussian(1.5, 3)], {}
    if job == "zoom":  # the result has the full size
        return [np.ascontiguousarray(image[:, ::2, ::2]), (1, 2, 2)], {}
    if job == "reconstruct":
        known = np.random.default_rng(2).random(image.shape) < 0.3
        known[:8, : side // 8, : side // 8] = True
        return [fft.dctn(clean, norm="ortho"), known], {"domain": "dct"}
    if job == "inpaint":
        mask = np.zeros(image.shape, bool)
        mask[20:40, side // 2 : side // 2 + 6, side // 10 : -side // 10] = True
        return [image, mask], {}
    if job == "segment":
        seeds = np.zeros(image.shape, np.uint8)
        seeds[32, 20:160:20, :160] = np.select([clean < 30, clean > 100], [1, 2])[
            32, 20:160:20, :160
        ]
        return [image, seeds], {}
    if job in ("optical_flow", "register"):
        return [image, photographed(np.roll(clean, (1, 2, -3), (0, 1, 2)), 2)], {}
    if job == "stabilize":
        frames = [np.roll(clean[0], (t % 3, t // 10), (0, 1)) for t in range(PLANES)]
        return [photographed(np.stack(frames))], {}
    return [image], {}


class Clock(list):
    """Stands in for the event that Cancel sets, and notes when the job looks at it."""

    def is_set(self):
        self.append(time.perf_counter())
        return False


def measure(job, side):
    """Seconds, bytes, and the most seconds for which the job could not be stopped."""
    arrays, given = arguments(job, side)
    tracemalloc.start()
    clock = Clock([time.perf_counter()])
    with stoppable(clock):
        getattr(nv, job)(*arrays, **given, callback=lambda _: clock.is_set())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return clock[-1] - clock[0], peak, np.diff(sorted(clock)).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS))
    for job in parser.parse_args().jobs:
        arrays, given = arguments(job, SIDES[0])
        getattr(nv, job)(*arrays, **given)  # compiles
        small, large = (measure(job, side) for side in SIDES)
        print(
            f"{job:13} {large[0]:6.1f} s, {large[0] / small[0]:4.1f} times a tenth;"
            f" {large[1] / 1e9:4.2f} GB, {large[1] / small[1]:4.1f} times;"
            f" Cancel {1000 * large[2]:4.0f} ms",
            flush=True,
        )


if __name__ == "__main__":
    main()
