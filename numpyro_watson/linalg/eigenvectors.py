"""Three solvers for the extreme eigenvectors of each mixture component's scatter matrix S.

They are the power method, a direct decomposition, and conjugate gradients. Each reads the table in
passes, where a pass is one sum over all its blocks (batches of rows).

`shares(block)` gives each row's weight times its responsibility for each component, (K, n), and
`mass` (K,) is the total of those over the table. A component's S is Σ share · x xᵀ / mass. For an
axis μ, t is μᵀSμ and s is 1 − t. Arrays that start with (2, K) hold each component's top
eigenvector and then its bottom one.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.linalg.scatter import Axis, extreme_axes
from numpyro_watson.runtime.host import branch, repeat
from numpyro_watson.special.batching import in_turn
from numpyro_watson.tables.blocks import Block
from numpyro_watson.tables.rows import DenseRows
from numpyro_watson.tables.sources import AnyBlocks

T = TypeVar("T")
Shares = Callable[[Block], Array]  # must be a pytree, such as a jax.tree_util.Partial

_MAX_POWER_PASSES = 32
_MAX_GRADIENT_PASSES = 300
# A residual of this fraction of the eigenvalue is small enough until EM's last M-step.
_LOOSE_RESIDUAL = 0.01


def _tolerance(like: Array) -> float:
    """Return the relative error that counts as full accuracy in the float type of `like`."""
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def _products(block: Block, shares: Shares, vectors: Array) -> Array:
    """Return one block's part of mass × S v, for each component's v in `vectors` (..., K, p)."""
    flat = vectors.reshape(-1, vectors.shape[-1])
    repeated = jnp.tile(shares(block), (len(flat) // vectors.shape[-2], 1))
    return block.rows.scatter_times(repeated, flat).reshape(vectors.shape)


class _Power(NamedTuple):
    axis: Axis
    moving: Array
    passes: Array


def power_method(
    blocks: AnyBlocks, shares: Shares, mass: Array, loc: Array, pull: Array, polish: Array
) -> tuple[Axis, Array]:
    """Move each axis `loc` (K, p) towards the top eigenvector of its S.

    Every component takes one step, which needs no pass because `pull` is already Sμ. The steps are
    repeated, up to a limit, until the components marked in `polish` (K,) have converged.

    Returns:
        The new axes, and which of the components in `polish` have not converged.
    """
    max_passes = min(loc.shape[1] // 4, _MAX_POWER_PASSES)  # beyond this, other solvers cost less

    def again(state: _Power) -> _Power:
        pull = blocks.sum(_products, shares, state.axis.loc) / mass[:, None]
        return _power_step(state.axis.loc, pull, polish, state.passes)

    def goes_on(state: _Power) -> Array:
        return jnp.any(state.moving) & (state.passes <= max_passes)

    # XLA would compute the shares ahead of the loop, even if that is never entered.
    first = _power_step(loc, pull, polish, jnp.int32(0))
    return branch(jnp.any(first.moving), lambda: repeat(goes_on, again, first), lambda: first)[:2]


@jax.jit
def _power_step(loc: Array, pull: Array, polish: Array, passes: Array) -> _Power:
    size, t = jnp.linalg.norm(pull, axis=1), jnp.sum(loc * pull, axis=1)
    usable = (t > 0) & (size > 0)
    new = jnp.where(usable[:, None], pull / size[:, None], loc)
    # |Sμ|²/μᵀSμ lies between the old axis's t and the new one's. Using it for the new t therefore
    # still raises the likelihood, and saves a pass.
    t = jnp.where(usable, jnp.minimum(size**2 / t, 1), 0)
    moving = ~usable | (jnp.linalg.norm(new - loc, axis=1) > _tolerance(loc))
    return _Power(Axis(new, t, 1 - t), polish & moving, passes + 1)


def solve_directly(
    blocks: AnyBlocks, shares: Shares, mass: Array, axes: Axis, wanted: Array
) -> Axis:
    """Replace both `axes` (2, K) of each `wanted` (K,) component by the eigenvectors of its S.

    The matrices are formed in one pass, which needs dense rows.
    """
    scatter = blocks.sum(_scatter_matrices, shares, wanted)
    return _decompose(scatter, mass, axes, wanted, blocks.layout.num_parts)


def _scatter_matrices(block: Block, shares: Shares, wanted: Array) -> Array:
    """Return one block's part of mass × S (K, p, p), with zeros for components not `wanted`."""
    rows, share = block.rows, shares(block)
    assert isinstance(rows, DenseRows)
    zeros = jnp.zeros((len(wanted), len(rows.x), len(rows.x)), share.dtype)
    return _for_each(wanted, lambda k, total: total.at[k].set(rows.scatter(share[k])), zeros)


@partial(jax.jit, static_argnums=4)
def _decompose(scatter: Array, mass: Array, axes: Axis, wanted: Array, num_parts: int) -> Axis:
    def solve_one(k: Array, axes: Axis) -> Axis:
        found = extreme_axes(scatter[k] / mass[k], num_parts)
        return jax.tree.map(lambda old, new: old.at[:, k].set(new), axes, found)

    return _for_each(wanted, solve_one, axes)


