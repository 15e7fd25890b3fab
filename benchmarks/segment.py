"""Segmentation: the cost of one more stroke, the triple junction, and many labels.

    python benchmarks/segment.py [strokes] [junction] [labels] [volume] [figure13] [--data DIR]

Without names it runs the first three. ``figure13`` uses the heavy smoothing of Chambolle and
Pock's figure, and is slow. ``DIR/scribbles`` holds the scorecard's photos.
"""

import argparse
import resource
import time
import tracemalloc
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data, transform

import napari_variational as nv
from napari_variational.samples import seeded


def timed(*arguments, **options):
    start = time.perf_counter()
    result = nv.segment(*arguments, **options)
    return result, time.perf_counter() - start


def with_stroke(seeds, labels, truth):
    """One more stroke, in the middle of the largest error. 0 in ``truth`` is undecided."""
    depth = ndimage.distance_transform_edt((labels != truth) & (truth > 0))
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    stroke = np.zeros(seeds.shape, bool)
    stroke[max(row - 2, 0) : row + 3, max(column - 15, 0) : column + 15] = True
    return np.where(stroke & (truth == truth[row, column]), truth, seeds)


def photos(folder):
    """Each case is a name, a photo, seeds and the truth."""
    (image, *_), (seeds, *_) = seeded.touching_nuclei()
    truth = nv.segment(image, seeds, strength=0.2).labels
    yield "generated nuclei", image[..., None], seeds, truth
    horse = ~data.horse()
    image = np.where(
        horse[..., None], data.chelsea().repeat(2, 0)[:328, :400], data.rocket()[:328, :400]
    )
    seeds = np.zeros(horse.shape, int)
    seeds[130:135, 90:260], seeds[30:35, 40:220] = 1, 2
    yield "generated horse", image, seeds, 2 - horse
    for path in sorted(folder.glob("scribbles/*/scribbles_*.png")) if folder else ():
        grey = np.asarray(Image.open(path.with_name("truth.png")).convert("L"))
        image = np.asarray(Image.open(path.with_name("image.jpg")))
        truth = np.select([grey == 255, grey == 0], [1, 2])
        yield f"{path.parent.name} {path.stem[10:]}", image, np.asarray(Image.open(path)), truth


def strokes(folder):
    print("A re-solve after a correcting stroke, against a cold solve (target: 0.33 or less)")
    ratios = []
    for name, image, seeds, truth in photos(folder):
        first = nv.segment(image, seeds, channel_axis=-1)
        seeds = with_stroke(seeds, first.labels, truth)
        cold, warm = (
            min(timed(image, seeds, channel_axis=-1, warm_start=start)[1] for _ in range(2))
            for start in (None, first)
        )
        ratios.append(warm / cold)
        print(f"  {name:20} {warm:.3f} s / {cold:.3f} s = {ratios[-1]:.2f}")
    print(f"  mean {np.mean(ratios):.2f}, worst {max(ratios):.2f}")


def junction(_):
    print("The triple junction, 200 x 200")
    (image, *_), (seeds, *_) = seeded.triple_junction()
    radius = np.hypot(*(np.indices(image.shape) - 99.5))
    ring = (radius > 20) & (radius < 50)
    for relaxation in ("simple", "tight"):
        result = nv.segment(image, seeds, relaxation=relaxation)
        soft = np.mean(result.assignment.max(axis=0)[seeds == 0] < 0.9)
        mixed = np.count_nonzero(result.assignment.min(axis=0) > 0.05)
        angles = 360 * np.bincount(result.labels[ring])[1:] / ring.sum()
        print(
            f"  {relaxation:7} {soft:.0%} of the disc is soft, {mixed} pixels mix all three "
            f"labels, angles {angles.round(1)}"
        )


def many_labels(counts, weight):
    photo = transform.resize(data.coffee(), (435, 580)).astype(np.float32)
    for relaxation in ("simple", "tight"):
        options = {"weight": weight, "relaxation": relaxation, "channel_axis": -1}
        nv.segment(photo[:9, :9], n_labels=3, **options)
        for count in counts:
            tracemalloc.start()
            result, seconds = timed(photo, n_labels=count, **options)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(
                f"  {relaxation:7}{count:3} labels {seconds:6.1f} s, gap {result.gap:.1e}, "
                f"within {result.suboptimality:.1%}, {peak / count:.1f} MB a label",
                flush=True,
            )


def labels(_):
    print("k-means labels on a 580 x 435 photo, automatic weight")
    many_labels((8, 16), None)


def volume(_):
    print("Strokes on one plane of 64 x 512 x 512 (target: 2 GB or less)")
    (plane, *_), (strokes, *_) = seeded.touching_nuclei()
    plane, rng = np.tile(plane, (2, 2))[:512, :512], np.random.default_rng(0)
    image = np.stack([np.roll(plane, 40 * (z // 8), 1) for z in range(64)])
    image += rng.integers(0, 20, image.shape, np.uint16)
    seeds = np.zeros(image.shape, np.uint8)
    seeds[4, :320, :400] = strokes
    result, seconds = timed(image, seeds, spacing=(3, 1, 1))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kilobytes
    print(f"  {seconds:.1f} s, {result.iterations} iterations, the process peaked at {peak:.2f} GB")


def figure13(_):
    print("16 labels on a 580 x 435 photo, lambda = 5")
    many_labels((16,), 1 / 5)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (strokes, junction, labels, volume, figure13)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts)[:3])
    parser.add_argument("--data", type=Path)
    chosen = parser.parse_args()
    for part_name in chosen.parts:
        parts[part_name](chosen.data)
