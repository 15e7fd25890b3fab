"""The arguments of the step "warp", which recipes and the command have beside the jobs."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

from napari_variational.core.declaration import REQUIRED, Arguments, option

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class WarpArguments(Arguments):
    """Apply a saved displacement field or matrix to images or labels."""

    local = True

    image: ArrayLike = option(REQUIRED, "The moving image, or anything that lies over it.")
    _: KW_ONLY
    field: ArrayLike | None = option(
        None,
        "A field of register, optical-flow or stabilize, or of another program: .nvfield, .mha, "
        ".flo or .tif. If it was found on a coarse level, the result is at the input's resolution.",
    )
    matrix: ArrayLike | None = option(
        None,
        "In place of a field: the homogeneous matrix from pixels of the reference to pixels of the "
        "input, in array-axis order, as result.matrix is. A .txt, .csv or .npy file, or JSON.",
    )
    matrix_level: int = option(
        0, "The level of the pyramids on which the matrix was found.", at_least=0
    )
    reference: ArrayLike | None = option(
        None, "With a matrix: the image whose grid the results get. By default each input's own."
    )
    interpolation: str = option(
        "auto",
        "'auto' takes nearest neighbours for labels, and for images cubic interpolation with "
        "anti-aliasing.",
        choices={name: name for name in ("auto", "nearest", "linear", "cubic")},
    )
    fill: float | None = option(
        None, "The value outside the input. By default that at its edge, and 0 for labels."
    )
