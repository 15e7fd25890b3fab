"""Which format a name stands for."""

from pathlib import Path

# Each suffix, and the module of `formats` that handles it. Longer ones come first.
READABLE = {
    ".ome.tiff": "tiff",
    ".ome.tif": "tiff",
    ".ome.zarr": "zarr_store",
    ".tiff": "tiff",
    ".tif": "tiff",
    ".btf": "tiff",
    ".zarr": "zarr_store",
    ".npy": "npy",
    ".png": "photos",
    ".jpeg": "photos",
    ".jpg": "photos",
}
WRITABLE = tuple(suffix for suffix in READABLE if suffix not in (".jpeg", ".jpg"))
FIELDS = (".nvfield", ".flo", ".mha")
DTYPES = ("same", "uint8", "uint16", "int16", "float32", "float64")


def suffix_of(path: Path) -> str:
    """In lower case; empty if it is no known one."""
    name = path.name.lower()
    return next((suffix for suffix in (*READABLE, *FIELDS) if name.endswith(suffix)), "")


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))
