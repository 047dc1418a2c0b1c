"""The choice of the number of components by the evidence, or marginal likelihood."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Dirichlet, Distribution
from scipy.special import logsumexp, softmax
from tqdm.auto import tqdm

from numpyro_watson.bayes.posterior import Posterior
from numpyro_watson.bayes.problem import Problem, as_counts, set_up
from numpyro_watson.bayes.samplers.sampling import assess, enough_digits, in_users_precision
from numpyro_watson.bayes.samplers.tempering import Run, Tempering
from numpyro_watson.bayes.sites import pooled
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.diagnostics import ConvergenceWarning
from numpyro_watson.fit.selection import check_candidates
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.checks import check_count, check_flag, check_key, warn
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import check_enough_rows
from numpyro_watson.tracing import is_traced, usual_promotion

_NUM_RUNS = 8
# The runs' relative standard error is this large if about three of them carry the estimate. More
# runs might then find a mode that all of these missed.
_MAX_ERROR = 0.6
_CLEARLY_BEHIND = 5.0, 3.0  # in log evidence: this much, and so many errors
_NEGLIGIBLE = 4.0  # a run this far below the best missed the main mode, and only adds to the error
_DRAWS_TO_INSPECT, _SHARP_KAPPA_PER_DIM = 48, 30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class PosteriorSelection:
    """The result of :func:`select_posterior`. It prints as a table.

    Attributes:
        sizes: the numbers of components, in the order given.
        log_evidence: the logarithm of each size's marginal likelihood.
        log_evidence_error: its Monte Carlo standard error. If the runs disagree, it is their whole
            standard deviation, and the estimate is probably too low.
        probabilities: of each size, if all were equally likely before; NaN if there is a `doubt`.
        posteriors: each size's :class:`Posterior`. A chain is one run, and its draws are particles.
        doubt: why no size was chosen, or None.

    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.1], [0.1, 1.0], [0.0, -3.0]]
    >>> selection = select_posterior(jax.random.key(0), x, [1], progress_bar=False)
    >>> selection.best_size, selection.doubt, selection.best.samples["loc"].shape
    (1, None, (8, 128, 1, 2))
    """

    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    log_evidence: np.ndarray
    log_evidence_error: np.ndarray
    probabilities: np.ndarray
    posteriors: tuple[Posterior, ...]
    doubt: str | None = dataclasses.field(metadata={"static": True})

    @property
    def best_size(self) -> int | None:
        """The most probable number of components, or None if there is a `doubt`."""
        return None if self.doubt else self.sizes[np.argmax(self.log_evidence)]

    @property
    def best(self) -> Posterior | None:
        """The posterior of that size, or None."""
        return None if self.doubt else self.posteriors[np.argmax(self.log_evidence)]

    def __repr__(self) -> str:
        if not isinstance(self.log_evidence, np.ndarray | jax.Array) or is_traced(self):
            return object.__repr__(self)
        columns = self.sizes, self.log_evidence, self.log_evidence_error, self.probabilities
        lines = ["{:3}{:14.2f}{:8.2f}{:13.3f}".format(*row) for row in zip(*columns, strict=True)]
        verdict = [f"No number of components is chosen: {self.doubt}."] if self.doubt else []
        return "\n".join(["  K  log evidence   error  probability", *lines, *verdict])


@usual_promotion
def select_posterior(
    key: Array,
    x: Any,
    sizes: Iterable[int],
    *,
    sample_weight: ArrayLike | None = None,
    sampling_weights: bool = False,
    family: str = "watson",
    kind: str = "auto",
    background: bool = False,
    weights_prior: Callable[[int], Distribution] | None = None,
    loc_prior: Distribution | None = None,
    concentration_prior: Distribution | None = None,
    num_particles: int = 128,
    progress_bar: bool = True,
) -> PosteriorSelection:
    """Estimate the evidence for each number of components, and sample each posterior.

    Every component of every size has the same prior. Eight independent runs of sequential Monte
    Carlo estimate each evidence, and their spread gives its error. No size is chosen, and a
    ``ConvergenceWarning`` says why, if the runs disagree on a size that might be the best, or if
    the best owes its lead to tied rows. There is also a warning if the largest size wins.

    Args:
        key, x, sample_weight, sampling_weights: as for :func:`sample_posterior`.
        sizes: the numbers of components to compare, such as ``range(1, 7)``.
        family: ``"watson"`` or ``"complex_watson"``. The others are refused.
        kind, background: as for :func:`mixture_model`.
        weights_prior: a function from the number of components to a Dirichlet law, which has one
            entry more for a background. The default is uniform.
        loc_prior, concentration_prior: one component's. They must be proper and have draws.
        num_particles: in each run. Four times as many halve the error.
        progress_bar: whether to show the runs' progress.

    Returns:
        A :class:`PosteriorSelection`.

    >>> from numpyro_watson import Watson
    >>> x = Watson(np.eye(2), 50.0).sample(jax.random.key(0), (15,)).reshape(-1, 2)
    >>> select_posterior(jax.random.key(1), x, [1, 2, 3], progress_bar=False).best_size
    2
    """
    key, sizes = check_key(key), check_candidates("sizes", sizes)
    if len(set(sizes)) < len(sizes):
        raise ValueError(f"sizes must not repeat a number, got {sizes}")
    if x is None or is_traced(key, x, sample_weight):
        raise ValueError("select_posterior needs concrete rows x, and cannot run under jit or vmap")
    num_particles = check_count("num_particles", num_particles, minimum=40)
    options: Any = {"loc_prior": loc_prior, "concentration_prior": concentration_prior}
    _require_common_priors(family, options)
    options |= {"family": family, "kind": kind, "background": background, "has_rivals": True}
    widest = set_up(x, 1, counts=as_counts(x, sample_weight, sampling_weights), **options)
    check_enough_rows("the largest of sizes", max(sizes), widest.num_rows, widest.num_rows)
    widest = widest._replace(num_components=max(sizes))
    widest.require_continuous_priors()
    laws = [_weights_prior(weights_prior, size, background) for size in sizes]
    numbers = num_particles * widest.dim * (8 * _NUM_RUNS * sum(sizes) + widest.num_places)
    request = f"num_particles={num_particles}, for {len(sizes)} sizes and {widest.dim} columns,"
    require_memory(request, numbers, np.dtype(float), "lower it, or try fewer sizes", "host")

    seed, found = np.ravel(jax.random.key_data(key)).tolist(), []
    display: Any = {"bar_format": "{l_bar}{bar}| {elapsed}", "total": _NUM_RUNS * sum(sizes)}
    display["disable"] = not check_flag("progress_bar", progress_bar)
    with enough_digits(widest, True) as widest, tqdm(**display) as bar:
        tempering = Tempering(widest, num_particles)
        for size, law in zip(sizes, laws, strict=True):
            bar.set_description(f"K = {size}")
            alpha, runs = np.asarray(law.concentration, float), []
            for number in range(_NUM_RUNS):
                runs.append(tempering.run(np.random.default_rng([*seed, size, number]), alpha))
                bar.update(size)
            found.append(_combined(widest._replace(num_components=size, weights_prior=law), runs))
    estimates, errors, posteriors = zip(*found, strict=True)
    log_evidence, error = np.array(estimates), np.array(errors)
    doubt = _disagreement(sizes, log_evidence, error)
    doubt = _ties(widest, posteriors[np.argmax(log_evidence)]) or doubt
    probabilities = softmax(log_evidence) * (np.nan if doubt else 1)
    posteriors = tuple(map(in_users_precision, posteriors))
    selection = PosteriorSelection(sizes, log_evidence, error, probabilities, posteriors, doubt)
    if doubt:
        warn(f"no number of components is chosen: {doubt}", ConvergenceWarning)
    elif selection.best_size == max(sizes) > min(sizes):
        warn(f"the best number of components, {max(sizes)}, is the largest tried; try larger sizes")
    return selection


def _require_common_priors(family: str, priors: dict[str, Any]) -> None:
    if getattr(family_named(family)(4).priors, "moments", None) is None:
        raise ValueError(
            f'select_posterior cannot take family="{family}", since its sampler moves one axis and '
            "one κ for each component; use select_mixture's BIC, or az.compare on posteriors"
        )
    for name, prior in priors.items():
        if not isinstance(prior, Distribution):
            continue  # `set_up` judges it
        if prior.batch_shape:
            raise ValueError(f"{name} must have no batch, since every component shares it")
        try:
            jax.eval_shape(prior.sample, jax.random.key(0))
        except NotImplementedError:
            raise ValueError(f"{name} has no draws; the evidence needs a proper prior") from None


def _weights_prior(given: Any, size: int, background: bool) -> Distribution:
    places = size + background
    if given is None:
        return Dirichlet(np.ones(places))
    law: Any = given(size) if callable(given) and not isinstance(given, Distribution) else None
    if type(law) is not Dirichlet or law.shape() != (places,):
        raise ValueError(
            "weights_prior must be a function from the number of components to a Dirichlet law, "
            f"such as lambda k: Dirichlet(np.full(k{' + 1' * background}, 4.0))"
        )
    return law


def _combined(problem: Problem, runs: list[Run]) -> tuple[float, float, Posterior]:
    """The logarithm of the runs' mean evidence, its error, and their draws."""
    logs = np.array([run.log_evidence for run in runs])
    # The factor allows for Student's tails, since the deviation is itself estimated.
    error = np.std(softmax(logs), ddof=1) * np.sqrt(len(runs) * (len(runs) - 1) / (len(runs) - 3))
    if error > _MAX_ERROR:
        error = max(error, logs.std(ddof=1))
    kept = np.flatnonzero(~(logs < logs.max() - _NEGLIGIBLE))
    draws = jax.tree.map(lambda *leaves: np.stack(leaves), *(runs[i].draws for i in kept))
    diverging: Any = np.zeros(draws["log_likelihood"].shape, bool)
    posterior, faults = assess(problem, draws, diverging, "tempering")
    posterior = dataclasses.replace(posterior, converged=not faults and bool(error <= _MAX_ERROR))
    return logsumexp(logs[kept]) - np.log(len(kept)), error, posterior


