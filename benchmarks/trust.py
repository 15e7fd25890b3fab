"""Scorecard jobs on whether a result can be believed. Run them with scorecard.py."""

import warnings
from functools import partial
from importlib import import_module as load

import numpy as np
import skimage as ski
import tifffile
from alignment import (
    _aligned,
    _fields,
    about_centre,
    grey,
    read,
    rotation,
    sample,
    tissue,
    unit,
    within,
)
from micrographs import psnr
from scipy import ndimage as ndi
from scipy.signal import fftconvolve
from scipy.special import j1
from scipy.stats import rankdata

OURS = "napari_variational"
nv = partial(load, OURS)
cv2 = partial(load, "cv2")


def centre_crop(image, side=256):
    y, x = (np.array(image.shape[:2]) - side).clip(0) // 2
    return np.float32(image[y : y + side, x : x + side])


# Denoising at low signal.


def _best_blur(image, score):
    widths = 0.7, 1, 1.4, 2, 2.8, 4, 5.6
    return max((ndi.gaussian_filter(image / 1, width) for width in widths), key=score)


DENOISERS = {
    OURS: lambda image, _: nv().denoise(image).image,
    "Gaussian blur, width picked with the truth": _best_blur,
}


def _psnr_after_linear_fit(u, long):
    unsaturated = (long < 255) | (long.itemsize > 1)
    values, truth = u[unsaturated], long[unsaturated] / 1
    fitted = np.polyval(np.polyfit(np.float64(values), truth, 1), values)
    return psnr(fitted, truth, np.ptp(np.percentile(long / 1, (0.1, 99.9))))


def pairs(data, rng):
    """PSNR in dB after a linear fit of intensities; short exposures against long ones."""
    cases = []
    for folder in sorted((data / "pairs").iterdir()):
        short, long = (tifffile.imread(folder / f"{x}.tif") for x in ("low", "high"))
        score = partial(_psnr_after_linear_fit, long=long)
        cases.append(((short, score), score))
    return cases, DENOISERS


def fibres(data, rng):
    """PSNR in dB of the gradient, where invented fibres and rings show; dim, smooth scenes."""
    cases = []
    for photons in (2, 10, 50):
        for size in (5, 9, 14):
            scene = ndi.gaussian_filter(rng.normal(size=(192, 192)), size)
            truth = photons * (1 + 0.35 * scene / scene.std()).clip(0.05)

            def score(u, truth=truth):
                return psnr(np.gradient(u - truth), 0, truth.max())

            cases.append(((np.uint16(rng.poisson(truth)), score), score))
    return cases, DENOISERS


# Inpainting, as a healing brush.


def _brushed(data, rng):
    """Yield raw micrographs, each with the masks of two brush strokes and two dabs."""
    paths = [*data.glob("membranes/*/image.png"), *data.glob("fluorescence/*/raw_1.png")]
    paths += data.glob("nuclei/stained*/image.png")
    for image in (centre_crop(read(path)) for path in sorted(paths)):
        holes = []
        for n, centre in enumerate([(64, 64), (64, 192), (192, 192), (192, 64)]):
            is_stroke = n % 2
            step = rotation(rng.uniform(0, np.pi))[0] * (30 if is_stroke else 0)
            off_line = np.ones(image.shape, bool)
            off_line[ski.draw.line(*np.int_([centre - step, centre + step]).flat)] = False
            radius = rng.integers(3, 8) if is_stroke else 8 + 4 * n
            holes.append(ndi.distance_transform_edt(off_line) <= radius)
        yield image, holes


def _fsr(image, mask):
    out = np.empty(image.shape, np.uint8)
    cv2().xphoto.inpaint(np.uint8(image), np.uint8(~mask), out, cv2().xphoto.INPAINT_FSR_FAST)
    return out


def _patchmatch(image, mask):
    colour = np.dstack([np.uint8(image)] * 3)
    return load("patchmatch").inpaint(colour, np.uint8(mask), patch_size=7)[..., 0]


