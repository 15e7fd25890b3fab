"""Which format a name stands for."""

from pathlib import Path
from typing import NamedTuple


class Format(NamedTuple):
    name: str
    module: str  # of `formats`
    suffixes: tuple[str, ...]
    written: tuple[str, ...] = ()
    library: str = ""  # that the "formats" extra installs
    is_calibrated: bool = True
    has_scenes: bool = False


_TIFF = (".ome.tiff", ".ome.tif", ".tiff", ".tif", ".btf")
_ZARR = (".ome.zarr", ".zarr")
_FORMATS = (
    Format("TIFF", "tiff", (*_TIFF, ".companion.ome"), _TIFF, has_scenes=True),
    Format("Zarr", "zarr_store", _ZARR, _ZARR, has_scenes=True),
    Format("NPY", "npy", (".npy",), (".npy",), is_calibrated=False),
    Format("PNG", "photos", (".png", ".jpeg", ".jpg"), (".png",), is_calibrated=False),
    Format("Nikon ND2", "nikon", (".nd2",), library="nd2", has_scenes=True),
    Format("Zeiss CZI", "zeiss", (".czi",), library="czifile", has_scenes=True),
    Format("Leica LIF", "leica", (".lif",), library="liffile", has_scenes=True),
    Format("NIfTI", "nifti", (".nii.gz", ".nii"), library="nibabel"),
    Format("MRC", "mrc", (".mrc", ".mrcs", ".rec", ".st"), library="mrcfile"),
)
# A suffix comes before those that it ends in.
READABLE = {suffix: entry for entry in _FORMATS for suffix in entry.suffixes}
WRITABLE = tuple(suffix for entry in _FORMATS for suffix in entry.written)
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


def format_of(path: Path) -> Format | None:
    return READABLE.get(".zarr" if is_zarr(path) else suffix_of(path))


def is_folder(path: Path) -> bool:
    """Whether it is a folder of files, and not itself an image."""
    return path.is_dir() and format_of(path) is None
