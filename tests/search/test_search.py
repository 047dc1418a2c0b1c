"""The search for the best optimum, and pausing it."""

import signal
from types import SimpleNamespace

import jax
import numpy as np
import numpy_em
import pytest
import samples
import scipy.sparse
from monte_carlo import assert_share
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import numpyro_watson as nw
from numpyro_watson.families.components import Components, Mixture
from numpyro_watson.families.diametrical import Diametrical
from numpyro_watson.search import moves, progress
from numpyro_watson.tables.blocks import Sample

pytestmark = pytest.mark.optimised

KEY = jax.random.key(0)
X, LABELS, _ = samples.mixture(3, (20.0, -60.0, 10.0), (2500, 1500, 1000))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*near-duplicates")  # which one start cannot avoid
@pytest.mark.release
def test_swaps_reach_the_planted_likelihood_where_one_start_does_not():
    dim = 3  # benchmarks/hit_rate.py is the long study
    kappa = dim * np.array([-30.0, 3, 12, -8, 5, 20, 2, -15])
    sizes = np.array([250, 900, 300, 700, 500, 200, 750, 400])
    hits = {"default": 0, "one start": 0}
    for seed in range(20):
        x, _, loc = samples.mixture(dim, kappa, sizes, seed=10 * seed)
        planted = logsumexp(numpy_em.log_joint(x, sizes / len(x), loc, kappa), axis=1).sum()
        for name, options in [("default", {}), ("one start", {"num_restarts": 1, "num_swaps": 0})]:
            fit = nw.fit_mixture(jax.random.key(seed), x, 8, tol=1e-6, **options)
            hits[name] += fit.log_likelihood >= planted
    # At a hit rate of 0.95, fewer than 16 of 20 has probability 0.003.
    assert hits["one start"] < 16 <= hits["default"]


def test_swaps_find_the_small_clusters_that_a_random_start_misses():
    loc, sizes = nw.from_trend_plunge(np.arange(6) * 60, 35), [150, 120, 30, 30, 30, 30]
    x = np.concatenate([samples.watson(samples.unit(loc[k]), 200.0, sizes[k], k) for k in range(6)])
    planted = logsumexp(numpy_em.log_joint(x, np.divide(sizes, 390), loc, np.full(6, 200)), 1).sum()

    def hits(**options):
        options |= {"kind": "bipolar", "init": "random", "num_restarts": 1, "tol": 1e-4}
        fits = (nw.fit_mixture(key, x, 6, **options) for key in jax.random.split(KEY, 20))
        return sum(fit.log_likelihood > planted for fit in fits)

    # At a hit rate of 0.95, fewer than 16 of 20 has probability 0.003.
    assert hits(num_swaps=0) < 10
    assert hits() >= 16


@pytest.mark.slow
@pytest.mark.release
def test_an_abandoned_run_is_never_the_result():
    # Runs often head for one optimum, where their float32 scores can tie exactly.
    for seed in (0, 10, 20):
        x = samples.mixture(3, (40.0, 30.0, 15.0), (15, 15, 10), seed)[0].astype(np.float32)
        assert all(
            nw.fit_mixture(key, x, 3, tol=1e-9).converged for key in jax.random.split(KEY, 60)
        )


def test_pruning_takes_flawed_components_first_and_spares_an_heir():
    flawed, cost = np.array([False, False, True, False, True]), np.array([1.0, 2, 9, 5, 9])
    inherited = np.eye(5)[[1, 0, 4, 0, 2]]  # the first two share a cluster
    family = SimpleNamespace(is_degenerate=lambda _: flawed, overfit=lambda *_: [False], dim=10)
    old = SimpleNamespace(mixture=SimpleNamespace(components=SimpleNamespace(kappa=None)), rows=1)
    sample = SimpleNamespace(sum=lambda _: (cost, inherited))
    for left in [[0, 1, 3, 4], [0, 1, 3], [1, 3], [1]]:
        move = moves.Move(len(left), *[np.False_] * 4, noise=0)
        kept = moves._prune(sample, family, old, np.ones(5, bool), move, np.ones(5))
        assert_array_equal(np.flatnonzero(kept), left)


@pytest.fixture
def passes(monkeypatch):
    """A list that gains the number of passes in each stretch of EM."""
    seen = []
    monkeypatch.setattr(progress.WatchedRunner, "_show", lambda *given: seen.append(given[-1]))
    return seen


@pytest.mark.slow
@pytest.mark.parametrize("call", [nw.diametrical_clustering, nw.fit_mixture])
def test_many_components_reach_the_planted_optimum_in_few_passes(call, passes):
    size = 100
    x, labels, _ = samples.mixture(64, np.linspace(70, 120, size), 50 + np.arange(size))
    name = "homogeneity" if call is nw.diametrical_clustering else "log_likelihood"
    planted = getattr(call(KEY, x, size, init=labels), name)
    passes.clear()
    assert getattr(call(KEY, x, size), name) > planted * (1 - 1e-5)
    assert sum(passes) < size


