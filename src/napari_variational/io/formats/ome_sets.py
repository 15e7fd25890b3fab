"""OME-TIFF images that span several files."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import tifffile

from napari_variational.io.suffixes import suffix_of


class FileSet(NamedTuple):
    entry: Path  # the TIFF to open
    xml: str | None  # a companion's description, which replaces that TIFF's own
    files: tuple[Path, ...]
    notes: tuple[str, ...] = ()


def file_set(path: Path) -> FileSet:
    """The set that a TIFF or a companion file belongs to. Most files are their own."""
    holder, root = path, _description(path)
    if root is not None and (pointer := root.find("{*}BinaryOnly")) is not None:
        holder = path.parent / pointer.get("MetadataFile", "")
        if not holder.is_file():
            note = (
                f"The file is a part of a multi-file image, whose metadata in {holder.name} is "
                "missing. Only this part was read, without its axes."
            )
            return FileSet(path, None, (path,), (note,))
        root = _description(holder)
    if root is None:
        return FileSet(path, None, (path,))
    # A file knows itself by its UUID, so it may have been renamed.
    names = (
        uuid.get("FileName")
        for uuid in root.iterfind(".//{*}TiffData/{*}UUID")
        if uuid.text != root.get("UUID")
    )
    members = [holder.parent / name for name in dict.fromkeys(filter(None, names))]
    files = tuple(sorted({path, holder, *members}))
    if not _is_companion(holder):
        return FileSet(holder, None, files)
    if not members:
        raise ValueError("it names no TIFF file.")
    return FileSet(members[0], ElementTree.tostring(root, "unicode"), files)


def _is_companion(path: Path) -> bool:
    return not suffix_of(path).endswith((".tif", ".tiff", ".btf"))


def _description(path: Path) -> ElementTree.Element | None:
    if _is_companion(path):
        return ElementTree.parse(path).getroot()
    with tifffile.TiffFile(path) as tiff:
        xml = tiff.ome_metadata if tiff.pages else None
    return None if xml is None else ElementTree.fromstring(xml)
