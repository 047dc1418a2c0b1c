"""One call from a table to a posterior that can be read."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from numpyro_watson.bayes.alignment import align_ready
from numpyro_watson.bayes.convergence import chain_modes, describe_modes, r_hat
from numpyro_watson.bayes.posterior import Posterior
from numpyro_watson.bayes.problem import Problem, as_counts, set_up
from numpyro_watson.bayes.samplers.chains import check_chain_method, run_chains
from numpyro_watson.bayes.samplers.gibbs.kernel import gibbs_obstacle
from numpyro_watson.bayes.samplers.starts import rules_out_girdles
from numpyro_watson.bayes.sites import BACKGROUND, pooled
from numpyro_watson.bayes.table import for_each_draw, holds_rows, log_likelihoods
from numpyro_watson.families.components import MAX_CONCENTRATION
from numpyro_watson.fit.diagnostics import ConvergenceWarning
from numpyro_watson.inputs.arrays import float_dtype
from numpyro_watson.inputs.checks import check_count, check_flag, check_key, check_option, warn
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.tables.sparse import SparseSource
from numpyro_watson.tracing import is_traced, usual_promotion

SAMPLERS = ("auto", "gibbs", "nuts")
_COPIES_OF_DRAWS = 5  # in float64, at the least, while they are aligned and judged
_MAX_R_HAT = 1.05
_MIN_DRAWS_TO_JUDGE = 20  # in each chain
_MAX_MEAN_COUNT, _FEW_OBSERVATIONS = 10, 10_000  # up to either, counts go to Gibbs by default
_LONG_SUM = 10**6  # of terms, which float32 resolves to about 0.1
_enable_x64 = vars(jax if jax.__version_info__ >= (0, 8) else jax.experimental)["enable_x64"]


@usual_promotion
def sample_posterior(
    key: Array,
    x: Any,
    num_components: int,
    *,
    sample_weight: ArrayLike | None = None,
    sampling_weights: bool = False,
    num_chains: int = 4,
    num_warmup: int = 500,
    num_samples: int = 1000,
    thinning: int = 1,
    sampler: str = "auto",
    family: str = "watson",
    rank: int | None = None,
    kind: str = "auto",
    background: bool = False,
    weights_prior: Distribution | None = None,
    loc_prior: Distribution | None = None,
    concentration_prior: Distribution | None = None,
    matrix_prior: Distribution | None = None,
    factor_prior: Distribution | None = None,
    chain_method: str | None = None,
    progress_bar: bool = True,
) -> Posterior:
    """Sample the posterior of :func:`mixture_model`, and align the draws.

    Chains start dispersed around EM solutions. A ``ConvergenceWarning`` says if they diverge, mix
    poorly or sit in different modes. Components with priors of their own keep their places.

    Args:
        key: a JAX random key.
        x: observations in rows, each scaled here to unit length. For real Watson components or a
            low rank, it may be a SciPy sparse matrix. Its girdles are then sampled by NUTS.
        sample_weight: ``(n,)``. A row counts as that many observations, so larger weights give a
            narrower posterior. Gibbs takes only whole numbers, and repeats the rows.
        sampling_weights: if True, only the weights' proportions matter, as with Terzaghi's. They
            are scaled to sum to Kish's effective n, (Σ w)² / Σ w².
        num_components, family, rank, kind, background: as for :func:`mixture_model`.
        weights_prior, loc_prior, concentration_prior, matrix_prior, factor_prior: likewise.
        num_chains, num_warmup, num_samples, progress_bar: as for NumPyro's ``MCMC``.
        thinning: keep only one draw in this many, as ``MCMC`` does, so that each chain returns
            ``num_samples // thinning``. It saves memory at large p.
        sampler: ``"gibbs"``, ``"nuts"``, or ``"auto"`` for Gibbs wherever it can serve the family
            and the priors.
        chain_method: as for ``MCMC``. By default, chains run in parallel if each has a device.

    Returns:
        A :class:`Posterior`, whose samples have shapes ``(chain, draw, K, ...)``.

    >>> import jax, jax.numpy as jnp
    >>> from numpyro_watson import Watson
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (100,)).reshape(-1, 3)
    >>> posterior = sample_posterior(jax.random.key(1), x, 2, progress_bar=False)
    >>> posterior.samples["loc"].shape, posterior.converged
    ((4, 1000, 2, 3), True)
    """
    key = check_key(key)
    check_option("sampler", sampler, SAMPLERS)
    if x is None or is_traced(key, x, sample_weight):
        raise ValueError(
            "sample_posterior needs concrete rows x; under jit or vmap, use MCMC itself"
        )
    priors: Any = {
        "weights_prior": weights_prior,
        "loc_prior": loc_prior,
        "concentration_prior": concentration_prior,
        "matrix_prior": matrix_prior,
        "factor_prior": factor_prior,
    }
    counts = as_counts(x, sample_weight, sampling_weights)
    pose = partial(
        set_up, x, num_components, family=family, rank=rank, background=background, counts=counts
    )
    problem = pose(kind=kind, **priors)
    request = f"num_components={problem.num_components}, for {problem.num_rows} rows,"
    size = problem.num_components * problem.num_rows
    require_memory(request, size, float_dtype(), "use fewer of either, or minibatch SVI")
    problem.family.require_table(problem.source, problem.num_components)  # or EM cannot start
    problem.require_continuous_priors()
    if factor_prior is not None:
        problem.require_invariant_priors()
    problem.require_rows_off_one_hyperplane()
    is_open = (
        problem.kind == "auto" and "kind" in problem.family.options and concentration_prior is None
    )
    if is_open and isinstance(problem.source, SparseSource) and rules_out_girdles(key, problem):
        problem = pose(kind="bipolar", **priors)  # which Gibbs can sample with no p × p matrix
    if _should_repeat_rows(problem, sampler):
        problem = problem.with_rows_repeated()
    obstacle = gibbs_obstacle(problem)
    if sampler == "gibbs" and obstacle:
        raise ValueError(obstacle)
    if sampler == "auto":
        sampler = "nuts" if obstacle else "gibbs"
    num_chains = check_count("num_chains", num_chains)
    num_samples = check_count("num_samples", num_samples)
    if check_count("thinning", thinning) > num_samples:
        raise ValueError(f"thinning={thinning} would keep none of num_samples={num_samples} draws")
    _require_room_for_draws(problem, num_chains, num_samples, thinning)
    settings: Any = {
        "num_chains": num_chains,
        "num_warmup": check_count("num_warmup", num_warmup, minimum=0),
        "num_samples": num_samples,
        "thinning": thinning,
        "chain_method": check_chain_method(chain_method, num_chains),
        "progress_bar": check_flag("progress_bar", progress_bar),
    }
    with enough_digits(problem, sampler == "nuts") as problem:
        posterior, faults = assess(problem, *run_chains(key, problem, sampler, **settings), sampler)
    posterior = in_users_precision(posterior)
    for fault in faults:
        warn(fault, ConvergenceWarning)
    return posterior


def _should_repeat_rows(problem: Problem, sampler: str) -> bool:
    """Whether to write out whole counts for Gibbs. NUTS is the quicker once they are large."""
    weight, count = problem.source.weight, problem.num_observations
    unweighted = problem._replace(source=problem.source._replace(weight=None))
    if weight is None or sampler == "nuts" or np.any(weight % 1) or gibbs_obstacle(unweighted):
        return False
    if sampler == "auto" and count > max(_MAX_MEAN_COUNT * problem.num_rows, _FEW_OBSERVATIONS):
        return False
    size = int(count * (problem.source.row_cost + problem.num_components))
    request = f"the Gibbs kernel, for the {count:,.0f} observations in sample_weight,"
    require_memory(request, size, float_dtype(), 'pass sampler="nuts"')
    return True


@contextmanager
def enough_digits(problem: Problem, is_sensitive: bool) -> Iterator[Problem]:
    """Go over to float64 if the sampler compares log-likelihoods, and float32 would blur them.

    A matrix of float32 loses its small eigenvalues once they are 10⁴ below the largest, and a sum
    over a long table is too coarse for the energy that NUTS must conserve.
    """
    is_long = problem.num_observations * problem.source.row_cost >= _LONG_SUM
    is_hard = is_sensitive and (problem.family.num_axes > 1 or is_long)
    is_widened = is_hard and problem.source.dtype == np.float32
    with _enable_x64(True) if is_widened else nullcontext():
        yield problem.in_float64() if is_widened else problem


def in_users_precision(posterior: Posterior) -> Posterior:
    """Round the draws to float32, unless JAX's x64 is on."""

    def narrowed(leaf: Any) -> Any:
        if np.asarray(leaf).dtype.kind not in "fc":
            return leaf
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)

    return jax.tree.map(narrowed, posterior)


