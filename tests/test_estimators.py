import pickle

import numpy as np
import numpy_em
import oracle
import pandas as pd
import pytest
import samples
import scipy.sparse
from monte_carlo import SIGMAS, assert_share
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer

from numpyro_watson.estimators import DiametricalClustering, WatsonMixture

X, LABELS, LOC = samples.mixture(4, [150.0, 100.0, 200.0], (120, 80, 40), seed=3)
FRAME = pd.DataFrame(X, columns=list("abcd"))


def test_the_mixture_scores_rows_as_numpy_does(dtype, tol):
    model = WatsonMixture(3, random_state=0)
    assert_array_equal(model.fit_predict(5 * X), LABELS)
    kappa, close = model.concentration_.astype(float), {"atol": tol(2e-4, 1e-10), "rtol": 0}
    logits = kappa * (X @ samples.unit(model.loc_).T) ** 2 + np.log(model.weights_)
    logits -= [numpy_em.log_normalizer(4, k) for k in kappa]
    scores = logsumexp(logits, axis=1)
    for rows in (X, scipy.sparse.csc_matrix(-2 * X)):
        assert_allclose(model.score_samples(rows), scores, **close)
        assert_allclose(model.predict_proba(rows), softmax(logits, axis=1), **close)
    assert_allclose([model.score(X), model.lower_bound_], scores.mean(), **close)
    assert_allclose(model.score(X, sample_weight=LABELS == 1), scores[LABELS == 1].mean(), **close)
    criteria = np.array([np.log(240), 2]) * 14 - 2 * scores.sum()
    assert_allclose([model.bic(X), model.aic(X)], criteria, rtol=tol(1e-4, 1e-10))


def test_draws_follow_the_fitted_mixture():
    model = WatsonMixture(3, random_state=0).fit(X)
    x, labels = model.sample(5000)
    assert_array_equal(x, model.sample(5000)[0])
    assert_share(np.bincount(labels) / 5000, model.weights_, 5000)
    _, g, _, variance = oracle.reference(0.5, 2, model.concentration_)
    z = (np.sum(x * model.loc_[labels], axis=1) ** 2 - g[labels]) / np.sqrt(variance[labels])
    assert abs(z.mean()) < SIGMAS / np.sqrt(5000)


def test_clustering_measures_sines(dtype, tol):
    model = DiametricalClustering(3, random_state=0).fit(scipy.sparse.csr_array(X))
    assert_array_equal(model.labels_, LABELS)
    sines = samples.sine(X[:, None], model.cluster_centers_)
    assert_allclose(model.transform(X), sines, atol=tol(1e-6, 1e-14))
    inertia = np.sum(sines.min(axis=1) ** 2)
    assert_allclose([model.inertia_, -model.score(X)], inertia, rtol=tol(1e-4, 1e-10))


def test_clustering_starts_from_given_axes():
    model = DiametricalClustering(3, init=-2 * LOC, max_iter=0).fit(X)
    assert samples.sine(model.cluster_centers_, LOC).max() < 1e-6


@pytest.mark.slow
def test_a_grid_search_over_a_pipeline_finds_the_components():
    pipeline = make_pipeline(Normalizer(), WatsonMixture(random_state=0))
    grid = {"watsonmixture__n_components": [1, 3]}
    search = GridSearchCV(pipeline, grid, cv=KFold(2, shuffle=True, random_state=0)).fit(FRAME)
    assert search.best_params_ == {"watsonmixture__n_components": 3}
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(FRAME), LABELS)


def test_feature_names_go_in_and_come_out():
    model = DiametricalClustering(3, random_state=0).set_output(transform="pandas").fit(FRAME)
    assert list(model.feature_names_in_) == list("abcd")
    assert list(model.transform(FRAME)) == [f"diametricalclustering{k}" for k in range(3)]
    assert_allclose(model.score(FRAME), -model.inertia_, rtol=1e-4)
    with pytest.raises(ValueError, match="same order"):
        model.predict(FRAME[list("bacd")])


def test_a_warm_start_goes_on_from_an_unconverged_fit():
    model = WatsonMixture(3, init=samples.scrambled(LABELS, 0.6), max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        first, second = (model.fit(X).lower_bound_ for _ in range(2))
    assert second > first
    assert not model.converged_
    cold = model.set_params(warm_start=False, max_iter=2, tol=0).fit(X)
    assert_allclose(second, cold.lower_bound_, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "rows", "message"),
    [
        (WatsonMixture(0), X, "n_components must be at least 1"),
        (DiametricalClustering(), X[:5], "n_clusters is 8, but x has only 5 rows"),
        (WatsonMixture(n_init=0), X, "n_init must be at least 1"),
        (WatsonMixture(kind="cap"), X, "kind must be one of"),
        (WatsonMixture(), np.vstack([X, np.zeros(4)]), "row of zeros.*row 240"),
        (WatsonMixture(), np.ma.masked_greater(X, 0.5), "masked"),
    ],
)
def test_bad_input_is_named(model, rows, message):
    with pytest.raises(ValueError, match=message):
        model.fit(rows)


def test_a_bad_row_of_weight_zero_gets_no_label_and_no_score():
    x, labels, _ = samples.mixture(3, (30.0, 50.0), (12, 8))
    x[6], weight = np.nan, np.arange(20) != 6
    mixture = WatsonMixture(2, random_state=0)
    assert_array_equal(mixture.fit_predict(x, sample_weight=weight), np.where(weight, labels, -1))
    assert_allclose(mixture.score(x, sample_weight=weight), mixture.lower_bound_, atol=1e-4)
