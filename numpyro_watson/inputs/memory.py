"""Refuses a request that cannot fit in memory, before the system has to kill the process."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jax.export
import numpy as np

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ALWAYS_FITS = 2**28  # bytes; smaller requests do not ask, since that starts a backend


def require_memory(request: str, size: int, dtype: np.dtype, advice: str) -> None:
    """Raise unless `size` numbers can be held at once."""
    if shortage := memory_shortage(request, size, dtype, advice):
        raise ValueError(shortage)


def memory_shortage(request: str, size: int, dtype: np.dtype, advice: str) -> str | None:
    """Why `size` numbers cannot be held at once, if they cannot."""
    if jax.export.is_symbolic_dim(size):
        return None
    needed = size * np.dtype(dtype).itemsize
    if needed <= _ALWAYS_FITS or needed <= capacity():
        return None
    return (
        f"{request} would need {needed / 1e9:,.1f} GB of memory or more, and there are "
        f"{capacity() / 1e9:,.1f} GB; {advice}"
    )


@cache
def capacity() -> float:
    """The bytes of all hosts, or of all accelerators if that is more. Infinite if unknown."""
    host = math.inf
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        host = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            host = min(host, int(Path(path).read_text()))
    devices = sum((d.memory_stats() or {}).get("bytes_limit", 0) for d in jax.local_devices())
    return max(host, devices) * jax.process_count()
