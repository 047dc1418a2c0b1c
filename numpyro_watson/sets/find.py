"""One call from a survey to its sets."""

import dataclasses
from collections.abc import Iterable
from itertools import product
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.families.components import Parameters
from numpyro_watson.fit.results import MixtureFit, components_of, family_of, has_background
from numpyro_watson.fit.uncertainty import uncertainty
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.arrays import real_array
from numpyro_watson.inputs.checks import check_count, check_flag, check_key, check_option
from numpyro_watson.inputs.tables import check_table, weights_as_rows
from numpyro_watson.runtime.results import Result
from numpyro_watson.sets.laws import Errors, are_oval, fit_laws, has_strays, scaled
from numpyro_watson.sets.mixtures import (
    MIN_ROWS_PER_SET,
    SHAPES,
    best_caps,
    best_of_sizes,
    most_sets,
)
from numpyro_watson.sets.peaks import Grouping, girdle_peaks, group_caps, log_area
from numpyro_watson.sets.readings import design_effect, spread, unpiled
from numpyro_watson.tracing import is_traced, usual_promotion

_LEVEL = 1e-6  # a row that rises by less is horizontal, as the pole of a plane that dips 90° is


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
@usual_promotion
class Sets(Result):
    """The result of :func:`find_sets`, in NumPy arrays, with its K sets in order of falling weight.

    Attributes:
        loc: the sets' mean axes, ``(K, p)``. K is zero if the rows have no preferred orientation.
        weights: the sets' shares of the rows, ``(K,)``.
        labels: each row's most probable set, ``(n,)``. It is −1 for scatter, and for a row of
            weight zero.
        cone_degrees: the half-angles ``(K,)`` of robust 95% confidence cones about `loc`. They
            allow for repeated readings of one face.
        fold_axis: the normal ``(3,)`` of the heaviest set that is a girdle, or None if none is.
        is_girdle: which sets are girdles, ``(K,)``.
        peaks: for each set, the axes ``(m, p)`` of its peaks. Only a girdle has more than one.
        concentration, axes: the Watson or Bingham law of each set, as in :class:`MixtureFit`.
        errors: that law's robust errors, as :func:`uncertainty` gives them; None with no sets.
        background_weight: the share of scatter, or None if there is none.
        are_peaks: false if `num_sets` ruled out the number of peaks, so that the sets are the
            components of a mixture.
        mixture: the mixture that the sets were made from.
        set_of_component: the set of each of its components and then of any background, or −1.

    >>> from numpyro_watson import Watson
    >>> x = Watson(np.eye(3)[:2], 50.0).sample(jax.random.key(0), (60,)).reshape(-1, 3)
    >>> print(find_sets(jax.random.key(1), x).predict([[0.0, 0.0, 1.0], [0.1, 1.0, 0.0]]).shape)
    (2,)
    """

    loc: np.ndarray
    weights: np.ndarray
    labels: np.ndarray
    cone_degrees: np.ndarray
    fold_axis: np.ndarray | None
    is_girdle: np.ndarray
    peaks: tuple[np.ndarray, ...] = dataclasses.field(repr=False)
    concentration: np.ndarray
    axes: np.ndarray | None
    errors: Errors | None = dataclasses.field(repr=False)
    background_weight: float | None
    are_peaks: bool
    mixture: MixtureFit = dataclasses.field(repr=False)
    set_of_component: np.ndarray = dataclasses.field(repr=False)

    @property
    def family(self) -> str:
        """That of the sets' laws: ``"watson"`` for round sets, or ``"bingham"`` for oval ones."""
        return "watson" if self.axes is None else "bingham"

    def responsibilities(self, x: ArrayLike) -> np.ndarray:
        """The probability ``(n, K)`` that each row of `x` belongs to each set.

        If there is scatter, its probability is in one more column, the last.
        """
        return self._chances(x)[:, : len(self.loc) + has_background(self)]

    def predict(self, x: ArrayLike) -> np.ndarray:
        """The most probable set ``(n,)`` of each row, or −1 for scatter."""
        return _labels(self._chances(x))

    def _chances(self, x: ArrayLike) -> np.ndarray:
        rows = np.asarray(real_array("x", x))
        if rows.ndim != 2 or rows.shape[1] != self.loc.shape[1]:
            raise ValueError(f"x must have shape (n, {self.loc.shape[1]}), got {rows.shape}")
        rows = rows[:, : self.mixture.loc.shape[1]]
        return _chances(self.mixture, self.set_of_component, rows, has_background(self))