BRUSHES = {
    OURS: lambda image, mask: nv().inpaint(image, mask, grain=True).image,
    "the same, without grain": lambda image, mask: nv().inpaint(image, mask).image,
    "skimage biharmonic": ski.restoration.inpaint_biharmonic,
    "OpenCV FSR fast": _fsr,
    "PatchMatch": _patchmatch,
}


def healing(data, rng):
    """PSNR in dB of the structure in the holes: both images are blurred by 2 pixels."""
    cases = []
    for image, holes in _brushed(data, rng):
        mask = np.any(holes, 0)

        def score(u, image=image, mask=mask):
            return psnr(ndi.gaussian_filter(np.float32(u) - image, 2)[mask], 0, np.ptp(image))

        cases.append(((image * ~mask, mask), score))
    return cases, BRUSHES


def _log_contrast(u, holes):
    """The base-2 logarithm of the contrast in two fine frequency bands, for each hole."""
    bands = np.diff([ndi.gaussian_filter(np.float32(u), s) for s in (0, 1, 2.5)], axis=0)
    return np.log2([band[ndi.binary_erosion(hole)].std() + 0.1 for band in bands for hole in holes])


def grain(data, rng):
    """Mean |log2| of the fill's fine contrast over the truth's; 0 is right, 1 is twice or half."""
    cases = []
    for image, holes in _brushed(data, rng):
        mask, true = np.any(holes, 0), _log_contrast(image, holes)

        def score(u, holes=holes, true=true):
            return abs(_log_contrast(u, holes) - true).mean()

        cases.append(((image * ~mask, mask), score))
    return cases, BRUSHES


# Deconvolution without a PSF.

_RADIUS = np.hypot(*np.ogrid[-12:13, -12:13])


def airy(width):
    """A PSF of 25 x 25 pixels, whose core is like a Gaussian of that standard deviation."""
    v = 1.35 * _RADIUS / width + 1e-9
    psf = (j1(v) / v) ** 2
    return psf / psf.sum()


def _gaussian(width):
    psf = np.exp(-((_RADIUS / width) ** 2) / 2)
    return psf / psf.sum()


def blind(data, rng):
    """Gain in dB over the input; micrographs, blurred by an unknown 0.8 to 3 pixels."""
    cases = []
    paths = [*data.glob("fluorescence/*/truth.png"), *data.glob("membranes/*/image.png")]
    for n, path in enumerate(sorted(paths)):
        scene = 2000 * (unit(ski.transform.downscale_local_mean(read(path), 2)) + 0.05)
        psf = (airy if n % 2 else _gaussian)(rng.uniform(0.8, 3))
        image = np.float32(rng.poisson(fftconvolve(scene, psf, "valid")))

        def gain(u, image=image, truth=scene[12:-12, 12:-12]):
            return psnr(u, truth, 1) - psnr(image, truth, 1)

        cases.append(((image, psf), gain))
    return cases, {
        OURS: lambda image, _: nv().deconvolve(image).image,
        "the same, given the true PSF": lambda image, psf: nv().deconvolve(image, psf).image,
    }


# Checking a registration.


def _area_under_roc(found, wrong, right):
    found = np.nan_to_num(found, nan=np.nanmedian(found))
    ranks = rankdata(np.append(found[wrong], found[right]))[: wrong.sum()]
    return (ranks.mean() - (wrong.sum() + 1) / 2) / right.sum()


