"""The form in which the fits read a table: blocks of rows, and sums over those blocks.

A block is a group of rows that is small enough for the processor's cache. All the blocks of a table
have one shape, and are padded with rows of weight zero. A long table may also carry a sample of its
rows, for the search's trials. On an accelerator, the table is one block and its sample another.

`Blocks`, for a table in memory, and `Stream`, for one read in chunks, both offer `sum` and
`run`, so each fit is written once for every kind of table. Compiled programs are cached
by function, so a function given to `sum` or `run` must be defined at module level and take all its
values as arguments. Otherwise it would be compiled again at each call.
"""

import dataclasses
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.tree_util import Partial

from numpyro_watson.inputs.arrays import concrete
from numpyro_watson.inputs.tables import is_usable_prior
from numpyro_watson.runtime.host import namespace
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.tables.rows import FEW_ROWS, Rows, SparseRows
from numpyro_watson.tracing import for_platform, is_traced

BLOCK_ROWS = 2048
ROW_MULTIPLE = 16  # the number of rows in a dense block is a multiple of this
# One running total of thousands of terms loses two of float32's digits, so a long sum is formed
# from subtotals of this many terms.
SUBTOTAL = 64
GATHER_COST = 10  # the cost of using one entry of a sparse table, counted in multiplications

add = jax.jit(partial(jax.tree.map, jnp.add))


def is_cut_into_blocks() -> bool:
    """Return whether long tables are read a block at a time, which suits only a CPU.

    The loop over blocks has a bound that is known only at run time, so an accelerator would wait
    for the host after each block.
    """
    return jax.default_backend() == "cpu"


class Extras(NamedTuple):
    """What else is known of each of n rows. A block's padding holds zeros."""

    labels: Any = None  # (n,): the user's
    prior: Any = None  # (n, K): `label_prior`
    kinds: Any = None  # (n,): whether the row starts or continues a sequence
    copies: Any = None  # (n,): the weight of all its copies over its own, if they were not merged

    @property
    def most_copies(self) -> Any:
        return 1 if self.copies is None else self.copies.max()


NO_EXTRAS = Extras()


class Block(NamedTuple):
    """One block of n unit rows."""

    rows: Rows
    weight: Array  # (n,): zero in the padding; sums to one over the table, or over the sample
    extras: Extras
    number: Any  # the block's index, which gives each block its own random draws
    # The weight that all the rows outside the padding have, or None or 0 if none is recorded.
    common_weight: Array | None = None

    def weighted_log(self, values: Array) -> Array:
        """Return Σ weight · log(values), for values between 1 and the number of components."""

        def by_products(weight: Array) -> Array:
            factors = jnp.split(jnp.where(self.weight > 0, values, 1), ROW_MULTIPLE)
            return weight * jnp.sum(jnp.log(reduce(jnp.multiply, factors)))

        if values.dtype != jnp.float64:
            return self.weight @ jnp.log(values)
        # XLA's float64 logarithm is not vectorised, and would take a quarter of a pass over the
        # table at p = 3. With equal weights, the values can be multiplied in groups first, which
        # needs only one logarithm for each group.
        return self.if_even(by_products, lambda: self.weight @ jnp.log(values))

    def if_even(self, shortcut: Callable[[Array], Array], otherwise: Callable[[], Array]) -> Array:
        """Return ``shortcut(common_weight)`` if that weight is known, or else ``otherwise()``."""
        weight = self.common_weight
        if weight is None:
            return otherwise()
        return lax.cond(weight > 0, lambda: shortcut(weight), otherwise)


