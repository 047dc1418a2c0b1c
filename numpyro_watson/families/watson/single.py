"""The maximum-likelihood estimate of one real Watson law, from dense rows, with its derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from numpyro_watson.families.watson.concentration import Solver, choose, solve
from numpyro_watson.families.watson.kappa_table import tabulated_solver
from numpyro_watson.geometry import MAX_UNROLLED_DIM, normalize, squared_cos_sin
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.linalg.jacobi import jacobi_axes
from numpyro_watson.linalg.scatter import (
    extreme_axes,
    row_space,
    row_sum,
    scatter_matrix,
    thinnest_axis,
)

# The axis, κ, the mean log-likelihood, and the side: 1 for a cap and −1 for a girdle.
Estimate = tuple[Array, Array, Array, Array]


def estimator(
    kind: str, method: str, dim: int, dtype: np.dtype, for_many: bool
) -> Callable[[Array, Array], Estimate]:
    """A function of unit rows and weights that total one. `for_many` fits, it has no derivative."""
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
    num_rows, dim = x.shape
    coordinates, basis = row_space(x) if num_rows < dim else (x, None)
    axes = eigenvectors(scatter_matrix(coordinates, weight))
    if kind == "girdle" and x.dtype == jnp.float32:
        axes = axes.at[1].set(thinnest_axis(coordinates, weight))
    axes = normalize(axes if basis is None else axes @ basis)
    # Small eigenvalues have no correct digits, so the spread is measured from the rows.
    t, s = jnp.stack([jnp.stack(_spread(x, weight, axis)) for axis in axes], axis=1)
    eligible = jnp.count_nonzero(weight) >= dim
    is_girdle, found = choose(solver, kind, t, s, eligible, jnp.bool(False))
    side = jnp.where(is_girdle, -1, 1).astype(x.dtype)
    return jnp.where(is_girdle, axes[1], axes[0]), found.kappa, found.log_likelihood, side


def _spread(x: Array, weight: Array, loc: Array) -> tuple[Array, Array]:
    t, s = squared_cos_sin(x, loc)
    return row_sum(weight * t), row_sum(weight * s)


@_estimate.defjvp
@usual_promotion
def _estimate_jvp(kind: str, method: str, primals: Any, tangents: Any) -> Any:
    # The derivative of eigh divides by every gap, and is NaN when any two eigenvalues coincide.
    # This one needs only that the chosen eigenvalue is simple.
    estimate = loc, _, _, side = _estimate(kind, method, *primals)

    def pull(x: Array, weight: Array, vector: Array) -> Array:
        return (weight * (x @ vector)) @ x

    def across(vector: Array) -> Array:
        return vector - loc * (loc @ vector)

    def at_fixed_axis(x: Array, weight: Array) -> tuple[Array, Array, Array]:
        # The spread is stationary in the axis, so the axis's own change adds nothing to it.
        found = solve(len(loc), method, side < 0, *_spread(x, weight, loc))
        return pull(x, weight, loc), found.kappa, found.log_likelihood

    (pulled, _, _), (d_pulled, d_kappa, d_fit) = jax.jvp(at_fixed_axis, primals, tangents)

    def gap(vector: Array) -> Array:
        """±(λ − S) across the axis, where it is positive, and a plain scaling along it."""
        flat = across(vector)
        shifted = across((loc @ pulled) * flat - pull(primals[0], primals[1], flat))
        return side * shifted + (vector - flat) / len(loc)

    def solve_gap(matvec: Any, vector: Array) -> Array:
        return cg(matvec, vector, tol=4 * jnp.finfo(loc.dtype).eps)[0] + 0 * vector  # keeps a NaN

    # cg's tolerance depends on its right-hand side, so reverse mode cannot transpose it alone.
    d_loc = lax.custom_linear_solve(gap, side * across(d_pulled), solve_gap, symmetric=True)
    return estimate, (d_loc, d_kappa, d_fit, jnp.zeros_like(side))
