"""Scorecard jobs on real micrographs: restoration and segmentation. Run them with scorecard.py."""

from functools import partial
from importlib import import_module as load

import numpy as np
import skimage as ski
import tifffile
from PIL import Image
from scipy import fft
from scipy import ndimage as ndi
from scipy.signal import fftconvolve

OURS = "napari_variational"
nv = partial(load, OURS)


def read(path):
    return np.asarray(Image.open(path))


def psnr(estimate, truth, peak):
    return 10 * np.log10(peak**2 / np.mean((np.asarray(estimate, float) - truth) ** 2))


def fluorescence(data, rng):
    """PSNR in dB against the mean of 50 frames; real confocal, two-photon and widefield noise."""
    cases = []
    for folder in sorted((data / "fluorescence").iterdir()):
        truth = read(folder / "truth.png").astype(float)

        def score(u, truth=truth):
            return psnr(np.clip(u, 0, 255), truth, 255)

        cases += [((read(path), truth), score) for path in sorted(folder.glob("raw_*.png"))]

    def best_blur(raw, truth):
        tries = [ndi.gaussian_filter(raw / 1, width) for width in (0.7, 1, 1.4, 2, 2.8, 4)]
        return max(tries, key=lambda u: psnr(u, truth, 255))

    return cases, {
        OURS: lambda raw, _: nv().denoise(raw).image,
        "the same, told that the noise is Poisson": (
            lambda raw, _: nv().denoise(raw, noise="poisson").image
        ),
        "Gaussian blur of 1.2": lambda raw, _: ndi.gaussian_filter(raw / 1, 1.2),
        "Gaussian blur, width picked with the truth": best_blur,
    }


