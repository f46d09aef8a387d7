"""Refusing what cannot fit in memory, before any of it is allocated."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

#: Any machine has room for this many bytes, so that small requests never ask the system.
_ALWAYS_FITS = 5e8
#: Assumed where the system does not say.
_UNKNOWN_MEMORY = 64e9
#: Where Linux lists this process's control groups, and where their files are.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUP_FILES = Path("/sys/fs/cgroup")


def _container_limits() -> Iterator[float]:
    """The limits of this process's control groups and of those above them, in version 1 or 2."""
    lines = ["0::/", "0:memory:/"]
    with suppress(OSError):
        lines += _OWN_GROUPS.read_text().splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUP_FILES / "memory" if controllers else _GROUP_FILES
        own = PurePosixPath(path.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # there is no such group here, or its limit is "max"
                yield int(
                    (root / folder / ("memory.limit_in_bytes" if controllers else "memory.max")).read_text()
                )


def _windows_memory() -> float:
    """The installed memory, from GlobalMemoryStatusEx; 0 if that fails."""
    # MEMORYSTATUSEX is eight 64-bit words. The first begins with its size, and the second is the total.
    status = (ctypes.c_uint64 * 8)(64)
    filled = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status))  # type: ignore[attr-defined]
    return status[1] if filled else 0


def usable_bytes() -> float:
    """The least of the machine's memory and the limits on this process."""
    if sys.platform == "win32":
        limits = [_windows_memory()]
    else:
        import resource

        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limits = [machine, resource.getrlimit(resource.RLIMIT_AS)[0], *_container_limits()]
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN_MEMORY)


def require_memory(values: float, what: str, remedy: str) -> None:
    """Raise unless there is room for the `values` numbers that `what` holds at its peak.

    The error is no `NotAvailable`, so nothing goes on by another method for want of memory.
    """
    if 8 * values > _ALWAYS_FITS and 8 * values > usable_bytes():
        raise ValueError(
            f"{what} would take about {8e-9 * values:,.1f} GB of memory, and this process may use "
            f"{1e-9 * usable_bytes():,.1f} GB. {remedy}"
        )
