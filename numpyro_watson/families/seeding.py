"""The components from which a search starts: round caps and girdles through a few rows.

Girdles are the easier to overfit, so the search keeps some runs to caps. A mixture's `form` says
whether its run is one of those. A family whose M-step can make a girdle of a cap may read it too.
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
from numpyro_watson.tables.rows import Rows
from numpyro_watson.tables.sources import AnyBlocks

# Beyond this p a scatter matrix costs as much as many iterations, and a random girdle is too far
# from any real one to find it. Girdles are then looked for only at the ends of a run.
_MAX_GIRDLE_SEARCH_DIM = 128
_KAPPA_PER_DIM = 0.5, 2.0, 8.0  # each candidate is tried at these widths
_GIRDLE_CHANCE = 0.4  # that a component's candidates are girdles, where they may be
_ROWS_FOR_AXIS = 400, 1000  # the least and the most; between them, two for each dimension
_ROWS_PER_DIM_FOR_MATRIX = 8


class CapsOnly(NamedTuple):
    always: Any  # for this table and kind
    now: Any  # for this run


@dataclasses.dataclass(frozen=True)
class Seeding:
    dim: int
    rank: int = 1
    kind: str = "auto"
    avoids_hyperplane: bool = False  # make no girdle if all the rows lie in one

    @property
    def tries_girdles(self) -> bool:
        """Whether trials may have them, and not only the final runs."""
        return self.kind == "girdle" or (self.kind == "auto" and self.dim <= _MAX_GIRDLE_SEARCH_DIM)

    @property
    def sample_rows(self) -> int:
        """The rows that a trial needs for each component: for its axis, or for its matrix."""
        needs_matrix = self.tries_girdles or (self.kind == "auto" and not self.avoids_hyperplane)
        for_axis = int(np.clip(2 * self.dim, *_ROWS_FOR_AXIS))
        return max(for_axis, _ROWS_PER_DIM_FOR_MATRIX * self.dim * needs_matrix)

    def first_form(self, blocks: AnyBlocks) -> Any:
        """That of a given start."""
        always = jnp.bool(self.kind == "bipolar")
        if self.avoids_hyperplane and self.kind == "auto" and self.tries_girdles:
            always = ~(least_spread(blocks) > self.rank * MIN_GIRDLE_SPREAD)
        return CapsOnly(always, always)

    def trial_form(self, form: Any, is_simple: Array) -> Any:
        return form._replace(now=form.always | is_simple | (not self.tries_girdles))

    def final_form(self, form: Any, is_free: Array) -> Any:
        """For a trial that goes on to all the rows, with any shape if it `is_free`."""
        return form._replace(now=form.always | (form.now & ~is_free))

    def candidates(
        self, first: Array, second: Array, direction: Array, coin: Array, form: Any
    ) -> Components:
        """Caps about the rows `first` (C, p), or girdles through them and the rows `second`.

        `direction` (p,) and `coin` are random. Each leaf is (widths or 1, C or 1, ...).
        """
        is_girdle = (self.kind == "girdle") | (~form.now & (coin < _GIRDLE_CHANCE))
        if self.rank == 1:
            normal = _normal_to(first, second, direction)
        else:
            normal = as_real(_normal_to(*map(as_complex, (first, second, direction))))
        loc = renormalize(jnp.where(is_girdle, normal, first))
        kappa = self.dim * np.array(_KAPPA_PER_DIM)[:, None]
        as_cap, as_girdle = (
            np.stack([k, self._log_normalizer(k)]).astype(loc.dtype) for k in (kappa, -kappa)
        )
        return Components(loc[None], *jnp.where(is_girdle, as_girdle, as_cap))

    def screen(self, seeds: Components, log_weight: Array, rows: Rows) -> tuple[Array, Array]:
        """log(weight × density) (..., n), and each row's squared distance, which is 1 if far."""
        loc, kappa, log_normalizer, _ = seeds
        t = rows.squared_cos(loc.reshape(-1, loc.shape[-1])).reshape(*loc.shape[:-1], -1)
        level = log_weight - log_normalizer - jnp.maximum(kappa, 0)
        distance = jnp.where(kappa[..., None] < 0, t * (self.dim / self.rank / 2), 1 - t)
        return kappa[..., None] * t + level[..., None], distance

    def least_log_joint(self, log_weight: Array) -> Array:
        """The lowest log-density that a row is given while seeds are compared.

        Without this floor, which is the broadest candidate's, one outlier would decide which wins.
        """
        kappa = self.dim * _KAPPA_PER_DIM[0]
        return log_weight - float(kappa + self._log_normalizer(np.array(kappa)))

    def _log_normalizer(self, kappa: np.ndarray) -> np.ndarray:
        """For the candidates' few fixed κ, by the midpoint rule, so as not to compile."""
        size, across = 64 * math.isqrt(self.dim + 1), self.dim - self.rank
        angle, kappa = (np.arange(size) + 0.5) * (np.pi / 2 / size), kappa[..., None]
        exponent = (across - 1) * np.log(np.sin(angle)) + (self.rank - 1) * np.log(np.cos(angle))
        exponent = exponent + kappa * np.cos(angle) ** 2 - kappa.clip(0)
        return logsumexp(exponent, axis=-1) + math.log(np.pi / 2 / size)


def _normal_to(first: Array, second: Array, direction: Array) -> Array:
    """The part of `direction` across the rows `first`, and `second` too if there is room."""
    normal = _across(direction, first)
    return _across(normal, _across(second, first)) if len(direction) > 2 else normal


def _across(vector: Array, other: Array) -> Array:
    """The part of `vector` that is orthogonal to `other`."""
    dot = jnp.sum(vector * other.conj(), axis=-1, keepdims=True)
    length = jnp.sum(square(other), axis=-1, keepdims=True) + jnp.finfo(other.dtype).eps
    return vector - other * dot / length
