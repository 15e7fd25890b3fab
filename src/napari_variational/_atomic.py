"""Writing a file so that it is either complete or untouched."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LONGEST_SUFFIX = 16  # a name with dots may leave no room for all that follows them
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class FullDiskError(OSError):
    """There is no room for a file."""


@contextmanager
def naming_full_disk(path: str | os.PathLike[str]) -> Iterator[None]:
    """Say in plain words if the block runs out of room. The outermost block's path is named."""
    try:
        yield
    except OSError as error:
        is_short = error.errno is None and "requested and" in str(error)  # NumPy's words for it
        if not (is_short or error.errno in _NO_ROOM or isinstance(error, FullDiskError)):
            raise
        raise FullDiskError(
            f"Cannot write {path}: the disk is full, or a quota is used up. "
            "Free some space, or choose another disk."
        ) from error


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, and rename it to ``path`` if the block succeeds.

    The block creates a file or a folder there. The temporary name is hidden and keeps the
    suffixes, for writers that choose the format by them.
    """
    target = Path(os.path.realpath(path))  # write through a link, as open() does
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    require_writable(target.parent)
    temporary = _hidden_beside(target)
    try:
        with naming_full_disk(path):
            yield temporary
        if temporary.is_file() and target.is_file():
            with suppress(OSError):  # some disks have no permissions
                shutil.copymode(target, temporary)
        if temporary.is_dir() and target.is_dir():
            _replace_folder(temporary, target)
        else:
            temporary.replace(target)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        else:
            temporary.unlink(missing_ok=True)


def nearest_existing(path: Path) -> Path:
    whole = path.absolute()
    return next(place for place in (whole, *whole.parents) if os.path.exists(place))


def require_writable(folder: Path) -> None:
    """Refuse a folder that can be neither written to nor made, before any work is done for it."""
    there = nearest_existing(folder)
    if not there.is_dir():
        raise NotADirectoryError(f"Cannot write to {folder}: {there} is a file, not a folder.")
    if not os.access(there, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write to {there}: it is read-only. Choose another folder.")


def _hidden_beside(target: Path) -> Path:
    suffixes = "".join(target.suffixes[-2:])[-_LONGEST_SUFFIX:]
    return target.with_name(f".partial-{uuid.uuid4().hex[:12]}{suffixes}")


def _replace_folder(new: Path, target: Path) -> None:
    """A rename cannot overwrite a folder, so the old one steps aside first."""
    old = target.replace(_hidden_beside(target))
    try:
        new.replace(target)
    except BaseException:
        old.replace(target)
        raise
    shutil.rmtree(old, ignore_errors=True)
