"""Smoothed labels for rows in order, and the statistics of their segments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from numpyro_watson.em.markov import STARTS, best_path, relative_emissions
from numpyro_watson.fit.prediction import log_joint, squared_cosines
from numpyro_watson.fit.results import DiametricalFit, MixtureFit, as_parameters, family_of
from numpyro_watson.inputs.arrays import check_number, concrete, float_dtype, real_array
from numpyro_watson.inputs.checks import check_count, require, spoil_unless
from numpyro_watson.inputs.memory import require_memory
from numpyro_watson.inputs.tables import check_label_form
from numpyro_watson.runtime.host import namespace, to_device, to_host
from numpyro_watson.runtime.results import Result, refuse_result
from numpyro_watson.sequences.order import Scored, count_each, step_kinds
from numpyro_watson.tables.sources import TableLike
from numpyro_watson.tracing import is_traced, usual_promotion


@usual_promotion
def segment(
    fit: MixtureFit | DiametricalFit,
    x: TableLike,
    *,
    switch_cost: ArrayLike,
    lengths: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Array:
    """Label rows in order, so that their total score, less a cost for each change, is highest.

    Viterbi's algorithm finds that maximum exactly. With no cost, the labels are ``fit.predict(x)``.

    Args:
        fit: a mixture, under which a row scores log(weight × density) in each component, or a
            diametrical clustering, under which it scores (μ·x)².
        x: observations in rows, shape ``(n, p)``, with any sequences end to end.
        switch_cost: the cost of a change of label, in the units of the score. Raise it for longer
            segments. For clusters, 0.5 smooths lightly and 2 heavily.
        lengths: the number of rows in each sequence. A change between two sequences is free.
        sample_weight: shape ``(n,)``, by which each row's scores are multiplied, after any
            scaling as in :func:`fit_hmm`. A weight of zero marks a gap or an artefact. Such a row
            may be NaN, and its label is −1.

    Returns:
        Labels ``(n,)``. They are also −1 for a background, and throughout if traced input is bad.

    >>> from numpyro_watson import diametrical_clustering
    >>> x = np.eye(2)[[0, 0, 0, 1, 0, 0, 1, 1, 1]]
    >>> fit = diametrical_clustering(jax.random.key(0), x, 2)
    >>> print(segment(fit, x, switch_cost=0.6))
    [0 0 0 0 0 0 1 1 1]
    """
    if not isinstance(fit, MixtureFit | DiametricalFit):
        refuse_result("fit must come from fit_mixture or diametrical_clustering", fit)
    cost = check_number("switch_cost", switch_cost, 0, np.inf)
    scorer: Any = squared_cosines, to_host(fit.loc)
    if isinstance(fit, MixtureFit):
        scorer = log_joint, family_of(fit), family_of(fit).held(as_parameters(fit))
    size = fit.loc.shape[0]
    return _segment(Scored.of(x, lengths, sample_weight, fit.loc, size, *scorer), cost, size)


@jax.jit
def _segment(rows: Scored, cost: Array, size: int) -> Array:
    scores, _ = relative_emissions(rows.scores.T, rows.weight)
    change = jnp.where(np.eye(len(scores), dtype=bool), 0, -cost.astype(scores.dtype))
    path = best_path(jnp.zeros_like(change[0]), change, scores, rows.kinds)
    return jnp.where(rows.valid & (cost >= 0) & (rows.weight > 0) & (path < size), path, -1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SegmentStatistics(Result):
    """The result of :func:`segment_statistics`, for each of K states.

    Attributes:
        duration: the mean length ``(K,)`` of its segments, in units of time; NaN if it has none.
        occurrence: its segments ``(K,)`` in each unit of labelled time.
        coverage: its fraction ``(K,)`` of the labelled rows.
        transition: shape ``(K, K)``. Row j holds the fractions of the changes out of j that go to
            each other state, or zeros if there is no such change.

    >>> print(segment_statistics([0, 0, 1, 0, 2]).transition[0])
    [0.  0.5 0.5]
    """

    duration: Array
    occurrence: Array
    coverage: Array
    transition: Array


@usual_promotion
@np.errstate(all="ignore")
def segment_statistics(
    labels: ArrayLike,
    *,
    rate: ArrayLike = 1.0,
    lengths: ArrayLike | None = None,
    num_states: int | None = None,
) -> SegmentStatistics:
    """The statistics that studies of EEG microstates report, from labels in order.

    A segment is a run of one label. It ends at the end of its sequence and at the label −1, whose
    rows are left out. No transition is counted across either.

    Args:
        labels: integers ``(n,)`` from −1 up, with any sequences end to end.
        rate: the rows in a unit of time, such as a sampling rate in hertz.
        lengths: the number of rows in each sequence. By default there is one sequence.
        num_states: their number, K. By default it is the largest label plus one, so give it if the
            last state may not occur, or if the labels are traced.

    >>> print(segment_statistics([0, 0, 1, -1, 1, 1, 1, 0], rate=2).duration)
    [0.75 1.  ]
    """
    labels = concrete(real_array("labels", labels))
    if labels.ndim != 1:
        raise ValueError(
            f"labels must have shape (n,), got {labels.shape}; join any sequences end to end, and "
            "pass lengths"
        )
    labels = check_label_form("labels", labels, labels.size)
    if num_states is None and is_traced(labels):
        raise ValueError("labels are traced, so pass num_states")
    size = check_count(
        "num_states", int(labels.max(initial=0)) + 1 if num_states is None else num_states
    )
    require_memory(
        f"a transition matrix for {size} states",
        size**2,
        np.dtype(float),
        "number the labels from 0",
    )
    is_known = (labels >= -1) & (labels < size)
    require("labels", is_known, f"must lie between −1 and {size - 1}")
    require("labels", (labels >= 0).any(), "has no row with a label other than −1")
    rate = concrete(check_number("rate", rate, 1e-30, np.inf))
    kinds, are_valid = step_kinds(lengths, len(labels))

    xp = namespace(labels, kinds, rate)
    states = xp.where(labels < 0, size, labels.astype(int))  # −1 becomes an uncounted state
    before = xp.where(kinds == STARTS, size, xp.roll(states, 1))
    pairs = count_each(before * (size + 1) + states, (size + 1) ** 2)
    pairs = pairs.reshape(size + 1, size + 1)[:, :size]
    changes = pairs * (1 - np.eye(size + 1, size, dtype=int))
    rows, segments, changes = pairs.sum(axis=0), changes.sum(axis=0), changes[:size]
    found = (
        rows / segments / rate,
        segments / rows.sum() * rate,
        rows / rows.sum(),
        changes / xp.maximum(changes.sum(axis=1, keepdims=True), 1),
    )
    valid = are_valid & xp.all(is_known) & (rate > 0)
    return SegmentStatistics(
        *(to_device(spoil_unless(valid, part.astype(float_dtype()))) for part in found)
    )
