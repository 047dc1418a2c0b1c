"""Puts the components of separate fits in corresponding orders."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from numpyro_watson.families.components import Chain
from numpyro_watson.fit.options import check_axes
from numpyro_watson.fit.results import DiametricalFit, ManyLaws, components_of, family_of
from numpyro_watson.geometry import square
from numpyro_watson.inputs.arrays import concrete, real_array
from numpyro_watson.inputs.checks import require, spoil_unless
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.runtime.results import is_result, refuse_result
from numpyro_watson.tracing import for_platform, is_traced, usual_promotion

Fit = TypeVar("Fit", bound=ManyLaws | DiametricalFit)

_MAX_ROUNDS = 20
_NUM_STARTS = 8
# A speaker's activity is most alike in nearby frequencies. This is the width of a fit's
# neighbourhood, as a fraction of the batch. Narrower ones let whole bands change places.
_NEIGHBOURHOOD = 0.2
_BUMPS = np.linspace(-0.6, 1.6, 23)


@usual_promotion
def match_components(fit: Fit, reference: ArrayLike | ManyLaws | DiametricalFit) -> Fit:
    """Reorder a fit's components so that each is in the place of its counterpart in `reference`.

    The order maximises the sum of (μ·ν)² between matched axes, by the Hungarian method. Oval
    components are compared on all their axes, each weighted by the rows' spread along it. Between
    two mixtures, a girdle is unlike a cap about the same axis.

    Args:
        fit: the result of :func:`fit_mixture`, :func:`diametrical_clustering` or :func:`fit_hmm`.
        reference: another such fit, or template axes ``(K, p)``. If it has fewer components, those
            of `fit` that are left over come last.

    Returns:
        The same fit, in which any labels and transition probabilities follow the new order. Its
        ``loc`` is NaN if traced input is bad.

    >>> from numpyro_watson import diametrical_clustering
    >>> x = [[1.0, 0.1], [-1.0, 0.1], [2.0, 0.0], [0.1, 1.0], [0.0, -3.0]]
    >>> fit = diametrical_clustering(jax.random.key(0), x, 2)
    >>> print(match_components(fit, [[0, 1], [1, 0]]).labels)
    [1 1 1 0 0]
    """
    if not isinstance(fit, ManyLaws | DiametricalFit):
        refuse_result("fit must come from fit_mixture, diametrical_clustering or fit_hmm", fit)
    own, other = _Shapes.of("fit", fit), _Shapes.of("reference", reference)
    (size, _, dim), (other_size, _, other_dim) = own.axes.shape, other.axes.shape
    if dim != other_dim or other_size > size:
        raise ValueError(
            f"reference must have at most {size} axes of {dim} coordinates, as fit has, but has "
            f"{other_size} of {other_dim}"
        )
    if not (isinstance(fit, ManyLaws) and isinstance(reference, ManyLaws)):
        # A bare axis may be a cap's or a girdle's.
        own, other = (shapes._replace(weights=abs(shapes.weights)) for shapes in (own, other))
    xp, likeness = namespace(own, other), _likeness(own, other)
    # An empty component's axes mean nothing, so it is best matched with another empty one.
    likeness = xp.where(own.is_empty | other.is_empty[:, None], -1, likeness)
    order = _on_host(_best_order, (size,), likeness)
    return _reordered(fit, order, xp.isfinite(likeness).all())


class _Shapes(NamedTuple):
    """Components as matrices Σ weight · axis axisᴴ, whose traceless parts have a norm of one."""

    axes: Any  # (K, m, p)
    weights: Any  # (K, m); negative for the axis of a girdle
    is_empty: Any  # (K,)

    @classmethod
    def of(cls, name: str, given: Any) -> "_Shapes":
        is_fit = isinstance(given, ManyLaws | DiametricalFit)
        if is_result(given) and not is_fit:
            refuse_result(f"{name} must be axes or a fit of several components", given)
        loc: Any = given.loc if is_fit else given
        if is_fit and loc.ndim != 2:
            raise ValueError(f"{name} is a batch of fits; make this call under jax.vmap")
        axes = check_axes(name, loc)[:, None]
        weights, is_empty = np.ones((len(axes), 1)), np.zeros(len(axes), bool)
        if isinstance(given, ManyLaws):
            laws = to_host(components_of(given))
            axes = axes if laws.axes is None else laws.axes
            weights, is_empty = family_of(given).axis_weights(laws.kappa), laws.weights == 0
        squared_norm = (weights**2).sum(axis=1) - weights.sum(axis=1) ** 2 / axes.shape[2]
        return cls(axes, weights / (abs(squared_norm[:, None]) + 1e-6) ** 0.5, is_empty)


@for_platform
def _likeness(own: _Shapes, other: _Shapes) -> Any:
    xp, dim = namespace(own, other), own.axes.shape[2]
    overlap = square(xp.einsum("jap,kbp->jkab", other.axes.conj(), own.axes))
    return xp.einsum("jkab,ja,kb->jk", overlap - 1 / dim, other.weights, own.weights)


def _best_order(likeness: np.ndarray) -> np.ndarray:
    """Return the column that each row of `likeness` takes, and then any columns left over."""
    matched = linear_sum_assignment(np.nan_to_num(likeness), maximize=True)[1].tolist()
    return np.array(matched + sorted(set(range(likeness.shape[1])) - set(matched)))


def _reordered(fit: Any, order: Any, valid: Any) -> Any:
    fields, order = to_host((vars(fit) | {"family": None}, order))
    xp, names = namespace(fields, order), ("weights", "loc", "concentration", "axes")
    new = {name: xp.asarray(fields[name])[order] for name in names if fields.get(name) is not None}
    new["loc"] = spoil_unless(valid, new["loc"])
    if "labels" in fields:
        new["labels"] = xp.append(xp.argsort(order), -1).astype(np.int32)[fields["labels"]]
    if "transition" in fields:
        states = xp.concatenate([order, np.arange(len(order), len(fields["initial"]))])
        new |= Chain(*(xp.asarray(fields[name]) for name in Chain._fields)).take(states)._asdict()
    return dataclasses.replace(fit, **to_device(new))


@usual_promotion
def match_responsibilities(responsibilities: ArrayLike) -> Array:
    """Find the orders in which a batch of fits to the same n occasions agree best.

    This solves the permutation problem of source separation, where a mixture is fitted in each
    frequency bin. Components are matched by the cosine between their responsibilities over the
    occasions and a mean over the other fits, in which nearby fits count more.

    Args:
        responsibilities: shape ``(B, n, K)``. If some fits are more alike than others, as adjacent
            frequencies are, keep them in that order.

    Returns:
        Orders ``(B, K)``, such that the arrays ``responsibilities[b][:, orders[b]]`` agree. The
        first fit keeps its order. A fit whose traced values are not finite is left out.

    >>> first = np.array([[0.9, 0.1], [0.2, 0.8], [0.7, 0.3]])
    >>> print(match_responsibilities([first, first[:, ::-1]]))
    [[0 1]
     [1 0]]
    """
    values = concrete(real_array("responsibilities", responsibilities))
    if values.ndim != 3 or not values.size:
        raise ValueError(f"responsibilities must have shape (B, n, K), got {values.shape}")
    require("responsibilities", abs(values) < np.inf, "is NaN or infinite")
    return to_device(_on_host(_agreeing_orders, values.shape[::2], values))


def _agreeing_orders(values: np.ndarray) -> np.ndarray:
    is_finite = np.isfinite(values).all(axis=(1, 2), keepdims=True)
    series = np.where(is_finite, values, 0).mT.astype(np.float32)
    series /= np.maximum(np.linalg.norm(series, axis=2, keepdims=True), 1e-6)
    places = np.arange(len(series))
    # A normal kernel is the convolution of two narrower ones, so nearness is bumps @ bumps.T.
    bumps = np.exp(-(((places[:, None] / len(series) - _BUMPS) / _NEIGHBOURHOOD) ** 2))
    near = (bumps / (bumps @ bumps.sum(axis=0))[:, None]).astype(np.float32)
    own = np.sum(near * bumps, axis=1) + 1 / len(series)

    def of_the_others(each: np.ndarray) -> np.ndarray:
        """Each fit's template: the mean of its neighbours plus that of all, without itself."""
        whole = np.tensordot(near, np.tensordot(bumps.T.astype(np.float32), each, 1), 1)
        itself = (own - (len(each) <= 2))[:, None, None]  # or two fits could swap for ever
        return whole + each.mean(axis=0) - itself.astype(np.float32) * each

    def aligned(orders: np.ndarray) -> np.ndarray:
        return series[places[:, None], orders]

    def matched(templates: np.ndarray) -> np.ndarray:
        return np.array(list(map(_best_order, templates @ series.mT)))

    def settled(orders: np.ndarray, templates: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        for _ in range(_MAX_ROUNDS):
            orders, before = matched(templates(aligned(orders))), orders
            if np.array_equal(orders, before):
                break
        return orders

    seeds = np.unique(np.linspace(0, len(series), _NUM_STARTS + 2)[1:-1].astype(int))
    trials = (settled(matched(series[seed]), lambda each: each.mean(axis=0)) for seed in seeds)
    orders = max(trials, key=lambda orders: np.sum(aligned(orders).mean(axis=0) ** 2))
    orders = settled(orders, of_the_others)
    return orders[:, np.argsort(orders[0])]


def _on_host(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arguments: Any) -> Any:
    """A NumPy function that returns indices of this `shape`, also under ``jit`` and ``vmap``."""

    def call(*values: Any) -> np.ndarray:
        return function(*map(np.asarray, values)).astype(np.int32)

    if not is_traced(arguments):
        return call(*arguments)
    result, fixed = jax.ShapeDtypeStruct(shape, np.int32), jax.lax.stop_gradient(arguments)
    return jax.pure_callback(call, result, *fixed, vmap_method="sequential")