class Totals(NamedTuple):
    """Summaries of the whole table, over all blocks and devices."""

    weight: Any  # the sum of the weights as the user gave them
    rows: Any  # the number of rows of positive weight
    valid: Any  # false if traced input has a fault for which concrete input would raise an error
    are_counts: Any  # whether the weights are taken to be frequencies
    heaviest: Any  # no row, with its copies, has a larger fraction of the weight


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The facts about a table that are fixed when a program is compiled."""

    dim: int
    num_parts: int = 1  # 2 if the `dim` real columns hold complex rows
    mesh: Any = None
    axes: tuple[str, ...] = ()  # the axes of the device mesh along which the rows are sharded


class Blocks(NamedTuple):
    """A table in device memory. Each device holds its own rows and its part of the sample."""

    stack: Block  # all the blocks, stacked along a new first dimension
    stop: Any  # (1,): the number of blocks to read, the rest being padding; None to read them all
    totals: Totals
    layout: Layout
    # The sample's own `stack` and `stop`, or None if the whole table serves as the sample.
    sampled: tuple[Block, Any] | None = None
    whole: Array | None = None  # sums read the sample if this is false, and otherwise the table

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.stack.rows, SparseRows)

    @property
    def sample(self) -> "Blocks":
        """The rows on which EM's starting points are tried, as a table of their own."""
        return self if self.sampled is None else Blocks(*self.sampled, self.totals, self.layout)

    @property
    def is_sampled(self) -> bool:
        return self.sampled is not None

    def reading(self, whole: Any) -> "Blocks":
        """Return the whole table or its sample, in one form if possible, to share a program."""
        if self.sampled and not jax.tree.leaves(self.stack.extras):
            return self._replace(whole=whole)
        return self if whole else self.sample

    def block(self, index: Array | int) -> Block:
        if self.whole is None:
            return _block(self.stack, index)
        return lax.cond(self.whole, *(partial(_block, b.stack, index) for b in (self, self.sample)))

    def work(self, num_axes: int) -> Work:
        """Estimate the cost of one pass over the whole table with `num_axes` axes."""
        rows, num_rows = self.stack.rows, self.stack.weight.size
        if isinstance(rows, SparseRows):
            return Work(num_rows, GATHER_COST * rows.by_row.values.size / num_rows, num_axes)
        return Work(num_rows, self.layout.dim, num_axes)

    def sum(self, term: Callable[..., Any], *arguments: Any) -> Any:
        """Add up ``term(block, *arguments)`` over all devices' blocks."""
        if self.whole is not None and (self.is_sparse or not is_cut_into_blocks()):
            tables = self._replace(whole=None), self.sample  # whose blocks differ in shape
            return lax.cond(self.whole, *(partial(one.sum, term, *arguments) for one in tables))
        stop = len(self.stack.weight) if self.stop is None else self.stop[0]
        if self.whole is not None:
            stop = jnp.where(self.whole, stop, self.sample.stop[0])
        term = jax.jit(term)  # so that one trace serves both `eval_shape` and the loop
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
        """Return `function`, which takes a block, with its result cached if the table is small.

        The result is cached only if the table is a single block of at most `FEW_ROWS` rows.
        """
        if self.sampled or len(self.stack.weight) > 1 or self.stack.weight.size > FEW_ROWS:
            return function
        return Partial(_constant, function(self.block(0)))

    def across_devices(self, value: Any) -> Any:
        return lax.psum(value, self.layout.axes) if self.layout.axes else value

    def run(
        self, function: Callable[..., Any], num_axes: int, *arguments: Any, iterates: bool = False
    ) -> Any:
        """Compile and call ``function(self, *arguments)``, with each device given its own blocks.

        `num_axes` and `iterates`, which says that the function makes many passes over the table,
        only set how much effort the compiler spends.
        """
        work = self.work(num_axes)._replace(is_repeated=iterates)
        # Reverse-mode derivatives need a loop of fixed length.
        blocks = self._replace(stop=None) if is_traced(arguments) else self
        return compiled(_run, work, 0)(function, blocks, arguments)

    @staticmethod
    def partition(layout: Layout) -> Any:
        """Return the ``shard_map`` specification of which fields are sharded over the devices."""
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
        return for_platform(function)(blocks, *arguments)

    if blocks.layout.mesh is None:
        return apply(blocks, arguments)
    specs = Blocks.partition(blocks.layout), PartitionSpec()
    return jax.shard_map(
        apply, mesh=blocks.layout.mesh, in_specs=specs, out_specs=PartitionSpec(), check_vma=False
    )(blocks, arguments)


def running_total(value: Any, axes: tuple[str, ...]) -> tuple[Any, Any, Any]:
    """Return the sums of `value` over the earlier devices, over those and this one, and over all.

    Each device gives its own `value`, and `axes` names the axes of the device mesh.
    """
    if not axes:
        return 0, value, value
    place = lax.axis_index(axes)
    is_own = jnp.arange(lax.axis_size(axes) + 1) == place + 1
    each = jnp.where(is_own.reshape(-1, *[1] * jnp.ndim(value)), value, 0)
    totals = jnp.cumsum(lax.psum(each, axes), axis=0)
    return totals[place], totals[place + 1], totals[-1]


