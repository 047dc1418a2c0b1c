"""The `Family` base class, which holds all that the package knows about one kind of law.

A subclass must define `name`, `law` and the five abstract methods of `Steps`. Everything else has a
default. Standard errors and priors are optional, and `Family.require` raises an error when a call
needs one that the family lacks.

A round law is symmetric about one axis: a Watson cap (κ ≥ 0) or girdle (κ ≤ 0).
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to

from numpyro_watson.families.components import Components, Parameters, take
from numpyro_watson.families.likeness import Score, watson_score
from numpyro_watson.families.steps import Steps
from numpyro_watson.geometry import as_real, canonical_sign, normalize_on_host
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.blocks import BLOCK_ROWS
from numpyro_watson.tables.sources import Source
from numpyro_watson.tables.sparse import SparseSource

# What the ready Bayesian models and NUTS need from a family: priors, and coordinates.
#
# A site is a named latent variable of a NumPyro model. A family's sites hold its components'
# parameters, each with a first dimension over the K components. The mixing weights are not among
# them. Complex axes are complex here, as in results.

Sites = dict[str, Any]
SitePriors = Mapping[str, Distribution]


def _axis_and_concentration(sites: Sites) -> Parameters:
    return Parameters(None, sites["loc"], sites["concentration"])


def _as_sites(components: Parameters) -> Sites:
    return {"loc": components.loc, "concentration": components.kappa}


def _unconstrained(
    family: Any, priors: SitePriors, start: Parameters, rows: Array, is_settled: Array
) -> dict[str, Any]:
    return {name: biject_to(prior.support) for name, prior in priors.items()}


def _jittered(key: Array, family: Any, priors: SitePriors, fit: Parameters, rows: Array) -> Sites:
    """Add normal noise of variance 1 / rows to each of the family's coordinates."""
    sites, deviation = family.priors.sites(fit), (rows + 4) ** -0.5
    transforms = family.priors.coordinates(family, priors, fit, rows, jnp.bool(True))
    for number, (name, to) in enumerate(transforms.items()):
        z = to.inv(sites[name])
        noise = jax.random.normal(jax.random.fold_in(key, number), z.shape, z.dtype)
        sites[name] = to(z + (noise.T * deviation).T)
    return sites


def _as_round_laws(family: Any, sites: Sites, laws: Parameters) -> Score:
    _, loc, kappa, _ = family.as_round(laws)
    return watson_score(normalize_on_host(loc), np.asarray(kappa, float))


class Priors(NamedTuple):
    """A family with the sites "loc" and "concentration" need give only `defaults`."""

    # For each site, a function (family, source of unit rows or None, whether the model is one
    # component alone, kind) that returns its default prior. The argument <site>_prior replaces it.
    defaults: Mapping[str, Callable[..., Distribution]]
    # The components, with no weights, from their sites; and the sites from the components. NUTS
    # differentiates the first.
    components: Callable[[Sites], Parameters] = _axis_and_concentration
    sites: Callable[[Parameters], Sites] = _as_sites
    # (family, priors, a chain's first components, rows in each, whether all will keep their rows):
    # for each site, the transform from the real numbers that NUTS moves, as a pytree. It is best if
    # each of those numbers has a posterior deviation of about 1 / √rows.
    coordinates: Callable[..., dict[str, Any]] = _unconstrained
    # (key, family, priors, fitted components, rows in each): sites for a chain to start from, as
    # far from the fit as a posterior draw from so many rows would be.
    disperse: Callable[..., Sites] = _jittered
    # Whether one component's likelihood depends on the rows only through their scatter matrix.
    has_sufficient_scatter: bool = False
    # Any sites of which many values give one law, such as a factor, rebuilt in a standard form from
    # components whose axes have been aligned. Chains can then be compared on them.
    identified: Callable[[Parameters], Sites] = lambda components: {}
    # (family, pooled draws by site, their components): how they are compared, to relabel them.
    score: Callable[[Any, Sites, Parameters], Score] = _as_round_laws
    # For ArviZ, the names of the dimensions after the component's, in any site of its own.
    dims: Mapping[str, tuple[str, ...]] = {}
    # (family, κ): the `Moments` of cos², if the density is exp(κ cos²). Tempering needs them.
    moments: Callable[..., Any] | None = None


# The fitting options that are passed to a family, and their defaults. A family that does not take
# an option still accepts its default.
USUAL_OPTIONS: dict[str, Any] = {
    "kind": "auto",
    "method": "exact",
    "shared_concentration": False,
    "rank": None,
}
_PARTS = {"errors": "standard errors", "priors": "prior for Bayesian inference"}
# For the memory check: the p × p matrices that the search and the M-step hold for each component.
_COPIES_OF_MATRICES = 24
_NUM_DRAWS = 20_000


def _whole_slope(parameters: Parameters, measured: Any) -> Array:
    return measured.slope


class Errors(NamedTuple):
    """The functions through which `uncertainty` gets a family's standard errors.

    The code that they share across families is in families/information.py.
    """

    matrix_size: Callable[..., int]  # (family, K, request): the order of the information matrix
    measure: Callable[..., Any]  # (blocks, family, parameters, request): the `Information`
    # (family, parameters, information, prob): the result that `uncertainty` returns
    summarise: Callable[..., Any]
    # (parameters, information): the entries of the gradient that must be zero at a maximum
    free_slope: Callable[..., Array] = _whole_slope


