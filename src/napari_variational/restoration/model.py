"""The arguments that define a restoration's energy."""

from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from napari_variational._types import Array
from napari_variational.arrays import checks
from napari_variational.restoration.noise_models import NoiseModel
from napari_variational.restoration.priors import Prior
from napari_variational.restoration.registry import NOISE_MODELS, PRIORS

_Part = TypeVar("_Part", NoiseModel, Prior)


@dataclass(frozen=True)
class Model:
    """In the user's units, and by the jobs' own names. What is None is still to be chosen."""

    noise: str
    regularizer: str
    weight: float | None = None
    sigma: float | None = None
    noise_level: float | None = None
    gain: float | None = None
    offset: float | None = None
    huber: float | None = None
    tgv_ratio: float = 2.0

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Model":
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    @property
    def noise_model(self) -> NoiseModel:
        return self._part(NOISE_MODELS[self.noise])

    @property
    def prior(self) -> Prior:
        return self._part(PRIORS[self.regularizer])

    def _part(self, kind: type[_Part]) -> _Part:
        return kind(**{field.name: getattr(self, field.name) for field in fields(kind)})

    @property
    def stated(self) -> tuple[object, ...]:
        """The arguments that state the energy; None for those that were left open."""
        names = (
            None if isinstance(n, str) and n == "auto" else n
            for n in (self.noise, self.regularizer)
        )
        return self.weight, self.sigma, *names

    @property
    def has_strength(self) -> bool:
        return self.weight is not None or self.sigma is not None

    @property
    def is_complete(self) -> bool:
        return self.has_strength and None not in (*astuple(self.noise_model), *astuple(self.prior))

    def scaled(self, strength: float) -> "Model":
        if self.sigma is None:
            return replace(self, weight=(self.weight or 0.0) * strength)
        return replace(self, sigma=self.sigma * strength)

    def resolved(self) -> "Model":
        """With checked names, and none of them "auto"."""
        noise = _named("noise", self.noise, NOISE_MODELS)
        return replace(
            self, noise=noise, regularizer=_named("regularizer", self.regularizer, PRIORS)
        )

    def checked(self, image: Array, takes_bound: bool = False) -> "Model":
        """With plain numbers and without "auto", if the arguments fit each other and the image.

        If the job ``takes_bound``, the offset bounds the result under any noise.
        """
        model = replace(
            self.resolved(),
            weight=checks.optional_number("weight", self.weight, at_least=0),
            sigma=checks.optional_number("sigma", self.sigma, at_least=0),
            noise_level=checks.optional_number("noise_level", self.noise_level, at_least=0),
            gain=checks.optional_number("gain", self.gain, above=0),
            offset=checks.optional_number("offset", self.offset),
            huber=checks.optional_number("huber", self.huber, at_least=0),
            tgv_ratio=checks.number("tgv_ratio", self.tgv_ratio, above=0),
        )
        model._check_combination(image, takes_bound)
        return model

    def _check_combination(self, image: Array, takes_bound: bool) -> None:
        if self.sigma is not None and self.weight is not None:
            raise ValueError(
                "weight and sigma were both given, but each sets the strength. Pass only one."
            )
        if self.sigma is not None and not self.noise_model.is_quadratic:
            raise ValueError(
                f"sigma bounds Gaussian noise, but noise is {self.noise!r}. Pass a weight instead."
            )
        has_calibration = self.gain is not None or (self.offset is not None and not takes_bound)
        if has_calibration and not hasattr(self.noise_model, "gain"):
            raise ValueError(
                f"gain and offset describe Poisson noise, but noise is {self.noise!r}. "
                "Pass noise='poisson', or leave them out."
            )
        if self.offset is not None and self.offset > (most := float(np.nanmax(image))):
            raise ValueError(
                f"offset is {self.offset:g}, above the image's greatest value {most:g}. "
                "Pass the value of a pixel that received no light."
            )


def _named(argument: str, value: object, names: Collection[str]) -> str:
    """The first of the names stands in for "auto"."""
    name = checks.choice(argument, value, ("auto", *names))
    return next(iter(names)) if name == "auto" else name


@dataclass(frozen=True)
class Choice:
    """A model with the automatic values filled in, and what the user should know of them."""

    model: Model
    notes: tuple[str, ...] = ()