@usual_promotion
def find_sets(
    key: Array,
    x: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    num_sets: int | Iterable[int] | None = None,
    shape: str | None = None,
    background: bool | None = None,
) -> Sets:
    """Find the sets of a survey, as the peaks of its density, and any fold.

    A mixture of caps outlines the density, and caps with no significant valley between them are
    joined. So an oval, skewed or heavy-tailed set counts once, where BIC would count it twice. A
    continuous band along a great circle is one set, a girdle. Rows that are all horizontal, such as
    the poles of vertical planes, are taken as two-dimensional. The number of sets depends on the
    values, so this does not work under ``jit`` or ``vmap``.

    Args:
        key: a JAX random key, for the mixture's search.
        x: poles or lines in rows, shape ``(n, p)``. Only at p = 3 are girdles recognised.
        sample_weight: sampling weights ``(n,)`` of any scale, such as :func:`terzaghi_weights`.
            Repeat a row that stands for several readings.
        num_sets: a number, or several. If the number of peaks is not among them, the sets are the
            components of the mixture of such a size that has the lowest BIC.
        shape: ``"round"`` describes each set by a Watson law, and allows no girdle. ``"oval"``
            describes each by a Bingham law. By default, BIC chooses one shape for all.
        background: whether rows may belong to no set. By default they may if some row lies far
            from every set.

    Returns:
        A :class:`Sets`.

    >>> from numpyro_watson import Watson
    >>> x = Watson(np.eye(3)[:2], 50.0).sample(jax.random.key(0), (60,)).reshape(-1, 3)
    >>> sets = find_sets(jax.random.key(1), x)
    >>> print(sets.weights.round(2), sets.fold_axis)
    [0.5 0.5] None
    """
    if is_traced(key := check_key(key), x, sample_weight):
        raise ValueError("find_sets needs concrete rows; under jit or vmap, use select_mixture")
    table, given = check_table(real_array("x", x), sample_weight)
    is_counted = np.ones(len(table), bool) if given is None else np.asarray(given) > 0
    rows = normalize_on_host(np.asarray(table)[is_counted]).astype(table.dtype)
    weight = np.ones(len(rows)) if given is None else np.asarray(given, float)[is_counted]
    weight = weights_as_rows(weight, True, 2)
    rows = rows[:, :2] if is_level(rows) else rows
    sizes, shapes, backgrounds = _check_choices(num_sets, shape, background, weight, rows.shape[1])

    moved = spread(rows)
    mixture, grouping = _peaks(key, moved, weight, "oval" in shapes, True in backgrounds)
    widening = design_effect(mixture, rows, weight) ** 0.5
    rows = unpiled(rows, moved, weight[:, None] * _memberships(mixture, grouping, rows))
    are_peaks = sizes is None or len(grouping.tops) in sizes
    if not are_peaks:
        mixture = best_of_sizes(key, rows, weight, sizes or (), list(product(shapes, backgrounds)))
        grouping = _each_alone(mixture)
    sets = _describe(mixture, grouping, rows, weight, shapes, background, are_peaks, widening)

    labels, padding = np.full(len(table), -1), ((0, 0), (0, table.shape[1] - rows.shape[1]))
    labels[is_counted] = sets.labels
    peaks = tuple(np.pad(own, padding) for own in sets.peaks)
    return dataclasses.replace(sets, labels=labels, loc=np.pad(sets.loc, padding), peaks=peaks)


def is_level(x: np.ndarray) -> bool:
    """Whether these unit rows are in three dimensions, and all horizontal."""
    return x.shape[1] == 3 and bool(np.all(abs(x[:, 2]) < _LEVEL))


def _check_choices(
    num_sets: Any, shape: str | None, background: bool | None, weight: np.ndarray, dim: int
) -> tuple[list[int] | None, list[str], list[bool]]:
    """Return the numbers of sets, the shapes and the choices of background that are allowed."""
    if not (most := most_sets(weight)):
        raise ValueError(f"a set needs {MIN_ROWS_PER_SET} rows, but x is worth {weight.sum():.0f}")
    if num_sets is not None:
        is_one = not isinstance(num_sets, Iterable) or getattr(num_sets, "ndim", None) == 0
        several = [num_sets] if is_one else num_sets
        num_sets = sorted({check_count("num_sets", size) for size in several})
        if not num_sets or num_sets[-1] > most:
            raise ValueError(f"num_sets must be from 1 to {most} for so many rows, got {num_sets}")
    if shape is not None:
        check_option("shape", shape, tuple(SHAPES))
    if shape == "oval" and dim == 2:
        raise ValueError('shape="oval" needs three dimensions, but the rows of x lie in a plane')
    backgrounds = [False, True] if background is None else [check_flag("background", background)]
    return num_sets, [shape] if shape else list(SHAPES)[: dim - 1], backgrounds


def _peaks(
    key: Array, x: np.ndarray, weight: np.ndarray, allows_girdles: bool, background: bool
) -> tuple[MixtureFit, Grouping]:
    """Return the caps that outline the density, and the sets that they make.

    A weighted fit counts each row by its weight, so it can miss a set of many light rows. A fit
    without the weights proposes caps too, and is taken if the weighted rows show more sets by it.
    """
    found = []
    for own in (weight, np.ones(len(x)))[: 1 + (np.ptp(weight) > 0)]:
        mixture = best_caps(key, x, own, background)
        grouping = group_caps(mixture, x.astype(float), weight, allows_girdles)
        if mixture.bic > 2 * own.sum() * log_area(x.shape[1]):  # that of the uniform law
            grouping = Grouping(np.full_like(grouping.top, -1), np.zeros_like(grouping.in_girdle))
        if own is weight or np.all(weight @ _memberships(mixture, grouping, x) >= 1):
            found.append((mixture, grouping))
    return max(found, key=lambda pair: len(pair[1].tops))


