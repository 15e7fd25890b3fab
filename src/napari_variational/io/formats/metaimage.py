"""MetaImage, as ITK and elastix write it."""

from pathlib import Path

from napari_variational.fields.metaimage import read_header
from napari_variational.io.picture import Picture, named_axes
from napari_variational.io.scanners import assumed_unit, component_axis, oriented


def files_of(path: Path, scene: int | str | None) -> tuple[Path, ...]:
    return tuple(dict.fromkeys((path, *read_header(path).files)))


def open_picture(path: Path, level: int, scene: int) -> Picture:
    image = read_header(path)
    ndim = len(image.to_world) - 1
    names = ["other"] * (ndim - 4) + list("TZYX"[-ndim:])
    names += [component_axis(image.components, image.pixels.dtype)] * (image.components > 1)
    space = slice(max(ndim - 3, 0), None)
    to_world = image.to_world[space, space]
    return oriented(named_axes(image.pixels, names), to_world, assumed_unit(to_world))
