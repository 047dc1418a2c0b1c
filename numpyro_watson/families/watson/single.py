"""The maximum-likelihood estimate of one real Watson law from dense rows, and its derivatives.

The law is a cap (κ ≥ 0) about the top eigenvector of the scatter matrix S, or a girdle (κ ≤ 0)
about the bottom one. The rows' mean cos² to an axis is t, and their mean sin² is s.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from numpyro_watson.families.components import MAX_CONCENTRATION, is_at_limit
from numpyro_watson.families.watson.concentration import (
    MIN_SPREAD,
    Concentration,
    Solver,
    choose,
    constrain,
    solve,
)
from numpyro_watson.geometry import MAX_UNROLLED_DIM, normalize, squared_cos_sin
from numpyro_watson.linalg.scatter import (
    extreme_axes,
    row_space,
    row_sum,
    scatter_matrix,
    thinnest_axis,
)
from numpyro_watson.linalg.subspace import are_centred
from numpyro_watson.special.inverse import invert
from numpyro_watson.special.kummer import log_density, watson_shape
from numpyro_watson.special.spectral import jacobi_axes
from numpyro_watson.special.watson_rule import watson_rule
from numpyro_watson.tracing import for_platform, usual_promotion

# Finds κ by interpolating exact solutions, for a ``vmap`` over very many Watson fits at small p.
#
# The quadratures that solve for κ take much of the time when a law is fitted to every voxel of an
# image. Interpolation is as accurate, but provides no derivatives.
#
# Here t is the rows' mean cos² to the axis, and s is 1 − t.

_SPACING = 1 / 64  # between the tabulated values of logit t
_STENCIL = {4: 4, 8: 10}  # the number of interpolation points, by the size of a float in bytes


def tabulated_solver(dim: int, dtype: np.dtype) -> Solver:
    """Return a solver that matches the exact `solve` by Lagrange interpolation in logit t.

    It interpolates the product κ t s and the mean log-likelihood, which are both smooth in logit t.
    """
    size = _STENCIL[dtype.itemsize]
    middle = math.ceil(-math.log(MIN_SPREAD) / _SPACING) + size
    odds = np.exp(_SPACING * np.arange(-middle, middle + 1))
    t, s = jnp.asarray(odds / (1 + odds), dtype), jnp.asarray(1 / (1 + odds), dtype)
    kappa = invert(watson_rule, "exact", *watson_shape(dim, t), t, s)
    table = kappa * t * s, log_density(dim, kappa, t, s)
    offsets = range(1 - size // 2, 1 + size // 2)

    def solve(is_girdle: Array, t: Array, s: Array) -> Concentration:
        safe_t, safe_s = jnp.maximum(t, MIN_SPREAD), jnp.maximum(s, MIN_SPREAD)
        place, fraction = jnp.divmod(jnp.log(safe_t / safe_s) / _SPACING, 1)
        place = middle + place.astype(jnp.int32)
        lagrange = {
            i: math.prod((fraction - j) * (1 / (i - j)) for j in offsets if j != i) for i in offsets
        }
        scaled, fit = (sum(lagrange[i] * column[place + i] for i in offsets) for column in table)
        kappa = constrain(is_girdle, scaled / (safe_t * safe_s))
        limit = jnp.where(is_girdle, -MAX_CONCENTRATION, MAX_CONCENTRATION).astype(dtype)
        return Concentration(
            kappa, jnp.where(is_at_limit(kappa), log_density(dim, limit, t, s), fit)
        )

    return solve


# The axis, κ, the mean log-likelihood, and the side: 1 for a cap and −1 for a girdle.
Estimate = tuple[Array, Array, Array, Array]


def estimator(
    kind: str, method: str, dim: int, dtype: np.dtype, for_many: bool
) -> Callable[[Array, Array], Estimate]:
    """Return a function that fits the law to unit rows (n, p) and weights (n,) that total one.

    `for_many` says that the function will be mapped over a very large batch of fits. It may then be
    a quicker version that has no derivatives.
    """
    if for_many and dim <= MAX_UNROLLED_DIM and method == "exact":
        return partial(_maximise, jacobi_axes, tabulated_solver(dim, dtype), kind)
    return partial(_estimate, kind, method)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimate(kind: str, method: str, x: Array, weight: Array) -> Estimate:
    solver = partial(solve, x.shape[1], method)
    return _maximise(lambda scatter: extreme_axes(scatter).loc, solver, kind, x, weight)


def _maximise(
    eigenvectors: Callable[[Array], Array], solver: Solver, kind: str, x: Array, weight: Array
) -> Estimate:
    """Fit the best cap and the best girdle, and return the one that `choose` picks."""
    num_rows, dim = x.shape
    coordinates, basis = row_space(x) if num_rows < dim else (x, None)
    axes = eigenvectors(scatter_matrix(coordinates, weight))
    if kind == "girdle" and x.dtype == jnp.float32:
        axes = axes.at[1].set(thinnest_axis(coordinates, weight))
    axes = normalize(axes if basis is None else axes @ basis)
    # A tiny eigenvalue of S has no correct digits, so t and s are measured from the rows.
    t, s = jnp.stack([jnp.stack(_spread(x, weight, axis)) for axis in axes], axis=1)
    eligible = (jnp.count_nonzero(weight) >= dim) & ~are_centred(x, weight)
    is_girdle, found = choose(solver, kind, t, s, eligible, jnp.bool(False))
    side = jnp.where(is_girdle, -1, 1).astype(x.dtype)
    return jnp.where(is_girdle, axes[1], axes[0]), found.kappa, found.log_likelihood, side


def _spread(x: Array, weight: Array, loc: Array) -> tuple[Array, Array]:
    """Return t and s, the rows' weighted means of cos² and sin² to the axis `loc`."""
    t, s = squared_cos_sin(x, loc)
    return row_sum(weight * t), row_sum(weight * s)


