"""Fits and predictions under `label_prior`, against sums written out in NumPy."""

import jax
import numpy as np
import numpy_em
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax

import numpyro_watson as nw

KEY = jax.random.key(0)
X, LABELS, LOC = samples.mixture(3, (15.0, 30.0, -40.0), (60, 200, 140))
KNOWN = np.arange(len(X)) % 10 == 0
SOFT = np.random.default_rng(0).uniform(0.1, 1, (len(X), 3)) + np.eye(3)[LABELS]


def partly(labels, size=3):
    return np.where(KNOWN[:, None], np.eye(size)[labels], 1)


def logits(fit, prior):
    law = (np.asarray(part, float) for part in (fit.weights, fit.loc, fit.concentration))
    with np.errstate(divide="ignore"):
        return numpy_em.log_joint(X, *law) + np.log(prior)


def test_the_fit_is_a_fixed_point_of_the_stated_likelihood(dtype, tol):
    weight = 1.0 + np.arange(len(X)) % 3
    fit = nw.fit_mixture(KEY, X, 3, label_prior=SOFT, sample_weight=weight, tol=1e-12)
    shares = softmax(logits(fit, SOFT), axis=1)
    expected = weight @ logsumexp(logits(fit, SOFT), axis=1)
    assert_allclose(fit.log_likelihood, expected, rtol=tol(1e-4, 1e-9))
    assert_allclose(fit.responsibilities(X, SOFT), shares, atol=tol(1e-4, 1e-9))
    assert_array_equal(fit.predict(X, SOFT), shares.argmax(axis=1))
    assert_allclose(fit.weights, weight @ shares / weight.sum(), atol=tol(1e-4, 1e-5))
    each = [nw.fit_watson(X, sample_weight=weight * own).concentration for own in shares.T]
    assert_allclose(fit.concentration, each, rtol=tol(1e-3, 1e-4))


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 0, 2)])
def test_a_few_labels_name_the_components(order):
    names = np.array(order)[LABELS]
    fit = nw.fit_mixture(KEY, X, 3, label_prior=partly(names))
    assert np.all(samples.sine(np.asarray(fit.loc)[list(order)], LOC) < 0.15)
    assert_array_equal(fit.predict(X, partly(names))[KNOWN], names[KNOWN])


def test_ones_say_nothing_and_whole_labels_fit_each_class():
    plain, ones = (nw.fit_mixture(KEY, X, 3, label_prior=p) for p in (None, np.ones((len(X), 3))))
    assert_allclose(ones.log_likelihood, plain.log_likelihood, atol=0.01)
    labels = samples.scrambled(LABELS)
    fit = nw.fit_mixture(KEY, X, 3, label_prior=np.eye(3)[labels])
    each = [nw.fit_watson(X[labels == k]).concentration for k in range(3)]
    assert_allclose(fit.concentration, each, rtol=1e-4)


@pytest.mark.slow
def test_a_background_has_the_last_column():
    prior = partly(LABELS)  # which calls the girdle's rows scatter
    fit = nw.fit_mixture(KEY, X, 2, label_prior=prior, background=True, kind="bipolar")
    assert_array_equal(fit.predict(X, prior)[KNOWN], np.array([0, 1, -1])[LABELS[KNOWN]])
    assert np.all(samples.sine(fit.loc, LOC[:2]) < 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["jit", "sparse", "chunks"])
def test_every_form_of_table_takes_a_prior(form):
    def fit(x, prior):
        return nw.fit_mixture(KEY, x, 3, label_prior=prior)

    x = {"jit": X, "sparse": scipy.sparse.csr_array(X), "chunks": np.split(X, [150])}[form]
    found = (jax.jit(fit) if form == "jit" else fit)(x, SOFT)
    assert_allclose(found.concentration, fit(X, SOFT).concentration, rtol=5e-3)
    if form == "jit":
        assert np.isnan(jax.jit(fit)(X, samples.changed(SOFT, 7, 0)).log_likelihood)


def test_a_bad_prior_is_named():
    fit = nw.fit_mixture(KEY, X, 3)
    for prior, message in [
        (SOFT[:, :2], r"label_prior must have shape \(400, 3\)"),
        (samples.changed(SOFT, (7, 1), -1), "label_prior is negative.*7"),
        (samples.changed(SOFT, (7, 1), np.nan), "label_prior is NaN.*7"),
        (samples.changed(SOFT, 7, 0), "label_prior has a row of zeros.*7"),
    ]:
        with pytest.raises(ValueError, match=message):
            nw.fit_mixture(KEY, X, 3, label_prior=prior)
        with pytest.raises(ValueError, match=message):
            fit.predict(X, prior)
    with pytest.raises(ValueError, match="min_weight could drop a label"):
        nw.fit_mixture(KEY, X, 3, label_prior=SOFT, min_weight=0.1)
    with pytest.raises(ValueError, match="call fit_mixture"):
        nw.select_mixture(KEY, X, [2, 3], label_prior=SOFT)
