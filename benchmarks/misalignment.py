"""How well `fields.misalignment` finds a known error, on drawn pairs.

python benchmarks/misalignment.py [SEED]
"""

import sys

import numpy as np
from drawn_cases import cells, filaments, photo, spots
from scipy import ndimage

from napari_variational import fields

SIDE = 160


def _pair(rng, scene, kind):
    """Two images, the true error, and where the scene has edges."""
    grid, truth = np.indices((SIDE, SIDE), float), scene(rng, SIDE)
    edges = ndimage.gaussian_filter(np.hypot(*np.gradient(truth)), 3)
    shown = edges > 0.5 * edges.mean()
    direction = rng.normal(size=(2, 1, 1))
    direction /= np.linalg.norm(direction)
    if kind == "shifted":
        error = rng.uniform(0, 4) ** 2 * direction + 0 * grid
    else:
        distances = grid - rng.choice(np.argwhere(shown))[:, None, None]
        height = rng.uniform(3, 8)
        error = height * direction * np.exp(-np.sum(distances**2, axis=0) / (2 * (3 * height) ** 2))
    other = np.sin(4 * truth) if kind == "restained" else truth
    warped = ndimage.map_coordinates(other, grid + error, mode="nearest")
    noise = truth.std() * (1.0 if kind == "noisy" else 0.1)
    pair = [image + rng.normal(0, noise, image.shape) for image in (truth, warped)]
    return pair, np.linalg.norm(error, axis=0), shown


def misalignment(seed):
    """The mean miss in log(1 + pixels), or 0.5 for NaN; for unrelated pairs, the share known."""
    rng, scenes = np.random.default_rng(seed), (photo, cells, filaments, spots) * 3

    def case(scene, kind):
        pair, length, shown = _pair(rng, scene, kind)

        def loss():
            miss = abs(np.log1p(fields.misalignment(*pair)) - np.log1p(length))
            return np.average(np.nan_to_num(miss, nan=0.5), weights=shown * (0.5 + length))

        return loss

    def unrelated(scene):
        pair = [scene(rng, SIDE) + rng.normal(0, 0.05, (SIDE, SIDE)) for _ in range(2)]
        return lambda: np.mean(~np.isnan(fields.misalignment(*pair)))

    kinds = ("bent", "restained", "noisy", "shifted")
    groups = {kind: [case(scene, kind) for scene in scenes] for kind in kinds}
    return groups | {"unrelated": [unrelated(scene) for scene in scenes]}


if __name__ == "__main__":
    for name, cases in misalignment(int(sys.argv[1]) if sys.argv[1:] else 0).items():
        print(f"{name}: {np.mean([case() for case in cases]):.3f}")
