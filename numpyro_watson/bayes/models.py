"""Ready NumPyro models: one Watson distribution, and a mixture."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from numpyro_watson.bayes.laws import ComponentWeights, MixtureRow, WatsonRows, with_remainder
from numpyro_watson.bayes.problem import Problem, set_up
from numpyro_watson.bayes.sites import BACKGROUND, FAMILY, component_sites, law_of
from numpyro_watson.distributions import Watson
from numpyro_watson.families.components import Parameters
from numpyro_watson.inputs.arrays import number_array
from numpyro_watson.inputs.checks import check_count, check_flag
from numpyro_watson.tracing import usual_promotion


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
    _observe_one(
        problem, problem.parts.components(_sample_sites(problem)), subsample_size, pointwise
    )


@usual_promotion
def mixture_model(
    x: ArrayLike | None,
    num_components: int,
    *,
    family: str = "watson",
    rank: int | None = None,
    kind: str = "auto",
    background: bool = False,
    weights_prior: Distribution | None = None,
    loc_prior: Distribution | None = None,
    concentration_prior: Distribution | None = None,
    matrix_prior: Distribution | None = None,
    factor_prior: Distribution | None = None,
    shape: tuple[int, int] | None = None,
    subsample_size: int | None = None,
    pointwise: bool = False,
) -> None:
    """A mixture of axial laws, with its labels summed out.

    The sites are ``weights`` (K,), ``loc`` (K, p), ``concentration`` (K,) and ``x`` (n, p). Bingham
    components have the latent site ``matrix`` (K, p, p). Their ``loc``, ``concentration`` (K, p)
    and ``axes`` (K, p, p) are deterministic sites, with the meanings that they have in a fit. So
    are an angular Gaussian's. Its latent site is its covariance ``matrix``, or at a low rank the
    ``factor`` F (K, p, rank) of its covariance I + F Fᴴ.

    Args:
        x: observations in rows, each scaled here to unit length. None draws them.
        num_components: the number of components, K.
        family, rank: as for :func:`fit_mixture`.
        kind: the sign of a Watson κ in the default prior: ``"bipolar"``, ``"girdle"``, or
            ``"auto"`` for either. ``"auto"`` is bipolar in the plane and for rows in one
            hyperplane. With one component, it leaves out a sign that the rows rule out.
        background: add a uniform component for scattered rows. It is not one of the K. The weights
            then sum to less than one, and the deterministic site ``background_weight`` is the rest.
        weights_prior: uniform on the simplex by default. ``Dirichlet(jnp.full(K, 0.05))`` empties
            surplus components. With a background it has K + 1 entries, of which that is the last.
        loc_prior: uniform by default. A batch of K gives each component its own.
        concentration_prior: :class:`ConcentrationPrior` by default. It too may be a batch of K.
        matrix_prior: for Bingham components, in place of those two. It is ``BinghamPrior(p)`` by
            default, and must have the same support. An angular Gaussian's is a law of positive
            definite matrices, such as a Wishart law. By default their logarithms are normal.
        factor_prior: for angular Gaussians of low rank; a matrix Cauchy law by default. It must not
            change if the factor's columns are rotated among themselves.
        shape: (n, p) of the rows to draw when `x` is None.
        subsample_size: the rows in a minibatch, for SVI.
        pointwise: with one real Watson component, keep a density for each row, as cross-validation
            needs. By default the rows are one event, scored through their scatter matrix.

    >>> from numpyro.infer import Predictive
    >>> prior = Predictive(mixture_model, num_samples=5)
    >>> prior(jax.random.key(0), None, 2, shape=(100, 3))["loc"].shape
    (5, 2, 3)
    """
    problem = set_up(
        x,
        num_components,
        family=family,
        rank=rank,
        kind=kind,
        background=background,
        weights_prior=weights_prior,
        loc_prior=loc_prior,
        concentration_prior=concentration_prior,
        matrix_prior=matrix_prior,
        factor_prior=factor_prior,
        shape=shape,
    )
    law = _sample_law(problem)
    if problem.num_places == 1:
        _observe_one(problem, jax.tree.map(lambda leaf: leaf[0], law), subsample_size, pointwise)
    else:
        check_flag("pointwise", pointwise)  # a mixture's rows always are
        _observe_rows(problem, MixtureRow(problem.family, law), subsample_size)


def _sample_sites(problem: Problem) -> dict[str, Any]:
    return {name: numpyro.sample(name, prior) for name, prior in problem.priors.items()}


def _sample_law(problem: Problem) -> Parameters:
    """The mixture's latent sites, and those that are derived from them."""
    with numpyro.plate("components", problem.num_components):
        latent = _sample_sites(problem)
    sites = component_sites(problem.parts.components(latent))
    for name in [name for name in sites if name not in latent]:
        numpyro.deterministic(name, sites[name])
    if problem.background:
        weights = numpyro.sample("weights", ComponentWeights(problem.weights_prior))
        sites[BACKGROUND] = numpyro.deterministic(BACKGROUND, with_remainder(weights)[..., -1])
    elif problem.num_components == 1:
        weights = numpyro.deterministic("weights", jnp.ones(1))
    else:
        weights = numpyro.sample("weights", problem.weights_prior)
    return law_of(sites | {"weights": weights})


def _observe_one(
    problem: Problem, component: Parameters, subsample_size: int | None, pointwise: bool
) -> None:
    law = problem.family.law(component)
    if check_flag("pointwise", pointwise) or subsample_size is not None or type(law) is not Watson:
        _observe_rows(problem, law, subsample_size)
    else:
        rows = WatsonRows(component.loc, component.kappa, problem.num_rows)
        numpyro.sample("x", rows, obs=_observed(problem))


def _observe_rows(problem: Problem, law: Distribution, subsample_size: int | None) -> None:
    if (
        subsample_size is not None
        and check_count("subsample_size", subsample_size) > problem.num_rows
    ):
        raise ValueError(f"subsample_size is {subsample_size}, but x has {problem.num_rows} rows")
    with numpyro.plate("rows", problem.num_rows, subsample_size=subsample_size):
        x = _observed(problem)
        x = x if x is None else numpyro.subsample(jnp.asarray(x), 1)
        numpyro.sample("x", law, obs=x, infer={FAMILY: problem.family})


def _observed(problem: Problem) -> Any:
    """The unit rows as a site holds them: dense, and complex if the family is."""
    if problem.source is None:
        return None
    x = number_array("x", problem.source.x)
    return problem.family.as_given(x)
