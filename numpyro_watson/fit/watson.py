"""The maximum-likelihood estimate of one Watson distribution (Sra and Karp, section 2.1)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

from numpyro_watson.em.model import Model
from numpyro_watson.families.watson.concentration import (
    Solver,
    choose,
    is_at_limit,
    solve,
)
from numpyro_watson.families.watson.family import WatsonFamily
from numpyro_watson.families.watson.kappa_table import tabulated_solver
from numpyro_watson.fit.diagnostics import (
    APPROXIMATE_AXIS,
    ConvergenceWarning,
    warn_of_centred_rows,
)
from numpyro_watson.fit.families import Choices, Front, front_for
from numpyro_watson.fit.options import check_stopping
from numpyro_watson.fit.results import WatsonFit, components_of
from numpyro_watson.geometry import MAX_UNROLLED_DIM, canonical_sign, normalize, squared_cos_sin
from numpyro_watson.inputs.checks import is_traced, spoil_unless, warn
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.linalg.jacobi import jacobi_axes
from numpyro_watson.linalg.scatter import (
    extreme_axes,
    row_space,
    row_sum,
    scatter_matrix,
    thinnest_axis,
)
from numpyro_watson.runtime.batching import vmapped_in_pieces
from numpyro_watson.runtime.host import to_device
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.search.engine import Engine, Fitted, Start
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sources import TableLike
from numpyro_watson.tables.weighted import prepare

# The axis, κ, the mean log-likelihood, and the side: 1 for a cap and −1 for a girdle.
Estimate = tuple[Array, Array, Array, Array]


@usual_promotion
def fit_watson(
    x: TableLike,
    *,
    sample_weight: ArrayLike | None = None,
    family: str = "watson",
    kind: str = "auto",
    method: str = "exact",
) -> WatsonFit:
    """Fit one Watson distribution by maximum likelihood.

    The axis is the top or the bottom eigenvector of the scatter matrix, whichever gives the higher
    likelihood, and κ solves g(1/2, p/2; κ) = its eigenvalue. The fit works under ``jit`` and
    ``vmap``, and is differentiable in a dense `x` and `sample_weight`.

    Args:
        x: observations in rows, shape ``(n, p)``. Each is scaled to unit length. It may take any
            form that :func:`fit_mixture` takes.
        sample_weight: shape ``(n,)``, not negative. A row of weight zero is ignored.
        family: ``"watson"``, or ``"complex_watson"`` for complex rows, whose phase is ignored.
            That fit solves g(1, p; κ) = the eigenvalue, takes no sparse matrix, and is not
            differentiable. For an oval law, call :func:`fit_bingham`.
        kind: ``"bipolar"`` for κ ≥ 0, ``"girdle"`` for κ ≤ 0, or ``"auto"`` for the better of the
            two. ``"auto"`` chooses no girdle for rows that span fewer than p dimensions, where its
            likelihood is unbounded.
        method: how κ is found; see :func:`inverse_kummer_ratio`.

    Returns:
        A :class:`WatsonFit`, with ``loc`` of shape ``(p,)``.

    >>> fit = fit_watson([[0.1, 0.0, 1.0], [0.0, 0.1, -1.0], [-0.1, 0.0, 1.0], [0.0, 0.1, 1.0]])
    >>> print(f"{fit.loc[2]:.2f} {fit.concentration:.1f}")
    1.00 101.5
    """
    if isinstance(family, str) and family == "bingham":
        raise ValueError('fit_watson takes no family="bingham"; call fit_bingham for that law')
    front = front_for(family, kind, method, ("watson", "complex_watson"))
    source = front.open(x, sample_weight)
    law: Any = front.family(source, Choices(kind, method))
    if isinstance(source, DenseSource) and front.rank == 1:
        x, weight = source.padded()
        fit = compiled(_fit_watson, Work(*x.shape), 2, 3)(x, weight, law.kind, method)
    else:  # one exact M-step
        engine = Engine(source, Model(law), Start(), 1)
        stopping = check_stopping(0, 0, 0, source.dtype)
        fit = engine.fit(jax.random.key(0), 1, stopping, partial(_present, front, law))
        if not is_traced(fit) and not fit.converged:
            warn(APPROXIMATE_AXIS, ConvergenceWarning)
    warn_of_centred_rows(components_of(fit), kind)
    return fit


def _fit_watson(x: Array, weight: Array | None, kind: str, method: str) -> WatsonFit:
    fit, dim = partial(_fit_dense, partial(_estimate, kind, method)), x.shape[1]

    def for_many() -> Callable[..., WatsonFit]:
        if dim > MAX_UNROLLED_DIM or method != "exact":
            return fit
        solver = tabulated_solver(dim, x.dtype)
        return partial(_fit_dense, partial(_maximise, jacobi_axes, solver, kind))

    return vmapped_in_pieces(fit, for_many)(x, weight)


def _fit_dense(
    estimate: Callable[[Array, Array], Estimate], x: Array, weight: Array | None
) -> WatsonFit:
    table = prepare(x, weight)
    with jax.default_matmul_precision("highest"):
        loc, kappa, mean_log_likelihood, _ = estimate(table.x, table.weight)
    return _result(table.valid, loc, kappa, mean_log_likelihood * table.total_weight, table.valid)


@np.errstate(all="ignore")
def _present(front: Front, family: WatsonFamily, fitted: Fitted) -> WatsonFit:
    solution, total_weight, valid = fitted
    components = solution.mixture.components
    (loc,), (kappa,) = front.axes(components)["loc"], components.kappa
    log_likelihood = family.report(solution.score)[1] * total_weight
    return to_device(_result(valid, loc, kappa, log_likelihood, valid & ~solution.approximate))


def _result(
    valid: Array, loc: Array, kappa: Array, log_likelihood: Array, converged: Array
) -> WatsonFit:
    return WatsonFit(
        loc=spoil_unless(valid, canonical_sign(loc)),
        concentration=spoil_unless(valid, kappa),
        log_likelihood=spoil_unless(valid, log_likelihood),
        degenerate=valid & is_at_limit(kappa),
        converged=converged,
    )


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
