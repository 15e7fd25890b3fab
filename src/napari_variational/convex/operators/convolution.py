"""Convolution with a point spread function."""

from napari_variational._types import Array, Shape
from napari_variational.convex.operators.base import Operator
from napari_variational.convex.operators.fft_blur import FftBlur


class Convolution(Operator):
    """Blur a scene into an image. The centre of the kernel is its element ``shape // 2``.

    Parameters
    ----------
    kernel : array
        With as many axes as the image. Its first ``ndim - axes`` axes broadcast, so that each
        channel may have its own.
    shape : tuple of int
        The shape of the image, which is the output.
    boundary : {"unknown", "reflect", "periodic"}
        With "unknown" the input is larger than the image: it is all that the kernel reaches.
    axes : int, optional
        How many of the last axes are blurred. All by default.

    Attributes
    ----------
    frame : tuple
        The index of the part of the input that lies under the image.
    """

    def __init__(
        self, kernel: Array, shape: Shape, boundary: str = "unknown", axes: int | None = None
    ) -> None:
        self._blur = blur = FftBlur(kernel, shape, boundary, axes)
        self.frame = blur.frame
        super().__init__(blur.input_shape, blur.output_shape, blur.norm)

    def apply(self, x: Array) -> Array:
        return self._blur.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self._blur.adjoint(y)
