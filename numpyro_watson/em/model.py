"""What one EM run is asked to fit, and the parameters that it updates."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_watson.families.concentration import is_capped

ASSIGNMENTS = ("soft", "hard", "stochastic")

# Up to this p, one product with the rows' outer products gives every scatter matrix.
MAX_PACKED_DIM = 6
# Beyond this p a scatter matrix costs as much as many iterations, and a random girdle is too far
# from any real one to find it. Girdles are then looked for only at the ends of a run.
MAX_GIRDLE_SEARCH_DIM = 128


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    """The choices that shape the compiled program."""

    dim: int  # of the sphere, which may exceed the number of coordinates that rows are held in
    kind: str = "bipolar"
    assignment: str = "hard"
    method: str = "exact"
    shared_concentration: bool = False
    equal_weights: bool = False
    diametrical: bool = False  # score rows by (μ·x)² alone, with no κ and no weights
    packed: bool = False  # the E-step adds up whole scatter matrices

    @property
    def seeks_girdles(self) -> bool:
        """Whether girdles are looked for throughout, and not only at the end of a run."""
        return self.kind == "girdle" or (self.kind == "auto" and self.dim <= MAX_GIRDLE_SEARCH_DIM)


class Limits(NamedTuple):
    """The numbers that can change without compiling again."""

    max_iter: Array
    tol: Array
    min_weight: Array


class Components(NamedTuple):
    weights: Array  # (K,); zero marks a component that is empty, dropped or padding
    loc: Array  # (K, p)
    kappa: Array  # (K,)

    @property
    def degenerate(self) -> Array:
        return jnp.any(is_capped(self.kappa), axis=-1)
