"""Options, starts and types of the iterative fits. Tables are tried in test_table_inputs.py."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from samples import changed, mixture

import numpyro_watson as nw

KEY = jax.random.key(0)
X, LABELS, _ = mixture(3, (30.0, 50.0), (12, 8))
ONES = np.ones(20)
FITS = {
    "single": nw.fit_watson,
    "mixture": lambda x, **options: nw.fit_mixture(KEY, x, 2, **options),
    "diametrical": lambda x, **options: nw.diametrical_clustering(KEY, x, 2, **options),
}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_components": 0}, "num_components must be at least 1"),
        ({"num_components": 2.0}, "num_components must be an integer"),
        ({"num_components": 21}, "num_components is 21, but x has only 20 rows"),
        ({"sample_weight": np.eye(20)[0]}, "only 1 rows of positive weight"),
        ({"num_components": np.array(2.0)}, "num_components must be an integer"),
        ({"num_components": np.True_}, "num_components must be an integer"),
        ({"key": 0}, "key must be one JAX random key"),
        ({"key": np.zeros(3, np.uint32)}, "key must be one JAX random key"),
        ({"kind": "cap"}, "kind must be one of"),
        ({"assignment": "softmax"}, "assignment must be one of"),
        ({"method": "newton"}, "method must be one of"),
        ({"shared_concentration": "no"}, "shared_concentration must be True or False"),
        ({"init": "kmeans"}, "init must be one of"),
        ({"init": LABELS[1:]}, r"init must have shape \(20,\)"),
        ({"init": 1.0 * LABELS}, "init must hold integer labels"),
        ({"init": LABELS + 1}, r"init must hold labels from 0 to 1 \(first at row 12"),
        ({"num_restarts": 0}, "num_restarts must be at least 1"),
        ({"num_swaps": -1}, "num_swaps must be at least 0"),
        ({"max_iter": -1}, "max_iter must be at least 0"),
        ({"tol": np.nan}, "tol must be at least 0"),
        ({"min_weight": 1}, "min_weight must be at least 0 and less than 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        nw.fit_mixture(**{"key": KEY, "x": X, "num_components": 2} | options)


def test_bad_traced_options_give_nan():
    fit = jax.jit(lambda labels, tol: nw.fit_mixture(KEY, X, 2, init=labels, tol=tol))
    assert fit(LABELS, 1e-6).converged
    assert np.isnan(fit(LABELS + 1, 1e-6).log_likelihood)
    assert np.isnan(fit(LABELS, -1.0).log_likelihood)


def test_starts_and_new_rows_must_suit_the_fit():
    fit = nw.fit_mixture(jax.random.PRNGKey(0), X, 2, sample_weight=ONES)
    with pytest.raises(ValueError, match=r"init has axes of shape \(2, 3\)"):
        nw.fit_mixture(KEY, X, 3, init=fit)
    with pytest.warns(UserWarning, match="num_restarts=4 is unused"):
        nw.fit_mixture(KEY, X, 2, init=fit, num_restarts=4)
    with pytest.raises(ValueError, match="x has 2 columns, but the axes have 3"):
        fit.predict(X[:, :2])
    with pytest.raises(ValueError, match="first at row 6"):
        fit.responsibilities(changed(X, 6, 0))
    assert_array_equal(jax.jit(fit.predict)(changed(X, 6, 0)), changed(LABELS, 6, -1))
    assert fit.predict(X[:0]).shape == (0,)


@pytest.mark.slow
def test_float32_input_stays_float32_when_x64_is_on(x64):
    x, _, _ = mixture(8, (30.0, 50.0), (12, 8))
    for fit in FITS.values():
        result = fit(x.astype(np.float32), sample_weight=ONES)
        assert np.dtype(float) not in {leaf.dtype for leaf in jax.tree.leaves(result)}


def test_a_start_written_by_hand_is_scaled_or_refused():
    fit = nw.fit_mixture(KEY, X, 2)
    scaled = dataclasses.replace(fit, weights=7 * fit.weights, loc=3 * fit.loc)
    scored = nw.fit_mixture(KEY, X, 2, init=scaled, max_iter=0)
    assert_allclose(scored.log_likelihood, fit.log_likelihood, atol=1e-3)  # n κ ε is 1e-4
    assert_allclose(scored.weights, fit.weights, rtol=1e-6)
    traced = jax.jit(lambda start: nw.fit_mixture(KEY, X, 2, init=start))
    for fault, message in [
        ({"weights": np.float32([1.5, -0.5])}, "init has a negative weight.*row 1"),
        ({"weights": 0 * fit.weights}, "init has no component of positive weight"),
        ({"loc": 0 * fit.loc}, "init has an axis of zeros"),
    ]:
        with pytest.raises(ValueError, match=message):
            nw.fit_mixture(KEY, X, 2, init=dataclasses.replace(fit, **fault))
        assert np.isnan(traced(dataclasses.replace(fit, **fault)).log_likelihood)


def test_keys_counts_and_labels_of_any_type_give_one_answer():
    expected = nw.fit_mixture(KEY, X, 2)
    for key in (jax.random.PRNGKey(0), np.asarray(jax.random.PRNGKey(0))):
        for size in (np.int8(2), np.uint64(2), jnp.array(2)):
            assert_array_equal(
                nw.fit_mixture(key, X, size, max_iter=np.int16(1000)).loc, expected.loc
            )
    for labels in (LABELS.tolist(), LABELS.astype(">u2"), LABELS.astype(object), pd.array(LABELS)):
        assert_allclose(nw.fit_mixture(KEY, X, 2, init=labels).loc, expected.loc, atol=1e-4)


@pytest.mark.parametrize("fit", [nw.fit_mixture, nw.fit_hmm, nw.diametrical_clustering])
def test_a_derivative_of_em_is_refused_by_name(fit):
    def axis(x):
        return fit(KEY, x, 2).loc[0, 0]

    for call in (jax.grad(axis), jax.jacfwd(axis), jax.grad(jax.jit(axis))):
        with pytest.raises(ValueError, match=r"not differentiable.*stop_gradient"):
            jax.eval_shape(call, np.asarray(X, np.float32))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, lambda x: [x[:7], x[7:]]])
def test_one_weight_serves_every_row(form):
    x = np.asarray(X)
    once, thrice = (nw.fit_watson(form(x), sample_weight=weight) for weight in (None, 3))
    assert_allclose(thrice.log_likelihood, 3 * once.log_likelihood, rtol=1e-5)
    with pytest.raises(ValueError, match="sample_weight is negative"):
        nw.fit_watson(form(x), sample_weight=-1.0)
