"""Oval components and a background, through the one EM loop and search."""

from functools import partial

import jax
import joint_surveys
import numpy as np
import pytest
from joint_surveys import OVAL, POLES, ROUND, Survey
from numpy.testing import assert_allclose, assert_array_equal
from samples import frame, oval, random_axes, sine, sphere_grid, unit, watson
from scipy.optimize import root

import numpyro_watson as nw
from numpyro_watson.estimators import WatsonMixture

KEY = jax.random.key(0)
X, LABELS = joint_surveys.draw(Survey(OVAL, 0.25), 0)
BOTH = {"family": "bingham", "background": True}
GRID, AREA = sphere_grid(3)


def numpy_component(x, share, is_oval):
    """The M-step by quadrature and SciPy's root finder, and the log-density at the rows."""
    values, vectors = np.linalg.eigh((x.T * share) @ x / share.sum())
    by_length = np.interp(values[:2].sum(), [0.1, 0.2], [1, 0])  # for 24 rows or more
    pull = 2 * np.clip(4 * values[0] / (values[:2].mean() - values[0]), by_length, 1)
    lesser = values[:2] + (pull / (share.sum() + pull) if is_oval else 1) * (
        values[:2].mean() - values[:2]
    )

    def mass(kappa):
        return AREA * np.exp(GRID[:, :2] ** 2 @ kappa)

    kappa = root(lambda k: mass(k) @ GRID[:, :2] ** 2 / mass(k).sum() / lesser - 1, -0.5 / lesser).x
    return (x @ vectors[:, :2]) ** 2 @ kappa - np.log(mass(kappa).sum())


def numpy_em(x, labels, num_iter, is_oval):
    shares = np.eye(4)[labels]
    for _ in range(num_iter + 1):
        logs = [numpy_component(x, share, is_oval) for share in shares.T[:3]]
        joint = shares.mean(0) * np.exp(
            np.column_stack([*logs, np.full(len(x), -np.log(4 * np.pi))])
        )
        weights, shares = shares.mean(0), joint / joint.sum(1, keepdims=True)
    order = [*np.argsort(-weights[:3]), 3]
    return weights[order], shares[:, order], np.log(joint.sum(1))


@pytest.mark.parametrize("family", ["bingham", pytest.param("watson", marks=pytest.mark.slow)])
def test_iterations_with_a_background_match_numpy(family, tol):
    options = {"family": family, "background": True, "max_iter": 3, "tol": 0}
    fit = nw.fit_mixture(KEY, X, 3, init=LABELS, **options)
    weights, shares, log_density = numpy_em(X, LABELS, 3, family == "bingham")
    close = {"atol": tol(2e-4, 1e-7), "rtol": 0}
    assert_allclose([*fit.weights, fit.background_weight], weights, **close)
    assert_allclose(fit.responsibilities(X), shares, **close)
    assert_allclose(fit.log_prob(X), log_density, **close)
    assert_allclose(fit.distribution.log_prob(X), log_density, **close)
    assert_array_equal(fit.predict(X), np.array([0, 1, 2, -1])[shares.argmax(1)])
    size = 3 * (6 if family == "bingham" else 4)
    assert_allclose(fit.bic, size * np.log(len(X)) - 2 * log_density.sum(), rtol=tol(1e-5, 1e-8))


@pytest.mark.parametrize(
    ("survey", "options"),
    [
        pytest.param(Survey(OVAL), {"family": "bingham"}, marks=pytest.mark.slow),
        pytest.param(Survey(ROUND, 0.25), {"background": True}, marks=pytest.mark.slow),
        (Survey(OVAL, 0.25), BOTH),
    ],
    ids=["oval", "scattered", "both"],
)
def test_bic_finds_three_sets(survey, options):
    for seed in range(2):
        x, _ = joint_surveys.draw(survey, seed)
        fit = nw.select_mixture(KEY, x, range(1, 6), **options).best
        assert len(fit.loc) == 3
        assert fit.converged
        assert not fit.degenerate
        # A mode's standard error is 0.24 / √60 at most, and the background's share's about 0.04.
        assert np.all(sine(fit.loc[:, None], POLES).min(axis=0) < 4.5 * 0.031)
        assert abs((fit.background_weight or 0) - survey.scattered) < 4.5 * 0.04


def awkward_tables():
    rounded = nw.from_dip_direction(*(5 * np.round(np.array(nw.to_dip_direction(X)) / 5)))
    six_on_a_line = nw.from_dip_direction(np.full(6, 300), 30 + 5 * np.arange(6))
    return rounded, np.repeat(X[:80], 3, axis=0), np.vstack([X[LABELS >= 0], six_on_a_line])


@pytest.mark.filterwarnings("ignore::numpyro_watson.ConvergenceWarning")
def test_no_component_collapses_onto_a_line():
    for x in awkward_tables():
        for size in (4, 8):
            fit = nw.fit_mixture(KEY, x, size, **BOTH)
            # The variances of a set of n rows differ by a factor of n + 1 at most, if it is tight.
            rows, (_, long, short) = (
                len(x) * np.asarray(fit.weights),
                np.asarray(fit.concentration).T,
            )
            is_thin = (short < -1000) & (short < 1.1 * (np.maximum(rows, 1) + 1) * long)
            assert fit.degenerate or not is_thin.any()


