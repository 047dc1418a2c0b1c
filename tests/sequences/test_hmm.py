"""Hidden Markov models, against sums over all paths, a pass in logarithms, and hmmlearn."""

import dataclasses
import itertools
import pickle

import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from monte_carlo import SIGMAS, assert_share
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import numpyro_watson as nw

KEY = jax.random.key(0)
TRANSITION = np.array([[0.9, 0.07, 0.03], [0.05, 0.8, 0.15], [0.25, 0.05, 0.7]])
pytestmark = pytest.mark.optimised


def model(dim=3, kappa=(6.0, 9.0, 4.0)):
    laws = np.ones(3) / 3, samples.frame(dim)[:3], np.array(kappa)
    return nw.HMMFit(np.array([0.2, 0.5, 0.3]), TRANSITION, *laws, *[np.zeros(())] * 6)


def simulate(truth, length, seed=0):
    rng, states = np.random.default_rng(seed), [0]
    for level in rng.random(length - 1):
        states.append(np.searchsorted(np.cumsum(truth.transition[states[-1]]), level))
    each = [
        samples.watson(*law, length, seed + 1)
        for law in zip(truth.loc, truth.concentration, strict=True)
    ]
    return np.array(each)[states, np.arange(length)], np.array(states)


def log_emission(fit, x, weight=1):
    loc, kappa = samples.unit(fit.loc), np.asarray(fit.concentration, float)
    at_axis = np.diag(nw.Watson(loc, kappa).log_prob(loc[:, None]))
    squared_sine = samples.sine(np.nan_to_num(x, nan=1)[:, None], loc) ** 2
    return (at_axis - kappa * squared_sine) * np.reshape(weight, (-1, 1))


def in_logarithms(fit, emission):
    """One sequence's log-likelihood, smoothed probabilities and expected transitions."""
    change = np.log(np.asarray(fit.transition, float))
    forward, backward = np.log(fit.initial) + emission, 0 * emission
    for t in range(1, len(emission)):
        forward[t] = np.logaddexp.reduce(forward[t - 1, :, None] + change) + emission[t]
        backward[-t - 1] = np.logaddexp.reduce(change + emission[-t] + backward[-t], axis=1)
    total = logsumexp(forward[-1])
    pairs = np.exp(forward[:-1, :, None] + change + (emission + backward)[1:, None] - total)
    return total, softmax(forward + backward, axis=1), pairs.sum(axis=0)


@pytest.mark.parametrize("kappa", [(6.0, 9.0, -4.0), (1e6, 1e6, 5.0)])
def test_short_sequences_agree_with_a_sum_over_all_paths(kappa, dtype, tol):
    fit, lengths = model(kappa=kappa), [6, 0, 1, 4]
    x, weight = simulate(fit, 11)[0].astype(dtype), np.array([1, 1, 0, 0, 2, 1, 1, 0, 1, 1, 0.5])
    x[weight == 0] = np.nan
    total, shares, best = 0, [], []
    for part in np.split(log_emission(fit, x, weight), [6, 7]):
        paths = np.array(list(itertools.product(range(3), repeat=len(part))))
        joint = np.log(fit.initial[paths[:, 0]] * TRANSITION[paths[:, :-1], paths[:, 1:]].prod(1))
        joint += part[np.arange(len(part)), paths].sum(axis=1)
        total, best = total + logsumexp(joint), [*best, *paths[joint.argmax()]]
        shares.extend(np.tensordot(softmax(joint), np.eye(3)[paths], 1))
    given = {"lengths": lengths, "sample_weight": weight}
    assert_allclose(fit.score(x, **given), total, atol=tol(2e-3, 1e-8))
    assert_allclose(fit.responsibilities(x, **given), shares, atol=tol(1e-5, 1e-10))
    assert_array_equal(fit.predict(x, **given), best)


@pytest.mark.parametrize(
    "form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=pytest.mark.slow)]
)
def test_an_iteration_over_many_blocks_is_baum_and_welchs(form, tol):
    start, lengths = model(30, (30.0, 35.0, 25.0)), [2500, 1, 3000, 2500]
    x, weight = simulate(start, 8001)[0], np.ones(8001)
    x[2040:2300], weight[2040:2300] = np.nan, 0
    parts = np.split(log_emission(start, x, weight), np.cumsum(lengths)[:-1])
    totals, shares, pairs = zip(*(in_logarithms(start, part) for part in parts), strict=True)
    given = {
        "lengths": lengths,
        "sample_weight": weight,
        "init": start,
        "tol": 0,
        "kind": "bipolar",
    }
    scored, fit = (
        nw.match_components(nw.fit_hmm(KEY, form(x), 3, max_iter=n, **given), start) for n in (0, 1)
    )
    assert_allclose(scored.log_likelihood, sum(totals), rtol=tol(1e-5, 1e-12))
    atol = tol(2e-5, 1e-10)
    firsts, overall = np.mean([part[0] for part in shares], 0), np.concatenate(shares).mean(axis=0)
    assert_allclose(fit.initial, (firsts + overall) / 2, atol=atol)  # 4 − 1 draws, and 3 of prior
    assert_allclose(fit.transition, sum(pairs) / sum(pairs).sum(axis=1)[:, None], atol=atol)
    rows = np.nan_to_num(x)
    tops = [np.linalg.eigh((rows.T * share) @ rows)[1][:, -1] for share in np.concatenate(shares).T]
    assert np.all(samples.sine(fit.loc, tops) < tol(1e-4, 1e-8))