def _disagreement(
    sizes: tuple[int, ...], log_evidence: np.ndarray, error: np.ndarray
) -> str | None:
    highest = log_evidence + _CLEARLY_BEHIND[0] + _CLEARLY_BEHIND[1] * error
    unsure = np.array(sizes)[~(error <= _MAX_ERROR) & ~(highest < log_evidence.max())]
    if not len(unsure):
        return None
    return (
        f"the runs disagree on the evidence for K = {', '.join(map(str, unsure))}, as they do when "
        "a posterior has many modes; raise num_particles, or use fewer columns or select_mixture"
    )


def _ties(problem: Problem, posterior: Posterior) -> str | None:
    """A component on repeated rows, or on rows in one hyperplane, has an unbounded likelihood."""
    laws = pooled(posterior.samples)
    some = np.s_[:: max(len(laws.kappa) // _DRAWS_TO_INSPECT, 1)]
    family, (x, counts, _) = problem.family, problem.in_float64().source
    x, counts = family.as_given(x), np.ones(problem.num_rows) if counts is None else counts

    def is_tied(axis: np.ndarray, kappa: float) -> bool:
        if abs(kappa) < _SHARP_KAPPA_PER_DIM * family.dim:
            return False
        cos2 = np.abs(x @ normalize_on_host(axis).conj()) ** 2
        is_near = abs(kappa) * (1 - cos2 if kappa > 0 else cos2) < family.dim + 5
        most = 1 if kappa > 0 else family.columns - 1  # the rank of the rows that it fits exactly
        if counts[is_near].sum() < most + 0.5:
            return False
        near = x[is_near].toarray() if scipy.sparse.issparse(x) else x[is_near]
        return bool(np.linalg.matrix_rank(near, rtol=1e-6) <= most)

    draws = zip(laws.loc[some], laws.kappa[some], strict=True)
    if np.mean([any(map(is_tied, *draw)) for draw in draws]) < 0.5:
        return None
    return (
        "in the best mixture a component fits rows that repeat or lie in one hyperplane, so the "
        "evidence measures their rounding; give a concentration_prior that ends at the largest κ "
        "that the readings can resolve, or remove the repeats"
    )
