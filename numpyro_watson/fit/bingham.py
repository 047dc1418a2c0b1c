"""The maximum-likelihood estimate of one Bingham distribution."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.em.model import Model
from numpyro_watson.families.bingham.family import (
    BinghamFamily,
    diagonalise,
    require_dense_matrices,
    solve,
)
from numpyro_watson.families.watson.concentration import is_at_limit
from numpyro_watson.fit.options import check_stopping
from numpyro_watson.fit.results import BinghamFit
from numpyro_watson.geometry import MAX_UNROLLED_DIM, canonical_sign
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.linalg.jacobi import by_jacobi
from numpyro_watson.linalg.scatter import scatter_matrix
from numpyro_watson.runtime.batching import vmapped_in_pieces
from numpyro_watson.runtime.host import to_device
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.search.engine import Engine, Fitted, Start
from numpyro_watson.special.bingham import bingham_moments
from numpyro_watson.special.spectral import Decomposition, by_lapack
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sources import TableLike, open_table
from numpyro_watson.tables.weighted import prepare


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
    require_dense_matrices(source, 1)
    if isinstance(source, DenseSource):
        x, weight = source.padded()
        return compiled(_fit_bingham, Work(len(x), x.shape[1] ** 2))(x, weight)
    # Two M-steps, since float32 needs the axes of the first to measure small spreads.
    family, stopping = BinghamFamily(source.shape[1]), check_stopping(1, 0, 0, source.dtype)
    engine = Engine(source, Model(family), Start(), 1)
    return engine.fit(jax.random.key(0), 1, stopping, partial(_present, family))


def _fit_bingham(x: Array, weight: Array | None) -> BinghamFit:
    fit = partial(_fit_dense, by_lapack)

    def for_many() -> Callable[..., BinghamFit]:
        return fit if x.shape[1] > MAX_UNROLLED_DIM else partial(_fit_dense, by_jacobi)

    return vmapped_in_pieces(fit, for_many)(x, weight)


def _fit_dense(decompose: Decomposition, x: Array, weight: Array | None) -> BinghamFit:
    x, weight, total_weight, valid = prepare(x, weight)
    with jax.default_matmul_precision("highest"):
        spreads, axes = diagonalise(scatter_matrix(x, weight), decompose)
        if x.dtype == jnp.float32:  # small eigenvalues have no digits until the rows are turned
            first = lax.stop_gradient(axes)
            spreads, turn = diagonalise(scatter_matrix(x @ first.T, weight), decompose)
            axes = turn @ first
    kappa = solve(spreads)
    mean = jnp.sum(kappa * spreads.clip(0)) - bingham_moments(-kappa).log_integral
    return _result(valid, axes, kappa, mean * total_weight)


def _present(family: BinghamFamily, fitted: Fitted) -> BinghamFit:
    solution, total_weight, valid = fitted
    _, (kappa,), (axes,), _ = solution.mixture.components
    return to_device(_result(valid, axes, kappa, family.report(solution.score)[1] * total_weight))


def _result(valid: Array, axes: Array, kappa: Array, log_likelihood: Array) -> BinghamFit:
    axes = spoil_unless(valid, canonical_sign(axes))
    return BinghamFit(
        loc=axes[0],
        axes=axes,
        concentration=spoil_unless(valid, kappa),
        log_likelihood=spoil_unless(valid, log_likelihood),
        degenerate=valid & is_at_limit(kappa).any(),
        converged=valid,
    )
