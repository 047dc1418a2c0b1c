"""A posterior's draws, and its rows' log-likelihoods, in ArviZ's container."""

from typing import Any

import numpy as np

from numpyro_watson.bayes.problem import unit_source
from numpyro_watson.bayes.sites import AXES, in_real_parts, pooled
from numpyro_watson.bayes.table import UnitSource, for_each_draw, log_densities
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.tables.dense import DenseSource

_COPIES = 2  # JAX's, and ArviZ's
_ROUNDINGS = 100  # of the rows' log-densities, by which two sums of them may differ
_DIMS = {
    "weights": ["component"],
    "concentration": ["component"],
    "loc": ["component", "coordinate"],
    "axes": ["component", "axis", "coordinate"],
    "x": ["row", "coordinate"],
}


def to_arviz(posterior: Any, family: Family, x: Any) -> Any:
    """The body of `Posterior.to_arviz`, given the record of the posterior's family."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ; run: pip install arviz") from error
    # Each group by itself, since `x` has other dimensions as data than as a log-likelihood.
    samples = posterior.samples
    stats = {"diverging": posterior.diverging}
    stats |= {} if posterior.energy is None else {"energy": posterior.energy}
    groups = {"posterior": _with_dims(samples, family), "sample_stats": (stats, {})}
    if x is not None:
        source = unit_source(x, family.num_parts, family.columns)
        source = source._replace(x=source.x.astype(samples["weights"].dtype))
        each = _pointwise(family, samples, posterior.log_likelihood, source)
        groups["log_likelihood"] = {"x": each}, {"x": ["row"]}
        if isinstance(source, DenseSource):  # sparse rows are never made dense
            groups["observed_data"] = _with_dims({"x": family.as_given(source.x)}, family)
    if arviz.__version__.startswith("0."):
        parts = (arviz.from_dict(**{g: data}, dims=dims) for g, (data, dims) in groups.items())
        return arviz.InferenceData(**{g: part[g] for g, part in zip(groups, parts, strict=True)})
    tree = arviz.from_dict({})
    for group, (data, dims) in groups.items():
        tree[group] = arviz.from_dict({group: data}, dims=dims)[group]
    return tree


def _with_dims(
    sites: dict[str, Any], family: Family
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Return the sites in real numbers, and the names of their dimensions."""
    own = dict(family.priors.dims) | ({"concentration": ("axis",)} if AXES in sites else {})
    known = _DIMS | {name: ["component", *dims] for name, dims in own.items()}
    parts = {name: in_real_parts({name: value}) for name, value in sites.items()}
    dims = {part: known[name] for name in parts.keys() & known for part in parts[name]}
    return in_real_parts(sites), dims


def _pointwise(
    family: Family, samples: dict[str, Any], total: np.ndarray, source: UnitSource
) -> np.ndarray:
    """The log-densities (chain, draw, n), in float64. Their known `total` shows the table."""
    laws, num_rows = pooled(samples), source.shape[0]
    request = f"the log-likelihood of {num_rows} rows at {total.size} draws"
    advice = "keep fewer draws, or compare the models by select_mixture's BIC"
    require_memory(request, _COPIES * num_rows * total.size, np.dtype(float), advice, "host")
    each = for_each_draw(log_densities, family, source, laws)[:, :num_rows]
    rounding = max(np.finfo(each.dtype).eps, np.finfo(total.dtype).eps)
    each = each.astype(float).reshape(*total.shape, num_rows)
    # A log-density is a difference of terms of about this size.
    size = np.abs(each).sum(axis=-1) + num_rows * _term_size(laws).reshape(total.shape)
    if np.any(np.abs(each.sum(axis=-1) - total) > _ROUNDINGS * rounding * size):
        raise ValueError(
            "x is not the table that was sampled, since its log-likelihood differs; "
            "cross-validation needs those same rows, each repeated as often as any weight says"
        )
    return each


def _term_size(laws: Parameters) -> np.ndarray:
    kappa = np.abs(laws.kappa).reshape(*laws.weights.shape, -1).max(axis=-1)
    return laws.loc.shape[-1] + np.sum(laws.weights * kappa, axis=-1).clip(max=1e4)
