"""Checks of the options that the iterative fits share."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_watson.distributions.concentration_prior import KINDS
from numpyro_watson.em.model import Stopping
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import USUAL_OPTIONS
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.arrays import (
    cast,
    check_number,
    concrete,
    float_dtype,
    number_array,
    real_array,
)
from numpyro_watson.inputs.checks import (
    check_count,
    check_flag,
    check_option,
    is_traced,
    require,
    warn,
)
from numpyro_watson.inputs.tables import check_table
from numpyro_watson.runtime.results import is_result, refuse_result
from numpyro_watson.search.engine import Start
from numpyro_watson.search.seeds import STRATEGIES
from numpyro_watson.search.stages import Trials
from numpyro_watson.special.inverse import METHODS
from numpyro_watson.tables.sources import Source


def _default_restarts(source: Source, is_diametrical: bool) -> int:
    """More for a small table, whose trials cost little and whose noise makes many optima."""
    # Diametrical trials are cheaper still, and hard assignment has more optima.
    most_numbers, restarts = (400_000, 64) if is_diametrical else (100_000, 32)
    return restarts if math.prod(source.shape) <= most_numbers else 8


def family_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those among a fit's `options` that go to its family."""
    check_option("kind", options["kind"], KINDS)
    check_option("method", options["method"], METHODS)
    shared = check_flag("shared_concentration", options.get("shared_concentration", False))
    chosen = {name: options.get(name, usual) for name, usual in USUAL_OPTIONS.items()}
    return chosen | {"shared_concentration": shared}


def check_stopping(max_iter: Any, tol: Any, min_weight: Any, dtype: np.dtype) -> Stopping:
    """Return the stopping rules as arrays, so that new values do not compile again."""
    if is_traced(max_iter):
        check_number("max_iter", max_iter, 0, np.inf)
    else:
        max_iter = np.asarray(min(check_count("max_iter", max_iter, minimum=0), 2**30))
    tol = check_number("tol", tol, 0, np.inf)
    if not is_traced(tol) and tol > 0:
        tol = np.maximum(np.asarray(tol, float), jnp.finfo(dtype).tiny)  # must not round to zero
    min_weight = check_number("min_weight", min_weight, 0, 1)
    fields: Any = cast(max_iter, np.dtype(np.int32)), cast(tol, dtype), cast(min_weight, dtype)
    return Stopping(*fields)


def check_earlier_fit(start: Parameters, size: int, source: Source) -> Parameters:
    """Return its parameters as arrays, if it has `size` components whose axes suit the table."""
    start = Parameters(*(None if part is None else number_array("init", part) for part in start))
    dim = source.shape[1] // source.num_parts
    if (shape := np.shape(start.loc)) != (size, dim):
        raise ValueError(f"init has axes of shape {shape}, but this fit needs {size, dim}")
    if not np.shape(start.weights) == np.shape(start.kappa)[:1] == (size,):
        raise ValueError(f"init must have weights and concentration of shape {(size,)}")
    if np.iscomplexobj(start.loc) and source.num_parts == 1:
        raise ValueError("init is complex, so it needs complex rows and a complex family")
    return start


def check_template(init: Any, size: int, source: Source) -> Any:
    """Return `init` as unit axes if it is a two-dimensional array, and otherwise None."""
    if isinstance(init, str | None) or is_result(init) or number_array("init", init).ndim != 2:
        return None
    axes, shape = check_axes("init", init), (size, source.shape[1] // source.num_parts)
    if axes.shape != shape:
        raise ValueError(
            f"init must be labels of shape (n,) or axes of shape {shape}, got {axes.shape}"
        )
    check_earlier_fit(Parameters(np.ones(size), axes, np.ones(size)), size, source)
    return axes if source.num_parts == 1 else axes + 0j


def check_axes(name: str, axes: Any) -> Any:
    """Return real or complex axes (K, p), each scaled to unit length."""
    axes = concrete(number_array(name, axes))
    check_table(abs(axes), name=name)
    if is_traced(axes):
        return axes / jnp.linalg.norm(axes, axis=1, keepdims=True)
    return normalize_on_host(axes).astype(float_dtype(axes))


def check_start(
    init: Any,
    num_restarts: Any,
    num_swaps: Any,
    labels: range,
    source: Source,
    is_diametrical: bool = False,
) -> Start:
    """Return either how to search, or the given parameters or labels.

    `labels` are those of the mixture's places, with −1 for a background.
    """
    given = {"num_restarts": (num_restarts, 1), "num_swaps": (num_swaps, 0)}
    counts = {
        name: check_count(name, value, least)
        for name, (value, least) in given.items()
        if value is not None
    }
    if isinstance(init, str) or init is None:
        check_option("init", init, STRATEGIES)
        numbers = (
            counts.get("num_restarts", _default_restarts(source, is_diametrical)),
            counts.get("num_swaps", -1),
        )
        restarts, swaps = (np.int32(min(number, 2**24)) for number in numbers)
        return Start(trials=Trials(restarts, swaps, spread=np.bool_(init == "spread")))
    for name, value in counts.items():
        if value > given[name][1]:
            warn(f"init gives one start, so {name}={value} is unused")
    if is_result(init):
        refuse_result("init must be labels, axes or an earlier fit of as many components", init)
    if not isinstance(init, Parameters):
        return Start(labels=source.check_labels("init", init, labels))
    start = jax.tree.map(lambda leaf: cast(real_array("init", leaf), source.dtype), init)
    if not is_traced(start):
        weights, loc, *_ = leaves = list(map(np.asarray, jax.tree.leaves(start)))
        require("init", all(np.isfinite(leaf).all() for leaf in leaves), "holds NaN or infinity")
        require("init", loc.any(axis=1), "has an axis of zeros")
        require("init", weights >= 0, "has a negative weight")
        require("init", weights.any(), "has no component of positive weight")
    return Start(parameters=start)
