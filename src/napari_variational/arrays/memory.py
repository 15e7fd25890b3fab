"""Refuse a solve that cannot fit, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from napari_variational._errors import InputError

_ALWAYS_FITS = 32 << 20
_CONTROL_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# For versions 2 and 1 of cgroups: the controller, the files of its limits, and the entry of
# memory.stat for what is in use and, unlike the file cache, cannot be given back.
_VERSIONS = (
    ("", ("memory.max", "memory.high"), "anon"),
    ("memory", ("memory.limit_in_bytes",), "total_rss"),
)
_WAY_OUT = "Work on a crop, solve the slices one by one with batch_axes, or solve in tiles."


def free_memory() -> int:
    """The bytes that this process can still take, within every limit that is set on it."""
    in_groups = (limit - used for limit, used in _in_groups())
    return max(min([int(psutil.virtual_memory().available), *_under_ulimit(), *in_groups]), 0)


def allowed_memory() -> int:
    """What this process could take if nothing else ran. A choice that shapes a result uses this."""
    in_groups = (limit for limit, _ in _in_groups())
    return max(min([int(psutil.virtual_memory().total), *_under_ulimit(), *in_groups]), 0)


def _under_ulimit() -> Iterator[int]:
    process = psutil.Process()
    used = process.memory_info()
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", 0))):
        limit = process.rlimit(getattr(psutil, name))[0] if hasattr(psutil, name) else -1
        if limit >= 0:
            yield limit - taken


def _in_groups() -> Iterator[tuple[int, int]]:
    """The limit and the use of this process's control group, and of each that holds it."""
    places: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            places |= dict.fromkeys(controllers.split(","), place.lstrip("/"))
    for controller, limits, entry in _VERSIONS:
        own = Path(places.get(controller, ""))
        for folder in (_CONTROL_GROUPS / controller / each for each in (own, *own.parents)):
            for name in limits:
                with suppress(OSError, ValueError):  # no such group, or the limit is "max"
                    yield int((folder / name).read_text()), _in_use(folder, entry)


def _in_use(group: Path, entry: str) -> int:
    try:
        words = (group / "memory.stat").read_text().split()
        return int(words[words.index(entry) + 1])
    except (OSError, ValueError):
        return int(psutil.Process().memory_info().rss)


def require_memory(size: float, what: str, way_out: str = _WAY_OUT) -> None:
    """Raise InputError if ``size`` bytes are more than is free."""
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise InputError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, "
            f"but only {free / 1e9:.3g} GB is free. {way_out}"
        )