@dataclasses.dataclass(frozen=True)
class Family(Steps):
    """A kind of law that a mixture's components can follow, with the options chosen for a fit."""

    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # the `USUAL_OPTIONS` that it takes, as fields
    single_fit: ClassVar[str] = "fit_mixture"  # the function that fits one such law
    errors: ClassVar[Errors | None] = None
    # The next three may be properties, where they depend on the options.
    priors: ClassVar[Any] = None  # a `Priors`
    needs_matrices: ClassVar[Any] = True  # of order p; if not, the family takes sparse rows
    leaner: ClassVar[Any] = "fit Watson laws"  # the advice if a table is too wide for the family

    @abstractmethod
    def law(self, parameters: Parameters) -> Distribution:
        """Return the components as one NumPyro distribution, with a batch dimension over them."""

    @classmethod
    def of(cls, loc: Any, kappa: Any) -> Self:
        """Return the family with the options that a result's axes (..., p) and κ imply."""
        return cls(cls.num_parts * np.shape(loc)[-1])

    def require(self, part: str) -> Any:
        """Return the family's `errors` or `priors`, as `part` names, or raise if it has none."""
        if getattr(self, part) is None:
            raise ValueError(f'family="{self.name}" has no {_PARTS[part]}; use another family')
        return getattr(self, part)

    @classmethod
    def own_options(cls, **options: Any) -> dict[str, Any]:
        """Return the `options` that the family takes, and raise if any other is not its default."""
        for option, value in options.items():
            if option not in cls.options and value != USUAL_OPTIONS[option]:
                raise ValueError(
                    f"{option}={value!r} is for other families; leave it out with "
                    f'family="{cls.name}"'
                )
        return {option: value for option, value in options.items() if option in cls.options}

    @classmethod
    def for_table(cls, source: Source, size: int, **options: Any) -> Self:
        """Set up the family to fit up to `size` components to the table `source`.

        Raises ``ValueError`` if the family cannot take the table or one of the `options`.
        """
        family = cls(source.shape[1], **cls.own_options(**options))
        family.require_table(source, size)
        return family

    def require_table(self, source: Source, size: int) -> None:
        """Raise if `size` such components cannot be fitted to the table."""
        self.require_matrices(source, size)
        if source.shape[0] < self.least_rows:
            raise ValueError(
                f'x has too few rows, {source.shape[0]}; family="{self.name}" needs at least '
                f"{self.least_rows} with its {self.columns} columns; {self.leaner}"
            )

    def require_matrices(self, source: Source, size: int) -> None:
        """Raise if the family needs p × p matrices, and the table is sparse or memory is short.

        `size` is the number of components.
        """
        if not self.needs_matrices:
            return
        if isinstance(source, SparseSource):
            raise ValueError(
                f'x is a sparse matrix, but family="{self.name}" needs a dense p × p matrix for '
                f"each component; {self.leaner}, or pass x.toarray()"
            )
        numbers = size * self.dim * (_COPIES_OF_MATRICES * self.dim + 2 * BLOCK_ROWS)
        request = f'a fit of family="{self.name}" to x, with its {self.columns} columns,'
        require_memory(request, numbers, source.dtype, self.leaner)

    @property
    def least_rows(self) -> int:
        """The fewest rows with which a component's likelihood can have a maximum."""
        return 0

    @property
    def free_concentrations(self) -> range:
        """The indices of those of a component's κ that are fitted, and not fixed at zero."""
        return range(1)

    @property
    def shown_concentrations(self) -> list[int]:
        """The indices of the κ that a summary has room for: the first and the last free ones."""
        return sorted({self.free_concentrations[0], self.free_concentrations[-1]})

    def as_round(self, parameters: Parameters) -> Parameters:
        """Approximate the components by round laws, for plots and to start another family's fit."""
        return parameters

    def axis_weights(self, kappa: Any) -> Any:
        """Return roughly how much more a component's rows spread along each axis than elsewhere.

        The result has shape (K, axes), and only the ratios within a component matter.
        """
        return namespace(kappa).where(kappa[:, None] < 0, -1.0, 1.0)

    def from_own(self, parameters: Parameters) -> Parameters:
        """Adapt stored components of this family to its options, such as a rank, to start a fit."""
        return parameters

    def thinnest(self, parameters: Parameters) -> tuple[Any, Any]:
        """Return the direction (K, p) that each component avoids most, and its κ as a girdle.

        The default returns the round law's axis and κ, so a cap gives its own axis and a κ ≥ 0.
        """
        return self.as_round(parameters)[1:3]

    def angle_quantiles(self, parameters: Parameters, k: int, levels: np.ndarray) -> np.ndarray:
        """Return quantiles of the angle, in degrees, between component `k`'s draws and its axis.

        The axis is the one that `as_round` gives. The default estimates the quantiles by
        simulation.
        """
        draws = self.law(take(parameters, k)).sample(jax.random.key(0), (_NUM_DRAWS,))
        axis = normalize_on_host(self.as_round(parameters).loc[k])
        cos = np.abs(normalize_on_host(draws) @ axis.conj())
        return np.quantile(np.degrees(np.arccos(cos.clip(max=1))), levels)

    def held(self, parameters: Parameters) -> Parameters:
        """Convert complex axes to real vectors of twice the length, as the rows are stored."""
        if self.num_parts == 1:
            return parameters
        loc, axes = jax.tree.map(as_real, to_host((parameters.loc, parameters.axes)))
        return parameters._replace(loc=loc, axes=axes)

    def shown(self, weights: Array, components: Components) -> Parameters:
        """Convert EM's components to the parameters that a result reports.

        Each axis gets unit length, and the sign or phase that makes its largest coordinate
        positive.
        """

        def show(axis: Any) -> Any:
            axis = axis / namespace(axis).linalg.norm(axis, axis=-1, keepdims=True)
            return canonical_sign(self.as_given(axis))

        loc, axes = jax.tree.map(show, (components.loc, components.axes))
        return Parameters(weights, loc if axes is None else axes[:, 0], components.kappa, axes)
