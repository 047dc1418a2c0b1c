"""Keeps XLA from running on a single thread, as it would in a process held to one core.

On one thread, JAX 0.12 holds the memory of each product or sum that it hands to the library YNNPACK
until the whole program ends, so a long loop takes gigabytes. This module must not import JAX.
"""

import os
import sys

_VARIABLE = "PJRT_NPROC"  # which XLA reads once, when JAX's backend starts


def has_one_thread() -> bool:
    """By XLA's own rule, in which either variable overrules the number of cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return os.environ.get(_VARIABLE, os.environ.get("NPROC", str(cores))) == "1"


def ask_for_a_second_thread() -> None:
    """This serves a user's own ``jit`` and ``MCMC`` too. If it is too late, see programs.py."""
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    is_too_late = bridge and getattr(bridge, "backends_are_initialized", lambda: True)()
    if has_one_thread() and not is_too_late:
        os.environ.setdefault(_VARIABLE, "2")
