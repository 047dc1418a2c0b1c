"""The checked data and priors that the models and both samplers share."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from numpyro.distributions import Delta, Dirichlet, Distribution, ExpandedDistribution

from numpyro_watson.bayes.table import UnitSource
from numpyro_watson.distributions.concentration_prior import KINDS, kind_of
from numpyro_watson.distributions.constraints import base_of, complex_projective, projective
from numpyro_watson.families.family import Family, Priors
from numpyro_watson.families.registry import family_named
from numpyro_watson.geometry import as_real, general_position, normalize, normalize_on_host
from numpyro_watson.inputs.arrays import float_dtype, number_array
from numpyro_watson.inputs.checks import check_count, check_flag, check_option
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import (
    check_enough_rows,
    check_table,
    check_table_shape,
    check_weights,
    weights_as_rows,
)
from numpyro_watson.linalg.subspace import are_centred
from numpyro_watson.tables.dense import DenseSource
from numpyro_watson.tables.sparse import SparseSource
from numpyro_watson.tracing import is_traced

# A sparse row is stored in at least this many numbers, so a dense one costs nothing more. The Gibbs
# sampler can then draw girdles.
_MAX_COLUMNS_TO_FILL = 16


class Problem(NamedTuple):
    source: Any  # a `UnitSource`, or None if the rows are to be drawn
    num_rows: int
    num_components: int
    kind: str  # the signs of κ that the priors allow
    weights_prior: Distribution
    priors: dict[str, Distribution]  # of the family's sites
    background: bool
    family: Family

    @property
    def dim(self) -> int:
        """The real coordinates in a row."""
        return self.family.dim

    @property
    def num_observations(self) -> float:
        """The rows' total weight."""
        weight = self.source.weight
        return self.num_rows if weight is None else float(np.sum(weight, dtype=float))

    @property
    def is_sparse(self) -> bool:
        """Whether the prior on the weights empties surplus components."""
        alpha = getattr(self.weights_prior, "concentration", 1)
        return not is_traced(alpha) and np.max(np.atleast_1d(alpha)[: self.num_components]) < 1

    @property
    def num_places(self) -> int:
        """The components, and the background if there is one."""
        return self.num_components + self.background

    @property
    def parts(self) -> Priors:
        return self.family.require("priors")

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which `fit_mixture` fits the same model."""
        own = {name: getattr(self.family, name) for name in self.family.options}
        return own | {"family": self.family.name, "kind": self.kind, "background": self.background}

    @property
    def is_exchangeable(self) -> bool:
        return are_exchangeable(self.num_components, self.weights_prior, *self.priors.values())

    def require_continuous_priors(self) -> None:
        """Raise if a prior is discrete or a point mass, which neither Gibbs nor NUTS can move."""
        for site, prior in self.priors.items():
            law = unexpanded(prior)
            if law.support.is_discrete or isinstance(law, Delta):
                cause = f"sampling needs a continuous {site}_prior, not {type(law).__name__}"
                raise ValueError(cause)

    def require_invariant_priors(self) -> None:
        """Raise if a prior tells apart values of its site that give the same law.

        Our own NUTS moves through only one of those values, and so would ignore the difference.
        """
        shapes = {site: (1, *prior.event_shape) for site, prior in self.priors.items()}
        sites = {
            site: general_position(1, math.prod(shape), float_dtype()).reshape(shape)
            for site, shape in shapes.items()
        }
        for site, same in self.parts.identified(self.parts.components(sites)).items():
            first, second = map(self.priors[site].log_prob, (sites[site], same))
            if not np.allclose(first, second, rtol=1e-3, atol=1e-3):
                raise ValueError(
                    f"{site}_prior differs between values that give the same law, such as a factor "
                    "and one with its columns rotated; sample mixture_model with NumPyro's NUTS"
                )

    def require_rows_off_one_hyperplane(self) -> None:
        """Raise if the rows are centred, and every law of the family would fit their rounding."""
        source, family = self.source, self.family
        is_full = family.needs_matrices and family.num_axes == family.columns
        if is_full and are_centred(source.x, np.ones(self.num_rows), family.num_parts):
            raise ValueError(
                f'the rows of x sum to zero, so a posterior of family="{family.name}" would '
                "describe their rounding; give their coordinates within that hyperplane, as "
                f"x @ scipy.linalg.null_space(np.ones((1, {family.columns}))), or {family.leaner}"
            )

    def in_float64(self) -> "Problem":
        """With rows that have unit length to that precision."""
        x = self.source.x
        if isinstance(self.source, SparseSource):
            return self._replace(
                source=SparseSource.open(x.astype(float), self.source.weight, None)
            )
        return self._replace(source=self.source._replace(x=normalize_on_host(x)))

    def with_rows_repeated(self) -> "Problem":
        """Each row as many times as its weight, which must be whole."""
        index = np.repeat(np.arange(self.num_rows), self.source.weight.astype(int))
        source = self.source._replace(x=self.source.x[index], weight=None)
        return self._replace(source=source, num_rows=len(index))

    def without_rows(self) -> "Problem":
        """What a compiled program depends on, if it takes the table as an argument."""
        return self._replace(source=None, num_rows=0)


def set_up(
    x: Any,
    num_components: int,
    *,
    family: str = "watson",
    rank: int | None = None,
    kind: str = "auto",
    background: bool = False,
    weights_prior: Distribution | None = None,
    shape: tuple[int, int] | None = None,
    counts: Any = None,
    has_rivals: bool = False,
    **given: Distribution | None,
) -> Problem:
    """Check the arguments of :func:`mixture_model`, and fill in the default priors.

    `given` holds the arguments named <site>_prior, and `counts` any weights of the rows. A model
    that `has_rivals` is to be compared with others, and so gets the priors that they do.
    """
    size = check_count("num_components", num_components)
    check_option("kind", kind, KINDS)
    record = family_named(family)
    options = record.own_options(kind=kind, rank=rank)
    options.pop("kind", None)  # the priors settle it
    places = size + check_flag("background", background)
    source = None if x is None else unit_source(x, record.num_parts, counts=counts)
    may_be_filled = isinstance(source, SparseSource) and "kind" in record.options
    if may_be_filled and x.shape[1] <= _MAX_COLUMNS_TO_FILL:
        source = unit_source(x.toarray(), 1, counts=counts)
    num_rows, columns = _shape(source, shape)
    if source is not None:
        check_enough_rows("num_components", size, num_rows, num_rows)
    require_memory(f"num_components={size}", size * columns, float_dtype(), "lower it")
    if weights_prior is None:
        weights_prior = Dirichlet(np.ones(places))
    name = "weights_prior" + ", whose last entry is the background's," * (places > size)
    _check_prior(name, weights_prior, 1, (places,))
    chosen = record(record.num_parts * columns, **options)
    problem = Problem(source, num_rows, size, kind, weights_prior, {}, places > size, chosen)
    priors = _site_priors(problem, given, is_alone=places == 1 and not has_rivals)
    allowed = kind_of(priors["concentration"]) if "kind" in record.options else kind
    if kind not in ("auto", allowed):
        raise ValueError(
            f"concentration_prior allows a sign of κ that kind={kind!r} excludes, going by its "
            f"support, {priors['concentration'].support}; declare a narrower support, or leave out "
            "kind"
        )
    return problem._replace(kind=allowed, priors=priors)


def _site_priors(
    problem: Problem, given: dict[str, Any], is_alone: bool
) -> dict[str, Distribution]:
    """Return each site's prior: the one that was `given`, once checked, or the family's default."""
    family, defaults = problem.family, problem.parts.defaults
    own = [f"{site}_prior" for site in defaults]
    for name, prior in given.items():
        if not name.endswith("_prior"):
            raise TypeError(f"{name!r} is no argument of mixture_model")
        if name not in own and prior is not None:
            raise ValueError(
                f'{name} is not for family="{family.name}", whose components take '
                + " and ".join(own)
            )
    priors = {}
    for name, (site, default) in zip(own, defaults.items(), strict=True):
        prior = given.get(name)
        usual = default(family, problem.source if prior is None else None, is_alone, problem.kind)
        priors[site] = usual if prior is None else prior
        _check_prior(name, priors[site], problem.num_components, usual.event_shape)
        _check_support(name, priors[site], usual)
    return priors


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


def as_counts(x: Any, sample_weight: Any, sampling_weights: bool) -> np.ndarray | None:
    """The number of observations for which each row stands, or None if there are no weights."""
    check_flag("sampling_weights", sampling_weights)
    if sample_weight is None:
        return None
    shape = x.shape if scipy.sparse.issparse(x) else number_array("x", x).shape
    check_table_shape("x", shape, None)
    weight = check_weights(sample_weight, shape[0], np.dtype(float))
    return weights_as_rows(np.asarray(weight), sampling_weights, least=2)


def unit_source(
    x: Any, num_parts: int, columns: int | None = None, counts: Any = None
) -> UnitSource:
    """Check a table, and scale its rows to unit length. `num_parts` is 2 for complex rows.

    Concrete rows are scaled on the host, so that the work stays out of every gradient. Rows whose
    `counts` are zero are left out.
    """
    if num_parts == 2:
        x = number_array("x", x)
        check_table_shape("x", x.shape, columns)
        x, columns = as_real(x if is_traced(x) else np.asarray(x)), None
    source: UnitSource
    if scipy.sparse.issparse(x):
        source = SparseSource.open(x, counts, columns)
    else:
        source = DenseSource(*check_table(x, counts, dim=columns), num_parts)
    if source.weight is not None:
        is_kept = (weight := np.asarray(source.weight)) > 0
        source = source._replace(x=source.x[is_kept], weight=weight[is_kept])
    if isinstance(source, SparseSource):
        return source
    if is_traced(source.x):
        return source._replace(x=normalize(jnp.asarray(source.x)))
    return source._replace(x=normalize_on_host(source.x).astype(source.dtype))


def _shape(source: UnitSource | None, shape: Any) -> tuple[int, int]:
    if source is not None:
        found = source.shape[0], source.shape[1] // source.num_parts
        if shape is not None and tuple(shape) != found:
            raise ValueError(f"shape is {shape}, but x has shape {found}")
        return found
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


def _check_support(name: str, prior: Distribution, usual: Distribution) -> None:
    """The samplers move a vector or a matrix on its default prior's support.

    Any real law of directions serves for a real axis, since it has a density on the same sphere.
    """
    is_real_axis = usual.support is projective and prior.support is not complex_projective
    is_same = type(base_of(prior.support)) is type(base_of(usual.support))
    if usual.event_shape and not is_real_axis and not is_same:
        raise ValueError(
            f"{name} must have the support of {type(usual).__name__}, {usual.support}, "
            f"but has {prior.support}"
        )
