"""Which files a batch reads, and the name that each result gets."""

import glob
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from napari_variational.batch.suffixes import (
    FIELDS,
    READABLE,
    WRITABLE,
    is_zarr,
    stem_of,
    suffix_of,
)
from napari_variational.models.catalogue import JOBS


def find_inputs(given: Iterable[Path], output: Path, recursive: bool) -> list[Path]:
    """Each file once. A missing one stays in, so that it is reported with the rest."""
    found: dict[Path, Path] = {}
    for entry in given:
        # The shells of Windows leave patterns to the program.
        matches = [] if entry.exists() else sorted(map(Path, glob.glob(str(entry))))
        for path in matches or [entry]:
            is_folder = path.is_dir() and not is_zarr(path) and not suffix_of(path)
            files = list(_images_in(path, output, recursive)) if is_folder else [path]
            if not files:
                raise ValueError(
                    f"The folder {path} holds no image ({', '.join(READABLE)})."
                    + ("" if recursive else " Pass --recursive to look in its folders too.")
                )
            for file in files:
                found.setdefault(file.resolve(), file)
    return list(found.values())


def _images_in(folder: Path, output: Path, recursive: bool) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or (path.is_dir() and path.resolve() == output.resolve()):
            continue
        if suffix_of(path) in READABLE or is_zarr(path):
            yield path
        elif recursive and path.is_dir() and not path.is_symlink():
            yield from _images_in(path, output, recursive)


def name_outputs(inputs: Sequence[Path], output: Path, suffix: str | None) -> list[Path]:
    """The main output of each input. ``output`` is a file if it has an image's suffix."""
    if suffix_of(output):
        if len(inputs) > 1:
            raise ValueError(
                f"{output} names one file, but there are {len(inputs)} inputs. Name a folder."
            )
        if suffix is not None and suffix != suffix_of(output):
            raise ValueError(f"The format is {suffix}, but the output is named {output.name}.")
        return [output]
    if output.exists() and not output.is_dir():
        raise ValueError(f"The output {output} is a file, but not of an image format.")
    if not output.exists() and output.suffix[1:].isalpha() and len(output.suffix) <= 5:
        raise ValueError(
            f"Cannot write {output}: its name must end in {', '.join(WRITABLE)}. "
            "If it is meant to be a folder, create it first."
        )
    names = [Path(stem_of(path)) for path in inputs]
    if _repeats(names):  # keep the folders that tell them apart
        folders = [Path(os.path.abspath(path)).parent for path in inputs]
        names = [place / name for place, name in zip(_distinctive(folders), names, strict=True)]
    for index in _repeats(names):  # a.png beside a.tif
        names[index] = names[index].with_name(inputs[index].name.replace(".", "_"))
    for index in _repeats(names):  # a.tif beside A.tif, which many disks take for one
        names[index] = names[index].with_name(f"{names[index].name}_{index + 1}")
    return [
        output / f"{name}{suffix or _like(path)}" for name, path in zip(names, inputs, strict=True)
    ]


def _repeats(names: Sequence[Path]) -> list[int]:
    keys = [unicodedata.normalize("NFC", str(name)).casefold() for name in names]
    counts = Counter(keys)
    return [index for index, key in enumerate(keys) if counts[key] > 1]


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
