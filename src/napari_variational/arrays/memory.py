"""Refuse a solve that cannot fit, before it starts."""

from pathlib import Path

import psutil

_ALWAYS_FITS = 32 << 20
_CONTROL_GROUP = Path("/sys/fs/cgroup")
_WAY_OUT = "Work on a crop, solve the slices one by one with batch_axes, or solve in tiles."


def free_memory() -> int:
    """The bytes that this process can still take, within its container's limit if it has one."""
    free = int(psutil.virtual_memory().available)
    try:
        limit = int((_CONTROL_GROUP / "memory.max").read_text())
    except (OSError, ValueError):  # no control group, or the limit is "max"
        return free
    return min(free, limit - int(psutil.Process().memory_info().rss))


def require_memory(size: float, what: str, way_out: str = _WAY_OUT) -> None:
    """Raise ValueError if ``size`` bytes are more than is free."""
    if size > _ALWAYS_FITS and size > (free := free_memory()):
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, "
            f"but only {free / 1e9:.3g} GB is free. {way_out}"
        )
