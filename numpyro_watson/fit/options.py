"""The options that the iterative fits share, and their checks."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_watson.distributions.concentration_prior import KINDS
from numpyro_watson.em.assignment import MIXTURE_ASSIGNMENTS
from numpyro_watson.em.model import Stopping
from numpyro_watson.families.components import Parameters
from numpyro_watson.families.family import USUAL_OPTIONS, Family
from numpyro_watson.families.registry import family_named
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.arrays import (
    cast,
    check_number,
    concrete,
    float_dtype,
    number_array,
    real_array,
)
from numpyro_watson.inputs.checks import check_count, check_flag, check_option, require, warn
from numpyro_watson.inputs.tables import check_table
from numpyro_watson.runtime.results import is_result, refuse_result
from numpyro_watson.search.engine import Start
from numpyro_watson.search.moves import STRATEGIES
from numpyro_watson.search.rounds import Asked
from numpyro_watson.special.inverse import METHODS
from numpyro_watson.tables.blocks import Extras
from numpyro_watson.tables.sources import Source
from numpyro_watson.tracing import is_traced

_ONE_START = {"num_restarts": 1, "num_swaps": 0}


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `fit_mixture`, which documents them, and the home of their defaults."""

    family: str = "watson"
    rank: int | None = USUAL_OPTIONS["rank"]
    background: bool = False
    kind: str = USUAL_OPTIONS["kind"]
    assignment: str = "soft"
    method: str = USUAL_OPTIONS["method"]
    shared_concentration: bool = USUAL_OPTIONS["shared_concentration"]
    equal_weights: bool = False
    init: Any = "spread"
    num_restarts: int | None = None
    num_swaps: int | None = None
    max_iter: Any = 1000
    tol: Any = 1e-7
    min_weight: Any = 0.0
    progress_bar: bool | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        check_option("kind", self.kind, KINDS)
        check_option("assignment", self.assignment, MIXTURE_ASSIGNMENTS)
        check_option("method", self.method, METHODS)
        for name in ("background", "shared_concentration", "equal_weights"):
            fields[name] = check_flag(name, fields[name])
        if self.progress_bar is not None:
            check_flag("progress_bar", self.progress_bar)
        for name, least in _ONE_START.items():
            fields[name] = None if fields[name] is None else check_count(name, fields[name], least)

    def family_for(self, source: Source, size: int) -> Family:
        own = {name: getattr(self, name) for name in USUAL_OPTIONS}
        return family_named(self.family).for_table(source, size, **own)

    def stopping(self, dtype: np.dtype) -> Stopping:
        """Return the stopping rules as arrays, so that new values do not compile again."""
        if is_traced(max_iter := self.max_iter):
            check_number("max_iter", max_iter, 0, np.inf)
        else:
            max_iter = np.asarray(min(check_count("max_iter", max_iter, minimum=0), 2**30))
        tol = check_number("tol", self.tol, 0, np.inf)
        if not is_traced(tol) and tol > 0:
            tol = np.maximum(np.asarray(tol, float), jnp.finfo(dtype).tiny)  # so that it stays so
        least = check_number("min_weight", self.min_weight, 0, 1)
        fields: Any = cast(max_iter, np.dtype(np.int32)), cast(tol, dtype), cast(least, dtype)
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


def check_start(init: Any, options: Options, labels: range, source: Source) -> Start:
    """Return either how to search, or the given parameters or labels.

    `labels` are those of the mixture's places, with −1 for a background.
    """
    if isinstance(init, str) or init is None:
        check_option("init", init, STRATEGIES)
        return Start(Asked(options.num_restarts, options.num_swaps, init == "spread"))
    for name, least in _ONE_START.items():
        if (value := getattr(options, name) or 0) > least:
            warn(f"init gives one start, so {name}={value} is unused")
    if is_result(init):
        refuse_result("init must be labels, axes or an earlier fit of as many components", init)
    if not isinstance(init, Parameters):
        return Start(extras=Extras(source.check_labels("init", init, labels)))
    start = jax.tree.map(lambda leaf: cast(real_array("init", leaf), source.dtype), init)
    if not is_traced(start):
        weights, loc, *_ = leaves = list(map(np.asarray, jax.tree.leaves(start)))
        require("init", all(np.isfinite(leaf).all() for leaf in leaves), "holds NaN or infinity")
        require("init", loc.any(axis=1), "has an axis of zeros")
        require("init", weights >= 0, "has a negative weight")
        require("init", weights.any(), "has no component of positive weight")
    return Start(parameters=start)
