"""Loops and branches that run in Python where they can, and are otherwise compiled.

Compiled code can neither read a table in chunks nor notice Ctrl-C. Under ``jit``, Python cannot see
the values. Code that is written with these two functions serves in both places.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

from numpyro_watson.inputs.checks import is_plain_call, is_traced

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
