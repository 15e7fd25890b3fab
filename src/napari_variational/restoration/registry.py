"""Classes by their public names. A class loads on first use, so the names cost no import."""

from collections.abc import Iterator, Mapping
from pkgutil import resolve_name
from typing import Any, TypeVar

_T = TypeVar("_T")


class Registry(Mapping[Any, _T]):
    """``places`` gives, for each name, the ``"module:Class"`` within ``package``."""

    def __init__(self, package: str, places: dict[str, str]) -> None:
        self._package, self._places = package, places

    def __getitem__(self, name: str) -> _T:
        return resolve_name(f"{self._package}:{self._places[name]}")

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


NOISE_MODELS: Registry[Any] = Registry(
    "napari_variational.restoration.noise_models",
    {"gaussian": "Gaussian", "poisson": "Poisson", "impulse": "Impulse", "shot": "Shot"},
)
PRIORS: Registry[Any] = Registry(
    "napari_variational.restoration.priors",
    {
        "tv": "TotalVariation",
        "huber": "Huber",
        "tgv": "Tgv",
        "hessian": "HessianSchatten",
        "anisotropic": "Anisotropic",
    },
)
