"""Which files a batch reads, and the name that each result gets."""

import glob
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from napari_variational._atomic import require_writable
from napari_variational.io.suffixes import (
    FIELDS,
    READABLE,
    WRITABLE,
    is_zarr,
    stem_of,
    suffix_of,
)
from napari_variational.jobs.catalogue import JOBS


class Input(NamedTuple):
    path: Path
    root: Path  # the folder that it was found under; its place there is its result's too


def find_inputs(given: Iterable[Path], output: Path, recursive: bool) -> list[Input]:
    """Each file once. A missing one stays in, so that it is reported with the rest."""
    found: dict[Path, Input] = {}
    for entry in given:
        # The shells of Windows leave patterns to the program.
        matches = [] if entry.exists() else sorted(map(Path, glob.glob(str(entry))))
        for path in matches or [entry]:
            is_folder = path.is_dir() and not is_zarr(path) and not suffix_of(path)
            for file in _folder(path, output, recursive) if is_folder else [path]:
                found.setdefault(file.resolve(), Input(file, path if is_folder else path.parent))
    if not found:
        raise ValueError("inputs is empty. Name at least one file or folder.")
    return list(found.values())


def _folder(folder: Path, output: Path, recursive: bool) -> list[Path]:
    if output.exists() and folder.samefile(output):
        raise ValueError(
            f"The output is the input folder {folder}, so the next run would take the results "
            f"for inputs. Choose another, such as {folder / 'results'}."
        )
    if files := list(_images_in(folder, output, recursive)):
        return files
    raise ValueError(
        f"The folder {folder} holds no image ({', '.join(READABLE)})."
        + ("" if recursive else " Pass --recursive to look in its folders too.")
    )


def _images_in(folder: Path, output: Path, recursive: bool) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or (path.is_dir() and path.resolve() == output.resolve()):
            continue
        if suffix_of(path) in READABLE or is_zarr(path):
            yield path
        elif recursive and path.is_dir() and not path.is_symlink():
            yield from _images_in(path, output, recursive)


def check_output(given: str | os.PathLike[str]) -> Path:
    """The absolute path of a file, if it has an image's suffix, and else of a folder."""
    output = Path(given).expanduser().absolute()
    if not suffix_of(output) and not output.is_dir():
        if output.exists():
            raise ValueError(f"The output {output} is a file, but not of an image format.")
        looks_like_file = output.suffix[1:].isalpha() and len(output.suffix) <= 5
        if looks_like_file and not os.fspath(given).endswith(("/", os.sep)):
            raise ValueError(
                f"Cannot write {output}: its name must end in {', '.join(WRITABLE)}. "
                f"If it is meant to be a folder, end it with {os.sep}."
            )
    require_writable(output.parent if suffix_of(output) else output)
    return output


def name_outputs(job: str, inputs: Sequence[Input], output: Path, suffix: str | None) -> list[Path]:
    """The main output of each input."""
    if suffix_of(output):
        if len(inputs) > 1:
            raise ValueError(
                f"{output} names one file, but there are {len(inputs)} inputs. Name a folder."
            )
        if suffix is not None and suffix != suffix_of(output):
            raise ValueError(f"The format is {suffix}, but the output is named {output.name}.")
        return [output]
    paths = [path for path, _ in inputs]
    suffixes = [suffix or _like(path) for path in paths]
    places = [path.parent.relative_to(root) for path, root in inputs]
    stems = [stem_of(path) for path in paths]

    def targets() -> list[Path]:
        return [output / a / f"{b}{c}" for a, b, c in zip(places, stems, suffixes, strict=True)]

    def clashes() -> list[int]:
        return _repeats([name_products(job, target).values() for target in targets()])

    if clashes():  # keep the folders that tell them apart
        roots = _distinctive([Path(os.path.abspath(root)) for _, root in inputs])
        places = [root / place for root, place in zip(roots, places, strict=True)]
    for index in clashes():  # a.jpg beside a.tif
        stems[index] += paths[index].name.removeprefix(stems[index]).replace(".", "_")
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
    return suffix_of(path) if suffix_of(path) in WRITABLE else ".tif"


def _is_bare_array(path: Path) -> bool:
    about = path / "zarr.json"
    return (
        b"multiscales" not in about.read_bytes() if about.exists() else (path / ".zarray").exists()
    )


def name_products(job: str, target: Path) -> dict[str, Path]:
    """The file of each array of a result. A displacement goes beside the warped image."""
    names = [product.name for product in JOBS[job].products]
    if "displacement" not in names:
        return {names[0]: target}
    if suffix_of(target) in FIELDS:
        return {"displacement": target}
    ending = ".displacement.zarr" if suffix_of(target).endswith(".zarr") else FIELDS[0]
    return {"warped": target, "displacement": target.with_name(stem_of(target) + ending)}
