"""A blocked Gibbs sampler for the Watson mixture, as a NumPyro kernel."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Dirichlet, Distribution
from numpyro.infer.mcmc import MCMCKernel

from numpyro_watson.bayes.models import mixture_model
from numpyro_watson.bayes.problem import Problem, set_up, unexpanded
from numpyro_watson.bayes.samplers.gibbs.observations import Observations, has_only_caps, is_allowed
from numpyro_watson.bayes.samplers.gibbs.sweeps import GibbsState, sweep
from numpyro_watson.bayes.samplers.starts import chain_starts
from numpyro_watson.bayes.sites import BACKGROUND, SITES, sites_of
from numpyro_watson.distributions import ProjectiveUniform, Watson
from numpyro_watson.families.watson.family import WatsonFamily
from numpyro_watson.geometry import normalize
from numpyro_watson.inputs.arrays import float_dtype
from numpyro_watson.inputs.checks import check_flag, require
from numpyro_watson.inputs.memory import memory_shortage
from numpyro_watson.tables.sparse import SparseSource
from numpyro_watson.tracing import is_traced, usual_promotion

# A lower bound on the p × p arrays that a girdle's update holds: the scatter matrix, its
# eigenvectors, and LAPACK's workspace.
_COPIES_OF_SCATTER = 4


@usual_promotion
class MixtureGibbs(MCMCKernel):
    """Samples the posterior of :func:`mixture_model`, whose arguments go to ``MCMC.run``.

    Each iteration draws the rows' labels and the weights, updates each κ by slice sampling, and
    then updates each axis. A cap's axis needs only products with the table, so an iteration costs
    about as much as one of EM. Components that overlap are also split, merged and moved in pairs,
    with the labels summed out. Every update leaves the posterior exactly invariant, and none needs
    tuning.

    The components must be real Watson laws. The prior on the weights must be Dirichlet, the prior
    on the axes uniform or Watson, and the prior on κ continuous; any other raises ``ValueError``.
    Chains start near EM solutions, or at ``init_params``, which holds the values of the model's
    sites on their own scale, not transformed to an unconstrained one.

    Args:
        num_components, kind, background, weights_prior, loc_prior, concentration_prior: arguments
            of :func:`mixture_model`. Those that are not None are bound to the model, as by
            ``functools.partial``. If the priors are given here and not to ``run``, NumPyro compiles
            once for all chains. With ``jit_model_args=True``, pass ``num_components``, ``kind`` and
            ``background`` here and not to ``run``.

    >>> from numpyro.infer import MCMC
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (100,)).reshape(-1, 3)
    >>> mcmc = MCMC(MixtureGibbs(), num_warmup=100, num_samples=500, progress_bar=False)
    >>> mcmc.run(jax.random.key(1), x, 2)
    >>> mcmc.get_samples()["loc"].shape
    (500, 2, 3)
    """

    sample_field = "z"

    def __init__(
        self,
        *,
        num_components: int | None = None,
        kind: str | None = None,
        background: bool | None = None,
        weights_prior: Distribution | None = None,
        loc_prior: Distribution | None = None,
        concentration_prior: Distribution | None = None,
    ) -> None:
        options = {
            "num_components": num_components,
            "kind": kind,
            "background": background,
            "weights_prior": weights_prior,
            "loc_prior": loc_prior,
            "concentration_prior": concentration_prior,
        }
        self._options: Any = {name: value for name, value in options.items() if value is not None}

    @property
    def model(self) -> Callable[..., None]:
        """The model that is sampled, with a log-likelihood for each row, for ArviZ to read."""
        return partial(mixture_model, pointwise=True, **self._options)

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        problem = _problem(*model_args, **self._options | model_kwargs)
        is_typed = jnp.issubdtype(rng_key.dtype, jax.dtypes.prng_key)
        keys = rng_key if is_typed else jax.random.wrap_key_data(rng_key)
        if init_params is None:
            start_key = jax.random.fold_in(keys.ravel()[0], 2**31 - 1)
            starts = chain_starts(start_key, problem, keys.size)
            init_params = {
                name: leaf.reshape(keys.shape + leaf.shape[1:])
                for name, leaf in sites_of(starts, problem.background).items()
            }
        labels = jnp.zeros((*keys.shape, problem.num_rows), jnp.int32)
        return GibbsState(_check_start(init_params, problem, keys.shape), labels, rng_key)

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        problem = _problem(*model_args, **self._options | model_kwargs)
        step = partial(sweep, problem, Observations.of(problem))
        return jax.vmap(step)(state) if state.z["weights"].ndim > 1 else step(state)


def _problem(x: Any, num_components: int, **options: Any) -> Problem:
    """Check the model's arguments, and raise if the Gibbs kernel cannot sample that model."""
    check_flag("pointwise", options.pop("pointwise", False))  # it has no effect on the posterior
    if x is None or options.pop("subsample_size", None) is not None:
        raise ValueError("the Gibbs kernel needs all the rows: x, and no subsample_size")
    for name, value in (
        ("num_components", num_components),
        ("background", options.get("background")),
    ):
        if is_traced(value):
            raise ValueError(
                f"{name} must be concrete; with jit_model_args=True, pass it as "
                f"MixtureGibbs({name}=...) and not to run"
            )
    problem = set_up(x, num_components, **options)
    problem.require_continuous_priors()
    if obstacle := gibbs_obstacle(problem):
        raise ValueError(obstacle)
    return problem


