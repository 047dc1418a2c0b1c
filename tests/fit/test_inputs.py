"""Every fit meets bad input in the same way."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import mixture

import numpyro_watson as nw

KEY = jax.random.key(0)
X, LABELS, _ = mixture(3, (30.0, 50.0), (12, 8))
ONES = np.ones(20)
FITS = {
    "single": nw.fit_watson,
    "mixture": lambda x, **options: nw.fit_mixture(KEY, x, 2, **options),
    "diametrical": lambda x, **options: nw.diametrical_clustering(KEY, x, 2, **options),
    "selection": lambda x, **options: nw.select_mixture(KEY, x, [2], **options).best,
}


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


BAD_VALUES = [
    (changed(X, ([4, 9], 1), np.nan), ONES, r"x contains NaN.*first at row 4"),
    (changed(X, (5, 0), np.inf), ONES, r"x contains an infinite value \(first at row 5"),
    (changed(X, 6, 0), ONES, r"x has a row of zeros.*first at row 6"),
    (X, changed(ONES, 2, -1), r"sample_weight is negative \(first at row 2"),
    (X, changed(ONES, 3, np.nan), r"sample_weight is NaN or infinite \(first at row 3"),
    (X, changed(ONES, 3, np.inf), "sample_weight is NaN or infinite"),
    (X, 0 * ONES, "sample_weight is zero in every row"),
]
BAD_FORMS = [
    (X[0], None, r"x must have shape \(rows, columns\)"),
    (X[:, :1], None, "at least 2 columns"),
    (X[:0], None, "x has no rows"),
    (X + 1j, None, "x is complex"),
    (X.astype(str), None, "x must hold numbers"),
    ([[1, 2], [3]], None, "x is not a rectangular array"),
    ([[1, 2], [3, None]], None, "None.*row 1, column 1"),
    (np.ma.masked_greater(X, 0.5), None, "masked entries"),
    (X, ONES[1:], r"sample_weight must have shape \(20,\)"),
]


@pytest.mark.parametrize("name", FITS)
def test_concrete_faults_are_named(name):
    for x, weight, message in BAD_VALUES + BAD_FORMS:
        with pytest.raises(ValueError, match=message):
            FITS[name](x, sample_weight=weight)


@pytest.mark.parametrize("name", FITS)
def test_traced_faults_give_nan(name):
    fit = jax.jit(lambda x, weight: FITS[name](x, sample_weight=weight))
    assert fit(X, ONES).converged
    for x, weight, _ in BAD_VALUES:
        result = fit(x, weight)
        assert not result.converged
        floats = [leaf for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"]
        assert all(np.isnan(leaf).all() for leaf in floats)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_components": 0}, "num_components must be at least 1"),
        ({"num_components": 2.0}, "num_components must be an integer"),
        ({"num_components": 21}, "num_components is 21, but x has only 20 rows"),
        ({"sample_weight": np.eye(20)[0]}, "only 1 rows of positive weight"),
        ({"key": 0}, "key must be one JAX random key"),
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


def test_tables_of_any_type_and_scale_give_one_answer(dtype):
    whole = (100 * X).round()
    expected = nw.fit_watson(whole).concentration
    forms = [whole.astype(np.int8), whole.astype(np.float16), whole.astype(">f8"), whole.tolist()]
    forms += [pd.DataFrame(whole), jnp.asarray(whole), whole * 1e300, whole * 1e-310]
    for x in forms:
        before = np.array(x)
        assert_allclose(nw.fit_watson(x).concentration, expected, rtol=1e-5)
        assert_array_equal(x, before)


def test_float32_input_stays_float32_when_x64_is_on(x64):
    x, _, _ = mixture(8, (30.0, 50.0), (12, 8))
    for name in ("single", "mixture", "diametrical"):
        result = FITS[name](x.astype(np.float32), sample_weight=ONES)
        assert np.dtype(float) not in {leaf.dtype for leaf in jax.tree.leaves(result)}
