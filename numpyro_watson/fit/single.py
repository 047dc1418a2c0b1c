"""The fit of one Watson distribution (Sra and Karp, section 2.1), or of one Bingham."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.families.bingham.estimate import diagonalise, solve
from numpyro_watson.families.bingham.family import BinghamFamily
from numpyro_watson.families.components import is_at_limit
from numpyro_watson.families.registry import family_named
from numpyro_watson.families.watson.single import Estimate, estimator
from numpyro_watson.fit.diagnostics import APPROXIMATE_AXIS, ConvergenceWarning
from numpyro_watson.fit.mixture import fit_one
from numpyro_watson.fit.options import Options
from numpyro_watson.fit.results import BinghamFit, WatsonFit
from numpyro_watson.geometry import MAX_UNROLLED_DIM, canonical_sign
from numpyro_watson.inputs.checks import spoil_unless, warn
from numpyro_watson.linalg.scatter import scatter_matrix
from numpyro_watson.linalg.subspace import are_centred, is_along_ones
from numpyro_watson.runtime.host import to_device, to_host
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.special.batching import vmapped_in_pieces
from numpyro_watson.special.bingham import bingham_moments
from numpyro_watson.special.spectral import Decomposition, by_jacobi, by_lapack
from numpyro_watson.tables.arranging import prepare
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sources import TableLike, open_table
from numpyro_watson.tracing import for_platform, is_traced, usual_promotion


@usual_promotion
def fit_bingham(x: TableLike, *, sample_weight: ArrayLike | None = None) -> BinghamFit:
    """Fit one Bingham distribution by maximum likelihood.

    The axes are the scatter matrix's eigenvectors, and the concentrations are those at which the
    law has the same eigenvalues. The fit works under ``jit`` and ``vmap``, and is differentiable in
    a dense `x` and `sample_weight`.

    Args:
        x: observations in rows, shape ``(n, p)``. Each is scaled to unit length. It may take any
            form that :func:`fit_mixture` takes, except a sparse one.
        sample_weight: shape ``(n,)``, not negative. A row of weight zero is ignored.

    Returns:
        A :class:`BinghamFit`, with ``axes`` of shape ``(p, p)``.

    >>> fit = fit_bingham([[0.2, 0.0, 1.0], [0.0, 0.1, -1.0], [-0.2, 0.0, 1.0], [0.0, 0.1, 1.0]])
    >>> print(fit.concentration.round())
    [   0.  -27. -102.]
    """
    source = open_table(x, sample_weight)
    family = BinghamFamily(source.shape[1], shrinks=False)
    family.require_matrices(source, 1)
    if isinstance(source, DenseSource):
        x, weight, _ = source.padded()
        fit = compiled(_fit_bingham, Work(len(x), x.shape[1] ** 2))(x, weight)
    else:
        one = to_host(fit_one(family, source))
        law = one.loc[0], one.axes[0], one.concentration[0]
        fit = to_device(BinghamFit(*law, one.log_likelihood, one.degenerate, one.converged))
    return fit


def _fit_bingham(x: Array, weight: Array | None) -> BinghamFit:
    quickest = by_jacobi if x.shape[1] <= MAX_UNROLLED_DIM else by_lapack
    fit = vmapped_in_pieces(lambda many: partial(_dense_bingham, quickest if many else by_lapack))
    return fit(x, weight)


@for_platform
def _dense_bingham(decompose: Decomposition, x: Array, weight: Array | None) -> BinghamFit:
    x, weight, total_weight, valid = prepare(x, weight)
    spreads, axes = diagonalise(scatter_matrix(x, weight), decompose)
    if x.dtype == jnp.float32:  # small eigenvalues have no digits until the rows are turned
        first = lax.stop_gradient(axes)
        spreads, turn = diagonalise(scatter_matrix(x @ first.T, weight), decompose)
        axes = turn @ first
    kappa = solve(spreads)
    mean = jnp.sum(kappa * spreads.clip(0)) - bingham_moments(-kappa).log_integral
    fits_rounding = are_centred(x, weight) & is_along_ones(axes[-1])
    axes = spoil_unless(valid, canonical_sign(axes))
    return BinghamFit(
        loc=axes[0],
        axes=axes,
        concentration=spoil_unless(valid, kappa),
        log_likelihood=spoil_unless(valid, mean * total_weight),
        degenerate=valid & (is_at_limit(kappa).any() | fits_rounding),
        converged=valid,
    )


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
            likelihood is unbounded, nor for centred rows that were then rounded.
        method: how κ is found; see :func:`inverse_kummer_ratio`.

    Returns:
        A :class:`WatsonFit`, with ``loc`` of shape ``(p,)``.

    >>> fit = fit_watson([[0.1, 0.0, 1.0], [0.0, 0.1, -1.0], [-0.1, 0.0, 1.0], [0.0, 0.1, 1.0]])
    >>> print(f"{fit.loc[2]:.2f} {fit.concentration:.1f}")
    1.00 101.5
    """
    named = family_named(family)
    if named.single_fit != "fit_watson":
        raise ValueError(
            f'fit_watson takes no family="{family}"; call {named.single_fit} for that law'
        )
    options = Options(family, kind=kind, method=method)
    source = open_table(x, sample_weight, num_parts=named.num_parts)
    record: Any = options.family_for(source, 1)
    if isinstance(source, DenseSource) and source.num_parts == 1:
        x, weight, _ = source.padded()
        fit = compiled(_fit_watson, Work(*x.shape), 2, 3)(x, weight, record.kind, method)
    else:
        one = to_host(fit_one(record, source))
        fields = one.loc[0], one.concentration[0], one.log_likelihood, one.degenerate, one.converged
        fit = to_device(WatsonFit(*fields, family, record.kind))
        if not is_traced(fit) and not fit.converged:
            warn(APPROXIMATE_AXIS, ConvergenceWarning)
    return fit


def _fit_watson(x: Array, weight: Array | None, kind: str, method: str) -> WatsonFit:
    choose = partial(estimator, kind, method, x.shape[1], x.dtype)
    return vmapped_in_pieces(lambda many: partial(_dense_watson, choose(many), kind))(x, weight)


@for_platform
def _dense_watson(
    estimate: Callable[[Array, Array], Estimate], kind: str, x: Array, weight: Array | None
) -> WatsonFit:
    x, weight, total_weight, valid = prepare(x, weight)
    loc, kappa, mean_log_likelihood, _ = estimate(x, weight)
    return WatsonFit(
        loc=spoil_unless(valid, canonical_sign(loc)),
        concentration=spoil_unless(valid, kappa),
        log_likelihood=spoil_unless(valid, mean_log_likelihood * total_weight),
        degenerate=valid & (is_at_limit(kappa) | (are_centred(x, weight) & is_along_ones(loc))),
        converged=valid,
        kind=kind,
    )
