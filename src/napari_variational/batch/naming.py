"""Which files a batch reads, and the name that each result gets."""

import glob
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_variational._atomic import require_writable
from napari_variational._errors import Caution, InputError
from napari_variational.io import formats
from napari_variational.io.formats.photos import is_animated
from napari_variational.io.suffixes import (
    FIELDS,
    READABLE,
    WRITABLE,
    format_of,
    is_folder,
    is_litter,
    is_zarr,
    stem_of,
    suffix_of,
    typed_path,
)
from napari_variational.jobs.declarations import STEPS

_LISTED = 8  # names in a note


class Input(NamedTuple):
    path: Path
    root: Path  # the folder that it was found under; its place there is its result's too
    files: tuple[Path, ...]  # all that it is read from
    scene: int | None = None  # which of its several images
    label: str = ""  # what tells that scene's result from the others
    choice: int | str | None = None  # what opens that scene


def find_inputs(
    given: Iterable[Path], output: Path, recursive: bool, stack: bool
) -> tuple[list[Input], list[str]]:
    """Each image once, and notes. A missing one stays in, so that it is reported with the rest."""
    found, seen, passed_over = list[Input](), set[Path](), list[Path]()
    for entry in given:
        # The shells of Windows leave patterns to the program.
        matches = [] if os.path.exists(entry) else sorted(map(Path, glob.glob(str(entry))))
        for path in matches or [entry]:
            if stack and not is_folder(path):
                raise InputError(f"--stack joins the files of a folder, but {path} is none.")
            files = _folder(path, output, recursive, passed_over) if is_folder(path) else [path]
            root = path if is_folder(path) else path.parent
            if stack:
                root = Path(os.path.abspath(path)).parent
                files = [Path(os.path.abspath(up)) for up in dict.fromkeys(f.parent for f in files)]
            for file in files:
                if file.resolve() not in seen:
                    found.append(Input(file, root, formats.files_of(file)))
                    seen.update(member.resolve() for member in (file, *found[-1].files))
    if not found:
        raise InputError("inputs is empty. Name at least one file or folder.")
    return found, _passed_over_notes([path for path in passed_over if path.resolve() not in seen])


def _passed_over_notes(paths: Sequence[Path]) -> list[str]:
    notes: list[str] = []
    for why in dict.fromkeys(reasons := [_why_passed_over(path) for path in paths]):
        names = [path.name for path, own in zip(paths, reasons, strict=True) if own == why]
        more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
        notes.append(Caution(f"Passed over, as they {why}: {', '.join(names[:_LISTED])}{more}."))
    return notes


def _why_passed_over(path: Path) -> str:
    if not os.path.isdir(path):
        return "are of no known format"
    return "are folders; see --recursive" if _can_list(path) else "may not be read"


def _can_list(folder: Path) -> bool:
    try:
        os.scandir(folder).close()
    except OSError:
        return False
    return True


def by_scene(inputs: Iterable[Input]) -> Iterator[Input]:
    """An input for each image of each file."""
    for each in inputs:
        if len(names := formats.scenes_of(each.path)) == 1:
            yield each
            continue
        by_name = is_zarr(each.path)  # which takes no list of all the others
        for scene, name in enumerate(names):
            label = f"_s{scene:0{len(str(len(names) - 1))}}_" + re.sub(r"[^\w-]+", "_", name[:40])
            yield each._replace(
                scene=scene, label=label.rstrip("_"), choice=name if by_name else scene
            )


def _folder(folder: Path, output: Path, recursive: bool, passed_over: list[Path]) -> list[Path]:
    if output.exists() and folder.samefile(output):
        raise InputError(
            f"The output is the input folder {folder}, so the next run would take the results "
            f"for inputs. Choose another, such as {folder / 'results'}."
        )
    if files := list(_images_in(folder, output, recursive, passed_over)):
        return files
    raise InputError(
        f"The folder {folder} holds no image ({', '.join(READABLE)})."
        + ("" if recursive else " Pass --recursive to look in its folders too.")
    )


def _images_in(
    folder: Path, output: Path, recursive: bool, passed_over: list[Path]
) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        is_output = os.path.isdir(path) and path.resolve() == output.resolve()
        if path.name.startswith(".") or is_litter(path.name) or is_output:
            continue
        if format_of(path):
            yield path
        elif recursive and not os.path.islink(path) and _can_list(path):
            yield from _images_in(path, output, recursive, passed_over)
        else:
            passed_over.append(path)