def num_bad_extras(block: Block, allowed: Any) -> Array:
    """Count the rows of positive weight with a bad prior, or with a label not `allowed`."""
    labels, prior, *_ = block.extras
    is_bad = labels is not None and (labels < allowed.min()) | (labels > allowed.max())
    if prior is not None:
        is_bad |= ~is_usable_prior(prior)
    return jnp.sum((block.weight > 0) & is_bad)


# Chooses the sample, the rows of a long table on which EM's starting points are tried.
#
# The sample is stratified: the rows are divided, in order, into strata of equal probability, and
# one row is drawn from each. The choice depends only on the random key and on the rows' order and
# weights, so a table has the same sample however it is stored or divided. The exception is a sparse
# table under a traced key, whose sample does not depend on the key.

# A table may be read in parts, such as one for each device. Given this part's value of some
# quantity, a RunningTotal returns the sums over the earlier parts, over those and this one, and
# over all parts.
RunningTotal = Callable[[Any], tuple[Any, Any, Any]]
_ONE_PART = partial(running_total, axes=())


class Sample(NamedTuple):
    """The random numbers that decide which row is drawn from each stratum."""

    jitter: Any  # (size,): the position of the draw within each stratum, from 0 to 1

    @classmethod
    def draw(cls, key: Array, num_rows: int, wanted: int) -> "Sample | None":
        """Draw a sample of `wanted` rows, rounded up to a multiple of `BLOCK_ROWS`.

        Sampling would save little on a table of up to twice that size, so the result is then None.
        """
        size = BLOCK_ROWS * -(-wanted // BLOCK_ROWS)
        if num_rows <= 2 * size:
            return None
        with jax.ensure_compile_time_eval():
            jitter = jax.random.uniform(jax.random.fold_in(key, 1), (size,), np.float32)
        return cls(concrete(jitter))

    def pick(
        self,
        share: Any,
        num_counted: Any,
        is_even: bool = False,
        running: RunningTotal = _ONE_PART,
    ) -> tuple[Any, Any, Any]:
        """Find the sampled rows that lie in one part of a table.

        Args:
            share: the weights of this part's rows, as fractions of the whole table's weight.
            num_counted: the number of rows of positive weight in the whole table.
            is_even: whether all the table's rows have the same weight.
            running: sums a quantity over the table's parts. By default there is one part.

        Returns:
            Three arrays with an entry for each stratum: the index of its row within this part, that
            row's unnormalised weight in the sample, and whether the row lies in this part at all.
        """
        xp, size = namespace(self, share), len(self.jitter)
        if is_even:  # use integers where possible, since float32 cannot index a long table exactly
            first, fraction = np.divmod(np.arange(size) * num_counted, size)
            offset = ((fraction + self.jitter * float(num_counted)) / size).astype(int)
            picked = xp.minimum(first + offset, num_counted - 1) - running(len(share))[0]
            is_here = (picked >= 0) & (picked < len(share))
        else:
            cumulative = xp.cumsum(_chances(share, num_counted))
            before, after, whole = running(cumulative[-1])
            targets = ((np.arange(size) + self.jitter) / size).astype(share.dtype) * whole
            picked = xp.searchsorted(cumulative, targets - before, side="right")
            is_here = (before <= targets) & (targets < after)
        picked = xp.clip(picked, 0, len(share) - 1)
        if is_even:
            return picked, is_here.astype(share.dtype), is_here
        # A heavily weighted row may be drawn in several strata, but is kept only once. Each row's
        # weight is divided by its expected number of draws, capped at one, which stands for its
        # inclusion probability.
        own, is_new = share[picked], xp.diff(xp.where(is_here, picked, -1), prepend=-1) != 0
        presence = xp.where(own > 0, xp.minimum(size * _chances(own, num_counted), 1), 1)
        return picked, xp.where(is_here & is_new, own / presence, 0), is_here


def _chances(share: Any, num_counted: Any) -> Any:
    """Return each row's sampling probability, given its fraction `share` of the total weight.

    Sampling by weight alone would let a few heavy rows fill the sample, so half of the probability
    is divided equally among the rows of positive weight.
    """
    return (share + (share > 0).astype(share.dtype) / num_counted) / 2
