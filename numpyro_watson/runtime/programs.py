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

# LLVM's first level of optimisation compiles in three quarters of the time. Its code is as fast for
# a small table, whose time goes in calling the kernels.
_LIGHTLY: Options = (("xla_backend_optimization_level", 1),)
# With none it takes half the time, and the code is five times slower.
_UNOPTIMISED: Options = (("xla_backend_optimization_level", 0),)
# Up to JAX 0.10, which is the last for Python 3.11, XLA has an older code generator that halves the
# time again. It suits a wide table too, whose time goes in a library's matrix products.
_OLDER_GENERATOR: Options = (("xla_cpu_use_fusion_emitters", False),) * (
    jax.__version_info__ < (0, 11)
)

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
            return _OLDER_GENERATOR + (_LIGHTLY if self.is_repeated else _UNOPTIMISED)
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


def _accepted(options: Options) -> Options:
    return tuple(filter(_is_known, options))


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Whether this XLA takes it on the CPU. It is internal to XLA, and any release may drop it."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda flag: flag).lower(np.False_).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
