"""How noise is correlated along each axis, from the cosine spectra of flat blocks.

A picture has little energy at high frequencies along one axis, whatever the frequency along the
other. Noise that is separable shows its whole spectrum along the other axis there.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import fft, linalg

from napari_variational._types import Array

SIDE = 8
WHITE = np.array([1.0, 0.0])
_LAGS = np.arange(12)
ORDER = np.add.outer(np.arange(SIDE), np.arange(SIDE))
LOW = (ORDER > 0) & (ORDER < 3)  # blocks are picked for little energy here
_HIGH, _MIDDLE = slice(5, None), slice(3, 5)
# By how much the spectrum falls along an axis. Texture alone gives up to 4.
_COLOURED, _SURELY_COLOURED = 2.0, 6.0
_PLATEAU = 1.7  # the most that the lowest frequencies of flat blocks may exceed noise alone
_DECILE = 0.32  # the lowest of a mean of five squared normal values
_OFFSETS = 1.6  # the excess of the zero frequency that shows offsets of whole lines
_LEAST_AXIAL = 0.15
_UNDERRATED = 4.0  # how much worse it is to underrate the noise, which then passes for structure
# Of white noise's, at any frequency. A product of spectra along the axes falls further than real
# noise does, and what it leaves out would pass for structure.
LEAST_POWER = 0.15


def is_white(correlation: Sequence[Array]) -> bool:
    return not any(lags[1:].any() for lags in correlation)


def cosine_variances(correlation: Array, side: int) -> Array:
    """The variances of a block's cosine coefficients, for noise of variance one.

    ``correlation`` is that at the lags 0, 1, 2 and so on. Its last value holds for all further.
    """
    basis = fft.dct(np.eye(side), axis=0, norm="ortho")
    lags = np.asarray(correlation)[np.minimum(np.arange(side), len(correlation) - 1)]
    return np.maximum(np.einsum("ki,ij,kj->k", basis, linalg.toeplitz(lags), basis), 1e-4)


def plane_correlation(spectrum: Array, quiet_low: float) -> list[Array]:
    """Along rows and columns, from the flat blocks' mean ``spectrum``.

    ``quiet_low`` is the lowest decile of all blocks' energy at the `LOW` frequencies.
    """
    high = [spectrum[:, _HIGH].mean(axis=1), spectrum[_HIGH].mean(axis=0)]
    middle = [spectrum[:, _MIDDLE].mean(axis=1), spectrum[_MIDDLE].mean(axis=0)]
    if not min(line.min() for line in (*high, *middle)) > 0:
        return [WHITE, WHITE]
    # Noise levels off towards low frequencies, where texture goes on rising.
    expected = np.outer(*middle)[LOW].mean() / spectrum[_MIDDLE, _MIDDLE].mean()
    levels_off = quiet_low / _DECILE < _PLATEAU * expected
    found = []
    for sure, fuller in zip(high, middle, strict=True):
        fall = sure[1:3].mean() / sure[-2:].mean()
        line = np.ones(SIDE)
        if fall > (_COLOURED if levels_off else _SURELY_COLOURED):
            line = fuller.copy() if levels_off else sure.copy()
        excess = sure[0] / sure[1]
        has_offsets = excess > _OFFSETS * (1 + (line[1] / line[2] - 1) / 2)
        line[0] = line[1] * excess if has_offsets else line[0]
        found.append(_fitted(line, has_offsets) if np.ptp(line) else WHITE)
    is_blurred = all(lags[1] and not lags[-1] for lags in found)
    return _refitted(spectrum, found) if levels_off and is_blurred else found


def _refitted(spectrum: Array, found: list[Array]) -> list[Array]:
    """The pair whose product fits the whole spectrum best, where that is strong.

    Noise that was blurred alike in all directions is not separable. Two lines through its weak
    frequencies would overrate the strong ones.
    """
    candidates, spectra = _family(False)
    weights = np.where(ORDER >= 3, spectrum, 0) ** 2
    weights /= weights.sum()
    rows, columns = found
    for _ in range(4):
        model = spectra[:, :, None] * cosine_variances(columns, SIDE)
        errors = np.log(model / np.where(weights > 0, spectrum, 1))
        errors -= np.sum(errors * weights, (1, 2), keepdims=True)
        rows, columns = (
            columns,
            candidates[
                np.argmin(
                    np.sum(errors**2 * np.where(errors < 0, _UNDERRATED, 1) * weights, (1, 2))
                )
            ],
        )
        spectrum, weights = spectrum.T, weights.T
    return [rows, columns]


def axial_correlation(detail: Array) -> Array:
    """Along the second axis of high-pass filtered planes ``(count, depth, rows, columns)``.

    The agreement of signs gives it by the arcsine law, and gives edges no more say than noise.
    """
    signs, lags = np.sign(np.nan_to_num(detail)), [1.0]
    for lag in range(1, min(SIDE, detail.shape[1] // 2)):
        products = signs[:, lag:] * signs[:, :-lag]
        lags.append(np.sin(np.pi / 2 * products.sum() / max(np.count_nonzero(products), 1)))
    if len(lags) < 3 or lags[1] < _LEAST_AXIAL:
        return WHITE
    # What stays at long lags may be a structure along the axis, so it does not count.
    falling = np.maximum(np.subtract(lags, max(lags[-1], 0)), 0) / max(1 - max(lags[-1], 0), 1e-3)
    if falling[1] < _LEAST_AXIAL:
        return WHITE
    candidates, _ = _family(False)
    return candidates[np.argmin(np.square(candidates[:, : len(lags)] - falling).sum(axis=1))]


def _fitted(line: Array, has_offsets: bool) -> Array:
    """The member of the family whose spectrum has the shape of ``line``."""
    candidates, spectra = _family(has_offsets)
    weights = (line / line.max()) ** 0.25  # the strong frequencies matter most
    errors = np.log(spectra / line)
    errors -= (errors @ weights / weights.sum())[:, None]
    return candidates[np.argmin(np.square(errors) @ weights)]


@cache
def _family(has_offsets: bool) -> tuple[Array, Array]:
    """Correlations of blurred, lagging and smeared noise, mixed with white noise and offsets."""
    lengths = np.geomspace(0.4, 5, 24)[:, None]
    shapes = [
        np.exp(-((_LAGS / lengths) ** 2)),
        np.exp(-_LAGS / lengths),
        1 - _LAGS / (2 * lengths),
    ]
    smooth = np.maximum(np.concatenate([*shapes, [_LAGS == 0]]), 0)
    smooth[:, -1] = 0
    mixed = np.concatenate(
        [(1 - w) * smooth + w * (_LAGS == 0) for w in (0, 0.01, 0.05, 0.15, 0.4)]
    )
    shares = (
        np.array([0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]) if has_offsets else [0]
    )
    candidates = np.concatenate([(1 - share) * mixed + share for share in shares]).round(4)
    basis = fft.dct(np.eye(SIDE), axis=0, norm="ortho")
    matrices = candidates[:, np.abs(np.subtract.outer(_LAGS[:SIDE], _LAGS[:SIDE]))]
    return candidates, np.maximum(np.einsum("ki,nij,kj->nk", basis, matrices, basis), 1e-4)


def coloured(white: Array, correlation: tuple[Array, ...], least_power: float = 0.0) -> Array:
    """White noise of variance one, given this correlation along its last axes."""
    axes = [axis for axis, lags in enumerate(correlation, -len(correlation)) if lags[1:].any()]
    if not axes:
        return white
    power = np.ones(())
    for axis in axes:
        length, lags = white.shape[axis], correlation[axis]
        steps = np.minimum(np.arange(length), length - np.arange(length))
        line = np.maximum(fft.fft(lags[np.minimum(steps, len(lags) - 1)]).real, 0)
        power = power * line.reshape(-1, *[1] * (-axis - 1))
    gains = np.sqrt(np.maximum(power, least_power))
    return fft.ifftn(fft.fftn(white, axes=axes) * gains, axes=axes).real


def noise_width(correlation: tuple[Array, ...]) -> float:
    """About how many pixels wide the noise's specks are; 1 if it is white."""
    gains = [
        float(cosine_variances(lags, SIDE)[:2].mean()) for lags in correlation if lags[1:].any()
    ]
    return float(np.prod(gains) ** (0.5 / max(len(correlation), 2)))
