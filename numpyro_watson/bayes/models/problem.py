"""The checked data and priors that the models and both samplers share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Dirichlet, Distribution, ExpandedDistribution

from numpyro_watson.distributions import ProjectiveUniform
from numpyro_watson.distributions.concentration_prior import KINDS, kind_of
from numpyro_watson.families.components import MAX_CONCENTRATION
from numpyro_watson.families.family import Family
from numpyro_watson.families.registry import family_named
from numpyro_watson.geometry import normalize, normalize_on_host
from numpyro_watson.inputs.arrays import AnyArray, float_dtype
from numpyro_watson.inputs.checks import check_count, check_flag, check_option, is_traced
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import check_enough_rows, check_table


class Problem(NamedTuple):
    x: AnyArray | None  # unit rows, or None to draw them
    num_rows: int
    dim: int
    num_components: int
    kind: str  # the signs that `concentration_prior` allows
    weights_prior: Distribution
    loc_prior: Distribution
    concentration_prior: Distribution
    background: bool
    family: Family

    @property
    def num_places(self) -> int:
        """The components, and the background if there is one."""
        return self.num_components + self.background

    @property
    def priors(self) -> tuple[Distribution, Distribution, Distribution]:
        return self.weights_prior, self.loc_prior, self.concentration_prior

    def allows(self, kappa: Array) -> Array:
        """Whether the Gibbs kernel may visit κ: inside its prior's support and the limit."""
        return self.concentration_prior.support(kappa) & (jnp.abs(kappa) <= MAX_CONCENTRATION)


def set_up(
    x: Any,
    num_components: int,
    *,
    family: str = "watson",
    kind: str = "auto",
    background: bool = False,
    weights_prior: Distribution | None = None,
    loc_prior: Distribution | None = None,
    concentration_prior: Distribution | None = None,
    shape: tuple[int, int] | None = None,
) -> Problem:
    """Check the arguments of :func:`mixture_model`, and fill in the default priors."""
    size = check_count("num_components", num_components)
    check_option("kind", kind, KINDS)
    defaults = family_named(family).require("priors")
    places = size + check_flag("background", background)
    rows = None if x is None else _unit_rows(x, size)
    num_rows, dim = _shape(rows, shape)
    require_memory(f"num_components={size}", size * dim, float_dtype(), "lower it")
    if weights_prior is None:
        weights_prior = Dirichlet(np.ones(places))
    if loc_prior is None:
        loc_prior = ProjectiveUniform(dim)
    if concentration_prior is None:
        concentration_prior = defaults.concentration(rows, dim, places, kind)
    name = "weights_prior" + ", whose last entry is the background's," * (places > size)
    _check_prior(name, weights_prior, 1, (places,))
    _check_prior("loc_prior", loc_prior, size, (dim,))
    _check_prior("concentration_prior", concentration_prior, size, ())
    allowed = kind_of(concentration_prior)
    if kind not in ("auto", allowed):
        raise ValueError(
            f"concentration_prior allows a sign of κ that kind={kind!r} excludes, going by its "
            f"support, {concentration_prior.support}; declare a narrower support, or leave out kind"
        )
    priors = weights_prior, loc_prior, concentration_prior
    return Problem(
        rows, num_rows, dim, size, allowed, *priors, places > size, family_named(family)(dim)
    )


def unexpanded(law: Distribution) -> Distribution:
    """The law under an ``expand``."""
    return law.base_dist if isinstance(law, ExpandedDistribution) else law


def are_exchangeable(size: int, weights_prior: Distribution, *others: Distribution) -> bool:
    """Whether the priors treat all `size` components alike, so that their labels mean nothing."""
    for prior in map(unexpanded, others):
        for leaf in map(np.asarray, jax.tree.leaves(prior)):
            if leaf.shape[:1] == prior.batch_shape == (size,) and np.any(leaf != leaf[0]):
                return False
    leaves = map(np.atleast_1d, jax.tree.leaves(weights_prior))
    return all(np.ptp(leaf[..., :size]) == 0 for leaf in leaves)  # a background may differ


def _unit_rows(x: Any, num_components: int) -> AnyArray:
    """Concrete rows are scaled on the host, so that the work stays out of every gradient."""
    table, _ = check_table(x)
    check_enough_rows("num_components", num_components, len(table), len(table))
    if is_traced(table):
        return normalize(jnp.asarray(table))
    return normalize_on_host(table).astype(table.dtype)


def _shape(x: AnyArray | None, shape: Any) -> tuple[int, int]:
    if x is not None:
        if shape is not None and tuple(shape) != x.shape:
            raise ValueError(f"shape is {shape}, but x has shape {x.shape}")
        return x.shape[0], x.shape[1]
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError("x is None, so pass shape=(rows, columns) for the rows to draw")
    return check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1], minimum=2)


def _check_prior(name: str, prior: Any, size: int, event_shape: tuple[int, ...]) -> None:
    if not isinstance(prior, Distribution):
        raise ValueError(f"{name} must be a NumPyro distribution, got {type(prior).__name__}")
    if prior.event_shape != event_shape or prior.batch_shape not in ((), (size,)):
        batch = f"() or ({size},)" if size > 1 else "()"
        raise ValueError(
            f"{name} must have event shape {event_shape} and batch shape {batch}, "
            f"got {prior.event_shape} and {prior.batch_shape}"
        )
