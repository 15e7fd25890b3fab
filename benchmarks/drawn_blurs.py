"""Drawn scenes under a blur that is not told, and dim ones beside a very bright object."""

import numpy as np
from drawn_cases import cells, filaments, photo, spots
from scipy import ndimage, signal

import napari_variational as nv

_VOLUME = (28, 64, 64)


def _field(rng, shape, size):
    field = ndimage.gaussian_filter(rng.normal(size=shape), (0.6 * size, size, size)[-len(shape) :])
    return field / field.std()


def bodies(rng):
    body = _field(rng, _VOLUME, rng.uniform(3, 6)) > 0.5
    return ndimage.gaussian_filter(body * (0.7 + 0.15 * _field(rng, _VOLUME, 1.2)), 0.5)


def threads(rng):
    return np.exp(-(_field(rng, _VOLUME, 6) ** 2 + _field(rng, _VOLUME, 6) ** 2) / 0.04)


def vesicles(rng):
    """Of many sizes, as in a cell."""
    return sum(
        ndimage.gaussian_filter(1.0 * (rng.random(_VOLUME) < 0.002 / size**2), size) * size**3
        for size in (0.6, 1, 1.7, 3)
    )


def soft_bodies(rng, side):
    body = _field(rng, (side, side), rng.uniform(4, 8)) > 0.4
    return ndimage.gaussian_filter(1.0 * body, rng.uniform(1.2, 3))


def blobs(rng, side):
    return sum(
        ndimage.gaussian_filter(1.0 * (rng.random((side, side)) < 0.008 / size**2), size) * size**2
        for size in rng.uniform(1.2, 3) * np.array([1, 1.3, 1.7, 2.2])
    )


def domes(rng, side):
    places = np.indices((side, side)) - rng.uniform(0, side, (14, 2, 1, 1))
    heights = 1 - np.square(places).sum(axis=1) / rng.uniform(6, 14, (14, 1, 1)) ** 2
    return np.sum(heights.clip(0) ** rng.integers(1, 3, (14, 1, 1)), axis=0)


def _psf(rng, kind, axes):
    widths = np.array([rng.uniform(1, 2.5), *[rng.uniform(0.9, 2 if axes == 3 else 3)] * 2])[-axes:]
    if kind == "gaussian":
        return nv.psf.gaussian(widths)
    spacing, shape = np.array([0.3, 0.09, 0.09])[-axes:] / widths, (17, 29, 29)[-axes:]
    return getattr(nv.psf, kind)(1.25, 0.52, 1.515, spacing, shape)


def blurred(seed):
    """Lists of ``(image, psf, truth)``, by the number of axes and the kind of PSF."""
    rng = np.random.default_rng(seed)

    def case(scene, kind):
        truth = 10 ** rng.uniform(2, 3.3) * (scene.clip(0) / scene.max() + 0.05)
        psf = _psf(rng, kind, scene.ndim)
        beyond = np.pad(truth, [(n // 2, n // 2) for n in psf.shape], "reflect")
        return np.float32(rng.poisson(signal.fftconvolve(beyond, psf, "valid"))), psf, truth

    planes, volumes = (photo, cells, filaments, spots) * 2, (bodies, threads, vesicles) * 2
    return (
        {
            f"2D {kind}": [case(scene(rng, 176), kind) for scene in planes]
            for kind in ("gaussian", "widefield")
        }
        | {
            f"3D {kind}": [case(scene(rng), kind) for scene in volumes]
            for kind in ("gaussian", "confocal", "widefield")
        }
        | {"soft": [case(scene(rng, 176), "gaussian") for scene in (soft_bodies, blobs, domes) * 3]}
    )


def gain(result, image, truth):
    return 10 * np.log10(np.mean((image - truth) ** 2) / np.mean((result - truth) ** 2))


def blur(seed):
    """The loss in dB with no PSF; and 3 for each wrong verdict on a PSF or on a null input."""
    rng, groups = np.random.default_rng(seed), blurred(seed)

    def blind(image, _, truth):
        return lambda: -gain(nv.deconvolve(image).image, image, truth)

    def verdict(image, psf, is_due):
        return lambda: 3.0 * (bool(nv.deconvolve(image, psf).warnings) != is_due)

    def null(size):
        return rng.normal(100 + 30 * bool(size) * _field(rng, (128, 128), size or 1), 5)

    planes = groups["2D gaussian"]
    wide = [(image, nv.psf.gaussian(1.6 * np.array(nv.psf.widths(p)))) for image, p, _ in planes]
    return {name: [blind(*case) for case in cases] for name, cases in groups.items()} | {
        "right": [verdict(image, psf, False) for image, psf, _ in planes + groups["2D widefield"]],
        "wide": [verdict(*case, True) for case in wide],
        "null": [verdict(null(size), None, True) for size in (0, 0, 3, 4, 6, 8, 12, 20)],
    }


blur_spectrum = blur


def glaring(seed):
    """A list of ``(image, psf, truth, where the bright object is)``."""
    rng, cases = np.random.default_rng(seed), []
    distance = np.hypot(*(np.indices((112, 112)) - 26))
    for ratio in (30, 100, 1000):
        for number, scene in enumerate((cells, filaments, spots)):
            inside = distance < (radius := rng.uniform(6, 14))
            lamp = (
                ndimage.gaussian_filter(1.0 * inside, 1.5),
                np.exp(-((1.5 * distance / radius) ** 2) / 2),
                ndimage.gaussian_filter(inside * (1 + 0.3 * _field(rng, inside.shape, 2)), 1),
            )[(number + len(cases) // 3) % 3]
            light = (scene(rng, 112).clip(0) + 0.05 + ratio * lamp) * 10 ** rng.uniform(1, 2)
            psf = nv.psf.gaussian(rng.uniform(1.2, 2.2), 2)
            image = rng.normal(100 + 2 * rng.poisson(ndimage.convolve(light, psf)), 2)
            cases.append((image, psf, 100 + 2 * light, distance < radius + 2))
    return cases
