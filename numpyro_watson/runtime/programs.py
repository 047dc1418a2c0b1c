"""Compiles a plain call with an effort that suits its size.

On a few hundred rows, optimising a program takes a hundred times as long as running it. The options
here apply to one program at a time, so no setting of JAX's changes. Inside a user's own ``jit`` or
``vmap`` they do not apply at all.
"""

import io
import math
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_watson.runtime.threads import has_one_thread
from numpyro_watson.tracing import for_platform, is_plain_call, is_traced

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
        if not is_plain_call(arguments):
            return _jit(function, static, ())(*arguments)
        try:
            return for_platform(_jit(function, static, options := _options(work)))(*arguments)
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
    traced = for_platform(program.trace)(*arguments)
    if traced.jaxpr in _compiled_ahead:
        return None
    _compiled_ahead.add(traced.jaxpr)
    with ThreadPoolExecutor(1) as pool:
        lowered = for_platform(traced.lower)()  # under the call's settings, which key the caches
        pool.submit(for_platform(lowered.compile))
        return meanwhile()


def _options(work: Work) -> Options:
    is_cpu = jax.default_backend() == "cpu"
    wanted = work.options + _FOR_ONE_THREAD * has_one_thread()
    return tuple(one for one in wanted if is_cpu and one[0] not in _unknown_options)


@cache
def _jit(function: Callable[..., Any], static: tuple[int, ...], options: Options) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(options) or None)


# Ten sizes to each power of ten. Each lies a little above a round number, so that a table of about
# 2,000 rows needs the same program whether it gains or loses a few.
_SIZES = 1.08, 1.36, 1.7, 2.16, 2.7, 3.3, 4.3, 5.4, 6.5, 8.6, 10.8
# Up to this many rows and columns, time goes in other things than the rows, and one size serves.
_FEW_ROWS, _FEW_COLUMNS = 430, 32
_ALIGNMENT = 64  # bytes; on CPU, JAX takes over an array that is so aligned without a copy


def capacity(num_rows: int, dim: int) -> int:
    """The rows, padding included, in the program for a table of this shape."""
    least = max(num_rows, min(_FEW_ROWS, _FEW_ROWS * _FEW_COLUMNS // dim), 1)
    power = 10 ** int(math.log10(least))
    return next(size for step in _SIZES if (size := round(step * power)) >= least)


def padded(values: Any, num_rows: int, fill: float = 0) -> Any:
    """`values`, and then `fill` up to `num_rows` along the first dimension."""
    if is_traced(values):
        widths = [(0, num_rows - len(values))] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, widths, constant_values=fill)
    result = aligned_zeros((num_rows, *values.shape[1:]), values.dtype)
    result[: len(values)], result[len(values) :] = values, fill
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """``np.zeros``, for an array that goes to JAX."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


@jax.tree_util.register_static
class Constant:
    """Equal to another if their values pickle alike, so that the two share a compiled program.

    As a pytree, a user's own class of distribution would lose the fields that it has not declared.
    """

    def __init__(self, value: Any) -> None:
        self.value, stream = value, io.BytesIO()
        pickler = _Fingerprinter(stream)
        try:
            pickler.dump(value)
            self._fingerprint: Any = stream.getvalue(), tuple(pickler.code)
        except Exception:  # whatever a user's class raises; it then has a program to itself
            self._fingerprint = object()

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._fingerprint == other._fingerprint


class _Fingerprinter(pickle.Pickler):
    """Sets classes and functions aside, since a notebook can give one name to several."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.code: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, type | FunctionType):
            return None
        self.code.append(value)
        return len(self.code)