@pytest.mark.slow
def test_it_agrees_with_hmmlearn_on_the_same_emissions(x64):
    from hmmlearn.base import BaseHMM

    fit, lengths = model(), [700, 50, 1250]
    x, _ = simulate(fit, 2000)

    class Peer(BaseHMM):
        def _compute_log_likelihood(self, rows):
            return log_emission(fit, rows)

    peer = Peer(3)
    peer.startprob_, peer.transmat_ = fit.initial, fit.transition
    assert_allclose(fit.score(x, lengths=lengths), peer.score(x, lengths), rtol=1e-12)
    assert_allclose(
        fit.responsibilities(x, lengths=lengths), peer.predict_proba(x, lengths), atol=1e-10
    )
    assert_array_equal(fit.predict(x, lengths=lengths), peer.predict(x, lengths))


@pytest.mark.slow
@pytest.mark.parametrize("length", [1500, 12_000])  # the longer is searched on a sample
def test_the_default_call_recovers_the_chain_and_beats_a_mixture(length):
    truth = model(kappa=(20.0, 30.0, 15.0))
    x, states = simulate(truth, length)
    fit = pickle.loads(pickle.dumps(nw.match_components(nw.fit_hmm(KEY, x, 3), truth.loc)))
    assert fit.converged
    assert_share(fit.transition, TRANSITION, np.bincount(states)[:, None])
    assert np.mean(fit.predict(x) == states) > 0.99
    assert fit.score(x) > truth.score(x)
    assert fit.bic < nw.fit_mixture(KEY, x, 3, init=truth.loc).bic - length / 2


@pytest.mark.slow
def test_the_likelihood_never_falls_and_batches_are_fitted_apart(tol):
    x = np.stack([simulate(model(), 300, seed)[0] for seed in range(3)])
    x[2, 7], lengths = np.nan, np.array([[100, 200], [100, 199], [150, 150]])

    @jax.jit
    def fits(n):
        def one(x, lengths):
            fit = nw.fit_hmm(
                KEY, x, 2, lengths=lengths, background=True, init=x[:2], max_iter=n, tol=0
            )
            return fit, fit.score(x, lengths=lengths), fit.predict(x, lengths=lengths)

        return jax.vmap(one)(x, lengths)

    scores = np.array([fits(n)[0].log_likelihood[0] for n in range(25)])
    assert np.all(np.diff(scores) > -tol(2e-3, 1e-9))
    assert scores[-1] > scores[0] + 20
    fit, score, path = fits(24)
    assert_allclose(score[0], scores[-1], atol=tol(2e-3, 1e-9))
    assert (fit.transition.shape, set(path[0].tolist())) == ((3, 3, 3), {-1, 0, 1})
    assert np.isnan([fit.log_likelihood[1:], fit.transition[1:, 0, 0], score[1:]]).all()
    assert np.all(path[1:] == -1)


@pytest.mark.slow
def test_simulated_sequences_follow_the_chain_and_its_laws():
    truth = model(kappa=(20.0, 30.0, -15.0))
    x, states = map(np.asarray, truth.sample(KEY, 20_000))
    counts = np.histogram2d(states[:-1], states[1:], 3)[0]
    assert_share(counts / counts.sum(axis=1)[:, None], TRANSITION, counts.sum(axis=1)[:, None])
    for k, expected in enumerate(nw.kummer_ratio(0.5, 1.5, truth.concentration)):
        squares = (x[states == k] @ truth.loc[k]) ** 2
        assert abs(squares.mean() - expected) < SIGMAS * squares.std() / len(squares) ** 0.5


@pytest.mark.slow
@pytest.mark.default_compiler
@pytest.mark.parametrize("length", [10**5, pytest.param(10**7, marks=pytest.mark.release)])
@pytest.mark.release
def test_float32_holds_on_a_long_tight_sequence(length):
    truth = model(kappa=(1e6,) * 3)
    x, states = map(np.asarray, truth.sample(KEY, length))
    fit = nw.match_components(nw.fit_hmm(KEY, x, 3, init=truth), truth)
    # At this κ every row's state is certain, so the estimates are those of a chain that was seen.
    counts = np.bincount(3 * states[:-1] + states[1:]).reshape(3, 3)
    assert fit.converged
    assert_allclose(fit.transition, counts / counts.sum(axis=1)[:, None], rtol=1e-4)
    assert_array_equal(fit.predict(x), states)
    own = np.concatenate([log_emission(fit, x[states == k])[:, k] for k in range(3)])
    expected = own.sum() + np.sum(counts * np.log(np.asarray(fit.transition, float)))
    assert_allclose([fit.log_likelihood, fit.score(x)], expected, rtol=2e-5)


