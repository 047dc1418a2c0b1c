"""Compiles a plain call with an effort that suits its size.

On a few hundred rows, optimising a program takes a hundred times as long as running it. The options
here apply to one program at a time, so no setting of JAX's changes. Inside a user's own ``jit`` or
``vmap`` they do not apply at all.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakSet

import jax

from numpyro_watson.inputs.checks import is_plain_call
from numpyro_watson.runtime.threads import has_one_thread

Options = tuple[tuple[str, Any], ...]

# LLVM's first level of optimisation saves a sixth of the compiling. Its code is as fast for
# a small table, whose time goes in calling the kernels.
_LIGHTLY: Options = (
    ("xla_backend_optimization_level", 1),
    ("xla_llvm_disable_expensive_passes", True),
)
# With none it takes half the time, and the code is five times slower.
_UNOPTIMISED: Options = (("xla_backend_optimization_level", 0),)
# Up to JAX 0.10, which is the last for Python 3.11, XLA has an older code generator that halves the
# time again. It suits a wide table too, whose time goes in a library's matrix products.
_OLDER_GENERATOR: Options = (("xla_cpu_use_fusion_emitters", False),) * (
    jax.__version_info__ < (0, 11)
)
# Later versions leak on one thread (threads.py), unless YNNPACK is left out, which is slower.
_FOR_ONE_THREAD: Options = (("xla_cpu_experimental_ynn_fusion_type", ""),) * (
    jax.__version_info__ >= (0, 11)
)

_OTHER_WORK = 30  # on a row and an axis, such as an exponential, counted in multiplications
_LITTLE_WORK = 200_000  # about a tenth of a millisecond
_MANY_COLUMNS = 128

_unknown_options: set[str] = set()
_compiled_ahead: WeakSet = WeakSet()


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
        options = _options(work) if is_plain_call(arguments) else ()
        try:
            return _jit(function, static, options)(*arguments)
        except jax.errors.JaxRuntimeError as error:
            # The options are internal to XLA, and any release may drop one.
            if not (unknown := {name for name, _ in options if name in str(error)}):
                raise
        _unknown_options.update(unknown)
        return call(*arguments)

    return call


def while_compiling(
    function: Callable[..., Any],
    work: Work,
    static: tuple[int, ...],
    arguments: tuple,
    meanwhile: Callable[[], Any],
) -> Any:
    """``meanwhile()``, while XLA compiles a later call on another core.

    If XLA has done so before, this only returns None. Tracing stays in this thread, whose settings
    it needs. Any fault will show in that later call of `compiled`.
    """
    program = _jit(function, static, _options(work))
    traced = program.trace(*arguments)
    if traced.jaxpr in _compiled_ahead:
        return None
    _compiled_ahead.add(traced.jaxpr)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(traced.lower().compile)
        return meanwhile()


def _options(work: Work) -> Options:
    is_cpu = jax.default_backend() == "cpu"
    wanted = work.options + _FOR_ONE_THREAD * has_one_thread()
    return tuple(one for one in wanted if is_cpu and one[0] not in _unknown_options)


@cache
def _jit(function: Callable[..., Any], static: tuple[int, ...], options: Options) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(options) or None)
