"""How precisely noisy frames can be placed, and the drift without the jitter that noise adds."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import fft

from napari_variational._types import Array
from napari_variational.motion.deformation import Fitting

_TILE = 4  # nodes along each side of the parts whose pulls count as independent
_STEP = 0.5  # pixels
_POWERS = (0.0, *np.geomspace(0.01, 1e6, 25))  # in variances of the error
_PENALTY = 6.0  # of twice the log likelihood, for each kind of motion
_EVENT = 4.0  # standard errors; a frame that stands out so far stays where it was found


def standard_error(fittings: Sequence[Fitting]) -> Array:
    """Of the shift of such frames along each axis, in pixels: the sandwich estimate.

    Noise makes the parts of a frame pull different ways, and the specimen pulls them back.
    """
    sides = fittings[0].matching.sides
    axes = len(sides)
    scatter, stiffness = np.zeros((2, axes, axes))
    for fitting in fittings:
        matching, field = fitting.matching, fitting.displacement()
        pulls = force = matching.linearise(field).force
        for axis in range(1, axes + 1):
            pulls = np.add.reduceat(pulls, range(0, pulls.shape[axis], _TILE), axis)
        scatter += pulls.reshape(axes, -1) @ pulls.reshape(axes, -1).T
        for axis, step in enumerate(_STEP * np.eye(axes)):
            moved = matching.linearise(field + (step.reshape(sides.shape) / sides).astype("f4"))
            stiffness[axis] += (force - moved.force).reshape(axes, -1).sum(axis=1) / _STEP
    inverse = np.linalg.pinv((stiffness + stiffness.T) / 2)
    error: Array = np.sqrt(len(fittings) * np.diag(inverse @ scatter @ inverse)) / sides.ravel()
    return error


def without_noise(path: Array, error: Array) -> Array:
    """A path ``(frames, axes)`` that was measured with these errors, as it most likely is.

    It is taken for a random walk plus jitter, whose strengths are estimated by their likelihood.
    The DCT parts both from the errors (a Wiener filter). With neither, the path is constant.
    """
    error = np.maximum(error, 1e-6)
    spectrum = fft.dct(path / error, axis=0, norm="ortho")
    steps = 4 * np.sin(np.pi / 2 * np.arange(1, len(path)) / len(path)) ** 2
    for waves in spectrum[1:].T:
        least, signal = np.inf, np.zeros(len(waves))
        for jitter, walk in product(_POWERS, repeat=2):
            power = jitter + walk / steps
            cost = np.sum(waves**2 / (1 + power) + np.log1p(power))
            if (cost := cost + _PENALTY * np.count_nonzero([jitter, walk])) < least:
                least, signal = cost, power
        waves *= signal / (1 + signal)
    likely = fft.idct(spectrum, axis=0, norm="ortho") * error
    return np.where(np.abs(likely - path) > _EVENT * error, path, likely)
