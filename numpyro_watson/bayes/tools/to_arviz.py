"""Hands a posterior to ArviZ, with what its comparison of models needs."""

from typing import Any

import numpy as np

from numpyro_watson.bayes.models.likelihoods import log_densities
from numpyro_watson.bayes.models.sites import pooled
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import Family
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import check_table

_COPIES = 2  # JAX's, and ArviZ's
_ROUNDINGS = 100  # of the rows' log-densities, by which two sums of them may differ
_DIMS = {
    "weights": ["component"],
    "concentration": ["component"],
    "loc": ["component", "coordinate"],
    "x": ["row", "coordinate"],
}


def to_arviz(
    family: Family, samples: dict[str, Any], log_likelihood: Any, diverging: Any, x: Any
) -> Any:
    """`log_likelihood` (chain, draw) is that of all the rows, by which `x` is recognised."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ; run: pip install arviz") from error
    # Each group by itself, since `x` has other dimensions as data than as a log-likelihood.
    groups = {"posterior": (samples, _DIMS), "sample_stats": ({"diverging": diverging}, {})}
    if x is not None:
        table, _ = check_table(x, dim=samples["loc"].shape[-1])
        rows = normalize_on_host(table).astype(samples["loc"].dtype)
        groups["log_likelihood"] = (
            {"x": _pointwise(family, samples, log_likelihood, rows)},
            {"x": ["row"]},
        )
        groups["observed_data"] = {"x": rows}, _DIMS
    if arviz.__version__.startswith("0."):
        parts = (arviz.from_dict(**{g: data}, dims=dims) for g, (data, dims) in groups.items())
        return arviz.InferenceData(**{g: part[g] for g, part in zip(groups, parts, strict=True)})
    tree = arviz.from_dict({})
    for group, (data, dims) in groups.items():
        tree[group] = arviz.from_dict({group: data}, dims=dims)[group]
    return tree


def _pointwise(
    family: Family, samples: dict[str, Any], total: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The log-densities (chain, draw, n), in float64 for ArviZ's sums."""
    laws = pooled(samples)
    request = f"the log-likelihood of {len(rows)} rows at {total.size} draws"
    advice = "keep fewer draws, or compare the models by select_mixture's BIC"
    require_memory(request, _COPIES * len(rows) * total.size, np.dtype(float), advice, "host")
    each = log_densities(family, laws, rows)
    rounding = max(np.finfo(each.dtype).eps, np.finfo(total.dtype).eps)
    each = each.astype(float).reshape(*total.shape, len(rows))
    # A log-density is a difference of terms of about this size.
    size = np.abs(each).sum(axis=-1) + len(rows) * _term_size(laws).reshape(total.shape)
    if np.any(np.abs(each.sum(axis=-1) - total) > _ROUNDINGS * rounding * size):
        raise ValueError(
            "x is not the table that was sampled, since its log-likelihood differs; "
            "cross-validation needs those same rows"
        )
    return each


def _term_size(laws: Parameters) -> np.ndarray:
    return laws.loc.shape[-1] + np.sum(laws.weights * np.abs(laws.kappa), axis=-1).clip(max=1e4)