def test_a_change_that_was_never_seen_has_a_finite_score(dtype):
    fit = dataclasses.replace(model(kappa=(1e6,) * 3), transition=np.eye(3))
    x = fit.loc[np.arange(3000) % 3]
    assert np.isfinite(fit.score(x))
    assert_allclose(fit.responsibilities(x), np.eye(3)[np.arange(3000) % 3], atol=1e-6)


def test_a_fit_to_one_recording_labels_the_first_rows_of_others():
    truth = model(kappa=(20.0, 30.0, 15.0))
    (x, _), (new, states) = simulate(truth, 300), simulate(truth, 300, seed=5)
    one, many = (
        nw.match_components(nw.fit_hmm(KEY, rows, 3, init=truth, lengths=lengths), truth)
        for rows, lengths in [
            (x, None),
            (new[np.argsort(states).reshape(3, -1).T.ravel()], [3] * 100),
        ]
    )
    assert_allclose(one.initial, one.weights, atol=1e-4)
    assert_allclose(one.score(x), one.log_likelihood, atol=2e-3)
    assert np.mean(one.predict(new, lengths=[1] * 300) == states) > 0.97
    assert many.initial[0] > 0.95  # each of these sequences begins in that state


@pytest.mark.parametrize("scale", [1 / 300, 1e-12, 1e3])
def test_the_unit_of_weights_does_not_matter(scale):
    truth = model()
    x, weight = simulate(truth, 300)[0], np.random.default_rng(0).exponential(size=300)
    weight[:100] = 0
    weight /= weight[100:].mean()
    usual, fit = (
        nw.fit_hmm(KEY, x, 3, init=truth, sample_weight=w) for w in (weight, scale * weight)
    )
    assert_allclose(fit.transition, usual.transition, atol=2e-3)
    score = jax.jit(truth.score)(x, sample_weight=scale * weight)
    assert_allclose(score, in_logarithms(truth, log_emission(truth, x, weight))[0], rtol=1e-5)


def test_the_gradient_of_the_score_ignores_gaps(x64):
    fit, weight = model(), np.array([1, 1, 0, 0, 2, 1, 1, 0, 1, 1, 0.5])
    x = np.where(weight[:, None] > 0, simulate(fit, 11)[0], np.nan)

    def score(kappa, x):
        return dataclasses.replace(fit, concentration=kappa).score(x, sample_weight=weight)

    def exact(kappa):
        moved = dataclasses.replace(fit, concentration=kappa)
        return in_logarithms(moved, log_emission(moved, x, weight))[0]

    by_kappa, by_rows = jax.jit(jax.grad(score, (0, 1)))(fit.concentration, x)
    slopes = [exact(fit.concentration + h) - exact(fit.concentration - h) for h in 1e-5 * np.eye(3)]
    assert_allclose(by_kappa, np.array(slopes) / 2e-5, atol=1e-7)
    assert_array_equal(abs(by_rows).sum(axis=1) > 0, weight > 0)
    assert np.isfinite(by_rows).all()


X = samples.random_axes((9, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: nw.fit_hmm(KEY, samples.changed(X, 4, np.nan), 2),
            "NaN .first at row 4.; to bridge",
        ),
        (lambda: model().score(samples.changed(X, 4, 0)), "zeros.*sample_weight of 0"),
        (lambda: nw.fit_hmm(KEY, X, 2, lengths=[4, 4]), "add up to 8, but there are 9"),
        (lambda: nw.fit_hmm(KEY, X, 2, lengths=[10, -1]), "lengths is negative"),
        (lambda: nw.fit_hmm(KEY, X, 2, lengths=[4.5, 4.5]), "one integer for each sequence"),
        (lambda: nw.fit_hmm(KEY, [X, X], 2), "join the rows in one array"),
        (lambda: nw.fit_hmm(KEY, X, 10), "num_states is 10, but x has only 9"),
        (lambda: model().predict(X[:0]), "no rows"),
        (lambda: dataclasses.replace(model(), transition=TRANSITION.T).score(X), "sum to one"),
        (lambda: nw.uncertainty(X, model()), "takes no hidden Markov model"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_many_states_for_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("numpyro_watson.inputs.memory._host_memory", lambda: 16e9)
    x = np.random.default_rng(0).normal(size=(10**6, 3))
    with pytest.raises(ValueError, match=r"num_states.*GB.*fewer states"):
        nw.fit_hmm(KEY, x, 600)
