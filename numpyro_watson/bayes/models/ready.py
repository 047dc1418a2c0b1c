"""Ready NumPyro models: one Watson distribution, and a mixture."""

import jax.numpy as jnp
import numpyro
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from numpyro_watson.bayes.models.background import ComponentWeights, with_remainder
from numpyro_watson.bayes.models.likelihoods import MixtureRow, WatsonRows
from numpyro_watson.bayes.models.problem import Problem, set_up
from numpyro_watson.bayes.models.sites import BACKGROUND, law_of
from numpyro_watson.families.components import Parameters
from numpyro_watson.inputs.checks import check_count, check_flag
from numpyro_watson.inputs.promotion import usual_promotion


@usual_promotion
def watson_model(
    x: ArrayLike | None = None,
    *,
    kind: str = "auto",
    loc_prior: Distribution | None = None,
    concentration_prior: Distribution | None = None,
    shape: tuple[int, int] | None = None,
    subsample_size: int | None = None,
    pointwise: bool = False,
) -> None:
    """One Watson distribution, with the sites ``loc`` (p,), ``concentration`` () and ``x``.

    The arguments are as for :func:`mixture_model`. For a concrete `x`, a gradient costs the same
    whatever the number of rows.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(watson_model, num_samples=5)(jax.random.key(0), shape=(100, 3))["x"].shape
    (5, 100, 3)
    """
    problem = set_up(
        x, 1, kind=kind, loc_prior=loc_prior, concentration_prior=concentration_prior, shape=shape
    )
    loc = numpyro.sample("loc", problem.loc_prior)
    kappa = numpyro.sample("concentration", problem.concentration_prior)
    _observe_one(problem, loc, kappa, subsample_size, pointwise)


@usual_promotion
def mixture_model(
    x: ArrayLike | None,
    num_components: int,
    *,
    family: str = "watson",
    kind: str = "auto",
    background: bool = False,
    weights_prior: Distribution | None = None,
    loc_prior: Distribution | None = None,
    concentration_prior: Distribution | None = None,
    shape: tuple[int, int] | None = None,
    subsample_size: int | None = None,
    pointwise: bool = False,
) -> None:
    """A Watson mixture with its labels summed out.

    The sites are ``weights`` (K,), ``loc`` (K, p), ``concentration`` (K,) and ``x`` (n, p).

    Args:
        x: observations in rows, each scaled here to unit length. None draws them.
        num_components: the number of components, K.
        family: only ``"watson"`` has priors, and the others are refused.
        kind: the sign of κ in the default prior: ``"bipolar"``, ``"girdle"``, or ``"auto"`` for
            either. ``"auto"`` is bipolar in the plane and for rows in one hyperplane. With one
            component, it leaves out a sign that the rows rule out.
        background: add a uniform component for scattered rows. It is not one of the K. The weights
            then sum to less than one, and the deterministic site ``background_weight`` is the rest.
        weights_prior: uniform on the simplex by default. ``Dirichlet(jnp.full(K, 0.05))`` empties
            surplus components. With a background it has K + 1 entries, of which that is the last.
        loc_prior: :class:`ProjectiveUniform` by default. A batch of K gives each component its own.
        concentration_prior: :class:`ConcentrationPrior` by default. It too may be a batch of K.
        shape: (n, p) of the rows to draw when `x` is None.
        subsample_size: the rows in a minibatch, for SVI.
        pointwise: with one component, keep a density for each row, as cross-validation needs. By
            default the rows are one event, scored through their scatter matrix.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> prior = Predictive(mixture_model, num_samples=5)
    >>> prior(jax.random.key(0), None, 2, shape=(100, 3))["loc"].shape
    (5, 2, 3)
    """
    problem = set_up(
        x,
        num_components,
        family=family,
        kind=kind,
        background=background,
        weights_prior=weights_prior,
        loc_prior=loc_prior,
        concentration_prior=concentration_prior,
        shape=shape,
    )
    law = _sample_law(problem)
    if problem.num_places == 1:
        _observe_one(problem, law.loc[0], law.kappa[0], subsample_size, pointwise)
    else:
        check_flag("pointwise", pointwise)  # a mixture's rows always are
        _observe_rows(problem, MixtureRow(problem.family, law), subsample_size)


def _sample_law(problem: Problem) -> Parameters:
    """The mixture's latent sites."""
    with numpyro.plate("components", problem.num_components):
        loc = numpyro.sample("loc", problem.loc_prior)
        kappa = numpyro.sample("concentration", problem.concentration_prior)
    if problem.background:
        weights = numpyro.sample("weights", ComponentWeights(problem.weights_prior))
        rest = numpyro.deterministic(BACKGROUND, with_remainder(weights)[..., -1])
        return law_of({"weights": weights, "loc": loc, "concentration": kappa, BACKGROUND: rest})
    if problem.num_components == 1:
        return Parameters(numpyro.deterministic("weights", jnp.ones(1)), loc, kappa)
    return Parameters(numpyro.sample("weights", problem.weights_prior), loc, kappa)


def _observe_one(
    problem: Problem, loc: Array, kappa: Array, subsample_size: int | None, pointwise: bool
) -> None:
    if check_flag("pointwise", pointwise) or subsample_size is not None:
        _observe_rows(problem, problem.family.law(Parameters(None, loc, kappa)), subsample_size)
    else:
        numpyro.sample("x", WatsonRows(loc, kappa, problem.num_rows), obs=problem.x)


def _observe_rows(problem: Problem, law: Distribution, subsample_size: int | None) -> None:
    if (
        subsample_size is not None
        and check_count("subsample_size", subsample_size) > problem.num_rows
    ):
        raise ValueError(f"subsample_size is {subsample_size}, but x has {problem.num_rows} rows")
    with numpyro.plate("rows", problem.num_rows, subsample_size=subsample_size):
        rows = None if problem.x is None else numpyro.subsample(jnp.asarray(problem.x), event_dim=1)
        numpyro.sample("x", law, obs=rows)
