"""What looking at the input costs, and how often it is right: ``python benchmarks/analysis.py``."""

import time

import numpy as np
from scipy import ndimage
from skimage import data

import napari_variational as nv


def looking_share(job, *arguments, **options):
    """The time until the look has ended, over that of the whole call. The median of five."""
    shares = []
    for _ in range(6):
        began = looked = time.perf_counter()
        for progress in job.iterate(*arguments, **options):
            if progress.stage == "Looking at the image":
                looked = time.perf_counter()
        shares.append((looked - began) / (time.perf_counter() - began))
    return np.median(shares[1:])


def costs(rng):
    photo = data.camera().astype(np.float32)
    noisy, moved = (
        p + rng.normal(0, 10, p.shape).astype("f4") for p in (photo, np.roll(photo, 3, 0))
    )
    mask, seeds = np.zeros(photo.shape, bool), np.zeros(photo.shape, int)
    mask[50::100], mask[51::100], seeds[30, 50:450], seeds[200:450, 60] = True, True, 1, 2
    calls = {
        nv.denoise: [noisy],
        nv.deconvolve: [noisy, nv.psf.gaussian(1.5)],
        nv.zoom: [noisy, 2],
        nv.inpaint: [noisy, mask],
        nv.segment: [noisy, seeds],
        nv.optical_flow: [noisy, moved],
        nv.register: [noisy, moved],
    }
    for job, arguments in calls.items():
        print(f"{job.__name__:14} {looking_share(job, *arguments):.1%} of a default call")


def rates(rng):
    y, x = np.indices((256, 256))
    cells = 100 * (ndimage.gaussian_filter(rng.normal(size=y.shape), 5) > 0.03)
    scene = 300 + ndimage.gaussian_filter(cells / 1, 2)
    hot = (y % 32 == 16) & (x % 32 == 16)
    for height in (8, 12, 16, 24):
        found = nv.analyze(rng.normal(scene + 5 * height * hot, 5)).unusable
        print(f"hot pixels of {height} noise levels: {found[hot].mean():.0%} found")
    centres = np.argwhere(hot) + rng.uniform(-0.5, 0.5, (hot.sum(), 2))
    for sigma in (0.5, 0.6, 0.7, 0.8, 1.0):
        spots = sum(np.exp(-((y - a) ** 2 + (x - b) ** 2) / (2 * sigma**2)) for a, b in centres)
        lost = [
            ndimage.label(nv.analyze(rng.poisson(10 + height * spots)).unusable)[1] / len(centres)
            for height in (30, 100, 300, 3000)
        ]
        print(f"spots of sigma {sigma}: at most {max(lost):.0%} taken for hot pixels")


if __name__ == "__main__":
    costs(np.random.default_rng(0))
    rates(np.random.default_rng(0))
