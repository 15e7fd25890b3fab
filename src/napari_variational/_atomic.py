"""Writing a file so that it is either complete or untouched."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, and rename it to ``path`` if the block succeeds.

    The block creates a file or a folder there. The temporary name is hidden and keeps the
    suffixes, for writers that choose the format by them.
    """
    target = Path(os.path.realpath(path))  # write through a link, as open() does
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = _hidden_beside(target)
    try:
        yield temporary
        if temporary.is_dir() and target.is_dir():
            _replace_folder(temporary, target)
        else:
            temporary.replace(target)
    finally:
        if temporary.is_dir():
            shutil.rmtree(temporary, ignore_errors=True)
        else:
            temporary.unlink(missing_ok=True)


def _hidden_beside(target: Path) -> Path:
    return target.with_name(f".partial-{uuid.uuid4().hex[:12]}{''.join(target.suffixes[-2:])}")


def _replace_folder(new: Path, target: Path) -> None:
    """A rename cannot overwrite a folder, so the old one steps aside first."""
    old = target.replace(_hidden_beside(target))
    try:
        new.replace(target)
    except BaseException:
        old.replace(target)
        raise
    shutil.rmtree(old, ignore_errors=True)
