"""Tiles against the whole image: seams, memory and time; and files through the command.

``--gigabytes 4`` measures the target's own size. It takes minutes and 9 GB of temporary disk.
"""

import argparse
import itertools
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import zarr
from scipy import ndimage
from skimage import data

import napari_variational as nv
from napari_variational.batch import Recipe, in_tiles, read

BLOCK = 128
PARTS = ("seams", "volume", "plate", "files")


def cells():
    """A block of bright blobs that can be repeated without seams."""
    noise = np.random.default_rng(0).standard_normal((BLOCK,) * 3, np.float32)
    return (ndimage.gaussian_filter(noise, 5, mode="wrap") > 0.008).astype(np.float32)


def noisy(clean, seed, level=0.1):
    return clean + level * np.random.default_rng(seed).standard_normal(clean.shape, np.float32)


def seams():
    print("Largest difference between tiled and whole, in % of the range (target: under 0.1)")
    photo, psf = data.camera().astype(np.float32) / 255, nv.psf.gaussian(1.5)
    blurred = noisy(ndimage.gaussian_filter(photo, 1.5), 0, 0.01)[128:256]
    mask = np.zeros(photo.shape, bool)
    mask[250:260, 50:450] = mask[50:450, 252:258] = True
    cases = {
        "denoise": ("denoise", [noisy(photo, 0)], {}, 256),
        "denoise, 3D": ("denoise", [noisy(cells(), 0)], {}, 64),
        "deconvolve": ("deconvolve", [blurred, psf], {}, 256),
        "zoom": ("zoom", [photo[128:192], 2], {}, 256),
        "inpaint, Huber": ("inpaint", [photo, mask], {"method": "huber", "huber": 0.03}, 256),
    }
    for name, (job, arrays, options, tile) in cases.items():
        line = f"  {name:15}"
        for _ in range(2):
            whole = getattr(nv, job)(*arrays, **options)
            tiled = in_tiles(job, *arrays, tile=tile, **options)
            share = 100 * np.abs(tiled.image.compute() - whole.image).max() / np.ptp(arrays[0])
            line += f" tol {whole.parameters['tol']:.0e}: {share:.3f}  "
            options = options | {"tol": whole.parameters["tol"] / 30}
        print(line, f"halo {max(tiled.halo)}", flush=True)


def make_volume(path, gigabytes):
    side, clean = round((gigabytes * 1e9 / 4) ** (1 / 3)), cells()
    volume = zarr.create_array(path, shape=(side,) * 3, chunks=(BLOCK,) * 3, dtype="f4")
    for seed, corner in enumerate(itertools.product(range(0, side, BLOCK), repeat=3)):
        lengths = [min(BLOCK, side - start) for start in corner]
        place = tuple(slice(start, start + n) for start, n in zip(corner, lengths, strict=True))
        volume[place] = noisy(clean[tuple(map(slice, lengths))], seed)
    return side**3


def measure(source):
    """Wall and CPU seconds and peak gigabytes of a solve: of a file, or else in memory."""
    nv.denoise(noisy(cells()[:32], 0))  # compiles
    image = None if source else noisy(np.tile(cells(), (2, 3, 3)), 0)
    began = np.array([time.perf_counter(), time.process_time()])
    if source:
        target = source.with_name(f"{source.stem}-out.ome.zarr")
        (result,) = nv.batch.run(Recipe("denoise"), source, target)
    else:
        result = nv.denoise(image)
    assert result.converged, result
    seconds = np.array([time.perf_counter(), time.process_time()]) - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def afresh(function, *arguments):
    """In a process of its own, whose peak memory is then this call's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(function, *arguments).result()


def volume(gigabytes):
    in_memory = afresh(measure, None)[0] / (18 * BLOCK**3)
    print(f"In memory: {1e9 * in_memory[0]:.0f} ns a voxel (CPU {1e9 * in_memory[1]:.0f})")
    rows = []
    for size in (gigabytes / 10, gigabytes):
        with tempfile.TemporaryDirectory() as folder:
            voxels = afresh(make_volume, source := Path(folder, "in.zarr"), size)
            seconds, peak = afresh(measure, source)
        wall, cpu = seconds / voxels / in_memory
        print(
            f"{size:g} GB of Zarr: {seconds[0]:.1f} s, {wall:.2f} times as slow (CPU {cpu:.2f};"
            f" target 2), peak {peak:.2f} GB (target 1.5)",
            flush=True,
        )
        rows.append([*seconds, peak])
    wall, cpu, memory = np.divide(rows[1], rows[0])
    print(f"Ten times the data: {wall:.1f} times the time (CPU {cpu:.1f}; target 12), ", end="")
    print(f"{memory:.2f} times the memory (target 1, once a tenth fills several tiles)")


def plate(fields=9):
    """The fields are small and are not solved, so that the reading and writing show."""
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        nv.batch.write(field := Path(folder, "field.ome.zarr"), np.ones((20, 24), np.uint16))
        for wells in (1, 38, 384):  # the first pays for the imports
            path = Path(folder, f"{wells}.ome.zarr")
            names = [f"{chr(65 + n // 24)}/{n % 24 + 1}" for n in range(wells)]
            group = zarr.open_group(path, zarr_format=2)
            group.attrs["plate"] = {"wells": [{"path": name} for name in names]}
            for name in names:
                group.require_group(name)
                for number in range(fields):
                    shutil.copytree(field, path / name / str(number))
            began = time.process_time()
            outcomes = nv.batch.run(Recipe("denoise", {"weight": 0}), path, f"{folder}/out{wells}")
            seconds[wells] = time.process_time() - began
            assert [outcome.status for outcome in outcomes] == ["solved"] * wells * fields
    print(
        f"Plates of {fields} fields a well: 38 wells take {seconds[38]:.1f} s of CPU time, and 384 "
        f"take {seconds[384] / seconds[38]:.1f} times that (target: at most 12)"
    )


def files(folder):
    command = [sys.executable, "-X", "importtime", "-m", "napari_variational", "--help"]
    began = time.perf_counter()
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    heavy = sorted({"numba", "napari"} & set(imports)) or "neither Numba nor napari"
    print(f"--help: {time.perf_counter() - began:.2f} s, imports {heavy}")
    if folder is None:
        return
    with tempfile.TemporaryDirectory() as output:
        for outcome in nv.batch.run(Recipe("denoise"), folder / "microscopy", output):
            assert outcome.converged, outcome
            before, after = read(outcome.input), read(outcome.outputs[0])
            same = [(p.shape, p.axes, p.units) for p in (before, after)]
            intact = same[0] == same[1] and np.allclose(before.scale, after.scale, rtol=1e-6)
            step = ", ".join(f"{size:.4g}" for size in after.scale)
            verdict = "intact" if intact else "CHANGED"
            print(f"  {outcome.input.name:28}{after.axes:5} {step} {after.units[-1]}: {verdict}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--gigabytes", type=float, default=0.4, help="the larger volume's size")
    parser.add_argument("--data", type=Path, help="a folder that holds microscopy/*.tif")
    given = parser.parse_args()
    if "seams" in given.only:
        seams()
    if "volume" in given.only:
        volume(given.gigabytes)
    if "plate" in given.only:
        plate()
    if "files" in given.only:
        files(given.data)
