"""PNG and JPEG. Neither can be read in parts, so one that does not fit in memory is refused."""

from contextlib import suppress
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageSequence, JpegImagePlugin, PngImagePlugin

from napari_variational._errors import InputError
from napari_variational._types import Array, Shape
from napari_variational.arrays.memory import require_memory
from napari_variational.io.palettes import with_palette
from napari_variational.io.picture import Picture

_PNG_START, _JPEG_START = b"\x89PNG", b"\xff\xd8"
_WAY_OUT = "If its header is right, convert it to TIFF or Zarr, which are read in parts."


def open_picture(path: Path, level: int, scene: int) -> Picture:
    with path.open("rb") as stream:
        start = stream.read(len(_PNG_START))
    if not start.startswith((_PNG_START, _JPEG_START)):
        raise InputError("it is neither a PNG nor a JPEG file, whatever its name says.")
    is_png = start == _PNG_START
    # Not through Image.open, whose fixed limit on pixels would refuse large honest scans.
    reader = PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile
    try:
        with reader(path) as image:
            frames = getattr(image, "n_frames", 1)
            size = 8 * image.width * image.height * frames
            require_memory(size, f"An image of {image.height} x {image.width} pixels", _WAY_OUT)
            if frames > 1:
                pixels = _read_frames(image)
                return Picture(pixels, "TYXS"[: pixels.ndim])
            pixels = _read_png(path, image) if is_png else _read_jpeg(image)
        with reader(path) as image:  # anew, as a PNG that was verified cannot be read on
            pixels = _upright(pixels, image)
            if image.mode == "P" and pixels.shape[2:] == (3,):
                table = np.reshape(image.getpalette() or (), (-1, 3)).T
                numbers = Picture(_upright(np.asarray(image), image))
                if (kept := with_palette(numbers, table)) is not None:
                    return kept
    except (SyntaxError, OSError, imagecodecs.PngError) as error:
        raise InputError(f"it is damaged or truncated ({error}).") from error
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
            return _upright(np.asarray(image), image)
    return None


def _read_jpeg(image: Image.Image) -> Array:
    return np.asarray(image if image.mode in ("L", "RGB") else image.convert("RGB"))


def _read_frames(image: Image.Image) -> Array:
    """An animation's frames, each laid over those before it as the file prescribes."""
    mode = {"P": "RGBA" if image.has_transparency_data else "RGB", "1": "L"}.get(image.mode)
    frames = [
        _upright(np.asarray(frame.convert(mode or frame.mode)), frame)
        for frame in ImageSequence.Iterator(image)
    ]
    return np.stack(frames[bool(image.info.get("default_image")) :])  # that is only a poster


def is_animated(path: Path) -> bool:
    with suppress(SyntaxError, OSError), PngImagePlugin.PngImageFile(path) as image:
        return bool(image.is_animated)
    return False


def _upright(pixels: Array, image: Image.Image) -> Array:
    """As the EXIF orientation says that it is to be shown."""
    orientation = image.getexif().get(ExifTags.Base.Orientation)
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    rows, columns = (-1 if orientation in turned else 1 for turned in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return np.ascontiguousarray(pixels[::rows, ::columns])


def _plane(picture: Picture) -> tuple[Shape, str]:
    """The shape and the axes without the leading ones of length 1, as a single slice has them."""
    shape, axes = picture.shape, picture.axes
    while len(shape) > 2 and shape[0] == 1 and axes[0] != "Y":
        shape, axes = shape[1:], axes[1:]
    return shape, axes


def check(path: Path, picture: Picture) -> None:
    shape, axes = _plane(picture)
    if len(shape) != 2 and not (axes in ("YXS", "YXC", "QYX") and shape[-1] <= 4):
        raise InputError(
            f"Cannot write {path.name}: PNG holds one plane, but the result has shape {shape}. "
            "Choose TIFF or Zarr."
        )
    if picture.data.dtype not in (np.uint8, np.uint16):
        raise InputError(
            f"Cannot write {path.name}: PNG holds uint8 or uint16, not {picture.data.dtype}. "
            "Choose TIFF, or pass --dtype uint16."
        )


def write(path: Path, picture: Picture) -> list[str]:
    pixels = np.ascontiguousarray(picture.data[()]).reshape(_plane(picture)[0])
    path.write_bytes(imagecodecs.png_encode(pixels))
    return []
