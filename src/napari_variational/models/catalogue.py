"""What each job takes and gives. It imports no solver, so that the command starts at once."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


class Product(NamedTuple):
    """An array of a result. It has the axes of the job's first input, but for these changes."""

    name: str
    channels: bool = True  # it keeps the channel axis
    components: bool = False  # it has a further, first axis with one entry per spatial axis

    def axes(self, ndim: int, channel_axis: int | None) -> tuple[int | None, ...]:
        """The input's axis that each axis comes from; None for the components."""
        dropped = None if self.channels or channel_axis is None else channel_axis % ndim
        return (None,) * self.components + tuple(a for a in range(ndim) if a != dropped)


@dataclass(frozen=True)
class Entry:
    """One job.

    Attributes
    ----------
    arrays : tuple of str
        The array arguments that have the image's batch axes. The first defines the grid.
    products : tuple of Product
        The arrays of the result.
    shared : tuple of str
        The automatic choices that are made once for all tiles.
    local : bool
        Whether a pixel depends on its surroundings alone, so that space can be cut.
    varying : str
        The array that differs from file to file in a batch, if that is not the first.
    """

    arrays: tuple[str, ...]
    products: tuple[Product, ...] = (Product("image"),)
    shared: tuple[str, ...] = ()
    local: bool = False
    varying: str = ""

    @property
    def main(self) -> str:
        """The argument that each file of a batch becomes."""
        return self.varying or self.arrays[0]


_RESTORATION = ("weight", "sigma", "noise_level", "gain", "offset", "huber")
_DISPLACEMENT = Product("displacement", channels=False, components=True)

JOBS = {
    "denoise": Entry(("image",), shared=_RESTORATION, local=True),
    "deconvolve": Entry(("image",), shared=_RESTORATION, local=True),
    "zoom": Entry(("image",), shared=_RESTORATION, local=True),
    "reconstruct": Entry(("coefficients", "known")),
    "inpaint": Entry(("image", "mask", "source"), local=True),
    "segment": Entry(
        ("image", "seeds", "costs", "probabilities", "boundary_costs"),
        (Product("labels", channels=False),),
        ("weight", "means"),
    ),
    "optical_flow": Entry(
        ("reference", "moving"),
        (Product("warped"), _DISPLACEMENT),
        ("weight", "huber", "blur"),
        varying="moving",
    ),
    "register": Entry(
        ("reference", "moving"), (Product("warped"), _DISPLACEMENT), ("weight",), varying="moving"
    ),
}


def is_stacked(name: str, options: Mapping[str, Any]) -> bool:
    """Whether an array has a further, first axis: of labels, or of a transform's bands."""
    if name in ("coefficients", "known"):
        return options.get("domain") == "undecimated-haar"
    return name in ("costs", "probabilities")


def is_chunked(value: object) -> bool:
    """Whether this is a Dask or a Zarr array, found without importing either."""
    return type(value).__module__.partition(".")[0] in ("dask", "zarr") and hasattr(value, "shape")
