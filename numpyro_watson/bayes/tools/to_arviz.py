"""Hands a posterior to ArviZ, with what its comparison of models needs."""

from typing import Any

import numpy as np

from numpyro_watson.bayes.models.problem import unit_source
from numpyro_watson.bayes.models.sites import AXES, in_real_parts, pooled
from numpyro_watson.bayes.models.table import UnitSource, log_densities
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
    "matrix": ["component", "coordinate", "other_coordinate"],
    "factor": ["component", "coordinate", "axis"],
    "axes": ["component", "axis", "coordinate"],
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
    groups = {"posterior": _with_dims(samples), "sample_stats": ({"diverging": diverging}, {})}
    if x is not None:
        source = unit_source(x, family.num_parts, family.columns)
        source = source._replace(x=source.x.astype(samples["weights"].dtype))
        each = _pointwise(family, samples, log_likelihood, source)
        groups["log_likelihood"] = {"x": each}, {"x": ["row"]}
        if isinstance(source, DenseSource):  # sparse rows are never made dense
            groups["observed_data"] = _with_dims({"x": family.as_given(source.x)})
    if arviz.__version__.startswith("0."):
        parts = (arviz.from_dict(**{g: data}, dims=dims) for g, (data, dims) in groups.items())
        return arviz.InferenceData(**{g: part[g] for g, part in zip(groups, parts, strict=True)})
    tree = arviz.from_dict({})
    for group, (data, dims) in groups.items():
        tree[group] = arviz.from_dict({group: data}, dims=dims)[group]
    return tree


def _with_dims(sites: dict[str, Any]) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """Return the sites in real numbers, and the names of their dimensions."""
    known = _DIMS | {"concentration": ["component", "axis"]} if AXES in sites else _DIMS
    parts = {name: in_real_parts({name: value}) for name, value in sites.items()}
    dims = {part: known[name] for name in parts.keys() & known for part in parts[name]}
    return in_real_parts(sites), dims


def _pointwise(
    family: Family, samples: dict[str, Any], total: np.ndarray, source: UnitSource
) -> np.ndarray:
    """The log-densities (chain, draw, n), in float64 for ArviZ's sums."""
    laws, num_rows = pooled(samples), source.shape[0]
    request = f"the log-likelihood of {num_rows} rows at {total.size} draws"
    advice = "keep fewer draws, or compare the models by select_mixture's BIC"
    require_memory(request, _COPIES * num_rows * total.size, np.dtype(float), advice, "host")
    each = log_densities(family, laws, source)
    rounding = max(np.finfo(each.dtype).eps, np.finfo(total.dtype).eps)
    each = each.astype(float).reshape(*total.shape, num_rows)
    # A log-density is a difference of terms of about this size.
    size = np.abs(each).sum(axis=-1) + num_rows * _term_size(laws).reshape(total.shape)
    if np.any(np.abs(each.sum(axis=-1) - total) > _ROUNDINGS * rounding * size):
        raise ValueError(
            "x is not the table that was sampled, since its log-likelihood differs; "
            "cross-validation needs those same rows"
        )
    return each


def _term_size(laws: Parameters) -> np.ndarray:
    kappa = np.abs(laws.kappa).reshape(*laws.weights.shape, -1).max(axis=-1)
    return laws.loc.shape[-1] + np.sum(laws.weights * kappa, axis=-1).clip(max=1e4)
