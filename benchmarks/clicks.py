"""How well a click adds a missed object: ``python benchmarks/clicks.py [NAME=VALUE ...]``.

One object at a time is taken out of the true labels of drawn scenes, and clicked at a random
place of its inner half. ``--data`` takes folders of ``image.tif`` and ``truth.tif`` instead.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from drawn_cases import add_seeds
from scipy import ndimage

from napari_variational.arrays.layout import read_layout
from napari_variational.segmentation import corrections
from napari_variational.segmentation.measurements import Grid, Measurements


def scene(rng):
    """Ellipses of one kind: bright, dark or outlined, round or long, sparse or touching."""
    width, stretch = rng.uniform(4, 12), rng.uniform(1, 3)
    truth, image = np.zeros((200, 200), int), np.zeros((200, 200))
    places = np.moveaxis(np.indices(truth.shape), 0, -1)
    for number in range(1, rng.integers(10, 150)):
        cos, sin = np.cos(angle := rng.uniform(0, np.pi)), np.sin(angle)
        axes = np.array([[cos, sin], [-sin, cos]]) / (width, width * stretch)
        radii = np.linalg.norm((places - rng.uniform(0, 200, 2)) @ axes, axis=-1)
        inside = radii < rng.lognormal(0, 0.2)
        if np.mean(truth[inside] > 0) < 0.1:
            inside &= truth == 0
            truth[inside], image[inside] = number, rng.lognormal(0, 0.4)
    gaps = (ndimage.maximum_filter(truth, 3) != truth) & (rng.random() < 0.5)  # as programs leave
    kind = rng.choice(["bright", "dark", "outlined"])
    if kind == "outlined":
        image = 1.0 * (ndimage.morphological_gradient(truth, 3) > 0)
    texture = 1 + rng.uniform(0, 2) * ndimage.gaussian_filter(rng.normal(size=image.shape), 2)
    image = ndimage.gaussian_filter(image * texture, 1) * (-1 if kind == "dark" else 1)
    return image + rng.normal(0, rng.uniform(0.02, 0.3), image.shape), truth * ~gaps


def measured(labels, image):
    return Measurements(labels, Grid.of(read_layout(labels.shape)), {"": image})


def overlaps(image, truth, rng, clicks):
    found = measured(truth.copy(), image)
    for row in rng.permutation(len(found))[:clicks]:
        number, box, pixels = found.numbers[row], found.box(row), found.pixels(row)
        depth = ndimage.distance_transform_edt(np.pad(truth[box] == number, 1))
        click = rng.choice(np.argwhere(depth >= depth.max() / 2)) - 1 + [c.start for c in box]
        found.labels[pixels] = 0
        added, _ = corrections.grown(found, click)
        found.labels[pixels] = number
        shared = np.sum(truth[added] == number)
        yield shared / (len(added[0]) + len(pixels[0]) - shared)


def report(name, scores):
    found = np.mean(np.greater(scores, 0.5))
    print(f"{name}: overlap {np.mean(scores):.2f}, above 1/2 in {found:.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="*")
    add_seeds(parser)
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    changes = {name: float(value) for name, value in (c.split("=") for c in options.changes)}
    corrections.CONSTANTS = replace(corrections.CONSTANTS, **changes)
    rngs = [np.random.default_rng(seed) for seed in options.seeds]
    if options.data:
        for path in sorted(options.data.glob("*/truth.tif")):
            image, truth = tifffile.imread(path.with_name("image.tif")), tifffile.imread(path)
            report(path.parent.name, [s for rng in rngs for s in overlaps(image, truth, rng, 40)])
        return
    scenes = [(*scene(rng), rng) for rng in rngs for _ in range(40)]
    report("drawn", [score for each in scenes for score in overlaps(*each, 4)])
    outlined = []
    for _, truth, rng in scenes:
        blank = measured(truth * (truth < 9), rng.normal(size=truth.shape))
        outlined.append(corrections.grown(blank, rng.choice(np.argwhere(blank.labels == 0)))[1])
    print(f"noise alone: outlined in {np.mean(outlined):.0%}")


if __name__ == "__main__":
    main()
