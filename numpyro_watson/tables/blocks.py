"""The table as the fits read it: in blocks that fit the cache, and only through sums over them.

Every kind of table offers `sum`, `loop`, `cond` and `run`, so the fits are written once. Their
function arguments must be module-level, with all values passed in, so that nothing compiles twice.
"""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.tree_util import Partial

from numpyro_watson.inputs.checks import is_traced
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.tables.rows import FEW_ROWS, Rows, SparseRows

BLOCK_ROWS = 2048
ROW_MULTIPLE = 16  # of a dense block's rows
SUBTOTAL = 64  # terms; one running total of thousands loses two of float32's digits
GATHER_COST = 10  # of a sparse entry, in multiplications

add = jax.jit(partial(jax.tree.map, jnp.add))


class Block(NamedTuple):
    rows: Rows
    weight: Array  # (n,); zero in the padding. The table's total one, and so do the sample's.
    labels: Array | None  # (n,)
    number: Any  # tells the blocks apart, for random draws
    common_weight: Array | None = None  # of every row but the padding; None or 0 if they differ

    def weighted_log(self, values: Array) -> Array:
        """Σ weight · log(values), for values between 1 and K."""

        def by_products(weight: Array) -> Array:
            factors = jnp.split(jnp.where(self.weight > 0, values, 1), ROW_MULTIPLE)
            return weight * jnp.sum(jnp.log(reduce(jnp.multiply, factors)))

        if values.dtype != jnp.float64:
            return self.weight @ jnp.log(values)
        # XLA's float64 logarithm is not vectorised, and would be a quarter of a pass at p = 3.
        return self.if_even(by_products, lambda: self.weight @ jnp.log(values))

    def if_even(self, shortcut: Callable[[Array], Array], otherwise: Callable[[], Array]) -> Array:
        """``shortcut(the weight)`` if all the rows have the same one."""
        weight = self.common_weight
        if weight is None:
            return otherwise()
        return lax.cond(weight > 0, lambda: shortcut(weight), otherwise)


class Totals(NamedTuple):
    weight: Any  # as given, before it is scaled to one
    rows: Any  # of positive weight
    valid: Any  # false where the checks on the host would have raised
    are_counts: Any  # the weights count rows


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    dim: int
    rank: int = 1  # 2 if the `dim` real columns hold complex rows
    mesh: Any = None
    axes: tuple[str, ...] = ()  # of the mesh, along which the rows are spread


class Blocks(NamedTuple):
    """A table in device memory. Each device has its own rows, and its part of the sample."""

    stack: Block  # with a first dimension over blocks
    stop: Any  # (1,): the blocks from this one on are padding, and need not be read; or None
    totals: Totals
    layout: Layout
    sampled: tuple[Block, Any] | None = None  # the sample's stack and stop, unless it is the table
    whole: Array | None = None  # whether passes read the table, as with None, or its sample

    @staticmethod
    def loop(goes_on: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
        return lax.while_loop(goes_on, step, state)

    @staticmethod
    def cond(holds: Array, if_so: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        return lax.cond(holds, if_so, otherwise)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.stack.rows, SparseRows)

    @property
    def sample(self) -> "Blocks":
        """The table on which starts are tried."""
        return self if self.sampled is None else Blocks(*self.sampled, self.totals, self.layout)

    def reading(self, whole: Array) -> "Blocks":
        return self._replace(whole=whole) if self.sampled else self

    def block(self, index: Array | int) -> Block:
        if self.whole is None:
            return _block(self.stack, index)
        return lax.cond(self.whole, *(partial(_block, b.stack, index) for b in (self, self.sample)))

    def work(self, num_axes: int) -> Work:
        """Of a pass over the whole table."""
        rows, num_rows = self.stack.rows, self.stack.weight.size
        if isinstance(rows, SparseRows):
            return Work(num_rows, GATHER_COST * rows.values.size / num_rows, num_axes)
        return Work(num_rows, self.layout.dim, num_axes)

    def sum(self, term: Callable[..., Any], *arguments: Any) -> Any:
        """Add up ``term(block, *arguments)`` over all devices' blocks."""
        stop = len(self.stack.weight) if self.stop is None else self.stop[0]
        if self.whole is not None:
            stop = jnp.where(self.whole, stop, self.sample.stop[0])
        term = jax.jit(term)  # traced once, for its shape and for the loop
        if len(self.stack.weight) == 1 and self.whole is None:
            return self.across_devices(term(self.block(0), *arguments))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, self.block(0), *arguments))

        def add_block(index: Array, total: Any) -> Any:
            return add(total, term(self.block(index), *arguments))

        def add_subtotal(index: Array, total: Any) -> Any:
            first, end = (jnp.minimum(i * SUBTOTAL, stop) for i in (index, index + 1))
            return add(total, lax.fori_loop(first, end, add_block, zeros))

        if len(self.stack.weight) <= SUBTOTAL:
            return self.across_devices(lax.fori_loop(0, stop, add_block, zeros))
        return self.across_devices(lax.fori_loop(0, -(-stop // SUBTOTAL), add_subtotal, zeros))

    def remember(self, function: Partial) -> Partial:
        """The same function of a block. For a table of few rows, it is worked out just once."""
        if len(self.stack.weight) > 1 or self.stack.weight.size > FEW_ROWS:
            return function
        return Partial(_constant, function(self.block(0)))

    def across_devices(self, value: Any) -> Any:
        return lax.psum(value, self.layout.axes) if self.layout.axes else value

    def run(
        self, function: Callable[..., Any], num_axes: int, *arguments: Any, iterates: bool = False
    ) -> Any:
        """``function(self, *arguments)``, compiled, with each device given its own blocks."""
        work = self.work(num_axes)._replace(is_repeated=iterates)
        # Reverse-mode derivatives need a loop of fixed length.
        blocks = self._replace(stop=None) if is_traced(arguments) else self
        return compiled(_run, work, 0)(function, blocks, arguments)

    @staticmethod
    def partition(layout: Layout) -> Any:
        """Which fields are spread over the devices, in the form that ``shard_map`` takes."""
        spread: Any = PartitionSpec(layout.axes)
        shared: Any = PartitionSpec()
        return Blocks(spread, spread, shared, layout, spread, shared)


def _block(stack: Block, index: Array | int) -> Block:
    if len(stack.weight) == 1:
        return jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), stack)
    pick = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: pick(leaf, index), stack)


def _constant(value: Any, block: Block) -> Any:
    return value


def _run(function: Callable[..., Any], blocks: Blocks, arguments: tuple) -> Any:
    def apply(blocks: Blocks, arguments: tuple) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(blocks, *arguments)

    if blocks.layout.mesh is None:
        return apply(blocks, arguments)
    specs = Blocks.partition(blocks.layout), PartitionSpec()
    return jax.shard_map(
        apply, mesh=blocks.layout.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )(blocks, arguments)


def running_total(value: Any, axes: tuple[str, ...]) -> tuple[Any, Any, Any]:
    """The sums of a number over earlier devices, over those and this one, and over all."""
    if not axes:
        return 0, value, value
    place = lax.axis_index(axes)
    each = lax.psum(jnp.where(jnp.arange(lax.axis_size(axes) + 1) == place + 1, value, 0), axes)
    totals = jnp.cumsum(each)
    return totals[place], totals[place + 1], totals[-1]


def num_unknown_labels(block: Block, allowed: Any) -> Array:
    """Among a block's rows of positive weight. Those `allowed` are consecutive numbers."""
    labels = 0 if block.labels is None else block.labels
    return jnp.sum((block.weight > 0) & ((labels < allowed.min()) | (labels > allowed.max())))
