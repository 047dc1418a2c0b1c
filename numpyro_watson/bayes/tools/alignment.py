"""Undoes what the posterior cannot identify: each axis's sign, and the components' labels."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from numpyro_watson.bayes.models.sites import BACKGROUND, check_samples, site_names
from numpyro_watson.bayes.tools.axis_summary import mean_axis, unit_draws
from numpyro_watson.distributions.reparam import CHART_SUFFIX
from numpyro_watson.inputs.arrays import real_array
from numpyro_watson.inputs.checks import require, warn
from numpyro_watson.inputs.promotion import usual_promotion
from numpyro_watson.runtime.programs import LITTLE, compiled
from numpyro_watson.special.kummer import watson_moments

_MAX_ROUNDS = 10


def align_axes(draws: ArrayLike, *, sample_ndims: int = 2) -> np.ndarray:
    """Flip each draw ``(chain, draw, ..., p)`` to the side of its axis's posterior mean.

    `sample_ndims` is as for :func:`summarize_axes`. The result has the shape of `draws`.

    >>> print(align_axes([[[1.0, 0.1], [-1.0, 0.1]]]))
    [[[ 1.   0.1]
      [ 1.  -0.1]]]
    """
    given = real_array("draws", draws)
    axes = unit_draws("draws", given, sample_ndims)
    mean = mean_axis(axes.reshape(-1, *axes.shape[sample_ndims:]))
    given = np.asarray(given)
    given = given if given.dtype.kind == "f" else given.astype(float)  # unsigned ones would wrap
    return np.where(np.sum(axes * mean, axis=-1, keepdims=True) < 0, -given, given)


@usual_promotion
def align_components(
    samples: Mapping[str, ArrayLike],
    *,
    loc: str = "loc",
    concentration: str | None = "concentration",
    weights: str | None = "weights",
    also: Iterable[str] | Mapping[str, tuple[int, ...]] = (),
    labels: Iterable[str] | None = None,
) -> dict[str, np.ndarray]:
    """Relabel each draw's components to match across draws and chains, and align their signs.

    Each draw is permuted to minimise its cross-entropy to a reference, which is then re-estimated
    from the draws. No value changes, so chains in different modes still differ. The components end
    in order of falling mean weight.

    Args:
        samples: draws by site, each ``(chain, draw, ...)``. Other sites pass through unchanged.
        loc: the site of the axes, ``(chain, draw, K, p)``.
        concentration, weights: the sites of κ and of the mixing weights, ``(chain, draw, K)``, or
            None where the model has none for each component. The weights may have one entry more,
            a background's, which stays last. So may the sites in `also`.
        also: more sites whose first dimension after ``(chain, draw)`` runs over components. A
            mapping names those dimensions: ``{"transition": (0, 1)}``.
        labels: the names of sites whose values are components' numbers from 0, such as a sampled
            assignment of the rows. A background's, −1 or K, stays as it is. Unless this is given, a
            warning names any site that looks like one; ``()`` says that there is none.

    Returns:
        The same sites, with the same shapes.

    >>> samples = {"loc": [[np.eye(2), -np.eye(2)[::-1]]], "weights": [[[0.3, 0.7], [0.8, 0.2]]]}
    >>> print(align_components(samples, concentration=None)["weights"])
    [[[0.7 0.3]
      [0.8 0.2]]]
    """
    axes = unit_draws(loc, _site(samples, loc), 2)
    if axes.ndim != 4:
        raise ValueError(f"{loc} must have shape (chain, draw, K, p), got {axes.shape}")
    shape, size = axes.shape[:3], axes.shape[2]
    kappa = _per_component(samples, concentration, shape, default=axes.shape[-1])
    mass = _per_component(samples, weights, shape, default=1 / size, spare=1)
    require(str(weights), mass >= 0, "is negative")
    places = size + 1 if BACKGROUND in samples else mass.shape[2]
    parts = axes, kappa, mass[..., :size]
    order = _match(*(leaf.reshape(-1, *leaf.shape[2:]) for leaf in parts)).reshape(shape)
    order = np.concatenate([order, np.full((*shape[:2], places - size), size)], axis=2)

    sites: dict[str, tuple[int, ...]] = {}
    sites |= {name: (0,) for name in (loc, concentration, weights) if name is not None}
    sites |= also if isinstance(also, Mapping) else dict.fromkeys(site_names("also", also), (0,))
    aligned = {name: np.asarray(value) for name, value in samples.items()}
    for name, dimensions in sites.items():
        aligned[name] = _site(samples, name)
        for dimension in dimensions:
            aligned[name] = _reordered(name, aligned[name], 2 + dimension, order, size)
    if labels is None:
        _warn_of_labels({n: v for n, v in aligned.items() if n not in sites}, order[..., :size])
    is_whole = weights is not None and places == size and np.allclose(mass.sum(axis=2), 1)
    for name in site_names("labels", labels):
        if name in (loc, concentration, weights):
            raise ValueError(f"labels names {name!r}, which holds the components' parameters")
        aligned[name] = _renumbered(name, _site(aligned, name), order[..., :size], not is_whole)
    if (chart := loc + CHART_SUFFIX) in aligned.keys() - sites and _moves_any(order):
        warn(
            f"{chart} no longer matches the other sites, and a model under AxisReparam would read "
            f"it in place of {loc}; leave it out of samples, and predict without the handler"
        )
    return aligned | {loc: align_axes(aligned[loc])}


def _reordered(name: str, value: np.ndarray, axis: int, order: np.ndarray, size: int) -> np.ndarray:
    """`order` (chain, draw, places) has a background's place too, which `value` may lack."""
    has_draws = value.shape[:2] == order.shape[:2] and 2 <= axis < value.ndim
    if not has_draws or value.shape[axis] not in (size, order.shape[2]):
        raise ValueError(f"{name} {value.shape} lacks {size} components in dimension {axis}")
    others = tuple(i for i in range(2, value.ndim) if i != axis)
    return np.take_along_axis(value, np.expand_dims(order[..., : value.shape[axis]], others), axis)


