"""PNG and JPEG. Neither can be read in parts, so one that does not fit in memory is refused."""

from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image, ImageOps, JpegImagePlugin, PngImagePlugin

from napari_variational._types import Array, Shape
from napari_variational.arrays.memory import require_memory
from napari_variational.io.picture import Picture

_PNG_START, _JPEG_START = b"\x89PNG", b"\xff\xd8"
_WAY_OUT = "If its header is right, convert it to TIFF or Zarr, which are read in parts."


def open_picture(path: Path, level: int) -> Picture:
    if level:
        raise ValueError(f"it has no level {level}.")
    with path.open("rb") as stream:
        start = stream.read(len(_PNG_START))
    if not start.startswith((_PNG_START, _JPEG_START)):
        raise ValueError("it is neither a PNG nor a JPEG file, whatever its name says.")
    is_png = start == _PNG_START
    # Not through Image.open, whose fixed limit on pixels would refuse large honest scans.
    reader = PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile
    try:
        with reader(path) as image:
            size = 8 * image.width * image.height
            require_memory(size, f"An image of {image.height} x {image.width} pixels", _WAY_OUT)
            pixels = _read_png(path, image) if is_png else _read_jpeg(image)
    except (SyntaxError, OSError, imagecodecs.PngError) as error:
        raise ValueError(f"it is damaged or truncated ({error}).") from error
    return Picture(pixels, "YXS"[: pixels.ndim])


def _read_png(path: Path, image: Image.Image) -> Array:
    image.verify()
    pixels = imagecodecs.png_decode(path.read_bytes())  # Pillow would cut 16-bit colour to 8
    is_grey_palette = image.mode == "P" and pixels.shape[-1] == 3 and not np.ptp(pixels, 2).any()
    return pixels[..., 0] if is_grey_palette else pixels


def palette_indices(path: Path) -> Array | None:
    """The numbers behind a PNG's colours, as a file of labels means them, if it has a palette."""
    with suppress(SyntaxError), PngImagePlugin.PngImageFile(path) as image:  # it may be a JPEG
        if image.mode == "P":
            return np.asarray(image)
    return None


def _read_jpeg(image: Image.Image) -> Array:
    upright = ImageOps.exif_transpose(image)
    return np.asarray(upright if upright.mode in ("L", "RGB") else upright.convert("RGB"))


def _plane(picture: Picture) -> tuple[Shape, str]:
    """The shape and the axes without the leading ones of length 1, as a single slice has them."""
    shape, axes = picture.shape, picture.axes
    while len(shape) > 2 and shape[0] == 1 and axes[0] != "Y":
        shape, axes = shape[1:], axes[1:]
    return shape, axes


def check(path: Path, picture: Picture) -> None:
    shape, axes = _plane(picture)
    if len(shape) != 2 and not (axes in ("YXS", "YXC", "QYX") and shape[-1] <= 4):
        raise ValueError(
            f"Cannot write {path.name}: PNG holds one plane, but the result has shape {shape}. "
            "Choose TIFF or Zarr."
        )
    if picture.data.dtype not in (np.uint8, np.uint16):
        raise ValueError(
            f"Cannot write {path.name}: PNG holds uint8 or uint16, not {picture.data.dtype}. "
            "Choose TIFF, or pass --dtype uint16."
        )


def write(path: Path, picture: Picture) -> list[str]:
    pixels = np.ascontiguousarray(picture.data[()]).reshape(_plane(picture)[0])
    path.write_bytes(imagecodecs.png_encode(pixels))
    return []
