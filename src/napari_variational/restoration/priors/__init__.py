"""The priors, or regularisers. A new one is a module with a `Prior`, and a line here."""

from typing import TYPE_CHECKING

from napari_variational.restoration.registry import Registry

if TYPE_CHECKING:
    from napari_variational.restoration.priors.base import Prior

PRIORS: "Registry[type[Prior]]" = Registry(
    __name__,
    {
        "tv": "tv:TotalVariation",
        "huber": "huber:Huber",
        "tgv": "tgv:Tgv",
        "hessian": "hessian:HessianSchatten",
        "anisotropic": "anisotropic:Anisotropic",
    },
)
