"""Which file a typed name stands for, and which format."""

import os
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
_OTHER_TIFF = (
    *(".ome.tf2", ".ome.tf8", ".tf2", ".tf8"),
    *(".lsm", ".stk", ".svs", ".ndpi", ".qptiff", ".scn", ".bif"),
)
_ZARR = (".ome.zarr", ".zarr")
_FORMATS = (
    Format("TIFF", "tiff", (*_TIFF, *_OTHER_TIFF, ".companion.ome"), _TIFF, has_scenes=True),
    Format("Zarr", "zarr_store", _ZARR, _ZARR, has_scenes=True),
    Format("NPY", "npy", (".npy",), (".npy",), is_calibrated=False),
    Format("PNG", "photos", (".png", ".jpeg", ".jpg"), (".png",), is_calibrated=False),
    Format("Nikon ND2", "nikon", (".nd2",), library="nd2", has_scenes=True),
    Format("Zeiss CZI", "zeiss", (".czi",), library="czifile", has_scenes=True),
    Format("Leica LIF", "leica", (".lif",), library="liffile", has_scenes=True),
    Format("NIfTI", "nifti", (".nii.gz", ".nii"), library="nibabel"),
    Format("MRC", "mrc", (".mrc", ".mrcs", ".rec", ".st"), library="mrcfile"),
    Format("DeltaVision", "deltavision", (".dv", ".r3d")),
    Format("HDF5", "hdf5", (".h5", ".hdf5", ".ims"), library="h5py", has_scenes=True),
    Format("MetaImage", "metaimage", (".mha", ".mhd")),
    Format("NRRD", "nrrd", (".nrrd", ".nhdr")),
)
# A suffix comes before those that it ends in.
READABLE = {suffix: entry for entry in _FORMATS for suffix in entry.suffixes}
WRITABLE = tuple(suffix for entry in _FORMATS for suffix in entry.written)
FIELDS = (".nvfield", ".flo", ".mha", ".field.tif")
DTYPES = ("same", "uint8", "uint16", "int16", "float32", "float64")
_LITTER = (".ds_store", "thumbs.db", "desktop.ini")


def typed_path(text: str | os.PathLike[str]) -> Path:
    """With "~" or "~user/" as that home folder. A name such as "~scan1.tif" is only a name."""
    name, parts = os.fspath(text), Path(text).parts
    is_home = parts[:1] == ("~",) or (len(parts) > 1 and not os.path.lexists(parts[0]))
    return Path(os.path.expanduser(name) if is_home else name)


def is_litter(name: str) -> bool:
    """Whether Finder or Explorer leaves such a file wherever it looks."""
    return name.lower() in _LITTER or name.startswith("._")


def suffix_of(path: Path) -> str:
    """In lower case; empty if it is no known one."""
    name = path.name.lower()
    return next((suffix for suffix in (*FIELDS, *READABLE) if name.endswith(suffix)), "")


def stem_of(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def format_of(path: Path) -> Format | None:
    return READABLE.get(".zarr" if is_zarr(path) else suffix_of(path))


def is_folder(path: Path) -> bool:
    """Whether it is a folder of files, and not itself an image."""
    return os.path.isdir(path) and format_of(path) is None


def images_in(folder: Path) -> list[Path]:
    return [p for p in sorted(folder.iterdir()) if not p.name.startswith(".") and format_of(p)]
