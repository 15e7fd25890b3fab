"""What stays with the camera while the specimen of a series moves: dust or a sensor pattern."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_variational._errors import Caution
from napari_variational._stopping import checkpoint
from napari_variational._types import Array, Shape
from napari_variational.arrays.values import Units
from napari_variational.fields.warping import nearest_pixels, resize, sample_displaced, smooth
from napari_variational.motion import linear
from napari_variational.motion.artefacts import striped_axes, without_stripes
from napari_variational.motion.correlation import CrossCorrelation
from napari_variational.motion.images import Frame
from napari_variational.motion.series import spread
from napari_variational.motion.stabilization.layers import Layers

_SAMPLED = 12  # frames
_LEAST_SIDE = 32
_PAD = 12  # pixels over which a frame fades out
_REACH = 0.4  # of a side, over which shifts are searched
# Bands of detail, as the two blurs in pixels whose difference they are.
_DETAIL, _FINE, _FINEST = (1.0, 3.5), (0.0, 2.5), (0.0, 0.7)
_NEAR = (2.0, 2.0)  # pixels over which power is averaged
_COARSE = (16, 16)  # the grid on which it is seen how widely a layer is scattered
_EITHER = Caution(
    "About as much of the view stays in place as moves, so it is unclear which part is the "
    "specimen. Check the result, and if the wrong part holds still, mark a region to hold."
)
_PARTLY = (
    "A smaller part of the view moves against the rest, which was held still. If the rest is dust "
    "or a sensor pattern, mark that part as the region to hold still."
)


@dataclass(frozen=True)
class Constants:
    """Scored on drawn cases (benchmarks/constants.py)."""

    evident: float = 5.0  # standard deviations, for a motion
    moved: float = 0.85  # of the misfit without any motion, what may be left
    left: float = 0.75  # of the misfit without a pattern, what may be left with one
    together: float = 3.0  # times their overlap by chance, from which on the layers are one object
    moving: float = 0.7  # the least extent of what moves, over that of what stays
    unsure_from: float = 0.55  # between these two, that choice is a guess
    unsure_to: float = 1.3
    white: float = 0.4  # the share of a sensor pattern's detail that is finer than a lens shows


CONSTANTS = Constants()


@dataclass(frozen=True)
class FixedPattern:
    """``lines`` are the axes along which each line of each frame has its own offset.

    ``is_spared`` says that something stays in place, but was taken for the specimen.
    ``is_guess`` says that the other choice is about as likely.
    """

    lines: tuple[int, ...] = ()
    image: Array | None = None
    is_spared: bool = False
    is_guess: bool = False

    @property
    def notes(self) -> list[str]:
        parts = ["stripes"] * bool(self.lines)
        parts += ["dust, marks or a sensor pattern"] * (self.image is not None)
        text = f"Taken as fixed to the camera, and kept out of the match: {'; '.join(parts)}."
        notes = [f"{text} mask_unusable=False turns this off."] * bool(parts)
        return notes + ([_EITHER] if self.is_guess else [_PARTLY] * self.is_spared)

    def remove(self, frame: Frame) -> Frame:
        values = frame.values
        if self.lines:
            values = without_stripes(values, self.lines, frame.known)
        if self.image is not None:  # each frame has its own units, and dust fades with the light
            axes, detail = tuple(range(1, values.ndim)), _band(self.image, *_FINE)
            sums = [
                np.sum(x * detail, axes, keepdims=True) for x in (_band(values, *_FINE), detail)
            ]
            values = values - sums[0] / (sums[1] + 1e-30) * self.image
        return replace(frame, values=values)


def _band(values: Array, fine: float, broad: float) -> Array:
    return smooth(values, [fine, fine]) - smooth(values, [broad, broad])


def find_pattern(
    read: Callable[[int], tuple[Frame, Units] | None], count: int, middle: int, mask: Array | None
) -> FixedPattern:
    """From frames near to and far from ``middle``. With a ``mask``, only motion in it counts."""
    lags = np.geomspace(2, count, _SAMPLED // 2).round().astype(int)
    times = np.unique(np.clip([*(middle - lags), middle, *(middle + lags)], 0, count - 1)).tolist()
    times = spread(range(count), _SAMPLED) if count <= 3 * _SAMPLED else times
    frames = [found for time in times if (found := read(time)) is not None]
    space = frames[0][0].values.shape[1:] if len(frames) > 1 else ()
    if len(space) < 2 or min(space[-2:]) < _LEAST_SIDE:
        return FixedPattern()
    lines = {axis for frame, _ in frames for axis in striped_axes(frame.values, frame.known)}
    striped, unit = FixedPattern(tuple(sorted(lines))), max(units.scale for _, units in frames)
    images = np.array([striped.remove(f).values * (units.scale / unit) for f, units in frames])
    if (shifts := _rough_shifts(images, mask)) is None:
        return striped
    light = np.array([units.shift + units.scale * float(f.values.mean()) for f, units in frames])
    light = (light - light.mean()) / (np.abs(light).mean() + np.ptp(light) + 1e-300)
    images -= images.mean(axis=tuple(range(2, images.ndim)), keepdims=True)
    window = _taper(space) * (1 if mask is None else smooth(mask.astype(np.float32), _NEAR))
    layers = Layers(images * window, light, shifts)
    # Beyond its border a frame fades out, so that the pattern is known up to there.
    padded = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(_PAD, _PAD)] * 2, "symmetric")
    padded *= _taper(padded.shape)
    pattern, specimen = layers.of(padded)[..., _PAD:-_PAD, _PAD:-_PAD]
    cleaned = [FixedPattern((), pattern).remove(Frame(image, None)).values for image in images]
    left, count = _misfit(cleaned, layers.shifts, mask), len(images)
    # Two layers also mimic noise, what enters the view, and a specimen that deforms.
    is_needed = (
        left < CONSTANTS.moved * (1 - 1 / count) * _misfit(images, 0 * shifts, mask)
        and left < CONSTANTS.left * _misfit(images, layers.shifts, mask)
        and layers.misfit_left() < CONSTANTS.left
    )
    if not is_needed:
        return striped
    (box,) = ndimage.find_objects((window > 0).reshape(-1, *space[-2:]).max(axis=0).view(np.uint8))
    if (ratio := _moving_extent(*((x * window)[..., *box] for x in (pattern, specimen)))) is None:
        return striped
    is_camera = ratio >= CONSTANTS.moving
    is_guess = CONSTANTS.unsure_from < ratio < CONSTANTS.unsure_to
    image = pattern if is_camera else None
    return replace(striped, image=image, is_spared=not is_camera, is_guess=is_guess)


def _misfit(images: Sequence[Array] | Array, shifts: Array, mask: Array | None) -> float:
    """The variance that the mean of the shifted images leaves, where they overlap."""
    shape, shifts = images[0].shape[1:], shifts - np.median(shifts, axis=0)
    values, weights = np.zeros((2, len(images), *images[0].shape), np.float32)
    for n, (image, shift) in enumerate(zip(images, shifts, strict=True)):
        field = linear.displacement_of(linear.translation(shift), shape)
        values[n] = sample_displaced(_band(image, *_DETAIL), field, cubic=True)
        weights[n] = nearest_pixels(field, shape)[1] * (True if mask is None else mask)
    mean = np.sum(values * weights, axis=0) / np.maximum(weights.sum(axis=0), 1)
    return float(np.sum(weights * _beyond_gain(values, mean, weights) ** 2) / weights.sum())


def _beyond_gain(images: Array, mean: Array, weights: Array) -> Array:
    """What is left of each channel of each image, less its multiple of the mean."""
    axes = tuple(range(2, images.ndim))
    sums = [np.sum(weights * mean * x, axes, keepdims=True) for x in (images, mean[None])]
    rest: Array = images - sums[0] / (sums[1] + 1e-30) * mean
    return rest


def _rough_shifts(images: Array, mask: Array | None) -> Array | None:
    """Each image's shift from a middle one; None if nothing moves.

    What is fixed adds an even function to a cross-correlation, so the odd part shows only motion.
    """
    space = images.shape[2:]
    reach = np.multiply(_REACH, space).astype(int)
    search, details = CrossCorrelation(space, space, -reach, reach), _band(images, *_DETAIL)
    if len(space) == 3 and space[0] > 2:  # the camera is the same in every plane
        details -= details.mean(axis=2, keepdims=True)
    # Places count by how much of their detail changes.
    changes = _beyond_gain(details, details.mean(axis=0), np.ones(1, np.float32))
    changing, power = (smooth(np.mean(x * x, axis=0), _NEAR) for x in (changes, details))
    usual = changing.mean(axis=tuple(range(1, changing.ndim)), keepdims=True)
    weights = np.sqrt(changing) / (power + usual + 1e-20) * (True if mask is None else mask)
    spectra = [search.transform(detail * weights) for detail in details]
    found, most = None, 0.0
    for anchor in (len(images) // 2, len(images) // 2 - 1):  # one may be dark
        shifts, total = np.zeros((len(images), len(space))), 0.0
        for n in np.delete(range(len(images)), anchor):
            checkpoint()
            whole = search.sums(np.sum(spectra[anchor].conj() * spectra[n], axis=0))
            odd = whole - np.flip(whole)
            is_evident = odd.max() > CONSTANTS.evident * odd.std()
            best = (odd if is_evident else whole).argmax()
            shifts[n] = search.shift_at(np.unravel_index(best, odd.shape))
            total += odd.max() / odd.std() if is_evident else 0
        if total > most:
            found, most = shifts, total
    return found


def _moving_extent(pattern: Array, specimen: Array) -> float | None:
    """Over that of the layer that stays. The larger, the likelier that one is the camera's.

    None if both layers lie at one place, as those of an object that changes do.
    """
    finest, fine = (np.sum(_band(pattern, *band) ** 2) for band in (_FINEST, _FINE))
    if finest > CONSTANTS.white * fine:  # no lens shows such detail
        return np.inf
    near = [smooth(np.sum(_band(x, *_DETAIL) ** 2, axis=0), _NEAR) for x in (pattern, specimen)]
    if np.mean(near[0] * near[1]) > CONSTANTS.together * near[0].mean() * near[1].mean():
        return None
    # The specimen either covers as much as the specks do, or is scattered as widely.
    broad = [smooth(resize(np.sqrt(power), _COARSE), [1, 1]) ** 2 for power in near]
    return max(_extent(moves) / (_extent(stays) + 1e-30) for stays, moves in (near, broad))


def _extent(power: Array) -> float:
    """The share of the view over which it is spread (its participation ratio)."""
    power = power / (power.max() + 1e-30)
    return float(power.mean() ** 2 / (np.mean(power**2) + 1e-30))


def _taper(shape: Shape) -> Array:
    """From 0 at the border of a plane to 1 within."""
    y, x = (np.minimum(np.arange(n), np.arange(n)[::-1]).clip(0, _PAD) / _PAD for n in shape[-2:])
    return np.outer(np.sin(np.pi / 2 * y), np.sin(np.pi / 2 * x)).astype(np.float32) ** 2
