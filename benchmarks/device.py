"""Each job that takes ``device``, timed there and on the CPU in the same run.

    python benchmarks/device.py [JOB...] [--device cuda] [--side 512] [--profile]

The stacks have 64 planes. Flow is that of frames of 640 x 480, for which Chambolle and Pock
report 30 a second. Results come back to the host, so the times include every transfer.
"""

import argparse
import statistics
import time

import numpy as np
from scaling import arguments, cells, photographed
from scipy import ndimage

import napari_variational as nv
from napari_variational.arrays.devices import Device, list_devices

JOBS = ("denoise", "deconvolve", "zoom", "reconstruct", "inpaint", "segment", "optical_flow")
FRAME = (480, 640)


def call(job, side):
    """The default call, unless most of that stays on the CPU."""
    if job == "optical_flow":
        scene = cells(max(FRAME), 1)[0, : FRAME[0], : FRAME[1]]
        frames = [photographed(scene), photographed(ndimage.shift(scene, (1.5, -2.5)), 2)]
        return frames, {"quality": "fast"}
    arrays, options = arguments(job, side)
    stated = {"denoise": {"weight": 5.0}, "inpaint": {"method": "tv"}, "segment": {"n_labels": 3}}
    return arrays[: 1 if job == "segment" else None], options | stated.get(job, {})


def timed(job, arrays, options, device, seconds=5):
    """The result, and the median time of as many calls as fit into so many seconds."""
    times = []
    while sum(times) < seconds and len(times) < 9:
        began = time.perf_counter()
        result = getattr(nv, job)(*arrays, **options, device=device)
        times.append(time.perf_counter() - began)
    return result, statistics.median(times)


def difference(found, expected):
    if hasattr(expected, "labels"):
        return f"{np.mean(found.labels != expected.labels):.2%} of the labels differ"
    if hasattr(expected, "displacement"):
        return f"{np.abs(found.displacement - expected.displacement).mean():.1g} pixels apart"
    return f"{np.std(found.image - expected.image) / np.ptp(expected.image):.1g} of the range apart"


def profile(job, arrays, options, device):
    import torch

    with torch.profiler.profile() as recording:
        getattr(nv, job)(*arrays, **options, device=device)
    column = "self_cuda_time_total" if device.startswith("cuda") else "self_cpu_time_total"
    print(recording.key_averages().table(sort_by=column, row_limit=15))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("jobs", nargs="*", default=JOBS)
    parser.add_argument("--device", help="by default the first GPU, or else torch-cpu")
    parser.add_argument("--side", type=int, default=512)
    parser.add_argument("--profile", action="store_true", help="list PyTorch's slowest operations")
    given = parser.parse_args()
    device = given.device or [*list_devices(), "torch-cpu"][1]
    print(f"{device}: {Device.named(device).description}")
    for job in given.jobs:
        for where in ("cpu", device):  # compiles the kernels, and starts the device
            arrays, options = call(job, 32)
            getattr(nv, job)(*arrays, **options, device=where)
        arrays, options = call(job, given.side)
        (expected, here), (found, there) = (timed(job, arrays, options, d) for d in ("cpu", device))
        rate = f", {1 / there:.3g} frames a second" * (job == "optical_flow")
        print(
            f"{job:13} CPU {here:6.2f} s, device {there:6.2f} s: {here / there:5.2f} times as fast"
            f"{rate}; {difference(found, expected)}",
            flush=True,
        )
        if given.profile:
            profile(job, arrays, options, device)


if __name__ == "__main__":
    main()
