"""The arguments that describe the detector's noise, and the weight that goes with it."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_variational._types import Array, Work
from napari_variational.arrays import checks
from napari_variational.arrays.checks import real_array
from napari_variational.arrays.layout import Layout
from napari_variational.core.run import read_masking
from napari_variational.core.tracking import Solver
from napari_variational.estimation.correlation import noise_width
from napari_variational.estimation.detector import Detector, Variance, is_white
from napari_variational.estimation.noise import Noise
from napari_variational.estimation.survey import Sample
from napari_variational.restoration.denoising import Identity, Stabiliser, denoising_weight
from napari_variational.restoration.model import Model

# In noise levels for a pixel's perimeter. With less, the pilot would teach its own noise.
_LEAST_WEIGHT = 1.7
_IF_CORRELATED = 2.9  # the risk takes resampled noise for stationary, and so for easier than it is
_LEAST_SIDE = 16  # the refinement's largest block
_PILOT = 0.9  # of the weight of least risk: what the pilot loses, the refinement cannot restore


@dataclass(frozen=True)
class Given:
    """What the user has said of the noise."""

    level: float | None
    variances: tuple[Variance, ...] | None
    correlation: tuple[Array, ...] | None

    @classmethod
    def checked(
        cls, level: float | None, variance: object, correlation: object, layout: Layout
    ) -> "Given":
        channels, *space = layout.item_shape
        variances = lags = None
        if variance is not None:
            rows = np.atleast_2d(real_array("noise_variance", variance)).astype(float)
            if (
                rows.shape not in ((1, 3), (channels, 3))
                or not (rows[:, 2] >= 0).all()
                or np.isnan(rows).any()
            ):
                raise ValueError(
                    "noise_variance needs a gain, an intercept and a floor that is not negative, "
                    f"for all or for each of the {channels} channels, but found {variance!r}."
                )
            if (rows[rows[:, 0] != 0, 2] == 0).any():
                raise ValueError("noise_variance needs a positive floor where it has a gain.")
            rows = np.broadcast_to(rows, (channels, 3)).tolist()
            variances = tuple(
                Variance(g, i, f) if g else Variance(0.0, max(i, f), max(i, f)) for g, i, f in rows
            )
        if correlation is not None:
            rows = np.atleast_2d(real_array("noise_correlation", correlation)).astype(float)
            is_valid = rows.ndim == 2 and rows.shape[1] > 1 and len(rows) in (1, len(space))
            if not (is_valid and (rows[:, 0] == 1).all() and (np.abs(rows) <= 1).all()):
                raise ValueError(
                    "noise_correlation needs the correlations at the lags 0, 1, 2 and so on, from "
                    "1 "
                    f"down, for all or for each of the {len(space)} spatial axes, "
                    f"but found {correlation!r}."
                )
            lags = tuple(np.broadcast_to(rows, (len(space), rows.shape[1])))
        return cls(level, variances, lags)

    def known(self, model: Model) -> "Choice | None":
        """The choice, if nothing is left to estimate."""
        if (
            self.level is None
            or self.variances is None
            or self.correlation is None
            or model.weight is None
        ):
            return None
        return Choice(model.weight, self.level, self.variances, self.correlation)

    def choose(self, model: Model, sample: Sample, layout: Layout) -> Work["Choice"]:
        """A ``noise_level`` alone stands for white, even noise."""
        channels, *space = layout.item_shape
        yield
        if self.level is not None and self.variances is None:
            found = Detector.white([self.level] * channels, len(space))
        else:
            found = sample.detector
        level = found.level if self.level is None else self.level
        variances, correlation = (
            self.variances or found.variances,
            self.correlation or found.correlation,
        )
        if self.level is None and self.variances is not None:
            level = sample.level_under(variances)
        if (weight := model.weight) is None:
            crops = sample.crops(Identity.treatment.exact)
            if level and crops.values.size:
                values = Stabiliser(variances, level).apply(
                    crops.values.swapaxes(0, 1), np.dtype(float)
                )
                crops = crops._replace(values=values.swapaxes(0, 1))
            even = Noise.even(level, channels)._replace(correlation=correlation)
            weight = yield from denoising_weight(replace(model, noise_level=level), crops, even)
            share = (
                _LEAST_WEIGHT
                if is_white(correlation)
                else _IF_CORRELATED * noise_width(correlation)
            )
            least = share * level * math.sqrt(channels) / model.prior.perimeter(crops)
            weight = max(_PILOT * weight, least) if weight else 0.0
        return Choice(weight, level, variances, correlation)


class Choice(NamedTuple):
    weight: float
    level: float
    variances: tuple[Variance, ...]
    correlation: tuple[Array, ...]

    def scaled(self, strength: float) -> "Choice":
        """With the noise taken as ``strength`` times as strong."""
        variances = tuple(Variance(*(strength**2 * part for part in v)) for v in self.variances)
        return Choice(self.weight * strength, self.level * strength, variances, self.correlation)

    @property
    def parameters(self) -> dict[str, Any]:
        length = max(map(len, self.correlation))
        return {
            "weight": self.weight,
            "noise_level": self.level,
            "noise_variance": [list(variance) for variance in self.variances],
            "noise_correlation": [
                np.pad(c, (0, length - len(c)), "edge").tolist() for c in self.correlation
            ],
        }


def read_refine(refine: object, model: Model, solver: Solver, noise: Given, layout: Layout) -> bool:
    """``model`` is as the user gave it. Signals and thin strips get total variation alone."""
    is_described = noise.variances is not None or noise.correlation is not None
    if refine is None:
        is_picture = sum(n >= _LEAST_SIDE for n in layout.space) > 1
        refine = is_described or (bool(read_masking(None, solver, *model.stated)) and is_picture)
    if not checks.flag("refine", refine):
        if is_described:
            raise ValueError("noise_variance and noise_correlation need refine. Leave them out.")
        return False
    resolved = model.resolved()
    if (
        model.sigma is not None
        or not resolved.noise_model.is_quadratic
        or not resolved.prior.is_norm_of_gradient
    ):
        raise ValueError(
            "refine has its own model of the noise, and starts from total variation. "
            "Leave out sigma, noise and regularizer, or pass refine=False."
        )
    return True
