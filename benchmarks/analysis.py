"""How often the search for hot pixels is right: ``python benchmarks/analysis.py``."""

import argparse

import numpy as np
from drawn_cases import add_seeds
from scipy import ndimage

import napari_variational as nv


def rates(rng):
    """Yield the name and the value of each rate."""
    y, x = np.indices((256, 256))
    cells = 100 * (ndimage.gaussian_filter(rng.normal(size=y.shape), 5) > 0.03)
    scene = 300 + ndimage.gaussian_filter(cells / 1, 2)
    hot = (y % 32 == 16) & (x % 32 == 16)
    for height in (8, 12, 16, 24):
        found = nv.analyze(rng.normal(scene + 5 * height * hot, 5)).unusable
        yield f"hot pixels of {height} noise levels that are found", found[hot].mean()
    centres = np.argwhere(hot) + rng.uniform(-0.5, 0.5, (hot.sum(), 2))
    for sigma in (0.5, 0.6, 0.7, 0.8, 1.0):
        spots = sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * sigma**2)) for a, b in centres)
        lost = [
            ndimage.label(nv.analyze(rng.poisson(10 + height * spots)).unusable)[1] / len(centres)
            for height in (30, 100, 300, 3000)
        ]
        yield f"spots of sigma {sigma} taken for hot pixels, at the worst brightness", max(lost)


if __name__ == "__main__":
    add_seeds(parser := argparse.ArgumentParser(description=__doc__))
    draws = [dict(rates(np.random.default_rng(seed))) for seed in parser.parse_args().seeds]
    for name in draws[0]:
        print(f"{name}: {np.mean([each[name] for each in draws]):.0%}")
