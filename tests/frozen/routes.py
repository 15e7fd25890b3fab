"""One small call for each route through each job.

``python tests/frozen/routes.py [NAME ...]`` stores what the named routes, or all, give now.
Do that only for a change that is meant to alter a result, and say why in the commit.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from scipy import fft, ndimage
from skimage import data

import napari_variational as nv

FOLDER = Path(__file__).parent / "outputs"
_PRODUCTS = ("image", "labels", "displacement")
_MOST_VALUES = 4000


def _rng(seed=0):
    return np.random.default_rng(seed)


def _grainy(clean, level, seed=0):
    return (clean + _rng(seed).normal(0, level, clean.shape)).astype("f4")


def _moved(image, angle=0.0, shift=(0, 0), bend=0.0):
    y, x = np.indices(image.shape) - (np.array(image.shape)[:, None, None] - 1) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    places = cos * y - sin * x + bend * np.sin(x / 14), sin * y + cos * x + bend * np.cos(y / 17)
    places = [p + s + (n - 1) / 2 for p, s, n in zip(places, shift, image.shape, strict=True)]
    return ndimage.map_coordinates(image, places, order=3, mode="reflect")


CLEAN = data.camera()[90:250:2, 180:372:2].astype(float)
NOISY, SMALL = _grainy(CLEAN, 12), _grainy(CLEAN[20:60, 30:78], 8)
COLOUR = _grainy(data.astronaut()[60:180:3, 160:304:3].astype(float), 8)
BLOBS = ndimage.gaussian_filter(_rng(1).normal(size=(80, 96)), 3) > 0.05
LIGHT = ndimage.gaussian_filter(3 + 60.0 * BLOBS, 1.5)
PHOTONS = (2 * _rng(2).poisson(LIGHT) + 100).astype("u2")
DYES = np.stack([PHOTONS, _grainy(CLEAN / 4, 1)])
VOLUME = ndimage.gaussian_filter(
    200.0 * (ndimage.gaussian_filter(_rng(3).normal(size=(16, 32, 32)), 2) > 0.02), 1
)
RESAMPLED = ndimage.zoom(NOISY, 2, order=1)[:128, :128]
FLAWED = NOISY.copy()
FLAWED[:, :9], FLAWED[[20, 50], [40, 70]] = 0, 4000
HOLED = np.where(_rng(4).random(SMALL.shape) < 0.05, np.float32(np.nan), SMALL)
SPECKLED = np.where(_rng(5).random(SMALL.shape) < 0.1, np.float32(255), SMALL)
PSF = nv.psf.gaussian(1.2, 2)
BLURRED = _grainy(ndimage.gaussian_filter(CLEAN, 1.2), 2)[20:68, 30:86]
BRICKS = data.brick()[:192:2, :192:2].astype("f4")
Y, X = np.indices(CLEAN.shape)
SCRATCH, SPOT = abs(Y - 0.5 * X - 10) < 1.5, np.hypot(*(np.indices((96, 96)) - 48)) < 14
CELLS = _grainy(LIGHT, 6)
SEEDS = (Y % 20 == 10) * (
    2 * ndimage.binary_erosion(BLOBS, iterations=2) + ~ndimage.binary_dilation(BLOBS, iterations=2)
)
REGIONS = 1 * (Y == 2) * (X < 20) + 2 * (X == 20) * (Y > 50)
COSTS = np.stack([(CELLS - 5) ** 2, (CELLS - 55) ** 2])
PAIR = _grainy(CLEAN, 1), _grainy(_moved(CLEAN, 0.03, (1.5, -2), 0.8), 1, 1)
FAR = PAIR[0], _grainy(_moved(CLEAN, 0.5, (4, -6), 1.5), 1, 1)
FILM = np.stack([_grainy(_moved(CLEAN, 0.01 * t, (0.7 * t, -t), 0.2 * t), 3, t) for t in range(5)])
VOLUMES = _grainy(VOLUME, 2), _grainy(ndimage.shift(VOLUME, (0.5, 1, -1.5), mode="nearest"), 2, 1)
POINTS = np.array([[20, 25], [20, 70], [60, 30], [55, 66]])
KNOWN = _rng(6).random((32, 32)) < 0.4
KNOWN[:3, :3] = True


def _in_tiles(job, *arrays, **options):
    return nv.batch.in_tiles(job, *arrays, tile=48, **options)


def _lazy(array):
    return da.from_array(array, (1, *array.shape[1:]))


def _taught(image, **options):
    return nv.segment(image, appearance=nv.segment(CELLS, SEEDS).appearance, **options)


def _warm(job, *arrays, **options):
    return job(*arrays, warm_start=job(*arrays), **options)


def _sampled(transform, **options):
    return nv.reconstruct(transform(SMALL[:32, :32], norm="ortho"), KNOWN, **options)


_FILLS = ("tv", "huber", "tgv", "wavelet", "curvelet", "dct", "fourier")
_PRIORS = ("tv", "anisotropic", "huber", "tgv", "hessian")
ROUTES = {
    "denoise": partial(nv.denoise, NOISY),
    "denoise-photons": partial(nv.denoise, PHOTONS),
    "denoise-colour": partial(nv.denoise, COLOUR, channel_axis=-1),
    "denoise-volume": partial(nv.denoise, _grainy(VOLUME, 15), spacing=(2, 1, 1)),
    "denoise-resampled": partial(nv.denoise, RESAMPLED),
    "denoise-resampled-plain": partial(nv.denoise, RESAMPLED, refine=False),
    "denoise-flawed": partial(nv.denoise, FLAWED),
    "denoise-missing": partial(nv.denoise, HOLED),
    "denoise-line": partial(nv.denoise, NOISY[40]),
    "denoise-batch": partial(nv.denoise, FILM[:2], batch_axes=0, strength=1.5),
    "denoise-level": partial(nv.denoise, SMALL, noise_level=8),
    "denoise-weight": partial(nv.denoise, SMALL, 10),
    "denoise-sigma": partial(nv.denoise, SMALL, sigma=8),
    "denoise-poisson": partial(nv.denoise, PHOTONS, noise="poisson"),
    "denoise-shot": partial(nv.denoise, PHOTONS, noise="shot"),
    "denoise-impulse": partial(nv.denoise, SPECKLED, noise="impulse"),
    **{f"denoise-{name}": partial(nv.denoise, SMALL, regularizer=name) for name in _PRIORS},
    "denoise-named": partial(nv.denoise, SMALL, 10, algorithm="fista"),
    "denoise-warm": partial(_warm, nv.denoise, SMALL, strength=2),
    "denoise-tiles": partial(_in_tiles, "denoise", NOISY),
    "denoise-tiles-sigma": partial(_in_tiles, "denoise", NOISY, sigma=10),
    "deconvolve": partial(nv.deconvolve, BLURRED, PSF),
    "deconvolve-photons": partial(nv.deconvolve, PHOTONS, PSF),
    "deconvolve-dim": partial(nv.deconvolve, _rng().poisson(LIGHT / 12), PSF),
    "deconvolve-dyes": partial(nv.deconvolve, DYES, PSF, channel_axis=0),
    "deconvolve-colour": partial(nv.deconvolve, COLOUR, PSF[1:-1, 1:-1], channel_axis=-1),
    "deconvolve-volume": partial(nv.deconvolve, VOLUMES[0], nv.psf.gaussian(1, 3)),
    "deconvolve-wide": partial(nv.deconvolve, BLURRED, nv.psf.gaussian(3, 2)),
    "deconvolve-weight": partial(nv.deconvolve, BLURRED, PSF, 0.2, boundary="reflect"),
    "deconvolve-sigma": partial(nv.deconvolve, BLURRED, PSF, sigma=2),
    "deconvolve-poisson": partial(nv.deconvolve, PHOTONS, PSF, noise="poisson"),
    "deconvolve-resolvent": partial(
        nv.deconvolve, BLURRED, PSF, 0.2, boundary="periodic", form="resolvent"
    ),
    "deconvolve-tiles": partial(_in_tiles, "deconvolve", PHOTONS, PSF),
    "deconvolve-tiles-dyes": partial(_in_tiles, "deconvolve", DYES, PSF, channel_axis=0),
    "zoom": partial(nv.zoom, SMALL, 2),
    "zoom-stated": partial(nv.zoom, SMALL, (1, 3), 2, softness=0, blur=0.5),
    "zoom-tiles": partial(_in_tiles, "zoom", NOISY, 2),
    "reconstruct-dct": partial(_sampled, fft.dctn, domain="dct"),
    "reconstruct-fourier": partial(_sampled, fft.fftn, domain="fourier", sigma=2),
    "reconstruct-wavelet": partial(_sampled, fft.dctn, domain="dct", prior="wavelet"),
    "inpaint": partial(nv.inpaint, NOISY, SCRATCH),
    "inpaint-specks": partial(nv.inpaint, HOLED),
    "inpaint-texture": partial(nv.inpaint, BRICKS, SPOT),
    "inpaint-shading": partial(nv.inpaint, np.sin(Y / 30) + (X / 60) ** 2, (Y < 9) & (X < 30)),
    "inpaint-flawed": partial(nv.inpaint, FLAWED, SCRATCH),
    "inpaint-weight": partial(nv.inpaint, NOISY, SCRATCH, 8),
    "inpaint-volume": partial(nv.inpaint, VOLUMES[0], _rng().random(VOLUME.shape) < 0.002),
    **{f"inpaint-{name}": partial(nv.inpaint, CLEAN, SCRATCH, method=name) for name in _FILLS},
    "inpaint-tiles": partial(_in_tiles, "inpaint", NOISY, SCRATCH, method="huber"),
    "segment": partial(nv.segment, CELLS, SEEDS),
    "segment-regions": partial(nv.segment, NOISY, REGIONS, locality=2),
    "segment-appearance": partial(_taught, CELLS[::-1]),
    "segment-classes": partial(nv.segment, NOISY, n_labels=3),
    "segment-tight": partial(nv.segment, SMALL, n_labels=3, relaxation="tight"),
    "segment-means": partial(nv.segment, CELLS, means=[10, 40], refine_means=True),
    "segment-costs": partial(nv.segment, CELLS, costs=COSTS),
    "segment-probabilities": partial(nv.segment, CELLS, probabilities=np.exp(-COSTS / 900)),
    "segment-batch": partial(
        nv.segment, np.stack([CELLS[::-1], CELLS]), np.stack([0 * SEEDS, SEEDS]), batch_axes=0
    ),
    "segment-tiles": partial(_in_tiles, "segment", CELLS, SEEDS),
    "flow": partial(nv.optical_flow, *PAIR),
    "flow-fast": partial(nv.optical_flow, *PAIR, quality="fast"),
    "flow-weight": partial(nv.optical_flow, *PAIR, 2),
    "flow-constant": partial(nv.optical_flow, *PAIR, illumination=False),
    "flow-series": partial(nv.optical_flow, FILM[:3], time_axis=0, reference_frame=0),
    "flow-volume": partial(nv.optical_flow, *VOLUMES),
    "flow-tiles": partial(nv.optical_flow, _lazy(FILM[:2]), _lazy(FILM[1:3]), batch_axes=0),
    "register": partial(nv.register, *FAR),
    "register-rigid": partial(nv.register, *FAR, model="rigid"),
    "register-affine": partial(nv.register, *FAR, model="affine"),
    "register-stains": partial(nv.register, FAR[0], np.abs(FAR[1] - 100)),
    "register-mask": partial(nv.register, *PAIR, mask=X > 20),
    "register-landmarks": partial(nv.register, *PAIR, landmarks=[POINTS, POINTS - [1.5, -2]]),
    "register-volume": partial(nv.register, *VOLUMES),
    "register-hybrid": partial(nv.register, *PAIR, 1),
    "register-gradient": partial(nv.register, *PAIR, match="gradient"),
    "register-tv": partial(nv.register, *PAIR, regularizer="tv"),
    "register-convex": partial(nv.register, *(a[:40, :40] for a in PAIR), method="convex"),
    "stabilize": partial(nv.stabilize, FILM),
    "stabilize-shift": partial(nv.stabilize, FILM, model="translation", crop=True),
    "stabilize-deformable": partial(nv.stabilize, FILM, model="deformable", reference_frame=2),
    "stabilize-tiles": partial(nv.stabilize, _lazy(FILM)),
}


def output_of(name):
    """An even sample of the route's main array."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = ROUTES[name]()
        values = np.ravel(next(getattr(result, p) for p in _PRODUCTS if hasattr(result, p)))
    places = np.linspace(0, values.size - 1, min(values.size, _MOST_VALUES)).astype(int)
    return np.asarray(values)[places].astype("f4")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for route in sys.argv[1:] or ROUTES:
        np.save(FOLDER / f"{route}.npy", output_of(route))