def _require_room_for_draws(
    problem: Problem, num_chains: int, num_samples: int, thinning: int
) -> None:
    """Refuse before any sampling, if the draws could not then be held and aligned."""
    sizes = (math.prod(prior.event_shape) for prior in problem.priors.values())
    each = problem.num_components * (problem.family.num_parts * sum(sizes) + 1)
    size = _COPIES_OF_DRAWS * num_chains * (num_samples // thinning) * each
    request = f"num_samples={num_samples}, in {num_chains} chains of {each:,} numbers a draw,"
    require_memory(request, size, np.dtype(float), "lower it, or raise thinning", "host")


def assess(
    problem: Problem, draws: dict[str, Array], diverging: Array, sampler: str
) -> tuple[Posterior, list[str]]:
    """Align the draws, and list what is wrong with them."""
    samples = align_ready(draws, problem.family, problem.is_exchangeable)
    energy = samples.pop("energy", None)
    at_draws = problem.family, problem.source, pooled(samples)
    if (log_likelihood := samples.pop("log_likelihood", None)) is None:
        log_likelihood = for_each_draw(log_likelihoods, *at_draws).reshape(diverging.shape)
    num_occupied = None
    if problem.is_sparse:
        is_held = for_each_draw(holds_rows, *at_draws, np.arange(diverging.size, dtype=np.uint32))
        num_occupied = (
            is_held[:, : problem.num_components].sum(1, np.int32).reshape(diverging.shape)
        )

    occupied = _occupied(problem, samples)
    # Derived sites are left out: the order and signs of a Bingham law's axes jump at ties.
    watched = {name: samples[name][:, :, occupied] for name in ("weights", *problem.priors)}
    watched["log_likelihood"] = log_likelihood
    if problem.background:
        watched[BACKGROUND] = samples[BACKGROUND]
    modes = chain_modes(watched)
    worst = np.fmax.reduce([r_hat(values) for values in watched.values()])
    faults = []
    if diverging.shape[1] < _MIN_DRAWS_TO_JUDGE:
        modes = np.zeros_like(modes)
        faults.append("there are too few draws to tell whether the chains mix; raise num_samples")
    elif modes.any():
        faults.append(
            f"{describe_modes(modes, log_likelihood)} Try another num_components or kind."
        )
    elif not worst <= _MAX_R_HAT:
        faults.append(
            f"R-hat is {worst:.2f}, so the chains have not mixed; raise num_samples, or lower "
            "num_components if some are surplus"
        )
    if np.any(diverging):
        cure = "fewer components" if gibbs_obstacle(problem) else 'sampler="gibbs"'
        cure += " or float64" * (log_likelihood.dtype == np.float32)
        faults.append(f"{np.sum(diverging)} transitions diverged; try {cure}")
    kappa = samples["concentration"][:, :, occupied]
    if np.any(np.median(np.abs(kappa), axis=1) > MAX_CONCENTRATION / 2):
        faults.append("κ runs to its limit of 1e8: a component is on one axis or in a hyperplane")
    fields = samples, log_likelihood, np.asarray(diverging), modes, not faults, sampler
    return Posterior(*fields, problem.family.name, energy, num_occupied), faults


def _occupied(problem: Problem, samples: dict[str, np.ndarray]) -> np.ndarray:
    """The components that usually hold a row or more in some chain, or else the heaviest."""
    rows = np.median(samples["weights"], axis=1).max(axis=0) * problem.num_observations
    return rows >= min(1, rows.max())
