"""The latent sites of angular Gaussian components, and the coordinates that our own NUTS moves.

At full rank the site is the covariance, `matrix`. At a low rank it is the `factor` F of the
covariance I + F Fᴴ. In both cases the coordinates are relative to a chain's start. A linear map of
the rows takes one angular Gaussian to another, so the posterior is then nearly round.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_watson.distributions.angular_priors import (
    CovariancePrior,
    FactorPrior,
    log_cholesky_jacobian,
    lower_triangle,
    triangle_coordinates,
)
from numpyro_watson.families.components import MAX_CONCENTRATION, Parameters
from numpyro_watson.families.family import Priors, SitePriors, Sites
from numpyro_watson.families.likeness import factor_score, matrix_score
from numpyro_watson.geometry import adjoint, as_complex, as_real, num_parts_of, product
from numpyro_watson.runtime.host import namespace
from numpyro_watson.special.spectral import from_spectrum, principal_axes

# A chain cannot start from a singular factor, and a collapsed component's κ says nothing about
# where the posterior lies. So its first κ are kept within these bounds.
_START_KAPPAS = {4: (0.1, 1e5), 8: (0.1, MAX_CONCENTRATION)}  # by the bytes in a float


def _start_bounds(components: Parameters) -> tuple[float, float]:
    return _START_KAPPAS[components.kappa.dtype.itemsize]


def factor_of(components: Parameters, rank: int | None = None) -> Any:
    """Return the factors (..., p, rank), whose columns are the axes times √κ."""
    xp, kappa = namespace(components), components.kappa[..., None, :rank]
    return components.axes.mT[..., :rank] * xp.sqrt(kappa)


def _idle_log_density(z: Array, rows: Array, num_parts: int) -> Any:
    """Give the entries that `lower_triangle` does not use a normal law as narrow as the others'."""
    return (num_parts == 1) * -rows / 2 * jnp.sum(jnp.triu(z, 1) ** 2, axis=(-2, -1))


class CovarianceCoordinates(NamedTuple):
    """Maps z (K, p, p) to G L Lᴴ Gᴴ, where L is z's triangle and G Gᴴ is the chain's start.

    Only the prior limits the size of a covariance, and it does so whatever the number of rows. So
    the mean of z's diagonal has a unit of its own.
    """

    root: Array  # G
    rows: Array  # (K,)

    def __call__(self, z: Array) -> Array:
        factor = product(self.root, lower_triangle(self._resized(z, 1), num_parts_of(self.root)))
        return product(factor, adjoint(factor))

    def inv(self, matrix: Array) -> Array:
        inverse = jnp.linalg.inv(self.root)
        relative = product(product(inverse, matrix), adjoint(inverse))
        return self._resized(triangle_coordinates(jnp.linalg.cholesky(relative)), -1)

    def log_abs_det_jacobian(self, z: Array, matrix: Array) -> Array:
        """Up to a constant."""
        num_parts = num_parts_of(self.root)
        jacobian = log_cholesky_jacobian(self._resized(z, 1), num_parts)
        return jacobian + _idle_log_density(z, self.rows, num_parts)

    def _resized(self, z: Array, power: int) -> Array:
        unit, mean = (
            CovariancePrior.size_scale / 2 * jnp.sqrt(self.rows * z.shape[-1]),
            _mean_diagonal(z),
        )
        return z + ((unit**power - 1) * mean)[:, None, None] * np.eye(z.shape[-1], dtype=z.dtype)


def _mean_diagonal(z: Array) -> Array:
    return jnp.mean(jnp.diagonal(z, 0, -2, -1), axis=-1)


def _covariance_coordinates(
    family: Any, priors: SitePriors, start: Parameters, rows: Array, is_settled: Array
) -> dict[str, Any]:
    root = start.axes.mT * jnp.sqrt(_variances(start))[:, None]
    return {"matrix": CovarianceCoordinates(root, rows + 1)}


def _variances(components: Parameters) -> Array:
    """Return the covariances' eigenvalues (K, p), scaled to a product of one."""
    logs = jnp.log1p(jnp.minimum(components.kappa, _start_bounds(components)[1]))
    return jnp.exp(logs - jnp.mean(logs, axis=-1, keepdims=True))


