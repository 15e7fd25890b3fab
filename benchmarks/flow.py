"""Both qualities of optical flow beside OpenCV: endpoint error, and time as a ratio.

The pairs are bundled images under known motions. ``--data DIR`` adds the Middlebury pairs in
``DIR/middlebury``, laid out as for the scorecard.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import cv2
import flow_scenes
import numpy as np
from drawn_cases import add_seeds
from PIL import Image
from scipy import ndimage
from skimage import data

import napari_variational as nv

PEERS = {
    "accurate": ("DeepFlow", cv2.optflow.createOptFlow_DeepFlow),
    "fast": ("DIS medium", partial(cv2.DISOpticalFlow_create, cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)),
}


def bent(noise, gain=1.0):
    """Triples of reference, moving image and true displacement, which is NaN off the subject."""
    rng, pairs = np.random.default_rng(0), []
    for image in (data.cell()[150:550, 140:540], data.immunohistochemistry()[:400, :400, 1]):
        image, grid = image / 255, np.indices(image.shape, dtype=float)
        bend = ndimage.gaussian_filter(rng.normal(size=grid.shape), (0, 30, 30))
        truth = 6 * bend / abs(bend).max() + np.reshape([3, -2], (2, 1, 1))
        reference = ndimage.map_coordinates(image, grid + truth, mode="nearest")
        truth[:, ~np.pad(reference[10:-10, 10:-10] > 0.1, 10)] = np.nan
        frames = (frame + rng.normal(0, noise, frame.shape) for frame in (reference, gain * image))
        pairs.append((*(frame.astype(np.float32) for frame in frames), truth))
    return pairs


def middlebury(root):
    pairs = []
    for folder in sorted((root / "middlebury").iterdir()):
        a, b = (Image.open(folder / f"frame{n}.png").convert("L") for n in (10, 11))
        a, b = (np.asarray(frame, np.float32) / 255 for frame in (a, b))
        uv = np.fromfile(folder / "flow10.flo", "<f4", offset=12).reshape(*a.shape, 2)
        pairs.append((a, b, np.moveaxis(np.where(abs(uv) < 1e8, uv, np.nan), -1, 0)[::-1]))
    return pairs


def ours(quality, reference, moving):
    return nv.optical_flow(reference, moving, quality=quality).displacement


def opencv(make, *frames):
    frames = (np.clip(np.rint(frame * 255), 0, 255).astype(np.uint8) for frame in frames)
    return np.moveaxis(make().calc(*frames, None), -1, 0)[::-1]


def race(solvers, pairs, repeats):
    """Each solver's mean error and seconds. They take turns, and the best of the repeats counts."""
    errors = np.empty((len(solvers), len(pairs)))
    seconds = np.full_like(errors, np.inf)
    for _, case, who in np.ndindex(repeats, len(pairs), len(solvers)):
        reference, moving, truth = pairs[case]
        start = time.perf_counter()
        estimate = solvers[who](reference, moving)
        seconds[who, case] = min(seconds[who, case], time.perf_counter() - start)
        errors[who, case] = np.nanmean(np.linalg.norm(estimate - truth, axis=0))
    return errors.mean(axis=1), seconds.mean(axis=1)


def drawn(seeds):
    """The mean error in each region of each kind of generated scene."""
    draws = [flow_scenes.kinds(seed) for seed in seeds]
    for kind in draws[0]:
        cases = [case for kinds in draws for case in kinds[kind]]
        solvers = {quality: partial(ours, quality) for quality in PEERS}
        if cases[0][0].ndim == 2:
            solvers["DeepFlow"] = lambda a, b: opencv(
                PEERS["accurate"][1], *(x / max(a.max(), b.max()) for x in (a, b))
            )
        for name, solve in solvers.items():
            found = [flow_scenes.errors(solve(a, b), *truth) for a, b, *truth in cases]
            regions = [np.mean([e[n] for e in found if n < len(e)]) for n in range(len(found[0]))]
            print(f"{kind:10} {name:9}", *(f"{error:.2f}" for error in regions), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path)
    parser.add_argument("--drawn", action="store_true", help="score the generated scenes instead")
    add_seeds(parser)
    options = parser.parse_args()
    if options.drawn:
        drawn(options.seeds)
        return
    root = options.data
    sets = {} if root is None else {"Middlebury": middlebury(root)}
    sets |= {"bent, 1 % noise": bent(0.01), "bent, 5 % noise, bleached": bent(0.05, 0.7)}
    ours("fast", *bent(0.01)[0][:2])  # compiles
    for quality, (peer, make) in PEERS.items():
        print(f"{quality} beside {peer}: error in pixels, seconds")
        solvers = partial(ours, quality), partial(opencv, make)
        for name, pairs in sets.items():
            errors, seconds = race(solvers, pairs, 5 if quality == "fast" else 1)
            print(
                f"  {name:28} {errors[0]:.3f} / {errors[1]:.3f} = {errors[0] / errors[1]:.2f}"
                f"    {seconds[0]:.3f} / {seconds[1]:.3f} = {seconds[0] / seconds[1]:.2f}"
            )


if __name__ == "__main__":
    main()
