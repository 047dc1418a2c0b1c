"""Compiles a plain call with an effort that suits its size.

On a few hundred rows, optimising a program takes a hundred times as long as running it. The options
here apply to one program at a time, so no setting of JAX's changes. Inside a user's own ``jit`` or
``vmap`` they do not apply at all.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_watson.inputs.checks import is_plain_call

Options = tuple[tuple[str, Any], ...]

# XLA's older CPU code generator takes half the time. Its code is as fast for a small table, or a
# wide one, whose time goes in a library's matrix products. Between the two it can be half as fast.
_OLDER_GENERATOR: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_parallel_codegen_split_count", 4),
)
# Without LLVM's optimiser it takes half of that again, and the code is five times slower.
_UNOPTIMISED: Options = (*_OLDER_GENERATOR, ("xla_backend_optimization_level", 0))

_OTHER_WORK = 30  # on a row and an axis, such as an exponential, counted in multiplications
_LITTLE_WORK = 200_000  # about a tenth of a millisecond
_MANY_COLUMNS = 128


class Work(NamedTuple):
    """The size of a program's main step, in which each row meets each axis."""

    num_rows: int
    dim: float  # the multiplications in one meeting
    num_axes: int = 1
    is_repeated: bool = False  # hundreds of times in a call, as in EM

    @property
    def multiplications(self) -> float:
        return self.num_rows * (self.dim + _OTHER_WORK) * self.num_axes

    @property
    def is_little(self) -> bool:
        return self.multiplications <= _LITTLE_WORK

    @property
    def options(self) -> Options:
        if self.is_little:
            return _OLDER_GENERATOR if self.is_repeated else _UNOPTIMISED
        return _OLDER_GENERATOR if self.dim >= _MANY_COLUMNS else ()


LITTLE = Work(1, 1)


def compiled(function: Callable[..., Any], work: Work, *static: int) -> Callable[..., Any]:
    """``jax.jit(function, static_argnums=static)``, with the effort that `work` repays.

    `function` must be module-level, since it is the key to the programs compiled so far.
    """

    def call(*arguments: Any) -> Any:
        # JAX takes options only for an outermost program.
        options = _accepted(work.options) if is_plain_call(arguments) else ()
        return _jit(function, static, options)(*arguments)

    return call


@contextmanager
def compiling(
    function: Callable[..., Any], work: Work, static: tuple[int, ...], *arguments: Any
) -> Iterator[None]:
    """Let XLA compile a later call of `compiled` on another core, while the block runs.

    Tracing stays in this thread, whose settings it needs. Any fault will show in that later call.
    """
    lowered = _jit(function, static, _accepted(work.options)).lower(*arguments)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(lowered.compile)
        yield


@cache
def _jit(function: Callable[..., Any], static: tuple[int, ...], options: Options) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(options) or None)


@cache
def _accepted(options: Options) -> Options:
    """Those that this XLA knows. They are internal to it, and any release may drop one."""
    if not options or jax.default_backend() != "cpu":
        return ()
    try:
        jax.jit(lambda flag: flag).lower(np.False_).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return tuple(one for one in options if len(options) > 1 and _accepted((one,)))
    return options
