"""The noise models. A new one is a module with a `NoiseModel`, and a line here."""

from typing import TYPE_CHECKING

from napari_variational.restoration.registry import Registry

if TYPE_CHECKING:
    from napari_variational.restoration.noise.base import NoiseModel

NOISE_MODELS: "Registry[type[NoiseModel]]" = Registry(
    __name__,
    {
        "gaussian": "gaussian:Gaussian",
        "poisson": "poisson:Poisson",
        "impulse": "impulse:Impulse",
        "shot": "shot:Shot",
    },
)
