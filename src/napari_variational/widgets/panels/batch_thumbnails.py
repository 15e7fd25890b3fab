"""Small pictures of a batch's files, with the outlines of their objects."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
from qtpy.QtGui import QImage, QPixmap
from skimage.segmentation import find_boundaries
from skimage.transform import resize

from napari_variational._types import Array
from napari_variational.batch.item import Item
from napari_variational.io import formats
from napari_variational.io.picture import Picture, one_channel

SIDE = 192  # pixels
_OUTLINE = 255, 220, 0


class Thumbnail(NamedTuple):
    values: Array  # in the file's units
    outlines: Array
    limits: tuple[float, float]


def read_thumbnail(item: Item, objects: Path) -> Thumbnail:
    """Of the middle plane of the first frame, with the channels averaged. It runs in a worker."""
    reading = item.reading
    image = formats.open_picture(item.path, 0, reading.scene)
    if reading.axes is not None:
        image = Picture(image.data, reading.axes)
    chosen = (reading.channel, *(step.channel for step in item.recipe.steps))
    if (channel := next((each for each in chosen if each is not None), None)) is not None:
        image = one_channel(image, channel) if "C" in image.axes else image
    if "S" not in image.axes and image.axes[-3:] == "QYX" and image.shape[-1] in (3, 4):
        image = Picture(image.data, f"{image.axes[:-3]}YXS")
    values, labels = _plane(image), _plane(formats.open_picture(objects))
    shape = [max(round(n * SIDE / max(labels.shape)), 1) for n in labels.shape]
    values = resize(np.nan_to_num(values, nan=np.nanmedian(values)), shape, 1).astype(np.float32)
    outlines = find_boundaries(resize(labels, shape, 0, anti_aliasing=False), mode="inner")
    low, high = np.quantile(values, [0.005, 0.998])
    return Thumbnail(values, outlines, (float(low), float(high)))


def _plane(picture: Picture) -> Array:
    step = math.ceil(max(picture.shape) / (4 * SIDE))
    cuts = {"Y": slice(None, None, step), "X": slice(None, None, step), "C": slice(None)}
    cuts["S"] = slice(3)
    index = tuple(
        cuts.get(letter, slice(at := 0 if letter == "T" else n // 2, at + 1))
        for letter, n in zip(picture.axes, picture.shape, strict=True)
    )
    others = tuple(axis for axis, letter in enumerate(picture.axes) if letter not in "YX")
    return np.atleast_2d(np.asarray(picture.data[index], float).mean(axis=others))


def common_limits(thumbnails: Collection[Thumbnail]) -> tuple[float, float]:
    """One contrast for all, so that an empty well looks empty. One bright file does not set it."""
    lows, highs = np.transpose([each.limits for each in thumbnails])
    low, high = float(np.median(lows)), float(np.quantile(highs, 0.75, method="higher"))
    return low, high if high > low else low + 1


def drawn(thumbnail: Thumbnail, limits: tuple[float, float]) -> QPixmap:
    grey = np.interp(thumbnail.values, limits, (0, 255)).astype(np.uint8)
    colours = np.ascontiguousarray(np.dstack([grey] * 3))
    colours[thumbnail.outlines] = _OUTLINE
    rows, columns = grey.shape
    image = QImage(colours.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888)
    return QPixmap.fromImage(image.copy())
