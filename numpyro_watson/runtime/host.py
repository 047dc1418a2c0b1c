"""Lets NumPy do the last small steps of a plain call, such as sorting K components.

JAX would compile each of them first. Such a step is written once, on the `namespace` of its
arrays, so that under ``jit`` JAX runs the same lines.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_watson.tracing import is_plain_call, is_traced


def namespace(*trees: Any) -> Any:
    """``jax.numpy`` if any leaf is JAX's, and otherwise ``numpy``."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def to_host(tree: Any) -> Any:
    """The same tree of NumPy arrays, unless any of it is traced."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def to_device(tree: Any) -> Any:
    """The same tree of JAX arrays, as results are."""
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def beside(given: Any, tree: Any) -> Any:
    """`to_device`, and to the one on which the user has put the array `given`, if any."""
    is_placed = isinstance(given, jax.Array) and given.committed and len(given.devices()) == 1
    return jax.device_put(tree, next(iter(given.devices())) if is_placed else None)


# Loops and branches that run in Python where they can, and are otherwise compiled.
#
# Compiled code can neither read a table in chunks nor notice Ctrl-C. Under ``jit``, Python cannot
# see the values. Code that is written with these two functions serves in both places.

T = TypeVar("T")


def repeat(goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """``lax.while_loop``."""
    if not is_plain_call(state):
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def branch(holds: Any, if_so: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """``lax.cond``."""
    if is_traced(holds):
        return lax.cond(holds, if_so, otherwise)
    return if_so() if holds else otherwise()