def _for_each(wanted: Array, update: Callable[[Array, T], T], value: T) -> T:
    """Apply ``update(index, value)`` at each index where `wanted` is true, and skip the rest."""

    def step(state: tuple[Array, T]) -> tuple[Array, T]:
        index = jnp.argmax(state[0])
        return state[0].at[index].set(False), update(index, state[1])

    return lax.while_loop(lambda state: jnp.any(state[0]), step, (wanted, value))[1]


class _Descent(NamedTuple):
    """The state of the conjugate-gradient iteration."""

    # (3, 2, K, p): orthonormal vectors along the current axis, the last step and the gradient. A
    # vector that is not in use is zero.
    basis: Array
    # S times each vector of the basis. The gradient's product is filled in by the next pass.
    images: Array
    moving: Array  # (2, K)
    unknown: Array  # (2, K)
    passes: Array


def solve_without_matrices(
    blocks: AnyBlocks, shares: Shares, mass: Array, axes: Axis, wanted: Array, polish: Array
) -> tuple[Axis, Array, Array]:
    """Refine the `wanted` (2, K) `axes` by Knyazev's locally optimal conjugate gradients.

    The method needs only products S v, so no p × p matrix is formed. No step makes an axis worse.
    It aims for full accuracy if `polish` is true, and otherwise for a residual of 1% of the
    eigenvalue.

    Returns:
        The axes; which of them had not converged when the passes ran out; and which of those have
        an eigenvalue that is not yet known to 1%.
    """

    def step(state: _Descent) -> _Descent:
        image = blocks.sum(_products, shares, state.basis[2]) / mass[:, None]
        return _descend(state, image, polish)

    zeros = jnp.zeros((3, *axes.loc.shape), axes.loc.dtype)
    basis, images, moving, unknown, _ = repeat(
        lambda state: jnp.any(state.moving) & (state.passes < _MAX_GRADIENT_PASSES),
        step,
        _Descent(zeros.at[2].set(axes.loc), zeros, wanted, wanted, jnp.int32(0)),
    )
    t = jnp.where(wanted, jnp.sum(basis[0] * images[0], axis=-1), axes.t)
    loc = jnp.where(wanted[..., None], basis[0], axes.loc)
    return Axis(loc, t, jnp.where(wanted, 1 - t, axes.s)), moving, unknown


@jax.jit
def _descend(state: _Descent, image: Array, polish: Array) -> _Descent:
    """Move each axis to the best vector in the span of its basis (a Rayleigh-Ritz step).

    `image` is S times the last vector of the basis.
    """
    basis, images = state.basis, state.images.at[2].set(image)
    small = jnp.einsum("askp,bskp->skab", basis, images)
    scale = jnp.max(jnp.abs(small), axis=(2, 3), keepdims=True)
    # Negating the bottom eigenvector's problem makes both a search for the largest eigenvalue.
    small *= jnp.array([1, -1], small.dtype)[:, None, None, None] / jnp.where(scale > 0, scale, 1)
    is_unused = jnp.moveaxis(jnp.all(basis == 0, axis=-1), 0, -1)
    # The scaled 3 × 3 matrix has eigenvalues within ±3, so this keeps unused vectors from winning.
    small -= 4 * is_unused[..., None] * jnp.eye(3, dtype=small.dtype)
    best = jnp.moveaxis(in_turn(jnp.linalg.eigh, small)[1][..., -1], -1, 0)
    # The step is made orthogonal to the new axis in terms of their three coefficients, since doing
    # so with the vectors themselves would lose digits.
    turn = jnp.hypot(best[1], best[2])
    step = jnp.concatenate([-turn[None], best[0] * best[1:] / jnp.where(turn > 0, turn, 1)])
    kept, kept_images = (
        jnp.einsum("cask,askp->cskp", jnp.stack([best, step]), vectors)
        for vectors in (basis, images)
    )

    value = jnp.sum(kept[0] * kept_images[0], axis=-1)
    residual = kept_images[0] - value[..., None] * kept[0]
    size = jnp.linalg.norm(residual, axis=-1)
    for _ in range(2):
        residual -= jnp.sum(jnp.sum(kept * residual, axis=-1, keepdims=True) * kept, axis=0)
    left = jnp.linalg.norm(residual, axis=-1)
    enough = jnp.maximum(_tolerance(size) * scale[..., 0, 0], ~polish * _LOOSE_RESIDUAL * value)
    moving = state.moving & (size > enough) & (left > size / 2)
    gradient = jnp.where(moving[..., None], residual / left[..., None], 0)
    return _Descent(
        jnp.concatenate([kept, gradient[None]]),
        images.at[:2].set(kept_images),
        moving,
        moving & (size > _LOOSE_RESIDUAL * value),
        state.passes + 1,
    )
