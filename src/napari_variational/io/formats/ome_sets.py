"""Which files an OME-TIFF is read from.

Its XML names each file and gives it a UUID. Files get renamed, and a name may then be that of
another acquisition. So a file knows its own planes whatever it is called, and the others are taken
only if nothing says that they are strangers.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from napari_variational._errors import Caution, InputError
from napari_variational.io.formats.ome import Description
from napari_variational.io.headers import Header, remembered
from napari_variational.io.suffixes import stem_of, suffix_of

_UUIDS = "*/{*}TiffData/{*}UUID"  # below an image
_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".ome")


class _Member(NamedTuple):
    uuid: str
    name: str

    @classmethod
    def of(cls, element: Element) -> "_Member":
        return cls((element.text or "").strip(), element.get("FileName", ""))


class _Folder(Header):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        files = sorted(path.glob("[!.]*"), reverse=True)
        self.by_uuid = {_uuid_of(file): file for file in files if file.suffix.lower() in _SUFFIXES}


class FileSet(Header):
    """The set that a TIFF or a companion file belongs to. Most files are their own."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.entry = path  # the TIFF to open
        self.options: dict[str, object] = {}  # for tifffile
        self.description: Description | None = None
        self.shared = [path]  # what every image depends on
        self.by_image: list[list[Path]] = []  # the files of each image's planes
        self.lost: list[str] = []  # the names of files without which an image has gaps
        self.notes: list[str] = []
        self.first = 0  # the first image that has planes in this file
        self._is_as_declared = True
        if (root := _root(path)) is None:
            return
        self._uuid = root.get("UUID")
        self._is_own_xml = True  # and not, for all that is known, a namesake's
        if (pointer := root.find("{*}BinaryOnly")) is not None:
            name = pointer.get("MetadataFile", "")
            holder = self._located(_Member(pointer.get("UUID", ""), name))
            if holder is None or (root := _root(holder)) is None:
                self._alone(f"whose metadata in {name} is missing")
                return
            self._is_own_xml = root.get("UUID", "") == pointer.get("UUID")
            self._turn_to(holder)
        self._gather(root)

    def _turn_to(self, holder: Path) -> None:
        self.entry, self.shared = holder, [self.path, holder]
        self.watch([holder])

    def files(self, image: int | None = None) -> tuple[Path, ...]:
        chosen = self.by_image if image is None else self.by_image[image : image + 1]
        return tuple(sorted({*self.shared, *(file for files in chosen for file in files)}))

    def sources(self, scene: int | None) -> Iterable[Path]:
        own = () if scene is None else self.files(scene)
        return [*self.shared, *own, *[self.path.parent] * (not self._is_as_declared)]

    def _alone(self, why: str) -> None:
        self._depend_on_folder()
        # Micro-Manager's own index serves as well, but tifffile would join the namesakes by it.
        self.options = {"is_ome": False} | ({"is_mmstack": False} if self._namesakes() else {})
        self.entry, self.shared, self.description = self.path, [self.path], None
        self.notes.append(
            Caution(
                f"The file is a part of a multi-file image, {why}. Only this part was read, and "
                "its axes may be unknown."
            )
        )

    def _depend_on_folder(self) -> None:
        self._is_as_declared = False
        self.watch([self.path.parent])

    def _gather(self, root: Element) -> None:
        """Find the files, and write the XML anew with the names that they have now."""
        self.description = Description(root)
        if not (elements := root.findall("{*}Image/" + _UUIDS)):
            if _is_companion(self.entry):
                raise InputError("it names no TIFF file.")
            return
        members = list(dict.fromkeys(map(_Member.of, elements)))
        has_others = len(root.findall("{*}Image/*/{*}TiffData")) > len(elements)  # in the holder
        is_known = _is_companion(self.path) or (has_others and self.entry == self.path)
        if not (own := self._own(members, is_known)) and not is_known:
            self._alone("but it was renamed, and its place there is not known")
            return
        if own and not (self._is_own_xml or self._uuid):
            holder = self._sibling(_Member("", self.entry.name), own)
            if holder != self.entry:  # the metadata were renamed too, or are a namesake's
                if holder is None or (renamed := _root(holder)) is None:
                    self._alone(f"whose metadata in {self.entry.name} is missing")
                    return
                self._is_own_xml = True
                self._turn_to(holder)
                self._gather(renamed)
                return
        found = {m: self.path if m == own else self._sibling(m, own) for m in members}
        self.watch(filter(None, found.values()))
        if any(file is None or file != self.path.parent / m.name for m, file in found.items()):
            self._depend_on_folder()
        self._prune(root, found)
        self.first = next((n for n, each in enumerate(self.by_image) if self.path in each), 0)
        if self.lost:
            return
        if _is_companion(self.entry):
            self.entry = self.by_image[0][0]
        for element in root.iterfind("{*}Image/" + _UUIDS):
            file = found[_Member.of(element)] or self.entry
            element.text = element.attrib["FileName"] = os.path.relpath(file, self.entry.parent)
        root.set("UUID", self.entry.name)
        self.description = Description(root)
        self.options = {"omexml": ElementTree.tostring(root, "unicode")}
        if not self._is_as_declared or self._namesakes() - {f.name for f in self.files()}:
            self.options["is_mmstack"] = False

    def _prune(self, root: Element, found: dict[_Member, Path | None]) -> None:
        """Drop the images of which no file is there, such as the other positions of a stage."""
        assert self.description is not None
        absent = []
        for image in self.description.images:
            members = list(dict.fromkeys(map(_Member.of, image.iterfind(_UUIDS))))
            files = [file for member in members if (file := found[member])]
            if len(image.findall("*/{*}TiffData")) > len(image.findall(_UUIDS)):
                files.append(self.entry)
            if files:
                self.by_image.append(files)
                self.lost += [member.name for member in members if not found[member]]
            else:
                root.remove(image)
                absent.append(members[0].name)
        if not self.by_image:
            self.lost = absent
        elif absent:
            self.notes.append(
                Caution(
                    f"The file is a part of a multi-file set. {len(absent)} of its images are "
                    f"missing, such as that in {absent[0]}, and only the others are counted."
                )
            )

    def _own(self, members: list[_Member], is_known: bool) -> _Member | None:
        """Which of them this file is. It ``is_known`` if it needs no place among them."""
        folder = self.path.parent
        by_name = next((m for m in members if m.name.lower() == self.path.name.lower()), None)
        by_uuid = next((m for m in members if m.uuid == self._uuid), None)
        if by_name and (by_uuid is None or by_uuid == by_name or self._is_copied(by_uuid)):
            return by_name if by_uuid or self._is_own_xml or not self._uuid else None
        if by_uuid or is_known or (self._uuid and not self._is_own_xml):
            return by_uuid
        costs = [  # the fewest letters lost, and then with the stem in one piece
            (len(_edit(m.name, self.path.name)[1]), stem_of(Path(m.name)) not in self.path.name)
            for m in members
        ]
        absent = [m for m in members if not (folder / m.name).is_file()]
        if min(costs)[0] and len(absent) == 1:  # a new name, and not the old one with a number
            return absent[0]
        return members[costs.index(min(costs))] if costs.count(min(costs)) == 1 else None

    def _is_copied(self, member: _Member) -> bool:
        """Some programs copy one description, with its UUID, into every file."""
        return bool(self._uuid) and _uuid_of(self.path.parent / member.name) == self._uuid

    def _sibling(self, member: _Member, own: _Member | None) -> Path | None:
        folder = self.path.parent
        if own is None or self._uuid == own.uuid:
            found = self._located(member)
            return found or (folder / member.name if self._is_copied(member) else None)
        # Only the names tell. The others may have been renamed as this one was.
        names = [*_renamed_alike(member.name, own.name, self.path.name)]
        if own.name.lower() == self.path.name.lower() or not (folder / own.name).exists():
            names.append(member.name)  # else they belong to its namesake
        return next((folder / name for name in names if (folder / name).is_file()), None)

    def _located(self, member: _Member) -> Path | None:
        """Under its name, unless that file has another UUID; or else by its UUID."""
        file = self.path.parent / member.name
        if file.is_file() and (not member.uuid or _uuid_of(file) in (None, member.uuid)):
            return file
        self._depend_on_folder()
        with remembered(_Folder, self.path.parent) as folder:
            found = folder.by_uuid.get(member.uuid)
        return found if found and _uuid_of(found) == member.uuid else None

    def _namesakes(self) -> set[str]:
        """The other files that tifffile would take for parts of a stack of Micro-Manager."""
        prefix, mark, _ = self.path.name.partition("_MMStack")
        names = os.listdir(self.path.parent) if mark else ()
        alike = (name for name in names if name.startswith(prefix + mark) and name.endswith(".tif"))
        return {name for name in alike if name != self.path.name}