def where_wrong(data, rng):
    """Area under the ROC curve of a map of misalignment; pairs deformed in three places."""
    cases = []
    for a, b in (map(centre_crop, pair) for pair in _aligned(data)[:10]):
        grid, specimen, error = np.indices(a.shape), tissue(a), 0
        places = np.argwhere(specimen)
        for centre in places[rng.choice(len(places), 3)]:
            bump = np.exp(-((grid - centre[:, None, None]) ** 2).sum(0) / (2 * 16**2))
            error = error + 5 * rotation(rng.uniform(0, 2 * np.pi))[0][:, None, None] * bump
        length = np.linalg.norm(error, axis=0)
        wrong, right = specimen & (length > 2.5), specimen & (length < 0.5)
        score = partial(_area_under_roc, wrong=wrong, right=right)
        cases.append(((a, sample(b, grid + error)), score))
    return cases, {
        OURS: lambda a, b: nv().fields.misalignment(a, b),
        "smoothed difference": lambda a, b: ndi.gaussian_filter(abs(unit(a) - unit(b)), 7),
    }


def _camera_defects(rng, shape):
    """Two of seven defects that stay with the camera while the specimen moves."""
    y, x = np.indices(shape) / (shape[0] / 2) - 1
    dust = ndi.gaussian_filter(1.0 * (rng.random(shape) < 0.001), rng.uniform(1.5, 3))
    pattern, columns = rng.normal(size=shape), rng.normal(size=shape[1])
    size = rng.uniform(0.5, 1.5)
    field_stop = ndi.gaussian_filter(1.0 * (np.hypot(y, x / 1.1) < rng.uniform(0.85, 1.1)), 1)
    scale_bar = (abs(y - 0.8) < 0.03) & (abs(x - 0.5) < 0.3)
    defects = (
        lambda u: u + 0.25 * size * pattern,
        lambda u: u + 0.2 * size * columns,
        lambda u: (u + 2) * np.exp(-0.4 * size * dust / dust.max()) - 2,
        lambda u: (u + 5 * size) * np.exp(-0.7 * (y**2 + x**2)),  # vignetting
        lambda u: (u + 1) * field_stop,
        lambda u: np.where(scale_bar, 2, u),
        lambda u: rng.poisson(u.clip(0) * 3 * size + 0.1) / (3 * size),  # few photons
    )
    return [defects[n] for n in np.sort(rng.choice(len(defects), 2, replace=False))[::-1]]


def _verdict(found, truth, where, is_related):
    field, matched = found
    if not matched:
        return float(not is_related)
    is_right = is_related and np.linalg.norm(field - truth, axis=0)[where].mean() < 1.5
    return 1 if is_right else -2


def nuisances(data, rng):
    """Pairs with camera defects. 1: right, or unrelated and doubted; 0: doubted; -2: wrong."""
    scenes = [unit(grey(read(folder / "truth.png"))) for folder in _fields(data)]
    scenes += [unit(read(path)) for path in sorted(data.glob("membranes/*/image.png"))]
    cases, shape = [], (192, 192)
    for n in range(60):
        first, other = rng.choice(len(scenes), 2, replace=False)
        is_related, is_inverted, moves = n % 6 > 0, n % 4 == 1, n % 10 != 3
        matrix = rotation(rng.normal(0, 0.1))
        shift = rng.uniform(4, 16, 2) * rng.choice([-1, 1], 2)
        truth = about_centre(matrix, shift, shape) * moves
        grid = np.indices(shape) + rng.integers(60, 260, (2, 1, 1))
        a = sample(scenes[first], grid + truth)
        b = sample(scenes[first if is_related else other], grid)
        pair = [a, 1 - b if is_inverted else b]
        for defect in _camera_defects(rng, shape):
            pair = [defect(u) for u in pair]
        where = within(truth, shape) & (np.hypot(*(np.indices(shape) - 96)) < 70)
        score = partial(_verdict, truth=truth, where=where, is_related=is_related)
        cases.append(([np.float32(100 * u + rng.normal(0, 3, shape)) for u in pair], score))

    def ours(a, b):
        with warnings.catch_warnings(action="ignore"):
            result = nv().register(a, b)
        return result.displacement, result.matched

    return cases, {OURS: ours}


JOBS = (pairs, fibres, healing, grain, blind, where_wrong, nuisances)
