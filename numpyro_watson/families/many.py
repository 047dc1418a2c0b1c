"""Stand-ins for two solvers, for a ``vmap`` over very many single fits at small p.

Alone, a fit spends microseconds in LAPACK and in quadrature. Over a volume of voxels those are
most of the time. The stand-ins are as accurate, but have no derivatives.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_watson.families.concentration import (
    MAX_CONCENTRATION,
    MIN_SPREAD,
    Concentration,
    Solver,
    constrain,
    is_at_limit,
)
from numpyro_watson.special.inverse import invert
from numpyro_watson.special.kummer import log_density, watson_shape
from numpyro_watson.special.watson_rule import watson_rule

_SWEEPS = 5  # convergence is quadratic, and the fifth is a margin
_SPACING = 1 / 64  # of the table, in logit t
_STENCIL = {4: 4, 8: 10}  # points to interpolate between, by bytes of a float


def jacobi_axes(scatter: Array) -> Array:
    """The top and bottom eigenvectors (2, p) of a tiny matrix."""
    values, vectors = _rotate(scatter)
    return vectors[jnp.stack([jnp.argmax(values), jnp.argmin(values)])]


def by_jacobi(scatter: Array) -> tuple[Array, Array]:
    """All its eigenvalues in falling order, and their eigenvectors as rows."""
    values, vectors = (list(part) for part in _rotate(scatter))
    for i, j in itertools.combinations(range(len(values)), 2):
        swaps = values[i] < values[j]
        for part in (values, vectors):
            part[i], part[j] = (
                jnp.where(swaps, part[j], part[i]),
                jnp.where(swaps, part[i], part[j]),
            )
    return jnp.stack(values), jnp.stack(vectors)


def _rotate(scatter: Array) -> tuple[Array, Array]:
    """The same in no order, by Jacobi's rotations.

    Each entry is an array of its own, so that under ``vmap`` every operation runs along the batch.
    """
    places = range(len(scatter))

    def sweep(_: Array, state: Any) -> Any:
        matrix, vectors = ([list(row) for row in part] for part in state)
        for i, j in itertools.combinations(places, 2):
            off, gap = matrix[i][j], (matrix[j][j] - matrix[i][i]) / 2
            tan = jnp.where(off == 0, 0, off / (gap + jnp.copysign(jnp.hypot(gap, off), gap)))
            cos = 1 / jnp.sqrt(1 + tan**2)
            others = [k for k in places if k not in (i, j)]
            for row in [matrix[k] for k in others] + vectors:
                row[i], row[j] = cos * (row[i] - tan * row[j]), cos * (row[j] + tan * row[i])
            for k in others:
                matrix[i][k], matrix[j][k] = matrix[k][i], matrix[k][j]
            matrix[i][i], matrix[j][j] = matrix[i][i] - tan * off, matrix[j][j] + tan * off
            matrix[i][j] = matrix[j][i] = jnp.zeros_like(off)
        return [matrix, vectors]

    identity = jnp.eye(len(scatter), dtype=scatter.dtype)
    start = [[list(row) for row in part] for part in (scatter, identity)]
    matrix, vectors = lax.fori_loop(0, _SWEEPS, sweep, start)
    return jnp.stack([matrix[i][i] for i in places]), jnp.array(vectors).T


def tabulated_solver(dim: int, dtype: np.dtype) -> Solver:
    """The exact `solve`, by interpolation in logit t, in which κ t s and the fit are smooth."""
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