def _renumbered(name: str, value: np.ndarray, order: np.ndarray, has_rest: bool) -> np.ndarray:
    """Each label becomes the place that its component has gone to."""
    if value.shape[:2] != order.shape[:2]:
        raise ValueError(f"{name} {value.shape} lacks the (chain, draw) {order.shape[:2]} in front")
    size = order.shape[2]
    require(name, _are_labels(value, size), f"must hold whole numbers from −1 to {size}")
    cause = f"holds {size}, but labels count from 0, and the weights leave none for a background"
    require(name, (value < size) | has_rest, cause)
    old = value.reshape(*order.shape[:2], -1).astype(int)
    new = np.take_along_axis(np.argsort(order, axis=2), old % size, axis=2)
    dtype = value.dtype if value.dtype != bool or size <= 2 else int
    return np.where((old < 0) | (old == size), old, new).reshape(value.shape).astype(dtype)


def _are_labels(value: np.ndarray, size: int) -> np.ndarray:
    """The first and the last are a background's."""
    return np.isin(value, np.arange(-1, size + 1))


def _moves_any(order: np.ndarray) -> bool:
    return bool(np.any(order != np.arange(order.shape[2])))


def _warn_of_labels(others: dict[str, np.ndarray], order: np.ndarray) -> None:
    """A count or a switch can look like labels, so none is renumbered unasked."""
    if not _moves_any(order):
        return
    size = order.shape[2]
    for name, value in others.items():
        is_of_rows = value.shape[:2] == order.shape[:2] and value.shape[2:] != (size,)
        kinds = "iufb" if value.ndim > 2 else "iu"
        if is_of_rows and value.dtype.kind in kinds and np.all(_are_labels(value, size)):
            warn(
                f"{name} may hold components' labels, which no longer match the other sites; pass "
                f"labels=[{name!r}] to renumber them, or labels=() if it holds none"
            )


def _site(samples: Mapping[str, Any], name: str) -> np.ndarray:
    check_samples(samples)
    if name not in samples:
        raise ValueError(f"samples has no site {name!r}; it has {', '.join(samples)}")
    return np.asarray(real_array(name, samples[name]))


def _per_component(
    samples: Mapping[str, Any],
    name: str | None,
    shape: tuple[int, ...],
    default: float,
    spare: int = 0,
) -> np.ndarray:
    values = np.full(shape, default, float) if name is None else _site(samples, name).astype(float)
    if values.shape not in (shape, (*shape[:2], shape[2] + spare)):
        raise ValueError(f"{name} must have shape {shape}, got {values.shape}")
    require(str(name), np.isfinite(values), "is not finite")
    return values


def _match(axes: np.ndarray, kappa: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each draw and each place, which of the draw's components goes there."""
    dim = axes.shape[-1]
    moments = compiled(watson_moments, LITTLE, 0)(dim, kappa)  # little beside the loop below
    g, rest = np.asarray(moments.mean, float), np.asarray(moments.complement, float)
    level = np.log(np.maximum(weights, 1e-300)) - np.asarray(moments.log_integral_scaled, float)
    draws = np.arange(len(axes))[:, None]

    order = np.broadcast_to(np.arange(kappa.shape[1]), kappa.shape)
    basis = draws[-1:]  # the draws that define the reference: at first, only the last
    for _ in range(_MAX_ROUNDS):
        chosen = basis, order[basis[:, 0]]
        share = weights[chosen] + 1e-300
        centre = mean_axis(axes[chosen] * np.sqrt(share)[..., None])
        # The mean cos² of each reference component's rows to its centre, then to every draw's axes.
        own = _mean_square(g[chosen], rest[chosen], np.sum(axes[chosen] * centre, axis=-1), dim)
        own = np.average(own, axis=0, weights=share)[:, None]
        t = _mean_square(own, 1 - own, centre @ np.swapaxes(axes, 1, 2), dim)
        fit = (level - np.maximum(kappa, 0))[:, None] + kappa[:, None] * t
        gains = share.mean(axis=0)[:, None] * fit
        new = np.array([linear_sum_assignment(gain, maximize=True)[1] for gain in gains])
        if basis is draws and np.array_equal(new, order):
            break
        order, basis = new, draws
    return order[:, np.argsort(-weights[draws, order].mean(axis=0), kind="stable")]


def _mean_square(g: np.ndarray, rest: np.ndarray, cos: np.ndarray, dim: int) -> np.ndarray:
    """E (v·x)², where x has mean cos² g about an axis at this cosine to v."""
    return g * cos**2 + rest * (1 - cos**2) / (dim - 1)