def test_restarts_end_early_only_by_default(passes):
    x = samples.mixture(3, (200.0, 300.0), (200, 150))[0]

    def count(**options):
        passes.clear()
        nw.fit_mixture(KEY, x, 2, kind="bipolar", num_swaps=0, **options)
        return len(passes) - 1  # each trial is one stretch, and so is the final run

    assert (count(), count(num_restarts=1), count(num_restarts=20)) == (4, 1, 20)


def test_swaps_go_on_longer_where_restarts_end_at_close_optima(passes):
    def stretches(x, **options):
        passes.clear()
        nw.fit_mixture(KEY, x, 2, kind="bipolar", num_restarts=12, **options)
        return len(passes)

    plain = samples.mixture(3, (200.0, 300.0), (200, 150))[0]
    assert stretches(plain) == stretches(plain, num_swaps=6)
    # Two components can divide three equal clusters in three ways.
    rivals = np.vstack([samples.watson(np.eye(3)[k], 30.0, 120 - k, k) for k in range(3)])
    assert stretches(rivals) > stretches(rivals, num_swaps=6) + 10


@pytest.mark.parametrize("phase", [1, -1, np.exp(2j)])
@pytest.mark.usefixtures("x64")
def test_momentum_carries_an_axis_on_whatever_its_sign_or_phase(phase):
    family = Diametrical(4, 2) if np.iscomplex(phase) else Diametrical(2)
    old, new = (np.array([[np.cos(turn), np.sin(turn)]]) for turn in (0.30, 0.31))
    old, new = family.as_stored(old * phase), family.as_stored(new + 0 * phase)
    for rises, turn in [(0, 0.31), (2, 0.31), (3, 0.315), (11, 0.319)]:
        moved = family.with_momentum(Mixture(None, Components(new)), old, np.int32(rises))
        expected = [[np.cos(turn), np.sin(turn)]]
        assert_allclose(family.as_given(moved.components.loc), expected, atol=2e-6)


@pytest.mark.slow
def test_a_tight_set_is_found_among_broad_ones_and_scatter():
    loc, sizes = samples.unit([[0, 0, 1], [1, 0, 0], [1, 1, 1.4]]), (2450, 2450, 100)
    x = np.vstack([samples.watson(loc[k], (5, 5, 2000)[k], sizes[k], k) for k in range(3)])
    fits = [nw.fit_mixture(key, x, 3, background=True) for key in jax.random.split(KEY, 8)]
    assert all(samples.sine(fit.loc[2], loc[2]) < 4.5 / np.sqrt(100 * 2000) for fit in fits)


@pytest.mark.slow
@pytest.mark.parametrize("assignment", ["soft", "stochastic"])
@pytest.mark.usefixtures("small_sample")
def test_pauses_do_not_change_the_result(assignment, monkeypatch, capsys):
    whole = nw.fit_mixture(KEY, X, 3, assignment=assignment)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_STRETCH", 1)
    paused = nw.fit_mixture(KEY, X, 3, assignment=assignment, progress_bar=True)
    jax.tree.map(assert_array_equal, paused, whole)
    shown = capsys.readouterr().err.rsplit("mean log-likelihood", 1)[1].strip(" ]\n")
    assert_allclose(float(shown), whole.log_likelihood / len(X), rtol=1e-5)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_shows_progress_unasked(is_terminal, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENT_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    nw.fit_mixture(KEY, X[::20], 2, kind="bipolar")
    assert ("mean log-likelihood" in capsys.readouterr().err) == is_terminal


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
def test_ctrl_c_stops_an_endless_fit_and_leaves_one_to_resume():
    best = nw.fit_mixture(KEY, X, 3)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 3)
        with pytest.raises(KeyboardInterrupt) as caught:
            nw.fit_mixture(KEY, X, 3, max_iter=2**30, tol=0)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert not caught.value.fit.converged
    resumed = nw.fit_mixture(KEY, X, 3, init=caught.value.fit)
    assert_allclose(resumed.log_likelihood, best.log_likelihood, atol=0.05)


@pytest.mark.slow
@pytest.mark.default_compiler
@pytest.mark.release
def test_the_compiled_search_needs_little_memory_beside_the_table():
    for num_rows, dim in [(1_000_000, 3), (100_000, 200)]:
        x = jax.ShapeDtypeStruct((num_rows, dim), np.float32)
        compiled = jax.jit(lambda x: nw.fit_mixture(KEY, x, 10)).lower(x).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 3 * 4 * num_rows * dim


