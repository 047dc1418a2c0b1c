"""Makes the seeds, or starting components, for the search over starts of EM.

A seed is a Watson cap (κ > 0) about a row, or a girdle (κ < 0) through two rows, and is the best of
several candidates. The search makes trials, which are short runs of EM on a sample of the rows, and
continues the best as a final run on all the rows.

Girdles overfit more easily than caps, so the search restricts some runs to caps. A mixture's `form`
records whether its run is restricted. A family whose M-step can turn a cap into a girdle may read
the form too.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from numpyro_watson.families.components import MIN_GIRDLE_SPREAD, Components
from numpyro_watson.geometry import as_complex, as_real, renormalize, square
from numpyro_watson.linalg.axes import least_spread
from numpyro_watson.linalg.subspace import is_centred
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks

# In many dimensions a scatter matrix costs as much as many iterations, and a random girdle starts
# too far from any real one to find it. So above this dimension, kind="auto" looks for girdles only
# in the M-steps that may begin or end a final run.
_MAX_GIRDLE_SEARCH_DIM = 128
_KAPPA_PER_DIM = 0.5, 2.0, 8.0  # each candidate is tried at these values of |κ| / dim
_GIRDLE_CHANCE = 0.4  # the probability that a seed is a girdle, in a run that allows both shapes
# A trial's sample has two rows per dimension for each component's axis, within these bounds.
_ROWS_FOR_AXIS = 400, 1000
_ROWS_PER_DIM_FOR_MATRIX = 8


class CapsOnly(NamedTuple):
    """A run's form: whether its components must all be caps."""

    always: Any  # in every run, because `kind` or the table rules girdles out
    now: Any  # in this run
    is_centred: Any  # whether a law that is not a cap could fit the rounding of centred rows


@dataclasses.dataclass(frozen=True)
class Seeding:
    """The rules for making and comparing seeds, and for which runs may have girdles.

    `dim` is the real dimension of a row, and `num_parts` is 2 if the rows are complex.
    """

    dim: int
    num_parts: int = 1
    kind: str = "auto"
    avoids_hyperplane: bool = False  # allow no girdles if all the rows lie in a hyperplane

    @property
    def tries_girdles(self) -> bool:
        """Whether girdles are allowed in trials, and not only in the final runs."""
        return self.kind == "girdle" or (self.kind == "auto" and self.dim <= _MAX_GIRDLE_SEARCH_DIM)

    @property
    def sample_rows(self) -> int:
        """The rows that a trial needs for each component, to estimate its axis or its matrix."""
        needs_matrix = self.tries_girdles or (self.kind == "auto" and not self.avoids_hyperplane)
        for_axis = int(np.clip(2 * self.dim, *_ROWS_FOR_AXIS))
        return max(for_axis, _ROWS_PER_DIM_FOR_MATRIX * self.dim * needs_matrix)

    def first_form(self, blocks: AnyBlocks) -> Any:
        """Return the form that a search begins with, which a start given by the user also takes."""
        always = jnp.bool(self.kind == "bipolar")
        centred = jnp.bool(self.kind != "bipolar" and is_centred(blocks))
        if self.avoids_hyperplane and self.kind == "auto":
            always = centred
            if self.tries_girdles:
                always |= ~(least_spread(blocks) > self.num_parts * MIN_GIRDLE_SPREAD)
        return CapsOnly(always, always, centred)

    def trial_form(self, form: Any, is_simple: Array) -> Any:
        """Return the form of a new trial, which is restricted to caps if `is_simple` is true."""
        return form._replace(now=form.always | is_simple | (not self.tries_girdles))

    def final_form(self, form: Any, is_free: Array) -> Any:
        """Return the form for a final run: the trial's own, but unrestricted if `is_free`.

        A restriction that applies to every run is never lifted.
        """
        return form._replace(now=form.always | (form.now & ~is_free))

    def candidates(
        self, first: Array, second: Array, direction: Array, coin: Array, form: Any
    ) -> Components:
        """Make C candidates for each of B seeds, each at several values of κ.

        They are either caps about the rows `first` (C, B, p), or girdles through those rows and the
        rows `second`. The uniform draws `coin` (B, 1) choose between the two shapes, and the random
        vectors `direction` (B, p) pick an axis among those orthogonal to a girdle's rows.

        Returns:
            Components whose arrays broadcast to (values of κ, C, B, ...).
        """
        is_girdle = (self.kind == "girdle") | (~form.now & (coin < _GIRDLE_CHANCE))
        if self.num_parts == 1:
            normal = _normal_to(first, second, direction)
        else:
            normal = as_real(_normal_to(*map(as_complex, (first, second, direction))))
        loc = renormalize(jnp.where(is_girdle, normal, first))
        kappa = self.dim * np.array(_KAPPA_PER_DIM)[:, None, None]
        as_cap, as_girdle = (
            np.stack([k, self._log_normalizer(k)]).astype(loc.dtype) for k in (kappa, -kappa)
        )
        return Components(loc[None], *jnp.where(is_girdle[:, 0], as_girdle, as_cap))

    def screen(self, seeds: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        """Score the rows against the `seeds`.

        Returns:
            log(mixing weight × density) (..., n), up to a constant, and each row's squared
            distance from each seed, scaled so that a far row has about 1.
        """
        loc, kappa, log_normalizer, _ = seeds
        t = rows.squared_cos(loc.reshape(-1, loc.shape[-1])).reshape(*loc.shape[:-1], -1)
        level = log_weight - log_normalizer - jnp.maximum(kappa, 0)
        distance = jnp.where(kappa[..., None] < 0, t * (self.dim / self.num_parts / 2), 1 - t)
        return kappa[..., None] * t + level[..., None], distance

    def least_log_joint(self, log_weight: Array) -> Array:
        """Return the lowest log(mixing weight × density) a row gets while seeds are compared.

        Without a floor, one outlier would decide which candidate wins. The floor is the lowest
        value that the broadest candidate cap can give.
        """
        kappa = self.dim * _KAPPA_PER_DIM[0]
        return log_weight - float(kappa + self._log_normalizer(np.array(kappa)))

    def _log_normalizer(self, kappa: np.ndarray) -> np.ndarray:
        """Return the Watson log-normalisers at the candidates' few fixed κ, as `screen` uses them.

        The midpoint rule in NumPy spares JAX from compiling another quadrature.
        """
        size, across = 64 * math.isqrt(self.dim + 1), self.dim - self.num_parts
        angle, kappa = (np.arange(size) + 0.5) * (np.pi / 2 / size), kappa[..., None]
        exponent = (across - 1) * np.log(np.sin(angle)) + (self.num_parts - 1) * np.log(
            np.cos(angle)
        )
        exponent = exponent + kappa * np.cos(angle) ** 2 - kappa.clip(0)
        return logsumexp(exponent, axis=-1) + math.log(np.pi / 2 / size)


def _normal_to(first: Array, second: Array, direction: Array) -> Array:
    """Return the part of `direction` orthogonal to the rows `first`, and to `second` if p > 2."""
    normal = _across(direction, first)
    return _across(normal, _across(second, first)) if direction.shape[-1] > 2 else normal


def _across(vector: Array, other: Array) -> Array:
    """Return the part of `vector` that is orthogonal to `other`."""
    dot = jnp.sum(vector * other.conj(), axis=-1, keepdims=True)
    length = jnp.sum(square(other), axis=-1, keepdims=True) + jnp.finfo(other.dtype).eps
    return vector - other * dot / length
