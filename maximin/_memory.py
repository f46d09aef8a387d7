"""Refusing what cannot fit in memory, before any of it is allocated."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from ._common import NotAvailable

#: Any machine has room for this many bytes, so that small requests never ask the system.
_ALWAYS_FITS = 5e8
#: Assumed where the system does not say.
_UNKNOWN_MEMORY = 64e9
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def usable_bytes() -> float:
    """The least of the machine's memory and the limits on this process."""
    limits: list[float] = []
    if sys.platform != "win32":
        import resource

        limits += [
            os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
            resource.getrlimit(resource.RLIMIT_AS)[0],
        ]
        with suppress(OSError, ValueError):
            limits.append(int(_CONTAINER_LIMIT.read_text()))
    return min((limit for limit in limits if limit > 0), default=_UNKNOWN_MEMORY)


def fits(values: float) -> bool:
    """Whether there is room for this many numbers."""
    return 8 * values <= _ALWAYS_FITS or 8 * values <= usable_bytes()


def require_room(values: float, what: str, remedy: str) -> None:
    """Raise unless there is room for the `values` numbers that `what` holds at its peak."""
    if not fits(values):
        raise NotAvailable(
            f"{what} would take about {8e-9 * values:,.1f} GB of memory, and this process may use "
            f"{1e-9 * usable_bytes():,.1f} GB. {remedy}"
        )