@pytest.mark.slow
@pytest.mark.parametrize(("kappa", "size"), [(3.0, 200), (-1000.0, 120)])
def test_a_girdle_of_few_rows_is_found_only_where_there_is_one(kappa, size):
    for seed in range(5):
        x, labels, _ = samples.mixture(30, [20.0, kappa], (400 - size, size), seed)
        fit = nw.fit_mixture(jax.random.key(0), x, 2)
        planted = nw.fit_mixture(jax.random.key(0), x, 2, init=labels, max_iter=0)
        assert np.any(fit.concentration < 0) == (kappa < 0)
        assert fit.log_likelihood > planted.log_likelihood - 0.01


def test_a_second_start_never_displaces_a_better_first():
    x, _, _ = samples.mixture(3, (30.0, 20.0, 50.0, 40.0, 60.0), (50, 40, 30, 20, 10), seed=3)
    options = {"num_swaps": 0, "kind": "bipolar"}
    one, two = (
        np.array(
            [
                nw.fit_mixture(jax.random.key(seed), x, 4, num_restarts=n, **options).log_likelihood
                for seed in range(20)
            ]
        )
        for n in (1, 2)
    )
    assert np.all(two > one - 0.2)  # trials within 0.001 a row are taken for one optimum
    assert np.any(two > one + 1)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.release
def test_a_few_near_duplicates_get_no_component_of_their_own(form):
    x, labels, _ = samples.mixture(200, (130.0, 130.0, 130.0), (140, 140, 140))
    x = np.vstack([x, samples.watson(x[0], 1e7, 5)])
    # They would buy more likelihood than the third cluster does.
    options = {"kind": "bipolar", "init": np.r_[labels.clip(max=1), [2] * 5], "max_iter": 0}
    tempting = nw.fit_mixture(KEY, form(x), 3, **options)
    fit = nw.fit_mixture(KEY, form(x), 3, kind="bipolar")
    assert tempting.log_likelihood > fit.log_likelihood
    assert_allclose(fit.weights, 1 / 3, atol=0.03)


@pytest.mark.slow
def test_a_fit_that_cannot_avoid_them_warns():
    loc = np.eye(200)
    x = np.vstack([samples.watson(loc[0], 1e5, 420), samples.watson(loc[1], 1e7, 5)])
    with pytest.warns(UserWarning, match="component 1 has only 1.18% .* near-duplicates"):
        nw.fit_mixture(KEY, x, 2, kind="bipolar")


@pytest.mark.slow
def test_a_real_small_cluster_is_found():
    x, _, loc = samples.mixture(3, (20.0, 30.0, 2000.0), (1200, 785, 15))
    fit = nw.fit_mixture(KEY, x, 3)
    assert samples.sine(fit.loc[2], loc[2]) < 4.5 / np.sqrt(15 * 2000)
    assert abs(2000 * fit.weights[2] - 15) < 4.5


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
def test_rival_optima_that_a_sample_cannot_rank_are_ranked_on_all_rows():
    # Three clusters must share two components. Joining the first pair is better than joining the
    # last, by a fraction of the standard error of that difference in the sample's 2,048 rows.
    loc, sizes = nw.from_trend_plunge([0, 45, 90], 0), (10_150, 10_000, 10_000)
    parts = [samples.watson(samples.unit(loc[k]), 80.0, sizes[k], k) for k in range(3)]
    x, labels = np.concatenate(parts), np.repeat(range(3), sizes)
    rivals = [nw.fit_mixture(KEY, x, 2, kind="bipolar", init=1 * (labels > k)) for k in (0, 1)]
    worse, better = sorted(fit.log_likelihood for fit in rivals)
    assert 10 < better - worse < len(x) * np.std(np.subtract(*(f.log_prob(x) for f in rivals))) / 45
    for seed in range(10):
        fit = nw.fit_mixture(jax.random.key(seed), x, 2, kind="bipolar")
        assert fit.log_likelihood > better - 1


def test_each_key_draws_its_own_sample_with_every_row_equally_likely():
    def rows(seed):
        return Sample.draw(jax.random.key(seed), 9000, 2048).pick(np.ones(9000), 9000, True)[0]

    picked = np.array([rows(seed) for seed in range(200)])
    # A row's stratum holds 4.4 rows, so two independent samples share under a quarter of theirs.
    assert np.mean(picked[1:] == picked[:-1]) < 0.25
    assert_share(np.bincount(picked.ravel() % 9) / picked.size, 1 / 9, picked.size)
    traced = jax.jit(lambda key: Sample.draw(key, 9000, 2048).jitter)(KEY)
    assert_array_equal(traced, Sample.draw(KEY, 9000, 2048).jitter)
