"""What strokes have taught, and its file."""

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
from napari_variational._types import Array
from napari_variational.arrays.crops import spread_indices
from napari_variational.arrays.layout import Layout
from napari_variational.segmentation.classifier import Classifier, train
from napari_variational.segmentation.features import PER_CHANNEL, Levels

_FORMAT, _VERSION = "napari-variational appearance", 1
_MOST_EXAMPLES = 4000  # of one label


class Origin(NamedTuple):
    """The one image that an appearance was learned from, and its seeds."""

    checksum: list[int]
    marks: Array  # (2, seeded pixels): flat indices, and ids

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

    It holds the features of the marked pixels, and not the image. The very image that taught
    it is known again by a checksum, and gets the result that its strokes gave.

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
    _table: Array  # (features, examples)
    _labels: Array  # the id of each example; 0 for a pixel that was not marked
    _levels: Levels
    _width: float = 1.0  # of the thinnest marked structures, in the finest pixels
    _background: int = 0
    _origin: Origin | None = None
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
            f"The appearance {path} has version {version}, but this release reads version "
            f"{_VERSION}. Upgrade napari-variational."
        )

    def _content(self) -> bytes:
        about = {
            "format": _FORMAT,
            "version": _VERSION,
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
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name, part in {"about.json": json.dumps(about).encode(), **parts}.items():
                archive.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)  # with no date
        return buffer.getvalue()

    @property
    def _digest(self) -> str:
        return hashlib.sha256(self._content()).hexdigest()

    @cached_property
    def _classifier(self) -> Classifier:
        labels = np.where(self._labels > 0, np.searchsorted(self.ids, self._labels), -1)
        return train(self._table, labels, len(self.ids))

    def _changed(self, **changes: Any) -> "Appearance":
        """A copy with the same examples, which need not be trained again."""
        copy = replace(self, **changes)
        vars(copy)["_classifier"] = self._classifier
        return copy


_DAMAGE = (KeyError, TypeError, ValueError, EOFError, OverflowError, RuntimeError, OSError)


def _checked(version: object, about: dict[str, Any], parts: dict[str, bytes]) -> Appearance:
    if version != _VERSION:
        raise InputError("its format is unknown")
    labels = np.array(about["labels"], np.int64)
    ground, clarity = np.array([about["ground"], about["clarity"]], float)
    ids, width = tuple(np.unique(labels[labels > 0]).tolist()), float(about["width"])
    numbers = np.concatenate([ground, clarity, labels, [width]])
    is_sound = np.isfinite(numbers).all() and numbers.min() >= 0 and about["ndim"] in (1, 2, 3)
    if not (is_sound and len(ground) and len(ids) > 1 and about["background"] in (0, *ids)):
        raise InputError("its values are out of range")
    origin = None
    if "origin" in about:
        origin = Origin(list(about["origin"]), np.frombuffer(parts["marks"], "<i8").reshape(2, -1))
        is_inside = 0 <= origin.marks.min() <= origin.marks[0].max() < np.prod(origin.checksum[1:])
        if not is_inside or tuple(np.unique(origin.marks[1])) != ids:
            raise InputError("its strokes do not fit it")
    return Appearance(
        _origin=origin,
        ids=ids,
        channels=len(ground),
        ndim=about["ndim"],
        _table=np.frombuffer(parts["features"], np.int8).reshape(
            PER_CHANNEL * len(ground), len(labels)
        ),
        _labels=labels,
        _levels=Levels(ground, clarity, 0 * ground),
        _width=width,
        _background=about["background"],
    )


def with_examples(
    known: Appearance | None, table: Array, labels: Array, levels: Levels, ndim: int
) -> Appearance:
    """``known`` and these examples. Those that it has already count once."""
    labels = labels.astype(np.int64)
    if known is not None:
        seen = set(zip(known._labels.tolist(), map(bytes, known._table.T), strict=True))
        pairs = zip(labels.tolist(), map(bytes, table.T), strict=True)
        is_new = np.array([pair not in seen for pair in pairs], bool)
        if not labels[is_new].any():
            return known
        table = np.hstack([known._table, table[:, is_new]])
        labels = np.concatenate([known._labels, labels[is_new]])
    kept = some_of_each(labels, _MOST_EXAMPLES)
    ids = tuple(np.unique(labels[labels > 0]).tolist())
    examples: dict[str, Any] = {"ids": ids, "_table": table[:, kept], "_labels": labels[kept]}
    if known is not None:
        return replace(known, _origin=None, **examples)
    return Appearance(channels=len(levels.ground), ndim=ndim, _levels=levels, **examples)


def some_of_each(labels: Array, most: int) -> Array:
    """The indices of at most so many examples of each label."""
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