def _edit(old: str, new: str) -> tuple[str, str, str, str]:
    """The start that two names share, the middle of the old, that of the new, and the end."""
    start = _shared_start(old, new)
    old, new = old.removeprefix(start), new.removeprefix(start)
    end = _shared_start(old[::-1], new[::-1])[::-1]
    return start, old.removesuffix(end), new.removesuffix(end), end


def _shared_start(one: str, other: str) -> str:
    return "".join(a for a, _ in takewhile(lambda p: p[0] == p[1], zip(one, other, strict=False)))


def _renamed_alike(name: str, old: str, new: str) -> Iterator[str]:
    """What ``name`` may have become by the edit that made ``new`` of ``old``."""
    start, before, after, end = _edit(old, new)
    if before != after and name.startswith(start + before):
        yield start + after + name.removeprefix(start + before)
    if before != after and name.endswith(before + end):
        yield name.removesuffix(before + end) + after + end


def _is_companion(path: Path) -> bool:
    return suffix_of(path) == ".companion.ome" or path.suffix.lower() in (".ome", ".xml")


def _text(path: Path) -> bytes | str | None:
    if _is_companion(path):
        return path.read_bytes()
    with tifffile.TiffFile(path, is_lsm=False) as tiff:
        return tiff.ome_metadata if tiff.pages else None


def _root(path: Path) -> Element | None:
    text = _text(path) if path.suffix.lower() != ".ndpi" else None
    return None if text is None else ElementTree.fromstring(text)


def _uuid_of(path: Path) -> str | None:
    """Only the start of the XML is parsed."""
    with suppress(Exception):  # it may be anything
        parser: Any = ElementTree.XMLPullParser(["start"])
        parser.feed((_text(path) or "")[:4096])
        return next(iter(parser.read_events()))[1].get("UUID")
    return None
