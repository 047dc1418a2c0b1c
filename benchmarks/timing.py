"""Times on a noisy machine."""

import time
from collections.abc import Callable
from typing import Any

import jax


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def least_seconds(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Each one's shortest time, taking them in turn after a first call that may compile."""
    rounds = [[seconds(work) for work in works] for _ in range(1 + repeats)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]
