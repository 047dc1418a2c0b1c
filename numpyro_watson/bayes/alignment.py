"""Undoes what the posterior cannot identify: each axis's sign, and the components' labels."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from numpyro_watson.bayes.axis_summary import pooled_draws, turn_towards, unit_draws
from numpyro_watson.bayes.sites import (
    AXES,
    BACKGROUND,
    FACTOR,
    MATRIX,
    SITES,
    check_samples,
    law_of,
    site_names,
)
from numpyro_watson.distributions.reparam import CHART_SUFFIX
from numpyro_watson.families.family import Family
from numpyro_watson.families.likeness import Score, factor_score, matrix_score, watson_score
from numpyro_watson.inputs.arrays import number_array, real_array
from numpyro_watson.inputs.checks import require, warn
from numpyro_watson.linalg.scatter import mean_axis
from numpyro_watson.tracing import usual_promotion


def align_axes(draws: ArrayLike, *, sample_ndims: int | None = None) -> np.ndarray:
    """Flip each draw to the side of its axis's posterior mean.

    A complex draw is given the phase that brings it nearest to the mean.
    The arguments are as for :func:`summarize_axes`. The result has the shape of `draws`.

    >>> print(align_axes([[[1.0, 0.1], [-1.0, 0.1]]]))
    [[[ 1.   0.1]
      [ 1.  -0.1]]]
    """
    axes, given = pooled_draws(draws, sample_ndims), np.asarray(number_array("draws", draws))
    given = given if given.dtype.kind in "fc" else given.astype(float)  # unsigned ones would wrap
    turns = turn_towards(mean_axis(axes), axes).reshape(*given.shape[:-1], 1)
    return given * turns.astype(given.dtype)


towards_mean = partial(align_axes, sample_ndims=2)


@usual_promotion
def align_components(
    samples: Mapping[str, ArrayLike],
    *,
    loc: str | None = "loc",
    concentration: str | None = "concentration",
    weights: str | None = "weights",
    matrix: str | None = None,
    also: Iterable[str] | Mapping[str, tuple[int, ...]] = (),
    labels: Iterable[str] | None = None,
) -> dict[str, np.ndarray]:
    """Relabel each draw's components to match across draws and chains, and align their signs.

    Each draw is permuted to minimise its cross-entropy to a reference, which is then re-estimated
    from the draws. No value changes, so chains in different modes still differ. The components end
    in order of falling mean weight. A warning names any two that the given sites cannot tell apart,
    such as ovals that share a mode when there is no `matrix`.

    Args:
        samples: draws by site, each ``(chain, draw, ...)``. Other sites pass through unchanged.
        loc: the site of the axes, real or complex, ``(chain, draw, K, p)``.
        concentration, weights: the sites of κ and of the mixing weights, ``(chain, draw, K)``, or
            None where the model has none for each component. ``weights`` may also be missing. The
            weights may have one entry more, a background's, which stays last. So may `also`.
        matrix: a site of Bingham matrices or covariances, ``(chain, draw, K, p, p)``, to match on
            in place of the axes and κ. A site named ``factor`` holds the factors F of covariances
            I + F Fᴴ, ``(chain, draw, K, p, r)``. The sites `loc`, `concentration` and ``axes`` may
            then be missing, and are relabelled if present. For the draws of :func:`mixture_model`
            with oval components, the site ``matrix`` or ``factor`` is used unasked.
        also: more sites whose first dimension after ``(chain, draw)`` runs over components. A
            mapping names those dimensions: ``{"transition": (0, 1)}``.
        labels: the names of sites whose values are components' numbers from 0, such as a sampled
            assignment of the rows. A background's, −1 or K, stays as it is. Unless this is given, a
            site that looks like one raises ``ValueError``; ``()`` says that there is none.

    Returns:
        The same sites, with the same shapes.

    >>> samples = {"loc": [[np.eye(2), -np.eye(2)[::-1]]], "weights": [[[0.3, 0.7], [0.8, 0.2]]]}
    >>> print(align_components(samples, concentration=None)["weights"])
    [[[0.7 0.3]
      [0.8 0.2]]]
    """
    check_samples(samples)
    if matrix is None and AXES in samples and np.ndim(samples.get(concentration or "", 0)) == 4:
        matrix = next((name for name in (MATRIX, FACTOR) if name in samples), None)
    if matrix is None:
        (shape, score), axes = _by_axes(samples, loc, concentration), None
    else:
        shape, score = _by_matrices(samples, matrix)
        loc = None if loc == "loc" and loc not in samples else loc
        is_missing = concentration == "concentration" and concentration not in samples
        concentration = None if is_missing else concentration
        axes = AXES if np.shape(samples.get(AXES, 0))[:3] == shape else None
    size, sites = shape[2], dict(also) if isinstance(also, Mapping) else {}
    sites = sites or dict.fromkeys(site_names("also", also), (0,))
    if weights == "weights" and weights not in samples:
        weights = None
        _require_no_weights({n: v for n, v in samples.items() if n not in sites}, shape)
    mass = _per_component(samples, weights, shape, default=1 / size, spare=1)
    require(str(weights), mass >= 0, "is negative")
    places = size + 1 if BACKGROUND in samples else mass.shape[2]
    order, confused = _match(score, mass[..., :size].reshape(-1, size))
    order = order.reshape(shape)
    order = np.concatenate([order, np.full((*shape[:2], places - size), size)], axis=2)

    own = [name for name in (loc, concentration, weights, matrix, axes) if name is not None]
    sites = dict.fromkeys(own, (0,)) | sites
    aligned = {name: np.asarray(value) for name, value in samples.items()}
    for name, dimensions in sites.items():
        aligned[name] = _site(samples, name)
        for dimension in dimensions:
            aligned[name] = _reordered(name, aligned[name], 2 + dimension, order, size)
    if labels is None:
        _require_no_labels({n: v for n, v in aligned.items() if n not in sites}, order[..., :size])
    is_whole = weights is not None and places == size and np.allclose(mass.sum(axis=2), 1)
    for name in site_names("labels", labels):
        if name in own:
            raise ValueError(f"labels names {name!r}, which holds the components' parameters")
        aligned[name] = _renumbered(name, _site(aligned, name), order[..., :size], not is_whole)
    if (chart := f"{loc}{CHART_SUFFIX}") in aligned.keys() - sites and _moves_any(order):
        # A model under the handler would read it in place of the axes, and each may have its own.
        aligned[chart] = aligned[chart] * np.nan
        warn(
            f"{chart} no longer matches the other sites, and is now NaN; leave it out of samples, "
            "and predict without AxisReparam's handler"
        )
    if confused:
        pairs = "; ".join(f"{first} and {second}" for first, second in confused)
        advice = "" if matrix else "; if they differ in shape, pass their matrices' site as matrix"
        warn(
            f"the sites that were matched on cannot tell some components apart ({pairs}), so their "
            f"aligned draws are mixed, and summaries of them mislead{advice}"
        )
    return aligned | {name: towards_mean(aligned[name]) for name in (loc, axes) if name}


def align_ready(
    draws: Mapping[str, Any], family: Family, is_exchangeable: bool
) -> dict[str, np.ndarray]:
    """Undo all that the draws of `mixture_model` leave unidentified, as their family says."""
    priors, names = family.priors, (*SITES, *sorted({AXES, *family.priors.defaults}))
    own = {name: np.asarray(draws[name]) for name in names if name in draws}
    if is_exchangeable:
        flat = {name: v.reshape(-1, *v.shape[2:]) * np.float64(1) for name, v in own.items()}
        order = _match(priors.score(family, flat, law_of(flat)), flat["weights"])[0]
        order = order.reshape(own["weights"].shape)
        own = {name: _reordered(name, v, 2, order, order.shape[2]) for name, v in own.items()}
    own |= {name: towards_mean(own[name]) for name in ("loc", AXES) if name in own}
    own |= priors.identified(law_of(own))
    return own | {name: np.asarray(draws[name]) for name in draws if name not in own}


def _by_axes(
    samples: Mapping[str, Any], loc: str | None, concentration: str | None
) -> tuple[tuple[int, ...], Score]:
    """Return the shape (chain, draw, K), and the score of Watson components."""
    if loc is None:
        raise ValueError("there is nothing to match on; name a site in loc or in matrix")
    axes = unit_draws(loc, _site(samples, loc), 2)
    if axes.ndim != 4:
        raise ValueError(f"{loc} must have shape (chain, draw, K, p), got {axes.shape}")
    kappa = _per_component(samples, concentration, axes.shape[:3], default=axes.shape[-1])
    pooled = axes.reshape(-1, *axes.shape[2:])
    return axes.shape[:3], watson_score(pooled, kappa.reshape(pooled.shape[:2]))


def _by_matrices(samples: Mapping[str, Any], name: str) -> tuple[tuple[int, ...], Score]:
    """Return the shape (chain, draw, K), and the score of components with these matrices."""
    matrices = _site(samples, name) * np.float64(1)
    is_square = matrices.shape[3:4] == matrices.shape[4:]
    if matrices.ndim != 5 or not (is_square or name == FACTOR) or not matrices.size:
        raise ValueError(f"{name} must have shape (chain, draw, K, p, p), got {matrices.shape}")
    require(name, np.isfinite(matrices), "is not finite")
    score = matrix_score if is_square else factor_score
    return matrices.shape[:3], score(matrices.reshape(-1, *matrices.shape[2:]))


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


def _require_no_weights(others: dict[str, Any], shape: tuple[int, ...]) -> None:
    """Weights under another name would be left behind in their old order."""
    for name, value in others.items():
        is_alike = np.shape(value)[:2] == shape[:2] and np.ndim(value) == 3
        if is_alike and np.shape(value)[2] - shape[2] in (0, 1) and np.min(value).real >= 0:
            cause = f"may hold the mixing weights; pass weights={name!r}, or else weights=None"
            require(name, not np.allclose(np.sum(value, axis=2), 1, atol=1e-3), cause)


def _require_no_labels(others: dict[str, np.ndarray], order: np.ndarray) -> None:
    """A count or a switch can look like labels, so none is renumbered unasked."""
    if not _moves_any(order):
        return
    size = order.shape[2]
    for name, value in others.items():
        is_of_rows = value.shape[:2] == order.shape[:2] and value.shape[2:] != (size,)
        kinds = "iufb" if value.ndim > 2 else "iu"
        if is_of_rows and value.dtype.kind in kinds and np.all(_are_labels(value, size)):
            raise ValueError(
                f"{name} may hold components' labels, which would no longer match the other sites; "
                f"pass labels=[{name!r}] to renumber them, or labels=() if it holds none"
            )


def _site(samples: Mapping[str, Any], name: str) -> np.ndarray:
    if name not in samples:
        raise ValueError(f"samples has no site {name!r}; it has {', '.join(samples)}")
    return np.asarray(number_array(name, samples[name]))


def _per_component(
    samples: Mapping[str, Any],
    name: str | None,
    shape: tuple[int, ...],
    default: float,
    spare: int = 0,
) -> np.ndarray:
    if name is None:
        return np.full(shape, default, float)
    values = np.asarray(real_array(name, _site(samples, name)), float)
    if values.shape not in (shape, (*shape[:2], shape[2] + spare)):
        raise ValueError(f"{name} must have shape {shape}, got {values.shape}")
    require(name, np.isfinite(values), "is not finite")
    return values


_MAX_ROUNDS = 10
# Swapping two matched components lowers a draw's score by some margin. If the two are alike, the
# match only sorts their noise, so the margins are half-normal, and their 5% quantile is 0.09 of
# their median. That ratio is 0.2 when about one draw in 50 is matched wrongly.
_LOW_QUANTILE, _MIN_MARGIN_RATIO = 0.05, 0.2
_MIN_DRAWS_TO_JUDGE = 50
_MIN_WEIGHT_TO_JUDGE = 0.02  # a lighter component is mostly empty, and has no identity to keep


def _match(score: Score, weights: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Match the pooled draws to a reference and re-estimate it, in turn.

    Returns:
        Which of each draw's components goes to each place (draw, K), the heaviest first; and the
        pairs of places that the score cannot tell apart.
    """
    draws, log_weights = np.arange(len(weights))[:, None], np.log(np.maximum(weights, 1e-300))
    order = np.broadcast_to(np.arange(weights.shape[1]), weights.shape)
    basis = draws[-1:]  # the draws that define the reference: at first, only the last
    for _ in range(_MAX_ROUNDS):
        chosen = basis, order[basis[:, 0]]
        share = weights[chosen] + 1e-300
        gains = share.mean(axis=0)[:, None] * (score(chosen, share) + log_weights[:, None])
        new = np.array([linear_sum_assignment(gain, maximize=True)[1] for gain in gains])
        is_settled = basis is draws and np.array_equal(new, order)
        order, basis = new, draws
        if is_settled:
            break
    places = np.argsort(-weights[draws, order].mean(axis=0), kind="stable")
    order = order[:, places]
    gains = np.take_along_axis(gains[:, places], order[:, None], axis=2)
    return order, _confused(gains, weights[draws, order])


def _confused(gains: np.ndarray, weights: np.ndarray) -> list[tuple[int, int]]:
    """`gains` (draw, K, K) and `weights` (draw, K) are in the matched order."""
    if len(gains) < _MIN_DRAWS_TO_JUDGE:
        return []
    loss = np.diagonal(gains, 0, 1, 2)[..., None] - gains
    low, middle = np.quantile(loss + loss.mT, [_LOW_QUANTILE, 0.5], axis=0)
    is_held = np.median(weights, axis=0) >= min(_MIN_WEIGHT_TO_JUDGE, 0.5 / weights.shape[1])
    is_confused = np.triu((low <= _MIN_MARGIN_RATIO * middle) & is_held & is_held[:, None], 1)
    return [(int(first), int(second)) for first, second in np.argwhere(is_confused)]
