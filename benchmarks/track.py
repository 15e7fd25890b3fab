"""Scores of `track` on drawn series, the calibration of its doubt, and how it scales.

python benchmarks/track.py [kinds] [scaling] [--seeds N ...]
"""

import argparse
import tempfile
import time
import tracemalloc
from dataclasses import replace
from itertools import pairwise

import numpy as np
import zarr
from drawn_cases import add_seeds
from drawn_tracks import KINDS, draw, identities, score, track, unrelated

import napari_variational as nv


def verdicts(scene, result):
    """The probability of each link between true objects, and whether it is right."""
    true, links = identities(result.labels, scene.truth), result.links
    names = "source_frame", "source_track", "frame", "track", "kind", "probability"
    for *ends, kind, probability in zip(*map(links.get, names), strict=True):
        first, second = true.get(tuple(ends[:2])), true.get(tuple(ends[2:]))
        if first and second:
            yield (
                probability,
                first == (scene.parents.get(second) if kind == "division" else second),
            )


def kinds(seeds):
    print(f"{'':22}links F1  without flow  gaps and divisions (right, found, true)  null links")
    judged = []
    for name, kind in KINDS.items():
        scenes = [draw(kind, (seed, 0)) for seed in seeds]
        results = list(map(track, scenes))
        counts = sum(map(score, scenes, results))
        plain = sum(score(scene, track(scene, motion="none")) for scene in scenes)
        scores = (f"{2 * each[0, 0] / each[0, 1:].sum():<10.3f}" for each in (counts, plain))
        invented = sum(len(track(unrelated(kind, seed)).links["track"]) for seed in seeds)
        print(f"{name:21}", *scores, *(f"{each!s:16}" for each in counts[1:]), invented, flush=True)
        judged += [pair for each in zip(scenes, results, strict=True) for pair in verdicts(*each)]
    sure, is_right = np.transpose(judged)
    print("probability   links  stated  right")
    for low, high in pairwise([0, 0.5, 0.9, 0.99, 1]):
        among = (sure > low) & (sure <= high)
        stated, right = sure[among].mean(), is_right[among].mean()
        print(f"{low:4} to {high:4} {among.sum():6}  {stated:.3f}   {right:.3f}")


def scaling(seeds):
    """From Zarr on disk. A series runs forth and back, and more objects fill a larger field."""
    base = draw(replace(KINDS["missed"], count=60, shape=(192, 192), speed=0, frames=21), seeds[0])
    nv.track(base.labels[:2], base.image[:2])
    for frames, across in ((20, (1, 1)), (200, (1, 1)), (20, (2, 5))):
        with tempfile.TemporaryDirectory() as folder:
            shape = (frames, *np.multiply(across, 192).tolist())
            labels, image = (
                zarr.create_array(f"{folder}/{n}", shape=shape, chunks=(1, *shape[1:]), dtype="u2")
                for n in ("labels", "image")
            )
            offsets = np.kron(np.arange(np.prod(across)).reshape(across), np.full((192, 192), 200))
            for index in range(frames):
                own = 20 - abs(index % 40 - 20)
                tiled = np.tile(base.labels[own], across)
                labels[index], image[index] = (
                    (tiled + offsets) * (tiled > 0),
                    np.tile(base.image[own], across),
                )
            began = time.process_time()
            objects = len(nv.track(labels, image).tracks)
            seconds = time.process_time() - began
            tracemalloc.start()
            nv.track(labels, image)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(
            f"{shape!s:18} {objects:7} objects {seconds:7.1f} s of CPU {peak / 1e6:6.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["kinds", "scaling"])
    add_seeds(parser)
    options = parser.parse_args()
    for part in options.parts:
        {"kinds": kinds, "scaling": scaling}[part](options.seeds)
