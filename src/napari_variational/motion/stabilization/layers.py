"""Part some frames into a layer that stays and a layer that shifts, by maximum likelihood.

In the Fourier domain the frames are ``y[t] = u[t] P + v[t] exp(-i k d[t]) S + noise``. The pattern
``P``, the specimen ``S`` and the noise are Gaussian, each with its own power in each band. The
shifts ``d``, the gains and the powers are fitted, and the layers are then the posterior means.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, optimize

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.convex.sums import serial_blas

_FAINT, _STRONG = -14.0, 3.0  # the bounds of the logarithm of a power, over its band's
# For the shifts, the fadings and the powers: the scale of a step, and the bounds.
_RANGES = (1.0, -np.inf, np.inf), (1.0, -3.0, 3.0), (2.0, _FAINT, _STRONG)
_WAVES = 3000  # on which the likelihood is evaluated
_FEW = 30  # waves; the noise of a band with fewer is uncertain
_RINGS = np.pi * 2.0 ** np.arange(-5, 0.1, 0.5)  # between the bands, in radians a pixel
_STEPS = 60


class _Model(NamedTuple):
    shifts: Array  # (frames, axes)
    fading: Array  # how far each layer follows the light: dust does, and an offset does not
    powers: Array  # (3, bands): the logarithms, for the pattern, the specimen and the noise


class _Waves(NamedTuple):
    """Fourier coefficients ``(frames, waves)``. ``light`` is each frame's excess over the mean."""

    values: Array
    numbers: Array  # (axes, waves)
    bands: Array
    light: Array

    def posterior(self, model: _Model) -> tuple[Array, ...]:
        """The means of pattern and specimen, their covariances, and what else `cost` needs."""
        u, v = 1 + np.outer(model.fading, self.light)
        p, s, noise = np.exp(model.powers)[:, self.bands]
        angles = (model.shifts @ self.numbers).astype(np.float32)
        phases = np.cos(angles) - 1j * np.sin(angles)
        a, b, c = u @ u + noise / p, v @ v + noise / s, (u * v) @ phases
        first, second = u @ self.values, v @ (phases.conj() * self.values)
        det = a * b - np.abs(c) ** 2
        means = (b * first - c * second) / det, (a * second - c.conj() * first) / det
        return *means, b / det, a / det, -c / det, det, phases

    def cost(self, model: _Model) -> tuple[float, _Model]:
        """The negative log likelihood, and its gradient."""
        u, v = 1 + np.outer(model.fading, self.light)
        p, s, noise = np.exp(model.powers)[:, self.bands]
        pattern, specimen, var_p, var_s, cov, det, phases = self.posterior(model)
        rest = self.values - np.outer(u, pattern) - v[:, None] * phases * specimen
        misfit = np.sum(rest.real**2 + rest.imag**2, axis=0) / noise
        sizes = np.array([np.abs(pattern) ** 2 / p, np.abs(specimen) ** 2 / s])
        cost = misfit + sizes.sum(axis=0) + (len(u) - 2) * np.log(noise) + np.log(p * s * det)
        doubts = noise * [var_p / p, var_s / s]
        on_powers = [*(1 - sizes - doubts), len(u) - 2 - misfit + doubts.sum(axis=0)]
        pulls = phases.conj() * (rest * (specimen.conj() / noise) - np.outer(u, cov))
        on_u = (rest @ (pattern.conj() / noise) - v * (phases.conj() @ cov)).real - u * var_p.sum()
        on_v = pulls.real.sum(axis=1) - v * var_s.sum()
        return float(cost.sum()), _Model(
            2 * v[:, None] * (pulls.imag @ self.numbers.T),
            -2 * np.array([on_u, on_v]) @ self.light,
            np.array([np.bincount(self.bands, x, model.powers.shape[1]) for x in on_powers]),
        )

    @serial_blas()
    def fitted(self, start: _Model, most_pattern: float) -> _Model:
        """The likeliest model, with the pattern's powers below a bound."""
        sizes, count = [part.size for part in start], len(self.bands)
        scales, low, high = np.repeat(_RANGES, sizes, axis=0).T
        high[-sizes[-1] :][: sizes[-1] // 3] = most_pattern

        def unpacked(x: Array) -> _Model:
            parts = zip(np.split(x * scales, np.cumsum(sizes)[:-1]), start, strict=True)
            return _Model(*(part.reshape(like.shape) for part, like in parts))

        def cost(x: Array) -> tuple[float, Array]:
            checkpoint()
            value, slopes = self.cost(unpacked(x))
            return value / count, np.concatenate(slopes, None) * scales / count

        found = optimize.minimize(
            cost,
            np.clip(np.concatenate(start, None), low, high) / scales,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low / scales, high / scales),
            options={"maxiter": _STEPS, "ftol": 1e-6},
        )
        return unpacked(found.x)


def _waves(images: Array, light: Array) -> _Waves:
    """What all planes of a volume share has bands of its own."""
    size = images.shape[2:]
    frequencies = [*map(fft.fftfreq, size[:-1]), fft.rfftfreq(size[-1])]
    channel, *grids = np.meshgrid(range(images.shape[1]), *frequencies, indexing="ij")
    numbers = 2 * np.pi * np.reshape(grids, (len(size), -1)).astype(np.float32)
    rings = np.searchsorted(_RINGS, np.hypot(*numbers[-2:]))
    depths = np.searchsorted([0, 1], np.abs(numbers[0])) * (len(size) == 3)
    keys = ((2 * len(size) - 3) * channel.ravel() + depths) * (len(_RINGS) + 1) + rings
    values = fft.rfftn(images, size).reshape(len(images), -1)
    return _Waves(values, numbers, keys, light)


class Layers:
    """``images`` are ``(frames, channels, *space)``, and fade out towards their borders."""

    def __init__(self, images: Array, light: Array, shifts: Array) -> None:
        values, numbers, bands, _ = _waves(images, light)
        self._counts = counts = np.maximum(np.bincount(bands), 1)
        self._powers = np.bincount(bands, np.mean(np.abs(values) ** 2, axis=0)) / counts + 1e-20
        some = np.random.default_rng(0).random(len(bands)) < _WAVES / len(counts) / counts[bands]
        values = values[:, some] / np.sqrt(self._powers[bands[some]])
        self._waves = _Waves(values, numbers[:, some], bands[some], light)
        start = _Model(shifts, np.array([0.0, 1.0]), np.full((3, len(counts)), -1.0))
        self._model = self._waves.fitted(start, _STRONG)
        self.shifts = self._model.shifts

    def misfit_left(self) -> float:
        """Over that of one layer. Misfit is what the bands have beyond the white noise."""
        start = self._model._replace(powers=np.full_like(self._model.powers, -1.0))
        models = self._model, self._waves.fitted(start, _FAINT)
        noises = np.array([model.powers[2] for model in models]) + np.log(self._powers)
        floor = noises[0, self._counts >= min(_FEW, self._counts.max())].min()
        misfits = np.maximum(noises - floor, 1e-3)[:, self._waves.bands].sum(axis=1)
        return float(misfits[0] / misfits[1])

    def of(self, images: Array) -> Array:
        """The pattern and the specimen ``(2, channels, *space)`` of the frames on another grid."""
        means = np.array(_waves(images, self._waves.light).posterior(self._model)[:2], np.complex64)
        return fft.irfftn(means.reshape(2, *images.shape[1:-1], -1), images.shape[2:])
