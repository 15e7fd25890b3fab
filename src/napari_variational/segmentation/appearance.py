"""What strokes and examples have taught, and its file."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from napari_variational._atomic import atomic_path
from napari_variational._errors import InputError, InputTypeError
from napari_variational._stopping import checkpoint
from napari_variational._types import Array
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.layout import Layout
from napari_variational.segmentation.classifier import Classifier, train
from napari_variational.segmentation.examples import DEEPEST, Lesson
from napari_variational.segmentation.features import (
    PER_CHANNEL,
    Features,
)
from napari_variational.segmentation.illumination import Levels
from napari_variational.segmentation.network import Network

_FORMAT, _VERSION = "napari-variational appearance", 2
_SINCE_2 = "contrast", "sharpness"
_MOST_PIXELS = 4000  # of one label


class Origin(NamedTuple):
    """The one image that an appearance was learned from, and what was drawn on it."""

    checksum: list[int]
    marks: Array  # (2, seeded pixels): flat indices, and ids
    examples: Array  # the same, with the examples' numbers

    @classmethod
    def of(cls, items: Array, *drawn: Array | None) -> "Origin":
        def listed(array: Array) -> Array:
            places = np.flatnonzero(array)
            return np.stack([places, array.flat[places].astype(np.int64)])

        marks, examples = (listed(np.zeros(0) if each is None else each) for each in drawn)
        return cls(cls.checksum_of(items), marks, examples)

    @staticmethod
    def checksum_of(items: Array) -> list[int]:
        """The same whatever type the values have, and whatever axes of length one."""
        crc = 0
        for index in np.ndindex(items.shape[:-2]):
            crc = zlib.crc32(np.ascontiguousarray(items[index], "<f8").data, crc)
        return [crc, *(n for n in items.shape if n > 1)]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Appearance:
    """What each label looks like: ``result.appearance``, for ``segment(other, appearance=...)``.

    It holds the features of the marked pixels, the shapes of the examples, and the contrast, noise
    and pixel size that they were taught at, but not the image. The very image that taught it is
    known again by a checksum, and gets the result that its strokes and examples gave.

    Attributes
    ----------
    ids : tuple of int
        The labels that it knows.
    channels, ndim : int
        The number of channels and of spatial axes that an image must have.
    """

    ids: tuple[int, ...]
    channels: int
    ndim: int
    _table: Array  # (features, pixels)
    _labels: Array  # the id of each pixel; 0 for one that was not marked
    _levels: Levels
    _width: float = 1.0  # of the thinnest marked structures, in the finest pixels
    _background: int = 0
    _lesson: Lesson | None = None
    _pixel: float = 0.0  # the finest spacing; 0 if it is not known
    _origin: Origin | None = None
    _version: int = _VERSION
    _is_tiled: bool = False  # it is applied to tiles, which need not be like the whole
    _is_final: bool = False  # seeds add nothing, so that all tiles agree
    _suffix: ClassVar[str] = ".nvappearance"

    def __repr__(self) -> str:
        return f"Appearance(ids={self.ids}, channels={self.channels}, ndim={self.ndim})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` reads. By convention its name ends in ``.nvappearance``."""
        with atomic_path(path) as temporary:
            temporary.write_bytes(self._content())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Appearance":
        """Read a file that `save`, or a panel with its recipe, wrote."""
        if not Path(path).is_file():
            raise InputError(f"The appearance {path} is no file.")
        content = Path(path).read_bytes()
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            about = json.loads(parts["about.json"])
            version = about["version"] if about["format"] == _FORMAT else None
            if not (isinstance(version, int) and version > _VERSION):
                return _checked(version, about, parts)
        except (zipfile.BadZipFile, zlib.error, *_DAMAGE) as error:
            raise InputError(
                f"{path} is damaged, or is no appearance ({error}). Save it again from the strokes."
            ) from error
        raise InputError(
            f"The appearance {path} has version {version}, but this release reads up to "
            f"version {_VERSION}. Upgrade napari-variational."
        )

    def _content(self) -> bytes:
        about = {
            "format": _FORMAT,
            "version": self._version,
            "ndim": self.ndim,
            "width": self._width,
            "background": self._background,
            "ground": self._levels.ground.tolist(),
            "clarity": self._levels.clarity.tolist(),
            "labels": self._labels.tolist(),
        }
        parts = {"features": self._table.tobytes()}
        if self._origin is not None:
            about["origin"] = self._origin.checksum
            parts["marks"] = self._origin.marks.astype("<i8").tobytes()
        if self._version > 1:
            about |= {name: getattr(self._levels, name).tolist() for name in _SINCE_2}
            about["pixel_size"] = self._pixel
        if (lesson := self._lesson) is not None:
            about["examples"] = {"label": lesson.label, "shapes": lesson.shapes.tolist()}
            parts |= {"example_features": lesson.table.tobytes(), "depths": lesson.depths.tobytes()}
            about["examples"]["used"] = self._network.used.tolist()
            parts["network"] = self._network.to_bytes()
            if self._origin is not None:
                parts["examples"] = self._origin.examples.astype("<i8").tobytes()
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name, part in {"about.json": json.dumps(about).encode(), **parts}.items():
                archive.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)  # with no date
        return buffer.getvalue()

    @property
    def _digest(self) -> str:
        return hashlib.sha256(self._content()).hexdigest()

    @cached_property
    def _classifier(self) -> Classifier:
        """Of the strokes. With examples, it tells only the other classes apart."""
        ids, labels = self._stroked_ids, self._labels
        kept = np.isin(labels, (0, *ids))
        labels = np.where(labels > 0, np.searchsorted(ids, labels), -1)
        return train(self._table[:, kept], labels[kept], len(ids))

    @property
    def _stroked_ids(self) -> list[int]:
        return [k for k in self.ids if self._lesson is None or k != self._lesson.label]

    @cached_property
    def _network(self) -> Network:
        """Its outputs are whether a pixel is of the examples' class, and its depth."""
        assert self._lesson is not None
        return self._lesson.trained(self._table, self._labels)

    @property
    def _channels(self) -> Array:
        """Those that tell the labels apart."""
        if self._lesson is None:
            return self._classifier.channels
        own = np.unique(self._network.used // PER_CHANNEL)
        return own if len(self.ids) == 2 else np.union1d(own, self._classifier.channels)

    def _apply(self, features: Features) -> tuple[Array, Array | None]:
        """The probabilities ``(ids, *space)``, and with examples each pixel's depth, up to 255."""
        chances = np.empty((len(self.ids), *features.space), np.float32)
        depths = None if self._lesson is None else np.empty(features.space, np.uint8)
        for run, table in features.tables():
            out = chances.reshape(len(chances), -1)[:, run]
            if self._lesson is None or depths is None:
                self._classifier.predict(table, out)
            else:
                inside, depth = self._network.predict(table)
                rest = np.ones((len(out) - 1, len(inside)), np.float32)
                if len(rest) > 1:
                    self._classifier.predict(table, rest)
                out[...] = np.insert(
                    rest * (1 - inside), self.ids.index(self._lesson.label), inside, 0
                )
                depths.ravel()[run] = np.rint(255 * depth)
            checkpoint()
        return chances, depths

    def _changed(self, **changes: Any) -> "Appearance":
        """A copy with the same pixels, which need not be trained again."""
        copy = replace(self, **changes)
        vars(copy).update({k: v for k, v in vars(self).items() if k in ("_classifier", "_network")})
        return copy


_DAMAGE = (
    KeyError,
    TypeError,
    ValueError,
    EOFError,
    OverflowError,
    RuntimeError,
    OSError,
    IndexError,
)


def _checked(version: object, about: dict[str, Any], parts: dict[str, bytes]) -> Appearance:
    if not isinstance(version, int) or version < 1:
        raise InputError("its format is unknown")
    labels, width = np.array(about["labels"], np.int64), float(about["width"])
    if version == 1:
        about |= {**dict.fromkeys(_SINCE_2, [0] * len(about["ground"])), "pixel_size": 0}
    ground, clarity, *more = np.array([about[k] for k in ("ground", "clarity", *_SINCE_2)], float)
    rows, pixel = PER_CHANNEL * len(ground), float(about["pixel_size"])
    ids, lesson = set(labels[labels > 0].tolist()), None
    if "examples" in about:
        lesson = _checked_lesson(about["examples"], parts, rows)
        ids |= {lesson.label, about["background"] or lesson.label}
    numbers = np.concatenate([ground, clarity, *more, labels, [width, pixel]])
    is_sound = np.isfinite(numbers).all() and numbers.min() >= 0 and about["ndim"] in (1, 2, 3)
    if not (
        is_sound and rows and len(ids) > 1 and min(ids) > 0 and about["background"] in (0, *ids)
    ):
        raise InputError("its values are out of range")
    origin = None
    if "origin" in about:
        drawn = parts["marks"], b"" if lesson is None else parts["examples"]
        origin = Origin(
            list(about["origin"]), *(np.frombuffer(p, "<i8").reshape(2, -1) for p in drawn)
        )
        every = np.hstack([origin.marks, origin.examples])
        is_inside = 0 <= every.min() <= every[0].max() < np.prod(origin.checksum[1:])
        if not is_inside or set(origin.marks[1].tolist()) != set(labels[labels > 0].tolist()):
            raise InputError("its strokes do not fit it")
    appearance = Appearance(
        ids=tuple(sorted(ids)),
        channels=len(ground),
        ndim=about["ndim"],
        _table=np.frombuffer(parts["features"], np.int8).reshape(rows, len(labels)),
        _labels=labels,
        _levels=Levels(ground, clarity, 0 * ground, *more),
        _width=width,
        _background=about["background"],
        _lesson=lesson,
        _pixel=pixel,
        _origin=origin,
        _version=version,
    )
    if lesson is not None:
        vars(appearance)["_network"] = Network.read(
            about["examples"]["used"], parts["network"], rows
        )
    return appearance


def _checked_lesson(about: dict[str, Any], parts: dict[str, bytes], rows: int) -> Lesson:
    depths = np.frombuffer(parts["depths"], np.int8)
    table = np.frombuffer(parts["example_features"], np.int8).reshape(rows, len(depths))
    shapes = np.array(about["shapes"], float).reshape(-1, 3)
    if not (depths.min() >= 0 and 0 < depths.max() <= DEEPEST and (np.abs(shapes) < 30).all()):
        raise InputError("its examples are out of range")
    return Lesson(int(about["label"]), table, depths, shapes)


def with_pixels(
    known: Appearance | None, table: Array, labels: Array, levels: Levels, ndim: int
) -> Appearance:
    """``known`` and these pixels. Those that it has already count once."""
    labels = labels.astype(np.int64)
    if known is not None:
        seen = set(zip(known._labels.tolist(), map(bytes, known._table.T), strict=True))
        pairs = zip(labels.tolist(), map(bytes, table.T), strict=True)
        is_new = np.array([pair not in seen for pair in pairs], bool)
        if not labels[is_new].any():
            return known
        table = np.hstack([known._table, table[:, is_new]])
        labels = np.concatenate([known._labels, labels[is_new]])
    kept = some_of_each(labels, _MOST_PIXELS)
    ids = tuple(sorted({*labels[labels > 0].tolist(), *(known.ids if known else ())}))
    pixels: dict[str, Any] = {"ids": ids, "_table": table[:, kept], "_labels": labels[kept]}
    if known is not None:
        return replace(known, _origin=None, **pixels)
    return Appearance(channels=len(levels.ground), ndim=ndim, _levels=levels, **pixels)


def some_of_each(labels: Array, most: int) -> Array:
    """The indices of at most so many pixels of each label."""
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    parts = [g if len(g) <= most else g[spread_indices(len(g), most)] for g in groups]
    return np.sort(np.concatenate([np.empty(0, np.intp), *parts]))


def read_appearance(value: object, layout: Layout) -> Appearance:
    """The argument ``appearance``, if it fits the image."""
    found = Appearance.load(value) if isinstance(value, str | os.PathLike) else value
    if not isinstance(found, Appearance):
        raise InputTypeError(
            "appearance must be a result's .appearance or the name of its file, but found "
            f"{type(value).__name__}."
        )
    channels, ndim = layout.item_shape[0], len(layout.space)
    if (found.channels, found.ndim) != (channels, ndim):
        raise InputError(
            f"appearance was learned on {_kind(found.channels, found.ndim)}, but this image has "
            f"{_kind(channels, ndim)}. Check channel_axis and batch_axes, or teach it anew."
        )
    return found


def _kind(channels: int, ndim: int) -> str:
    axes = "1 spatial axis" if ndim == 1 else f"{ndim} spatial axes"
    return f"{channels} channel{'s' * (channels > 1)} and {axes}"
