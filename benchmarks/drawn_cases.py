"""Generators of many cases of one kind. Each case is a function that gives its loss.

A generator takes a seed and gives its cases by group. No real image with a known answer has a say.
"""

import numpy as np
from scipy import ndimage
from skimage import color, data

import napari_variational as nv
from napari_variational.motion.artefacts import striped_axes
from napari_variational.restoration.point_spread import _without_background

_PHOTOS = ("camera", "coins", "astronaut", "immunohistochemistry", "coffee", "chelsea", "brick")


def add_seeds(parser):
    """Give a script ``--seeds``. No constant may be fitted on the default ones."""
    words = "the figures are means over these"
    parser.add_argument("--seeds", type=int, nargs="+", default=[101, 102, 103], help=words)


def photo(rng, side):
    image = getattr(data, rng.choice(_PHOTOS))()
    image = color.rgb2gray(image) if image.ndim == 3 else image / 255
    y, x = (rng.integers(0, n - side) for n in image.shape)
    return image[y : y + side, x : x + side]


def _field(rng, side, size):
    field = ndimage.gaussian_filter(rng.normal(size=(side, side)), size)
    return field / field.std()


def cells(rng, side):
    body = ndimage.gaussian_filter(1.0 * (_field(rng, side, rng.uniform(3, 7)) > 0.5), 1)
    return body * (0.7 + 0.1 * _field(rng, side, 1.5))


def filaments(rng, side):
    return np.exp(-((_field(rng, side, rng.uniform(5, 9)) / 0.1) ** 2))


def spots(rng, side):
    points = rng.uniform(0.3, 1, (side, side)) * (rng.random((side, side)) < 0.003)
    return ndimage.gaussian_filter(points, size := rng.uniform(0.8, 1.5)) * 6 * size**2


_SCENES = (photo, cells, filaments, spots)


def _error_in_db(estimate, truth):
    error = (estimate - truth)[8:-8, 8:-8]
    return 10 * np.log10(np.var(error))


def deconvolution(seed):
    """The error in dB: with the right PSF, with a wrong one, beside a bright object, and in 3D."""
    rng = np.random.default_rng(seed)

    def case(scene, misfit=1.0, glare=0.0):
        truth, width = scene(rng, 112), rng.uniform(1, 2.5)
        lit = truth + glare * (np.hypot(*(np.indices(truth.shape) - 20)) < 5)
        image, peak = ndimage.gaussian_filter(lit, width), 10 ** rng.uniform(1, 3.3)
        if scene is photo:
            image = image + rng.normal(0, 10 ** rng.uniform(-2.5, -1.4), image.shape)
        else:
            image = (
                rng.poisson(peak * (image.clip(0) + 0.02)) + rng.normal(0, 1, image.shape)
            ) / peak
        psf, part = nv.psf.gaussian(misfit * width, 2), np.s_[32 * bool(glare) :]
        return lambda: _error_in_db(nv.deconvolve(image, psf).image[part], truth[part])

    def stack():
        """Soft cells, as a microscope records them, under a PSF that is longest along z."""
        size, widths = rng.uniform(2, 5), rng.uniform(1, 2) * np.array([1.5, 1, 1])
        body, grain = (ndimage.gaussian_filter(rng.normal(size=(24, 56, 56)), s) for s in (size, 1))
        truth = (body > 0.3 * body.std()) * (0.7 + 0.1 * grain / grain.std())
        truth, peak = ndimage.gaussian_filter(truth, rng.uniform(1, 2)), 10 ** rng.uniform(1, 3)
        image = rng.poisson(peak * (ndimage.gaussian_filter(truth, widths) + 0.02))
        image = (image + rng.normal(0, 2, image.shape)) / peak
        return lambda: _error_in_db(nv.deconvolve(image, nv.psf.gaussian(widths)).image, truth)

    return {
        "right": [case(scene) for scene in _SCENES * 7],
        "off": [case(scene, misfit) for scene in _SCENES for misfit in (0.8, 1.15, 1.3, 1.7)],
        "glare": [case(scene, glare=100) for scene in _SCENES[1:] * 2],
        "stacks": [stack() for _ in range(12)],
    }