@_estimate.defjvp
@usual_promotion
@for_platform
def _estimate_jvp(kind: str, method: str, primals: Any, tangents: Any) -> Any:
    """Differentiate the estimate, with the axis's derivative from a linear solve."""
    # JAX's derivative of eigh divides by the gap between every pair of eigenvalues, so any tie
    # makes it NaN. This rule needs only the chosen eigenvalue λ to be simple. In the space
    # orthogonal to the axis μ, it solves (λ − S) dμ = dS μ.
    estimate = loc, _, _, side = _estimate(kind, method, *primals)

    def pull(x: Array, weight: Array, vector: Array) -> Array:
        return (weight * (x @ vector)) @ x

    def across(vector: Array) -> Array:
        return vector - loc * (loc @ vector)

    def at_fixed_axis(x: Array, weight: Array) -> tuple[Array, Array, Array]:
        # At an eigenvector, t is stationary in the axis. So the axis can be held fixed when κ and
        # the likelihood are differentiated.
        found = solve(len(loc), method, side < 0, *_spread(x, weight, loc))
        return pull(x, weight, loc), found.kappa, found.log_likelihood

    (pulled, _, _), (d_pulled, d_kappa, d_fit) = jax.jvp(at_fixed_axis, primals, tangents)

    def gap(vector: Array) -> Array:
        """Multiply by ±(λ − S) orthogonal to the axis, and by 1 / p along it.

        The sign is that of `side`, so the operator is positive definite, as conjugate gradients
        need.
        """
        flat = across(vector)
        shifted = across((loc @ pulled) * flat - pull(primals[0], primals[1], flat))
        return side * shifted + (vector - flat) / len(loc)

    def solve_gap(matvec: Any, vector: Array) -> Array:
        return cg(matvec, vector, tol=4 * jnp.finfo(loc.dtype).eps)[0] + 0 * vector  # keeps a NaN

    # cg's tolerance depends on its right-hand side, so reverse mode cannot transpose a bare call of
    # cg. Wrapping it in custom_linear_solve supplies the transpose.
    d_loc = lax.custom_linear_solve(gap, side * across(d_pulled), solve_gap, symmetric=True)
    return estimate, (d_loc, d_kappa, d_fit, jnp.zeros_like(side))
