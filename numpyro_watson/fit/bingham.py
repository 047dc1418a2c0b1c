"""The maximum-likelihood estimate of one Bingham distribution."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from numpyro_watson.families.bingham.estimate import diagonalise, solve
from numpyro_watson.families.bingham.family import BinghamFamily
from numpyro_watson.families.components import is_at_limit
from numpyro_watson.fit.mixture import fit_one
from numpyro_watson.fit.results import BinghamFit
from numpyro_watson.geometry import MAX_UNROLLED_DIM, canonical_sign, full_precision
from numpyro_watson.inputs.checks import spoil_unless
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.linalg.centring import are_centred, is_along_ones
from numpyro_watson.linalg.scatter import scatter_matrix
from numpyro_watson.runtime.batching import vmapped_in_pieces
from numpyro_watson.runtime.host import to_device, to_host
from numpyro_watson.runtime.programs import Work, compiled
from numpyro_watson.special.bingham import bingham_moments
from numpyro_watson.special.jacobi import by_jacobi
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
    fit = vmapped_in_pieces(lambda many: partial(_fit_dense, quickest if many else by_lapack))
    return fit(x, weight)


def _fit_dense(decompose: Decomposition, x: Array, weight: Array | None) -> BinghamFit:
    x, weight, total_weight, valid = prepare(x, weight)
    with jax.default_matmul_precision(full_precision()):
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