@pytest.mark.slow
def test_hard_cases_keep_their_shape_or_are_flagged(dtype):
    girdle = watson(frame(3)[0], -2000.0, 400)
    tight, point = oval([1e-3, 3e-4], 400), np.tile(unit([1, 2, 3]), (400, 1))
    ring = unit(girdle @ frame(3)[1:].T) @ frame(3)[1:]
    for x in (girdle, tight, point, ring):
        options = {"family": "bingham", "init": np.zeros(400, int)}
        exact, fit = nw.fit_bingham(x), nw.fit_mixture(KEY, x, 1, **options)
        # The pull towards round is well within the standard error of 7%.
        assert_allclose(fit.concentration[0, 2], exact.concentration[2], rtol=0.06)
        assert fit.degenerate == nw.fit_mixture(KEY, x, 1, max_iter=0, **options).degenerate
        assert fit.degenerate == (x is point or x is ring)
        assert fit.converged


@pytest.mark.slow
def test_options_leave_the_background_free():
    options = {"equal_weights": True, "shared_concentration": True, "min_weight": 0.2}
    fit = nw.fit_mixture(KEY, X[(LABELS >= 0) | (np.arange(240) < 80)], 3, **BOTH, **options)
    assert 0.02 < fit.background_weight < 0.2
    assert_allclose(fit.weights, (1 - fit.background_weight) / 3, rtol=1e-5)
    assert_allclose(fit.concentration, fit.concentration[[0, 0, 0], :], rtol=1e-6)
    assert_allclose(fit.aic + 2 * fit.log_likelihood, 2 * (3 * 3 + 2 + 1), atol=1e-3)


@pytest.mark.slow
def test_any_start_and_any_form_of_table_reach_one_optimum():
    best, plain = nw.fit_mixture(KEY, X, 3, **BOTH), nw.fit_mixture(KEY, X, 3, init=LABELS % 3)
    fits = [nw.fit_mixture(KEY, X, 3, init=start, **BOTH) for start in (best, plain, LABELS % 3)]
    fits.append(nw.fit_mixture(KEY, np.split(X, 3), 3, init=LABELS, **BOTH))
    fits.append(jax.jit(lambda x: nw.fit_mixture(KEY, x, 3, init=LABELS, **BOTH))(X))
    assert_allclose([fit.log_likelihood for fit in fits], best.log_likelihood, atol=0.01)
    back = nw.fit_mixture(KEY, X, 3, init=best)
    assert back.axes is None
    assert back.background_weight is None
    assert back.converged


def test_whole_weights_count_as_rows_and_others_have_no_scale():
    x, weight = X[LABELS == 0][:12], 1 + np.arange(12) * 3
    fit = partial(nw.fit_mixture, KEY, num_components=1, **BOTH)
    counted, repeated = fit(x, sample_weight=weight), fit(np.repeat(x, weight, axis=0))
    assert_allclose(counted.concentration, repeated.concentration, rtol=1e-2)
    small, large = (fit(x, sample_weight=scale * weight) for scale in (1e-3, 100.01))
    assert_allclose(small.concentration, large.concentration, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["watson", "bingham"])
def test_a_background_may_take_every_row_or_start_with_none(family):
    fit = partial(nw.fit_mixture, KEY, X, 1, family=family, background=True)
    shared = {"shared_concentration": True, "equal_weights": True}
    with pytest.warns(UserWarning, match="no component is left"):
        alone = fit(init=LABELS.clip(max=0), min_weight=0.9, **shared)
    assert alone.background_weight == 1
    assert_allclose(alone.log_likelihood, -len(X) * np.log(4 * np.pi), rtol=1e-5)
    none = fit(init=np.zeros(len(X), int), max_iter=0, **shared)
    assert none.background_weight == 0
    assert fit(init=none, max_iter=1, tol=0, **shared).background_weight > 0.01


def test_the_estimator_scores_and_draws_as_its_fit_does():
    model = WatsonMixture(3, random_state=0, **BOTH)
    assert_array_equal(model.fit_predict(X), model.result_.predict(X))
    assert model.predict_proba(X).shape == (240, 4)
    assert model.axes_.shape == (3, 3, 3)
    assert_allclose(model.bic(X), model.result_.bic, rtol=1e-5)
    x, labels = model.sample(400)
    # A uniform row's mean cos² to any axis is 1/3, with a deviation of 0.3.
    assert abs(np.mean((x[labels < 0] @ model.loc_[0]) ** 2) - 1 / 3) < 4.5 * 0.3 / 80**0.5
    assert np.mean((x[labels == 0] @ model.axes_[0, 2]) ** 2) < 0.02


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X, {"family": "kent"}, "family must be one of"),
        (X, {"background": 1}, "background must be True or False"),
        (X, {"family": "bingham", "kind": "bipolar"}, "kind='bipolar' is for other"),
        (X, {"family": "bingham", "method": "bbg"}, "method='bbg' is for other"),
        (X.T, {"family": "bingham"}, "at least 240 with its 240 columns"),
        (X, {"init": LABELS}, "labels from 0 to 2.*background=True"),
        (X, {"init": LABELS - 1, "background": True}, "labels from -1 to 2"),
    ],
)
def test_bad_options_are_named(x, options, message):
    with pytest.raises(ValueError, match=message):
        nw.fit_mixture(KEY, x, 3, **options)


def test_a_start_with_no_background_keeps_its_components_among_scattered_rows():
    loc = nw.from_trend_plunge([0, 20], 0)
    caps = [watson(unit(axis), 200.0, 60, seed) for seed, axis in enumerate(loc)]
    x = np.concatenate([*caps, random_axes((200, 3))])
    start = nw.MixtureFit([0.5, 0.5], np.asarray(loc).tolist(), [200, 200], *[0] * 6)
    fit = nw.fit_mixture(KEY, x, 2, init=start, background=True)
    # The share of 200 rows in 320 has a standard error of 0.027.
    assert abs(fit.background_weight - 200 / 320) < 4.5 * 0.027
