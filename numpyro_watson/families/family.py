"""The record of a family: all that the package knows of one kind of law.

A family must give seven things: its `name` and `law`, and the five abstract methods of `Steps`.
The rest has defaults. A part that it lacks is refused by `Family.require`.
"""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from numpyro_watson.families.components import Components, Parameters, take
from numpyro_watson.families.steps import Steps
from numpyro_watson.geometry import as_complex, as_real, canonical_sign, normalize_on_host
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.runtime.host import namespace, to_host
from numpyro_watson.tables.blocks import BLOCK_ROWS
from numpyro_watson.tables.sources import Source
from numpyro_watson.tables.sparse import SparseSource

# The options that go to a family, at the values that ask nothing of it.
USUAL_OPTIONS = {"kind": "auto", "method": "exact", "shared_concentration": False}
_PARTS = {"errors": "standard errors", "priors": "prior for Bayesian inference"}
_COPIES_OF_MATRICES = 24  # in the search's state and in the M-step
_NUM_DRAWS = 20_000


class Errors(NamedTuple):
    """A family's part in `uncertainty`. families/information.py has what all such parts share."""

    matrix_size: Callable[..., int]  # (family, K, request): the order of the information matrix
    measure: Callable[..., Any]  # (blocks, family, parameters, request): the `Information`
    free_slope: Callable[..., Array]  # (parameters, information): what is zero at a maximum
    summarise: Callable[..., Any]  # (family, parameters, information, prob): the result


class Priors(NamedTuple):
    """A family's part in the ready models and their samplers."""

    # (unit rows or None, p, places in the mixture, kind): the default prior, whose support gives
    # the coordinates in which NUTS moves κ
    concentration: Callable[..., Distribution]
    # (p, κ, rows in each component): one over the posterior variance of each axis in one direction,
    # which scales its chart
    axis_precision: Callable[..., Array]


@dataclasses.dataclass(frozen=True)
class Family(Steps):
    name: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # which of `USUAL_OPTIONS` it takes, as fields
    takes_sparse: ClassVar[bool] = False  # then it needs no p × p matrix either
    single_fit: ClassVar[str] = "fit_mixture"  # the function that fits one such law
    errors: ClassVar[Errors | None] = None
    priors: ClassVar[Priors | None] = None

    @abstractmethod
    def law(self, parameters: Parameters) -> Distribution:
        """With a batch over the components."""

    @classmethod
    def require(cls, part: str) -> Any:
        """The family's `errors` or `priors`, or the refusal."""
        if getattr(cls, part) is None:
            raise ValueError(f'family="{cls.name}" has no {_PARTS[part]}; use another family')
        return getattr(cls, part)

    @classmethod
    def for_table(cls, source: Source, size: int, **options: Any) -> Self:
        """For a mixture of up to `size` components. Raises if the table or an option won't do."""
        for option, value in options.items():
            if option not in cls.options and value != USUAL_OPTIONS[option]:
                raise ValueError(
                    f"{option}={value!r} is for Watson components, among others; leave it out "
                    f'with family="{cls.name}"'
                )
        own = {option: value for option, value in options.items() if option in cls.options}
        family, (num_rows, dim) = cls(source.shape[1], **own), source.shape
        family.require_matrices(source, size)
        if num_rows < family.least_rows:
            raise ValueError(
                f'x has {num_rows} rows, but family="{cls.name}" needs at least one for each of '
                f"its {dim // cls.rank} columns; use Watson components"
            )
        return family

    def require_matrices(self, source: Source, size: int) -> None:
        """Raise unless the table can give the p × p matrices of `size` laws, if they have any."""
        if self.takes_sparse:
            return
        if isinstance(source, SparseSource):
            raise ValueError(
                f'x is a sparse matrix, but family="{self.name}" needs a dense p × p matrix for '
                "each component; fit Watson laws, or pass x.toarray()"
            )
        numbers = size * self.dim * (_COPIES_OF_MATRICES * self.dim + 2 * BLOCK_ROWS)
        request = f'a fit of family="{self.name}" to x, with its {self.columns} columns,'
        require_memory(request, numbers, source.dtype, "fit Watson laws")

    @property
    def least_rows(self) -> int:
        """A component with fewer has a likelihood with no maximum, whatever its rows are."""
        return 0

    def as_round(self, parameters: Parameters) -> Parameters:
        """The nearest Watson caps and girdles, for pictures and to start another family."""
        return parameters

    def thinnest(self, parameters: Parameters) -> tuple[Any, Any]:
        """The directions (K, p) that the components avoid most, and each one's κ as a girdle."""
        return self.as_round(parameters)[1:3]

    def angle_quantiles(self, parameters: Parameters, k: int, levels: np.ndarray) -> np.ndarray:
        """Of the degrees from component `k`'s round axis to its rows; by default, from draws."""
        draws = self.law(take(parameters, k)).sample(jax.random.key(0), (_NUM_DRAWS,))
        axis = normalize_on_host(self.as_round(parameters).loc[k])
        cos = np.abs(normalize_on_host(draws) @ axis.conj())
        return np.quantile(np.degrees(np.arccos(cos.clip(max=1))), levels)

    def held(self, parameters: Parameters) -> Parameters:
        """With its axes as the table's rows are held."""
        if self.rank == 1:
            return parameters
        loc, axes = jax.tree.map(as_real, to_host((parameters.loc, parameters.axes)))
        return parameters._replace(loc=loc, axes=axes)

    def shown(self, weights: Array, components: Components) -> Parameters:
        """As results give them: each axis of unit length, with its largest coordinate positive."""

        def show(axis: Any) -> Any:
            axis = axis / namespace(axis).linalg.norm(axis, axis=-1, keepdims=True)
            return canonical_sign(axis if self.rank == 1 else as_complex(axis))

        loc, axes = jax.tree.map(show, (components.loc, components.axes))
        return Parameters(weights, loc if axes is None else axes[:, 0], components.kappa, axes)
