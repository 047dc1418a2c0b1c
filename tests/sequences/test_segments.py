"""Smoothed labels against a search over all labellings, and their statistics against counting."""

import itertools

import jax
import numpy as np
import pytest
import samples
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw

X, LOC = samples.random_axes((8, 3), 1), samples.frame(3)
CLUSTERS = nw.DiametricalFit(LOC, *[np.zeros(())] * 4)
MIXTURE = nw.MixtureFit(
    np.array([0.5, 0.2]), LOC[:2], np.array([9.0, 5]), *[np.zeros(())] * 6, None, np.array(0.3)
)


@pytest.mark.parametrize("cost", [0, 0.3, 1.5, 1e6])
@pytest.mark.parametrize("fit", [CLUSTERS, MIXTURE], ids=["clusters", "mixture"])
def test_the_labels_have_the_highest_total(fit, cost, dtype):
    weight = np.array([1, 2, 1, 0, 1, 1, 0.5, 1])
    scores = (X @ LOC.T) ** 2 if fit is CLUSTERS else fit.distribution.component_log_probs(X)
    paths = np.array(list(itertools.product(range(3), repeat=8)))
    changes = np.delete(np.diff(paths), 4, axis=1) != 0
    best = paths[
        np.argmax(np.asarray(scores)[np.arange(8), paths] @ weight - cost * changes.sum(1))
    ]
    expected = np.where((weight > 0) & (best < len(fit.loc)), best, -1)
    x, given = samples.changed(X, 3, np.nan), {"lengths": [5, 3], "sample_weight": weight}
    assert_array_equal(nw.segment(fit, x, switch_cost=cost, **given), expected)
    unweighted = nw.segment(fit, x, switch_cost=cost, sample_weight=weight > 0)
    proportions = (weight > 0) / 7
    assert_array_equal(nw.segment(fit, x, switch_cost=cost, sample_weight=proportions), unweighted)
    assert_array_equal(
        jax.jit(nw.segment)(fit, x, switch_cost=cost, **given | {"lengths": np.array([5, 3])}),
        expected,
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_statistics_are_those_of_the_runs_within_each_sequence(wrap):
    rng, lengths = np.random.default_rng(0), np.array([150, 1, 49, 200])
    labels = np.repeat(rng.integers(-1, 3, 200), rng.integers(1, 6, 200))[:400].astype(np.int8)
    runs, changes = [[] for _ in range(4)], np.zeros((4, 4))
    for part in np.split(labels, np.cumsum(lengths)[:-1]):
        found = [(state, len(list(run))) for state, run in itertools.groupby(part)]
        for state, length in found:
            runs[state].append(length)  # −1 goes in the last list, which is passed over
        for (before, _), (after, _) in itertools.pairwise(found):
            changes[before, after] += min(before, after) >= 0
    statistics = wrap(
        lambda *given: nw.segment_statistics(given[0], rate=250, lengths=given[1], num_states=4)
    )(labels, lengths)
    counted, runs = np.sum(labels >= 0), runs[:3]
    assert_allclose(statistics.duration, [*(np.mean(run) / 250 for run in runs), np.nan], 1e-6)
    assert_allclose(statistics.occurrence, [*(len(run) * 250 / counted for run in runs), 0], 1e-6)
    assert_allclose(statistics.coverage, [*(sum(run) / counted for run in runs), 0], 1e-6)
    assert_allclose(statistics.transition, changes / changes.sum(axis=1).clip(1)[:, None], 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nw.segment(CLUSTERS, X, switch_cost=-1), "switch_cost must be at least 0"),
        (lambda: nw.segment(LOC, X, switch_cost=1), "fit must come from fit_mixture"),
        (lambda: nw.segment(CLUSTERS, X[:, :2], switch_cost=1), "has 2 columns"),
        (lambda: nw.segment_statistics([0, -2]), "between −1 and 0 .first at row 1"),
        (lambda: nw.segment_statistics([0, 2], num_states=2), "between −1 and 1"),
        (lambda: nw.segment_statistics([-1, -1]), "no row with a label"),
        (lambda: nw.segment_statistics([0.5, 1]), "integer labels"),
        (lambda: nw.segment_statistics([[0, 1], [1, 0]]), "and pass lengths"),
        (lambda: nw.segment_statistics([0, 1], rate=0), "rate must be at least"),
        (lambda: jax.jit(nw.segment_statistics)(np.arange(3)), "pass num_states"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
