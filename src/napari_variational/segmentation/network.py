"""A small neural network that tells of each pixel whether it is in an object, and how deep.

It has one hidden layer, and is trained from scratch on the features of a few outlined objects by
Adam. So few objects show few brightnesses and no variety of texture, so each
training pixel gets a random gain, and noise on every feature.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.convex.sums import serial_blas
from napari_variational.kernels.pixel_features import from_bytes, to_bytes
from napari_variational.segmentation.features import FEATURE_SCALES, KINDS, PER_CHANNEL

_RUN = 1 << 13  # pixels that are evaluated together
_LEAST_SPREAD = 5.0  # of a feature, in steps of its byte


@dataclass(frozen=True)
class Constants:
    """Of the training. A stored appearance holds the trained weights."""

    hidden: int = 48
    steps: int = 300
    batch: int = 256
    rate: float = 0.02
    decay: float = 1e-3
    gain: float = 0.5  # the deviation of its logarithm
    noise: float = 0.4  # in deviations of a feature
    reach: float = 0.5  # in half-widths: the scale from which that noise grows


CONSTANTS = Constants()


class Network(NamedTuple):
    used: Array  # the features that it reads
    first: Array  # (hidden, used)
    first_bias: Array
    second: Array  # (outputs, hidden)
    second_bias: Array

    def to_bytes(self) -> bytes:
        return b"".join(each.astype("<f4").tobytes() for each in self[1:])

    @classmethod
    def read(cls, features: list[int], content: bytes, rows: int) -> "Network":
        """From `to_bytes`, for a table of so many ``rows``. Damage raises ValueError."""
        used, values = np.array(features, np.intp), np.frombuffer(content, "<f4").astype(np.float32)
        if not (0 <= used.min() <= used.max() < rows and (np.abs(values) < 1e6).all()):
            raise ValueError("its network is out of range")
        hidden = (len(values) - 2) // (len(used) + 3)
        shapes = (hidden, len(used)), (hidden, 1), (2, hidden), (2, 1)
        parts = np.split(values, np.cumsum([a * b for a, b in shapes[:-1]]))
        return cls(used, *map(np.reshape, parts, shapes))

    @serial_blas()
    def predict(self, table: Array) -> Array:
        """``(outputs, pixels)``, from 0 to 1, for a table of ``(features, pixels)``."""
        out = np.empty((len(self.second), table.shape[1]), np.float32)
        for start in range(0, table.shape[1], _RUN):
            hidden = self.first @ table[self.used, start : start + _RUN].astype(np.float32)
            hidden += self.first_bias
            np.maximum(hidden, 0, out=hidden)
            out[:, start : start + _RUN] = expit(self.second @ hidden + self.second_bias)
        return out


@serial_blas()
def train_network(
    table: Array, targets: Array, shares: Array, used: Array, half_width: float
) -> Network:
    """Minimise the cross-entropy with ``targets``, ``(outputs, examples)``, where they are not NaN.

    ``shares`` says how often each column of ``table`` is drawn. Features that reach far beyond the
    objects' ``half_width`` tell where an example lies rather than what it is, and get more noise.
    """
    c, rng = CONSTANTS, np.random.default_rng(0)
    drawn = rng.choice(len(shares), (c.steps, c.batch), p=shares / shares.sum())
    plain = table[used].astype(np.float32)
    centre = plain[:, drawn[:16].ravel()].mean(axis=1, keepdims=True)
    spread = plain[:, drawn[:16].ravel()].std(axis=1, keepdims=True) + np.float32(_LEAST_SPREAD)
    values = np.ascontiguousarray(from_bytes(plain).T)
    is_linear = (KINDS[used % PER_CHANNEL] != "relative").astype(np.float32)

    def random(rows: int, columns: int) -> Array:
        return rng.standard_normal((rows, columns), np.float32)

    sizes = (c.hidden, len(used)), (len(targets), c.hidden)
    first, second = (random(*size) / np.float32(np.sqrt(size[1])) for size in sizes)
    first_bias, second_bias = (np.zeros((size[0], 1), np.float32) for size in sizes)
    weights = first, first_bias, second, second_bias
    means, squares = ([np.zeros_like(each) for each in weights] for _ in range(2))
    noise, coded = c.noise * random(16 * c.batch, len(used)), np.empty(c.batch * len(used), np.int8)
    noise *= np.maximum(FEATURE_SCALES[used % PER_CHANNEL] / (c.reach * half_width), 1)
    for step, rows in enumerate(drawn, 1):
        gains = 1 + is_linear * np.expm1(c.gain * random(c.batch, 1))
        to_bytes((values[rows] * gains).ravel(), coded)
        x = (coded.reshape(c.batch, -1).T - centre) / spread
        x += noise[rng.integers(len(noise), size=c.batch)].T
        hidden = np.maximum(first @ x + first_bias, 0)
        error = expit(second @ hidden + second_bias) - targets[:, rows]
        error = np.where(np.isnan(error), 0, error) / c.batch
        inner = (second.T @ error) * (hidden > 0)
        slopes = (
            inner @ x.T + c.decay * first,
            inner.sum(axis=1, keepdims=True),
            error @ hidden.T + c.decay * second,
            error.sum(axis=1, keepdims=True),
        )
        rate = c.rate * (1 - step / c.steps) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        for weight, slope, mean, square in zip(weights, slopes, means, squares, strict=True):
            mean += 0.1 * (slope - mean)
            square += 0.01 * (slope * slope - square)
            weight -= rate * mean / (np.sqrt(square) + 1e-8)
        checkpoint()
    first /= spread.T
    return Network(used, first, first_bias - first @ centre, second, second_bias)