def psf_floor(seed):
    """The share of a PSF's light that is misplaced: as computed, and as a camera records it."""
    rng = np.random.default_rng(seed)

    def optics():
        make, ndim = rng.choice([nv.psf.widefield, nv.psf.confocal]), rng.integers(2, 4)
        shape = (2 * rng.integers(4, 14) + 1, *[2 * rng.integers(5, 22) + 1] * 2)[-ndim:]
        return make(rng.uniform(0.7, 1.4), 0.52, 1.515, (0.25, 0.08, 0.08)[-ndim:], shape)

    def gaussian():
        """Some are cropped so tightly that their tails reach the border."""
        width = rng.uniform(1, 4)
        line = np.arange(-(reach := int(width * rng.uniform(1, 8)) + 2), reach + 1) / width
        return np.exp(-np.add.outer(line**2, line**2) / 2)

    def hazy():
        """A core in a halo that is wider than the crop, as scattering gives."""
        squares = np.square(np.indices((31, 31)) - 15).sum(axis=0) / 2
        halo = np.exp(-squares / rng.uniform(8, 25) ** 2) * 10 ** rng.uniform(-2.5, -1)
        return np.exp(-squares / rng.uniform(1, 3) ** 2) + halo

    def box():
        return rng.uniform(rng.uniform(0, 1), 1, [rng.integers(9, 16)] * 2)

    def defocus():
        return np.pad(nv.psf.disc(rng.uniform(3, 9)), rng.integers(0, 12))

    def case(make, kind):
        truth = make()
        psf = truth / truth.max() * 10 ** rng.uniform(2, 4)
        if kind != "computed":
            psf = rng.poisson(psf) + rng.normal(0, rng.uniform(0, 3), psf.shape)
        if kind in ("offset", "uneven"):
            slope = np.linspace(-1, 1, psf.shape[-1]) * rng.uniform(0, 0.05) * (kind == "uneven")
            psf = psf + 10 ** rng.uniform(0, 2.7) * (1 + slope)

        def loss():
            found = _without_background(psf, None)
            error = ndimage.gaussian_filter(found / found.sum() - truth / truth.sum(), 2)
            return np.abs(error).sum() / 2

        return loss

    beads = (optics, optics, gaussian, hazy, defocus)
    groups = dict.fromkeys(("dark", "offset", "uneven"), beads) | {"computed": (*beads, box)}
    return {kind: [case(make, kind) for make in makers * 40] for kind, makers in groups.items()}


def noise(seed):
    """The error in dB of default denoising, under white, shot and resampled noise."""
    rng = np.random.default_rng(seed)

    def case(scene, kind):
        truth, level = scene(rng, 128), 10 ** rng.uniform(-2, -0.8)
        image = truth + rng.normal(0, level, truth.shape)
        if kind == "shot":
            image = rng.poisson((truth.clip(0) + 0.02) / level**2 / 3) * 3 * level**2 - 0.02
        if kind == "resampled":
            truth, image = (ndimage.zoom(a, 1.5, order=1)[:128, :128] for a in (truth, image))
        return lambda: _error_in_db(nv.denoise(image).image, truth)

    return {kind: [case(s, kind) for s in _SCENES * 4] for kind in ("white", "shot", "resampled")}


