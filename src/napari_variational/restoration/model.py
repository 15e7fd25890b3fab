"""The arguments that define a restoration's energy."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from napari_variational._errors import InputError
from napari_variational._types import Array
from napari_variational.core.declaration import arguments_of
from napari_variational.restoration.noise_models import NoiseModel
from napari_variational.restoration.parts import (
    NOISE_MODELS,
    PRIORS,
    HuberParameters,
    PoissonParameters,
    TgvParameters,
)
from napari_variational.restoration.priors import Prior

_Part = TypeVar("_Part", NoiseModel, Prior)

_BUILT_IN = PoissonParameters, HuberParameters, TgvParameters


@dataclass(frozen=True)
class Model:
    """In the user's units, and by the jobs' own names. What is None is still to be chosen."""

    noise: str
    regularizer: str
    weight: float | None = None
    sigma: float | None = None
    noise_level: float | None = None
    own: Mapping[str, Any] = field(default_factory=dict)  # of all noise models and priors

    @classmethod
    def of(cls, arguments: Any) -> "Model":
        """From a job's checked arguments. The names may still be "auto"."""
        names = (name for part in _BUILT_IN for name in arguments_of(part))
        own = {name: getattr(arguments, name) for name in names} | dict(arguments.plugin_values)
        shared = {each.name for each in fields(cls)} - {"own"}
        return cls(**{name: getattr(arguments, name) for name in shared}, own=own)

    @property
    def keywords(self) -> dict[str, Any]:
        shared = {each.name: getattr(self, each.name) for each in fields(self)}
        return {**{name: value for name, value in shared.items() if name != "own"}, **self.own}

    def changed(self, **keywords: Any) -> "Model":
        own = {name: keywords.pop(name, value) for name, value in self.own.items()}
        return replace(self, **keywords, own=own)

    @property
    def offset(self) -> float | None:
        return self.own.get("offset")

    @cached_property
    def noise_model(self) -> NoiseModel:
        return self._part(NOISE_MODELS[self.noise])

    @cached_property
    def prior(self) -> Prior:
        return self._part(PRIORS[self.regularizer])

    def _part(self, kind: type[_Part]) -> _Part:
        known = self.keywords
        return kind(**{each.name: known[each.name] for each in fields(kind) if each.name in known})

    @property
    def stated(self) -> tuple[object, ...]:
        """The arguments that state the energy; None for those that were left open."""
        names = (None if name == "auto" else name for name in (self.noise, self.regularizer))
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

    def named(self) -> "Model":
        """With the usual noise model and prior in place of "auto"."""
        usual = {"noise": "gaussian", "regularizer": "tv"}
        return self.changed(**{k: v for k, v in usual.items() if getattr(self, k) == "auto"})

    def check(self, image: Array, takes_bound: bool = False) -> None:
        """Refuse arguments that do not fit each other or the image.

        If the job ``takes_bound``, the offset bounds the result under any noise.
        """
        if self.sigma is not None and self.weight is not None:
            raise InputError(
                "weight and sigma were both given, but each sets the strength. Pass only one."
            )
        if self.sigma is not None and not self.noise_model.is_quadratic:
            raise InputError(
                f"sigma bounds Gaussian noise, but noise is {self.noise!r}. Pass a weight instead."
            )
        is_bound = takes_bound or self.offset is None
        has_calibration = self.own["gain"] is not None or not is_bound
        if has_calibration and not hasattr(self.noise_model, "gain"):
            raise InputError(
                f"gain and offset describe Poisson noise, but noise is {self.noise!r}. "
                "Pass noise='poisson', or leave them out."
            )
        if self.offset is not None and self.offset > (most := float(np.nanmax(image))):
            raise InputError(
                f"offset is {self.offset:g}, above the image's greatest value {most:g}. "
                "Pass the value of a pixel that received no light."
            )


@dataclass(frozen=True)
class Choice:
    """A model with the automatic values filled in, and what the user should know of them."""

    model: Model
    notes: tuple[str, ...] = ()
