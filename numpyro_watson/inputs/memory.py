"""Refuses a request that cannot fit in memory, before the system has to kill the process."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any, Literal

import jax
import jax.export
import numpy as np

from numpyro_watson.inputs.arrays import SIZE_CHECKS
from numpyro_watson.tracing import is_plain_call, is_traced

_MEMBERSHIP, _CGROUPS = "/proc/self/cgroup", "/sys/fs/cgroup"
_ALWAYS_FITS = 2**28  # bytes; smaller requests do not ask, since that starts a backend


Place = Literal["host", "device", "devices"]  # NumPy's arrays, JAX's, and JAX's sharded ones


def require_memory(
    request: str, size: int, dtype: np.dtype, advice: str, place: Place = "device"
) -> None:
    """Raise unless `size` numbers can be held at once."""
    if shortage := memory_shortage(request, size, dtype, advice, place):
        raise ValueError(shortage)


def _require_memory_for_result(
    request: str, size: int, dtype: np.dtype, advice: str, inputs: Any
) -> None:
    """Tracing needs no memory, and XLA itself refuses a compiled program that asks too much."""
    if (shortage := memory_shortage(request, size, dtype, advice, place_of(inputs))) and (
        is_plain_call(inputs)
    ):
        raise ValueError(shortage)


SIZE_CHECKS.append(_require_memory_for_result)


def place_of(inputs: Any) -> Place:
    """Where a result may lie. That of traced inputs may be sharded, for all that is known yet."""
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    is_spread = is_traced(arrays) or any(len(array.sharding.device_set) > 1 for array in arrays)
    return "devices" if is_spread else "device"


def memory_shortage(
    request: str, size: int, dtype: np.dtype, advice: str, place: Place = "device"
) -> str | None:
    """Why `size` numbers cannot be held at once, if they cannot."""
    if jax.export.is_symbolic_dim(size):
        return None
    needed = size * np.dtype(dtype).itemsize
    if needed <= _ALWAYS_FITS or needed <= (limit := capacity(place)):
        return None
    return (
        f"{request} would need {needed / 1e9:,.1f} GB of memory or more, and there are "
        f"{limit / 1e9:,.1f} GB; {advice}"
    )


def capacity(place: Place) -> float:
    """In bytes, or infinite if unknown. A CPU device reports no limit, and shares the host's."""
    devices = [] if place == "host" else jax.local_devices()
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in devices]
    if place == "devices":
        return (sum(limits) or _host_memory()) * jax.process_count()
    return max(limits, default=0) or _host_memory()


@cache
def _host_memory() -> float:
    memory = math.inf
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no limit is written "max"
            memory = min(memory, int(path.read_text()))
    return memory


def _limit_files() -> Iterator[Path]:
    """Those of this process's control group, as SLURM or systemd makes one, and of all above it."""
    lines = ["0::/", "1:memory:/"]  # a container may see its own group as the root
    with suppress(OSError, ValueError):
        lines += Path(_MEMBERSHIP).read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:  # version 2
                yield Path(_CGROUPS, folder, "memory.max")
            elif "memory" in controllers.split(","):
                yield Path(_CGROUPS, "memory", folder, "memory.limit_in_bytes")