def check_output(given: str | os.PathLike[str]) -> Path:
    """The absolute path of a file, if it has an image's suffix, and else of a folder."""
    output = typed_path(given).absolute()
    if not suffix_of(output) and not output.is_dir():
        if output.exists():
            raise InputError(f"The output {output} is a file, but not of an image format.")
        looks_like_file = output.suffix[1:].isalpha() and len(output.suffix) <= 5
        if looks_like_file and not os.fspath(given).endswith(("/", os.sep)):
            raise InputError(
                f"Cannot write {output}: its name must end in {', '.join(WRITABLE)}. "
                f"If it is meant to be a folder, end it with {os.sep}."
            )
    require_writable(output.parent if suffix_of(output) else output)
    return output


def name_outputs(job: str, inputs: Sequence[Input], output: Path, suffix: str | None) -> list[Path]:
    """The main output of each input."""
    if suffix_of(output):
        if len(inputs) > 1:
            raise InputError(
                f"{output} names one file, but there are {len(inputs)} inputs. Name a folder."
            )
        if suffix is not None and suffix != suffix_of(output):
            raise InputError(f"The format is {suffix}, but the output is named {output.name}.")
        return [output]
    paths = [each.path for each in inputs]
    suffixes = [suffix or _like(path) for path in paths]
    places = [each.path.parent.relative_to(each.root) for each in inputs]
    stems = [stem_of(each.path) + each.label for each in inputs]

    def targets() -> list[Path]:
        return [output / a / f"{b}{c}" for a, b, c in zip(places, stems, suffixes, strict=True)]

    def clashes() -> list[int]:
        return _repeats([name_products(job, target).values() for target in targets()])

    if clashes():  # keep the folders that tell them apart
        roots = _distinctive([Path(os.path.abspath(each.root)) for each in inputs])
        places = [root / place for root, place in zip(roots, places, strict=True)]
    for index in clashes():  # a.jpg beside a.tif
        stems[index] += paths[index].name.removeprefix(stem_of(paths[index])).replace(".", "_")
    while found := clashes():  # a.tif beside A.tif, which many disks take for one
        for index in found:
            stems[index] += f"_{index + 1}"
    return targets()


def _repeats(groups: Sequence[Iterable[Path]]) -> list[int]:
    """Which groups share a name with another, on a disk that ignores case."""
    keys = [[unicodedata.normalize("NFC", str(path)).casefold() for path in g] for g in groups]
    counts = Counter(key for group in keys for key in group)
    return [index for index, group in enumerate(keys) if any(counts[key] > 1 for key in group)]


def _distinctive(folders: Sequence[Path]) -> list[Path]:
    if len({folder.drive for folder in folders}) > 1:
        return [Path(folder.drive.strip(":\\"), *folder.parts[1:]) for folder in folders]
    common = os.path.commonpath(folders)
    return [folder.relative_to(common) for folder in folders]


def _like(path: Path) -> str:
    """The input's own format, where that can be written."""
    if is_zarr(path):
        return ".zarr" if _is_bare_array(path) else ".ome.zarr"
    suffix = suffix_of(path)
    if suffix in (".companion.ome", ".ome.tf2", ".ome.tf8"):
        return ".ome.tif"
    return suffix if suffix in WRITABLE and not (suffix == ".png" and is_animated(path)) else ".tif"


def _is_bare_array(path: Path) -> bool:
    about = path / "zarr.json"
    return (
        not re.search(b'multiscales|"ome"', about.read_bytes())
        if about.exists()
        else (path / ".zarray").exists()
    )


def name_products(job: str, target: Path) -> dict[str, Path]:
    """The file of each array of a result. A displacement goes beside the warped image."""
    names = [product.name for product in STEPS[job].products]
    if "displacement" not in names:
        return {names[0]: target}
    if suffix_of(target) in FIELDS:
        return {"displacement": target}
    ending = ".displacement.zarr" if suffix_of(target).endswith(".zarr") else FIELDS[0]
    return {"warped": target, "displacement": target.with_name(stem_of(target) + ending)}