def richardson_lucy(counts, psf):
    """Yield the iterates, as a tuned peer makes them: float32 real FFTs on every core."""
    margins = [(n // 2, n // 2) for n in psf.shape]
    inside = tuple(slice(m, m + n) for (m, _), n in zip(margins, counts.shape, strict=False))
    padded = np.pad(counts, margins, "reflect")
    rest = [(0, fft.next_fast_len(n, True) - n) for n in padded.shape]
    padded = np.pad(padded, rest, "reflect").astype(np.float32).clip(1e-3)
    kernel = np.zeros_like(padded)
    kernel[tuple(map(slice, psf.shape))] = psf
    spectrum = fft.rfftn(np.roll(kernel, [-m for m, _ in margins], range(psf.ndim)))

    def blur(u, by):
        return fft.irfftn(fft.rfftn(u, workers=-1) * by, u.shape, workers=-1)

    u = np.full_like(padded, padded.mean())
    while True:
        u *= blur(padded / blur(u, spectrum).clip(1e-6), spectrum.conj())
        yield u[inside]


def stacks(data, rng):
    """PSNR in dB, a constant aside; real stacks, blurred again, through a noisy camera."""
    widefield = tifffile.imread(next(data.glob("microscopy/epfl_*_psf.tif")))
    centre = np.unravel_index(widefield.argmax(), widefield.shape)
    widefield = widefield[
        tuple(slice(c - n, c + n + 1) for c, n in zip(centre, (7, 10, 10), strict=False))
    ]
    z, y, x = np.ogrid[-6:7, -5:6, -5:6]
    confocal = np.exp(-((z / 2.2) ** 2 + (y / 1.5) ** 2 + (x / 1.5) ** 2) / 2)
    gain, offset, cases = 2.0, 100.0, []
    for path in sorted(data.glob("microscopy/*_z*yx.tif")):
        scene = tifffile.imread(path).astype(float)
        scene = ndi.gaussian_filter(scene[:, 0] if scene.ndim == 4 else scene, 0.7)
        scene = (scene - scene.min()) / np.ptp(scene)
        for psf, photons in ((confocal, 30), (confocal, 1000), (widefield, 100), (widefield, 3000)):
            psf, light = psf / psf.sum(), photons * (scene + 0.02)
            beyond = np.pad(light, [(n // 2, n // 2) for n in psf.shape], "edge")
            counts = rng.poisson(fftconvolve(beyond, psf, "valid"))
            stack = np.rint(offset + gain * counts + rng.normal(0, 2, counts.shape))

            def score(u, truth=gain * light):
                return psnr(u - np.mean(u) + truth.mean(), truth, truth.max())

            cases.append(((stack.astype(np.uint16), psf, score), score))

    def lucy(stack, psf, score, counts):
        iterates = zip(
            range(1, max(counts) + 1), richardson_lucy(stack - offset, psf), strict=False
        )
        return max((u.copy() for n, u in iterates if n in counts), key=score)

    return cases, {
        OURS: lambda stack, psf, _: nv().deconvolve(stack, psf).image,
        "the same, told that the noise is Poisson": (
            lambda stack, psf, _: nv().deconvolve(stack, psf, noise="poisson").image
        ),
        "Richardson-Lucy, 30 iterations": partial(lucy, counts=[30]),
        "Richardson-Lucy, count picked with the truth": partial(
            lucy, counts=[3, 5, 8, 12, 20, 30, 50, 100]
        ),
    }


def scribbles(inside, rng):
    """Five straight strokes on the objects (1) and five on the background (2), kept within each."""
    seeds = np.zeros(inside.shape, np.uint8)
    for value, region, reach in ((1, inside, 20), (2, ~inside, 40)):
        places = np.argwhere(ndi.binary_erosion(region, iterations=2))
        for centre in places[rng.choice(len(places), 5)]:
            angle = rng.uniform(0, np.pi)
            step = reach * np.array([np.sin(angle), np.cos(angle)])
            ends = np.clip([centre - step, centre + step], 0, np.array(seeds.shape) - 1)
            line = np.zeros_like(region)
            line[ski.draw.line(*ends.astype(int).flat)] = True
            seeds[ndi.binary_dilation(line) & ndi.binary_erosion(region, border_value=1)] = value
    return seeds


def colour_axis(image):
    return -1 if image.ndim == 3 else None


def overlap(found, truth):
    return (found & (truth > 0)).sum() / (found | (truth > 0)).sum()


def forest(image, seeds, other=None):
    """A pixel classifier of the kind that ilastik and Weka train."""

    def features(picture):
        return ski.feature.multiscale_basic_features(
            picture, sigma_min=1, sigma_max=8, channel_axis=colour_axis(picture)
        )

    known = features(image)
    trees = load("sklearn.ensemble").RandomForestClassifier(50, max_depth=10, random_state=0)
    trees.fit(known[seeds > 0], seeds[seeds > 0])
    asked = known if other is None else features(other)
    return trees.predict(asked.reshape(-1, asked.shape[-1])).reshape(asked.shape[:2]) == 1


def otsu(image, seeds):
    grey = ndi.gaussian_filter(image.mean(-1) if image.ndim == 3 else image / 1, 1)
    bright = grey > ski.filters.threshold_otsu(grey)
    return bright if bright[seeds == 1].mean() > bright[seeds == 2].mean() else ~bright


def _segment(image, seeds):
    return nv().segment(image, seeds, channel_axis=colour_axis(image))


def _labelled(folder):
    return [(read(f / "image.png"), read(f / "truth.png")) for f in sorted(folder.iterdir())]


def _classes(pairs, rng):
    cases = [((i, scribbles(t > 0, rng)), partial(overlap, truth=t)) for i, t in pairs * 2]

    def ours(image, seeds):
        return _segment(image, seeds).labels == 1

    return cases, {OURS: ours, "random forest": forest, "Otsu": otsu}


def nuclei(data, rng):
    """Intersection over union of all nuclei, from ten strokes."""
    return _classes(_labelled(data / "nuclei"), rng)


def membranes(data, rng):
    """Intersection over union of thin membranes in electron micrographs, from ten strokes."""
    return _classes([(i, t < 128) for i, t in _labelled(data / "membranes")], rng)


def _matched(found, truth):
    table = np.zeros((found.max() + 1, int(truth.max()) + 1))
    np.add.at(table, (found, truth), 1)
    shared = table / np.maximum(table.sum(0) + table.sum(1)[:, None] - table, 1)
    return 2 * (shared[1:, 1:] > 0.5).sum() / (len(np.unique(found)) + len(np.unique(truth)) - 2)


def _watershed(mask):
    mask = ndi.binary_opening(ndi.binary_fill_holes(mask))
    depth = ndi.gaussian_filter(ndi.distance_transform_edt(mask), 1)
    peaks = ndi.label(ski.morphology.h_maxima(depth, 0.5))[0]
    return ski.segmentation.watershed(-depth, peaks, mask=mask)


def objects(data, rng):
    """F1 score of single nuclei (a match overlaps by over a half), from ten strokes."""
    pairs = _labelled(data / "nuclei") * 2
    return [((i, scribbles(t > 0, rng)), partial(_matched, truth=t)) for i, t in pairs], {
        OURS: lambda image, seeds: _segment(image, seeds).objects(1),
        "random forest, then watershed": lambda *case: _watershed(forest(*case)),
        "Otsu, then watershed": lambda *case: _watershed(otsu(*case)),
    }


def transfer(data, rng):
    """Intersection over union on a dimmer half of an image, from strokes on the other."""
    cases = []
    for image, truth in _labelled(data / "nuclei"):
        halves = np.s_[:, : truth.shape[1] // 2], np.s_[:, truth.shape[1] // 2 :]
        for taught, asked in (halves, halves[::-1]):
            other = np.rint(0.8 * image[asked]).astype(image.dtype)
            seeds = scribbles(truth[taught] > 0, rng)
            cases.append(((image[taught], seeds, other), partial(overlap, truth=truth[asked])))

    def ours(image, seeds, other):
        learned = _segment(image, seeds).appearance
        return nv().segment(other, appearance=learned, channel_axis=colour_axis(other)).labels == 1

    return cases, {OURS: ours, "random forest": forest}


JOBS = (fluorescence, stacks, nuclei, membranes, objects, transfer)
