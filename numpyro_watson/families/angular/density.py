"""Evaluates the quadratic form q = xᴴ Σ⁻¹ x of angular Gaussian components at a table's rows.

A component has m orthonormal axes uⱼ, and the covariance Σ = I + Σⱼ κⱼ uⱼ uⱼᴴ. Complex rows and
axes are stored as real vectors of twice the length, and each complex axis u then stands for the two
real ones u and iu, which share its κ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_watson.families.components import Components
from numpyro_watson.families.own_axes import coordinates
from numpyro_watson.geometry import FLOAT32_RESOLUTION, excess_length, times_i
from numpyro_watson.special.bingham_path import add_up
from numpyro_watson.tables.rows import Rows


class Form(NamedTuple):
    """The rows' coordinates along each component's real axes, and the two parts of their q."""

    cos: Array  # (K, m or 2m, n)
    along: Array  # (K, n): Σⱼ cosⱼ² / (1 + κⱼ)
    across: Array  # (K, n): the squared distance from the span of the axes
    total: Array  # (K, n): q


def real_axes(axes: Array, num_parts: int) -> Array:
    """Return the real axes (K, m or 2m, p): each u, and then each iu if they are complex."""
    return axes if num_parts == 1 else jnp.concatenate([axes, times_i(axes)], axis=-2)


def quadratic_form(components: Components, rows: Rows, num_parts: int, is_full: bool) -> Form:
    """`is_full` says that the axes span all the dimensions."""
    axes, variances = real_axes(components.axes, num_parts), 1 + components.kappa
    cos = coordinates(axes, rows)
    precisions = jnp.tile(1 / variances, num_parts)
    is_rounded = not is_full and cos.dtype == jnp.float32
    # `across` takes away too much if an axis is too long, so `along` puts that back.
    along = _weighted(precisions + excess_length(axes) if is_rounded else precisions, cos)
    across = jnp.zeros_like(along) if is_full else jnp.maximum(1 - add_up(cos**2, 1), 0)
    if is_rounded:
        # A small q has few digits as a difference from one, and is then taken from the residuals.
        along, across = lax.cond(
            jnp.min(along + across) < FLOAT32_RESOLUTION,
            lambda: (_weighted(precisions, cos), rows.squared_distances(axes, cos)),
            lambda: (along, across),
        )
    # No unit row has a q below 1 / (1 + κ). The floor is for the rows of zeros that pad a table.
    return Form(cos, along, across, jnp.maximum(along + across, 0.5 / variances[:, :1]))


def _weighted(factors: Array, cos: Array) -> Array:
    return jnp.einsum("kj,kjn->kn", factors, cos**2)