def _memberships(mixture: MixtureFit, grouping: Grouping, x: np.ndarray) -> np.ndarray:
    """Return each row's probability (n, K) of being in each set, in the order of their tops."""
    of_caps = np.asarray(mixture.responsibilities(x), float)[:, : len(grouping.top)]
    return of_caps @ (grouping.top[:, None] == grouping.tops)


def _each_alone(mixture: MixtureFit) -> Grouping:
    is_used = np.asarray(mixture.weights) > 0
    kappa = family_of(mixture).as_round(components_of(mixture)).kappa
    is_girdle = (kappa < 0) & (mixture.loc.shape[1] == 3)
    return Grouping(np.where(is_used, np.arange(len(is_used)), -1), is_used & is_girdle)


def _describe(
    mixture: MixtureFit,
    grouping: Grouping,
    x: np.ndarray,
    weight: np.ndarray,
    shapes: list[str],
    background: bool | None,
    are_peaks: bool,
    widening: float,
) -> Sets:
    """Give each set its law, whose standard errors are multiplied by `widening`."""
    tops = list(grouping.tops[np.argsort(-weight @ _memberships(mixture, grouping, x))])
    set_of = np.array(
        [tops.index(k) if k >= 0 else -1 for k in grouping.top] + [-1] * has_background(mixture)
    )
    is_girdle, size = grouping.in_girdle[tops], len(tops)
    chance, has_scatter = _chances(mixture, set_of, x, True), has_background(mixture) or not size
    has_cloud = bool(np.any((grouping.top < 0) & (mixture.weights > 0)))
    if size and has_scatter and are_peaks and background is None and not has_cloud:
        has_scatter = bool((_labels(chance) < 0).any()) and has_strays(x, weight, chance[:, :-1])
        chance = _chances(mixture, set_of, x, has_scatter)

    errors: Any = None
    law = Parameters(None, np.empty((0, x.shape[1]), x.dtype), np.empty(0, x.dtype))
    if not are_peaks:
        errors = jax.device_get(uncertainty(x, mixture, sample_weight=weight, robust=True))
        law, errors = jax.tree.map(
            lambda leaf: np.asarray(leaf)[tops], (components_of(mixture), errors)
        )
    elif size:
        is_oval = shapes == ["oval"] or any(is_girdle) or are_oval(x, weight, chance[:, :-1])
        is_oval = is_oval and "oval" in shapes
        law, errors = fit_laws(x, weight, chance[:, :-1], is_oval, has_cloud)
    errors = errors and scaled(errors, law.kappa, widening, widening, widening)
    shares = (weight @ chance / weight.sum()).astype(x.dtype)
    peaks = [
        girdle_peaks(x, weight * chance[:, k], law.axes[k]) if is_girdle[k] else mixture.loc[[top]]
        for k, top in enumerate(tops)
    ]
    return Sets(
        loc=law.loc,
        weights=shares[:-1],
        labels=_labels(chance),
        cone_degrees=errors.cone_degrees if size else shares[:0],
        fold_axis=law.axes[is_girdle.argmax(), -1] if is_girdle.any() else None,
        is_girdle=is_girdle,
        peaks=tuple(map(np.asarray, peaks)),
        concentration=law.kappa,
        axes=law.axes,
        errors=errors,
        background_weight=float(shares[-1]) if has_scatter else None,
        are_peaks=are_peaks,
        mixture=mixture,
        set_of_component=set_of,
    )


def _chances(
    mixture: MixtureFit, set_of: np.ndarray, x: np.ndarray, has_scatter: bool
) -> np.ndarray:
    """Add up the components' responsibilities by set, with scatter last."""
    places = np.append(np.arange(set_of.max() + 1), -1)
    chance = np.asarray(mixture.responsibilities(x), float) @ (set_of[:, None] == places)
    if not has_scatter:
        # Far from all sets, their responsibilities round to zero, and the nearest takes the row.
        kept = np.flatnonzero(set_of >= 0)
        nearest = set_of[kept[abs(x @ np.asarray(mixture.loc)[kept].T).argmax(axis=1)]]
        chance[:, -1] = 0
        chance[np.arange(len(x)), nearest] += 1e-100
    return chance / chance.sum(axis=1, keepdims=True)


def _labels(chance: np.ndarray) -> np.ndarray:
    labels = chance.argmax(axis=1)
    return np.where(labels == chance.shape[1] - 1, -1, labels)
