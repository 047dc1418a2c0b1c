"""NumPyro's table of a run, in the form in which it means something for axes."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from numpyro import diagnostics
from numpyro.handlers import seed, substitute, trace
from numpyro.infer import MCMC

from numpyro_watson.bayes.alignment import align_ready, towards_mean
from numpyro_watson.bayes.axis_summary import AxisSummary, cones, show_axis
from numpyro_watson.bayes.problem import are_exchangeable
from numpyro_watson.bayes.sites import (
    BACKGROUND,
    FAMILY,
    SITES,
    check_samples,
    in_real_parts,
    site_names,
)
from numpyro_watson.distributions.constraints import complex_projective, is_projective
from numpyro_watson.distributions.reparam import CHART_SUFFIX, ChartedLaw
from numpyro_watson.families.family import Family
from numpyro_watson.inputs.arrays import check_probability
from numpyro_watson.inputs.checks import check_flag
from numpyro_watson.tracing import usual_promotion


@usual_promotion
def print_summary(
    mcmc: MCMC,
    prob: float = 0.9,
    exclude_deterministic: bool = True,
    *,
    axes: Iterable[str] | None = None,
    samples: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Print ``mcmc.print_summary()``'s table with each axis's signs aligned, and then their cones.

    The axes are the model's sites with a projective support. One under :class:`AxisReparam` is
    shown in place of its chart. The components of :func:`mixture_model` are relabelled too, in any
    family, and a low-rank factor's columns are turned to its axes.

    Args:
        mcmc: a finished run.
        prob: the share of the draws in each interval and cone. The default is NumPyro's, where the
            package's other functions have 0.95.
        exclude_deterministic: leave out deterministic sites and charts, but for axes and a
            background's weight.
        axes: more sites that hold axes, such as deterministic ones. A kernel with no model
            needs it.
        samples: draws ``(chain, draw, ...)`` to show in place of the run's own, such as a mixture's
            from :func:`align_components`.

    >>> import jax.numpy as jnp
    >>> from numpyro_watson import MixtureGibbs, Watson
    >>> x = Watson(jnp.eye(3)[:2], 50.0).sample(jax.random.key(0), (100,)).reshape(-1, 3)
    >>> mcmc = MCMC(MixtureGibbs(), num_warmup=100, num_samples=500, progress_bar=False)
    >>> mcmc.run(jax.random.key(1), x, 2)
    >>> print_summary(mcmc)
    <BLANKLINE>
    ...r_hat...90% cone  mean axis...
    """
    prob = check_probability(prob)
    check_flag("exclude_deterministic", exclude_deterministic)
    own = _draws(mcmc)
    check_samples(own if samples is None else samples)
    draws = {
        name: np.asarray(value) for name, value in (own if samples is None else samples).items()
    }
    sites = _trace(mcmc, own)
    if sites is None and axes is None:
        raise ValueError("this kernel has no model to find the axes in; name their sites in axes")
    named = site_names("axes", axes)
    if missing := [name for name in named if name not in draws]:
        raise ValueError(f"axes names {missing[0]!r}, but the sites are {', '.join(draws)}")
    if flat := [name for name in named if draws[name].ndim < 3]:
        raise ValueError(f"axes names {flat[0]!r}, whose draws are no vectors (chain, draw, p)")

    priors = _priors(sites or {})
    named += [name for name in draws if name in priors and _is_axis(priors[name])]
    if family := _ready_family(sites or {}, priors, draws):
        size, others = draws["loc"].shape[2], (priors[name] for name in family.priors.defaults)
        may_swap = (
            samples is None and size > 1 and are_exchangeable(size, priors["weights"], *others)
        )
        draws |= align_ready(draws, family, may_swap)
        named += ["loc"]
    draws |= {name: towards_mean(draws[name]) * np.float64(1) for name in named}
    if exclude_deterministic and sites:
        kept = *named, *priors, BACKGROUND
        draws = {name: value for name, value in draws.items() if name in kept or name not in sites}

    with np.errstate(divide="ignore", invalid="ignore"):  # a coordinate can be constant
        diagnostics.print_summary(in_real_parts(draws), prob)
    if summaries := {name: cones(draws[name], prob) for name in draws if name in named}:
        print(_cone_table(summaries, prob), end="\n\n")
    if (diverging := mcmc.get_extra_fields().get("diverging")) is not None:
        print(f"Number of divergences: {np.sum(np.asarray(diverging))}")


def _is_axis(prior: Any) -> bool:
    return is_projective(prior.support) or is_projective(prior.support, complex_projective)


def _draws(mcmc: MCMC) -> Mapping[str, Any]:
    if not isinstance(mcmc, MCMC):
        raise ValueError(
            f"mcmc must be NumPyro's MCMC, got {type(mcmc).__name__}; a Posterior prints itself"
        )
    draws = None if mcmc.last_state is None else mcmc.get_samples(group_by_chain=True)
    if not any(map(np.any, jax.tree.leaves(draws))):  # a warm-up alone leaves zeros
        raise ValueError("mcmc has no draws yet; call mcmc.run first")
    if not isinstance(draws, Mapping):
        raise ValueError("this run's draws have no names; pass init_params as a dict")
    return draws


def _trace(mcmc: MCMC, draws: Mapping[str, Any]) -> dict[str, Any] | None:
    """The model's sites at one draw. NumPyro has no public way to a run's arguments."""
    model = getattr(mcmc.sampler, "model", None) or getattr(mcmc.sampler, "_model", None)
    if model is None:
        return None
    draw = {name: value[0, -1] for name, value in draws.items()}
    return trace(substitute(seed(model, 0), draw)).get_trace(*mcmc._args, **mcmc._kwargs)


def _priors(sites: dict[str, Any]) -> dict[str, Any]:
    """The latent sites' laws, as they were before `AxisReparam`."""
    priors = {}
    for name, site in sites.items():
        if site["type"] == "sample" and not site["is_observed"]:
            law = site["fn"]
            while hasattr(law, "base_dist") and not isinstance(law, ChartedLaw):
                law = law.base_dist
            if isinstance(law, ChartedLaw):
                priors[name.removesuffix(CHART_SUFFIX)] = law.base_dist
            else:
                priors[name] = site["fn"]
    return priors


def _ready_family(sites: dict[str, Any], priors: dict[str, Any], draws: Mapping) -> Family | None:
    """The family's record, if the model is `mixture_model` and no more."""
    families = [site["infer"].get(FAMILY) for site in sites.values() if site.get("is_observed")]
    if len(families) != 1 or families[0] is None or not {*priors, *SITES} <= set(draws):
        return None
    return families[0] if priors.keys() - {"weights"} == set(families[0].priors.defaults) else None


def _cone_table(summaries: dict[str, AxisSummary], prob: float) -> str:
    rows = [("", f"{100 * prob:g}% cone", "mean axis")]
    for name, (loc, cone_degrees) in summaries.items():
        for index in np.ndindex(cone_degrees.shape):
            label = f"{name}[{','.join(map(str, index))}]" if index else name
            rows.append((label, f"{cone_degrees[index]:.3g}°", show_axis(loc[index])))
    width = max(10, *(len(label) for label, _, _ in rows))
    return "\n".join(f"{label:>{width}} {cone:>9}  {axis}" for label, cone, axis in rows)
