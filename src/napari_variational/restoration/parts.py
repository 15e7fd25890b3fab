"""The noise models and the priors by name, and the parameters that each of ours carries.

They are apart from the classes so that the command can list them without importing NumPy.
"""

from dataclasses import dataclass
from typing import Any

from napari_variational.core.declaration import Registry, option

NOISE_MODELS: Registry[Any] = Registry(
    "napari_variational.noise_models",
    "napari_variational.plugins:NoiseModel",
    "napari_variational.restoration.noise_models",
    {
        "gaussian": "Gaussian",
        "poisson": "Poisson",
        "impulse": "Impulse",
        "shot": "Shot",
        "weighted": "Weighted",
    },
)
PRIORS: Registry[Any] = Registry(
    "napari_variational.priors",
    "napari_variational.plugins:Prior",
    "napari_variational.restoration.priors",
    {
        "tv": "TotalVariation",
        "huber": "Huber",
        "tgv": "Tgv",
        "hessian": "HessianSchatten",
        "anisotropic": "Anisotropic",
    },
)


@dataclass(frozen=True, kw_only=True)
class PoissonParameters:
    gain: float | None = option(
        None,
        "For Poisson noise: the value of a photon, in ``image = gain * photons + offset``. It "
        "affects only the automatic weight. Estimated by default.",
        above=0,
        label="Gain",
    )
    offset: float | None = option(
        None,
        "For Poisson noise: the value of a pixel that received no light. Values below it count as "
        "no photons, and it stays in the result. Estimated by default.",
        label="Camera offset",
    )


@dataclass(frozen=True, kw_only=True)
class HuberParameters:
    huber: float | None = option(
        None,
        "The gradient length, in intensity units, below which 'huber' is quadratic. By default a "
        "quarter of the noise level.",
        at_least=0,
        label="Huber threshold",
    )


@dataclass(frozen=True, kw_only=True)
class TgvParameters:
    tgv_ratio: float = option(
        2.0,
        "The weight of TGV's second-order term, relative to its first-order term.",
        above=0,
        label="TGV ratio",
    )