def bad_pixels(seed):
    """The share of a flaw that is missed, or as many pixels that are flagged in vain."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((96, 96))

    def case(scene, kind):
        light = 10 ** rng.uniform(1.5, 3.5) * (scene(rng, 96).clip(0) + 0.03)
        image, mask = rng.poisson(light) + np.rint(rng.normal(100, 2, y.shape)), y < 0
        if kind == "clipped":
            low, high = np.quantile(image, [rng.uniform(0.05, 0.3), rng.uniform(0.9, 0.98)]).round()
            low, high = ((low, np.inf), (-np.inf, high))[rng.integers(2)]
            image, mask = image.clip(low, high), (image <= low) | (image >= high)
        elif kind == "padded":
            outside = [y < rng.integers(2, 20), np.hypot(y - 48, x - 48) > 46, y + 0.2 * x < 18]
            mask = outside[rng.integers(3)]
            floor = [0, 100, rng.normal(3, 0.1, y.shape)][rng.integers(3)]
            image = np.where(mask, floor, image)
        elif kind == "counts":  # single photons, whose many zeros are no padding
            image = rng.poisson(light / light.mean() * rng.uniform(0.05, 2))
        return lambda: min(np.sum(nv.analyze(image).unusable != mask) / max(mask.sum(), 200), 1)

    kinds = ("clean", "counts", "clipped", "padded")
    return {kind: [case(scene, kind) for scene in _SCENES * 12] for kind in kinds}


def stripes(seed):
    """One for stripes that are missed, or that are found in an image without them."""
    rng = np.random.default_rng(seed)

    def case(scene, strength):
        pair = scene(rng, 96) + rng.normal(0, 0.03, (2, 1, 96, 96))
        rows = np.arange(96)[:, None] / rng.uniform(1, 6)
        pair += strength * np.sin(rows + rng.uniform(0, 7, (2, 1, 1, 1)))
        return lambda: float({a for x in pair for a in striped_axes(x)} != {*[-2] * bool(strength)})

    return {
        "none": [case(scene, 0) for scene in _SCENES * 50],
        "bands": [case(scene, rng.uniform(0.03, 0.12)) for scene in _SCENES * 50],
    }


def self_training(seed):
    """One less the overlap with rare objects that have a halo, a soft rim, or a dim cell body."""
    rng = np.random.default_rng(seed)

    def case(kind):
        inside = _field(rng, 144, rng.uniform(3, 6)) > rng.uniform(1, 1.5)
        distance = ndimage.distance_transform_edt(~inside)
        image = ndimage.gaussian_filter(
            inside * (1 + 0.15 * _field(rng, 144, 6)), 2 if kind == "rim" else 1
        )
        if kind == "halo":
            image += 0.5 * ndimage.gaussian_filter(1.0 * inside, 6)
        if kind == "body":
            image += ndimage.gaussian_filter(0.4 * ((distance > 0) & (distance < 6)), 1)
        image += rng.normal(0, rng.uniform(0.03, 0.15), image.shape)
        lines = (np.arange(144) % 24 == 12)[:, None]
        seeds = lines * (2 * ndimage.binary_erosion(inside, iterations=2) + (distance > 10))

        def loss():
            found = nv.segment(image, seeds, locality=0).labels == 2
            return 1 - np.sum(found & inside) / np.sum(found | inside)

        return loss

    return {kind: [case(kind) for _ in range(14)] for kind in ("halo", "rim", "body")}


def registration(seed):
    """The log of the error: of deformed pairs, restained ones, and objects that move apart."""
    rng, grid = np.random.default_rng(seed), np.indices((160, 160), float)

    def case(scene, kind):
        moving, inner = scene(rng, 160), np.s_[..., 32:-32, 32:-32]
        field = np.stack([_field(rng, 160, 25) for _ in range(2)]) * rng.uniform(1, 3)
        if kind == "apart":
            field = rng.uniform(4, 9) * np.tanh((grid[1] - 80) / 10) * np.reshape([1, 0], (2, 1, 1))
        field = field + rng.uniform(-6, 6, (2, 1, 1))
        reference = ndimage.map_coordinates(moving, grid + field, mode="nearest")[inner]
        weights = np.hypot(*np.gradient(reference))
        reference = np.sin(4 * reference) if kind == "restained" else reference
        pair = [a + rng.normal(0, 0.02, a.shape) for a in (reference, moving[inner])]

        def loss():
            error = np.linalg.norm(nv.register(*pair).displacement - field[inner], axis=0)
            return np.log(np.average(error, weights=weights))

        return loss

    def objects():
        """A large object that stays, and two that move far, each its own way."""
        places = np.array([[80, 36], [45, 110], [115, 110]]) + rng.uniform(-4, 4, (3, 2))
        moves, pair = rng.uniform(-16, 16, (3, 2)) * [[0], [1], [1]], np.zeros((2, 160, 160))
        for place, move, radius in zip(places, moves, (26, 13, 13), strict=True):
            inside = np.hypot(*(grid - place[:, None, None])) < radius
            body = ndimage.gaussian_filter(inside * (0.7 + 0.15 * _field(rng, 160, 2)), 1)
            pair += body, ndimage.shift(body, move)
        pair += rng.normal(0, 0.02, pair.shape)

        def loss():
            found = nv.register(*pair).displacement[:, *places.round().astype(int).T]
            return np.log(np.linalg.norm(found.T - moves, axis=1).mean())

        return loss

    kinds = ("deformed", "restained", "apart")
    groups = {kind: [case(scene, kind) for scene in _SCENES * 2] for kind in kinds}
    return groups | {"objects": [objects() for _ in range(10)]}