def _from_covariance(sites: Sites) -> Parameters:
    values, axes = principal_axes(jnp.asarray(sites["matrix"]))
    # Rounding can make the least eigenvalue of a very thin law negative.
    values = jnp.maximum(values, jnp.finfo(values.dtype).eps * values[..., :1])
    return Parameters(None, axes[..., 0, :], (values - values[..., -1:]) / values[..., -1:], axes)


FULL_RANK_PRIORS = Priors(
    {"matrix": lambda family, *_: CovariancePrior((family.columns,) * 2, family.num_parts)},
    _from_covariance,
    lambda components: {"matrix": from_spectrum(_variances(components), components.axes)},
    _covariance_coordinates,
    score=lambda family, sites, laws: matrix_score(sites["matrix"]),
    dims={"matrix": ("coordinate", "other_coordinate")},
)


class FactorCoordinates(NamedTuple):
    """Maps a triangle and r vectors to the factor U D L + B, for the start's axes U.

    D is √(1 + κ), L is lower triangular, and B is the vectors' part orthogonal to U. Mixing a
    factor's columns changes no covariance, and taking L triangular leaves that freedom out. The
    Jacobian counts its volume, which is right for any prior that such mixing leaves unchanged.
    """

    axes: Array  # (K, r, p)
    scale: Array  # (K, r): D
    rows: Array  # (K,)

    def __call__(self, z: Array) -> Array:
        triangle, vectors = self._split(z)
        within = self.scale[..., None] * lower_triangle(triangle, num_parts_of(self.axes))
        return (product(within.mT - self._along(vectors), self.axes) + vectors).mT

    def inv(self, factor: Array) -> Array:
        along = self._along(factor.mT)
        within = jnp.linalg.cholesky(product(along.mT, along.conj()))
        mixing = jnp.linalg.solve(within, along.mT)
        vectors = product(mixing.conj(), factor.mT - product(along, self.axes))
        triangle = triangle_coordinates(within / self.scale[..., None])
        vectors = vectors if num_parts_of(factor) == 1 else as_real(vectors)
        return jnp.concatenate([triangle, vectors], axis=-1)

    def log_abs_det_jacobian(self, z: Array, factor: Array) -> Array:
        """Up to a constant."""
        (triangle, vectors), num_parts = self._split(z), num_parts_of(self.axes)
        powers = num_parts * np.arange(triangle.shape[-1], 0, -1).astype(z.dtype)
        unused = jnp.sum(jnp.real(self._along(vectors) * self._along(vectors).conj()), (-2, -1))
        idle = _idle_log_density(triangle, self.rows, num_parts) - self.rows / 2 * unused
        return jnp.sum(powers * jnp.diagonal(triangle, 0, -2, -1), axis=-1) + idle

    def _split(self, z: Array) -> tuple[Array, Array]:
        triangle, vectors = jnp.split(z, [self.axes.shape[1]], axis=-1)
        return triangle, vectors if num_parts_of(self.axes) == 1 else as_complex(vectors)

    def _along(self, vectors: Array) -> Array:
        return product(vectors, adjoint(self.axes))


def _factor_coordinates(
    family: Any, priors: SitePriors, start: Parameters, rows: Array, is_settled: Array
) -> dict[str, Any]:
    scale = jnp.sqrt(1 + start.kappa.clip(*_start_bounds(start)))
    return {"factor": FactorCoordinates(start.axes, scale, rows + 1)}


def _from_factor(sites: Sites) -> Parameters:
    factor = jnp.asarray(sites["factor"])
    values, mixing = principal_axes(product(adjoint(factor), factor))
    axes = product(mixing, factor.mT)
    axes /= jnp.linalg.norm(axes, axis=-1, keepdims=True)
    return Parameters(None, axes[..., 0, :], jnp.maximum(values, 0), axes)


def _as_factor(components: Parameters) -> Sites:
    kappa = components.kappa.clip(*_start_bounds(components))
    return {"factor": factor_of(components._replace(kappa=kappa))}


LOW_RANK_PRIORS = Priors(
    {"factor": lambda family, *_: FactorPrior((family.columns, family.rank), family.num_parts)},
    _from_factor,
    _as_factor,
    _factor_coordinates,
    identified=lambda components: {"factor": factor_of(components)},
    score=lambda family, sites, laws: factor_score(sites["factor"]),
    dims={"factor": ("coordinate", "axis")},
)