def gibbs_obstacle(problem: Problem) -> str | None:
    """Return the reason why the Gibbs kernel cannot sample this model, or None if it can.

    The reason is an unsupported family or prior, or the p × p matrices that girdles need.
    """
    needs = "the Gibbs kernel needs {} to be {}, not {}; NUTS takes others"
    if type(problem.family) is not WatsonFamily:
        return needs.format("family", '"watson"', f'"{problem.family.name}"')
    if problem.source.weight is not None:
        return "the Gibbs kernel labels each observation, so it needs sample_weight to be whole"
    weights, loc = problem.weights_prior, unexpanded(problem.priors["loc"])
    if type(weights) is not Dirichlet:
        return needs.format("weights_prior", "Dirichlet", type(weights).__name__)
    if type(loc) not in (ProjectiveUniform, Watson):
        return needs.format("loc_prior", "ProjectiveUniform or Watson", type(loc).__name__)
    if has_only_caps(problem):
        return None
    if isinstance(problem.source, SparseSource):
        return (
            "x is a sparse matrix, but the priors allow a girdle, for which the Gibbs kernel needs "
            'a dense p × p matrix; pass kind="bipolar" or x.toarray(), or use NUTS'
        )
    size = _COPIES_OF_SCATTER * problem.dim**2
    request = f"the Gibbs kernel, with matrices for the {problem.dim} columns of x,"
    return memory_shortage(request, size, float_dtype(), 'kind="bipolar" needs none, nor does NUTS')


def _check_start(start: Any, problem: Problem, chains: tuple[int, ...]) -> dict[str, Array]:
    """Check the chains' initial values, and return them as arrays with the axes normalised."""
    size = (*chains, problem.num_components)
    shapes = dict(zip(SITES, (size, (*size, problem.dim), size), strict=True))
    shapes |= {BACKGROUND: chains} if problem.background else {}
    if not isinstance(start, dict) or {k: jnp.shape(v) for k, v in start.items()} != shapes:
        raise ValueError(f"init_params must be a dict of arrays with the shapes {shapes}")
    z = {name: jnp.asarray(start[name], problem.source.dtype) for name in shapes}
    z["loc"] = normalize(z["loc"])
    for name in z.keys() & {"weights", BACKGROUND}:
        require(f"init_params[{name!r}]", z[name] >= 0, "is negative or NaN")
    require("init_params['loc']", jnp.isfinite(z["loc"]), "has no direction")
    inside = is_allowed(problem, z["concentration"])
    require("init_params['concentration']", inside, "lies outside its prior's support")
    return z
