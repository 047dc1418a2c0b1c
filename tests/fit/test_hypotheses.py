import subprocess
import sys
from pathlib import Path

import error_rates
import jax
import numpy as np
import numpy_em
import pytest
import samples
from monte_carlo import SIGMAS, assert_share
from numpy.testing import assert_allclose
from scipy import stats

import numpyro_watson as nw

KEY = jax.random.key(0)
X = samples.watson(samples.random_axes(3), 15.0, 900)
SITES = np.repeat(["quarry", "cliff", "road"], [200, 300, 400])


@pytest.mark.parametrize("shape", [(80, 3), (20, 400)])
def test_binghams_statistic_from_the_eigenvalues(shape, dtype, tol):
    (size, dim), x = shape, samples.random_axes(shape)
    values = np.linalg.eigvalsh(x.T @ x / size)
    statistic = size * dim * (dim + 2) / 2 * np.sum((values - 1 / dim) ** 2)
    expected = statistic, stats.chi2.sf(statistic, (dim - 1) * (dim + 2) / 2)
    assert_allclose(nw.bingham_test(-3 * x), expected, rtol=tol(1e-3, 1e-9))
    weight = np.arange(size) % 3
    found = nw.bingham_test(x, sample_weight=weight), nw.bingham_test(np.repeat(x, weight, axis=0))
    assert_allclose(found[0].statistic, found[1].statistic, rtol=tol(1e-5, 1e-12))


@pytest.mark.parametrize("dim", [2, 3, 30])
def test_binghams_test_has_its_size(dim, dtype):
    assert_share(np.mean(error_rates.uniformity(dim, 100, 4000) <= 0.05), 0.05, 4000)


def test_binghams_test_finds_a_weak_girdle():
    assert nw.bingham_test(samples.watson(samples.random_axes(3), -1.0, 900)).p_value < 1e-4


@pytest.mark.slow
def test_the_likelihood_ratio_is_numpys_and_large_groups_follow_wilks(dtype, tol):
    def maximum(x):
        loc, kappa = numpy_em.fit_one(x, np.ones(len(x)), "auto")
        return np.sum(kappa * (x @ loc) ** 2 - numpy_em.log_normalizer(3, kappa))

    expected = 2 * (sum(maximum(X[site == SITES]) for site in set(SITES)) - maximum(X))
    statistic, p_value = nw.equality_test(KEY, X, SITES)
    assert_allclose(statistic, expected, atol=tol(2e-3, 1e-9))
    assert_share(p_value, stats.chi2.sf(expected, 6), 999)
    # The same axis, but one site is twice as tight.
    tighter = np.concatenate([samples.watson(samples.random_axes(3), 30.0, 200), X[200:]])
    assert_allclose(nw.equality_test(KEY, tighter, SITES).p_value, 0.001)


@pytest.mark.slow
@pytest.mark.release
def test_the_bootstrap_has_its_size_for_small_groups():
    p_values = np.asarray(error_rates.equality(3, -10.0, (5, 9), 600, method="bootstrap"))
    assert_share(np.mean(p_values < 0.055), 0.05, 600)
    assert abs(p_values.mean() - 0.505) < SIGMAS / np.sqrt(12 * 600)


@pytest.mark.slow
@pytest.mark.release
def test_batched_factorisations_do_not_wait_on_one_another():
    # On two threads, this hung while the pooled and the separate fits each made one LAPACK batch.
    call = "error_rates.equality(10, 30.0, (6, 25), 200, method='bootstrap')"
    script = f"import error_rates; print(len({call}))"
    folder = Path(error_rates.__file__).parent
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=folder, timeout=600) == b"200\n"
    )


def test_a_group_of_repeated_rows_is_tested_by_shuffles_but_spoils_the_bootstrap():
    x = np.where((SITES == "road")[:, None], X[0], X)
    assert_allclose(nw.equality_test(KEY, x, SITES).p_value, 0.001)
    with pytest.warns(UserWarning, match="no maximum"):
        nw.equality_test(KEY, x, SITES, method="bootstrap")


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0] * 4, "at least two groups"),
        (["a", "a", "a", "b"], "group 'b' fewer than 2 rows"),
        ([0, 0, 1, np.nan], r"a number or a name.*row 3"),
        (["a", "a", None, "b"], r"a number or a name.*row 2"),
        ([0, 1], r"shape \(4,\)"),
    ],
)
def test_bad_labels_are_named(labels, message):
    with pytest.raises(ValueError, match=message):
        nw.equality_test(KEY, X[:4], labels)


@pytest.mark.slow
def test_bad_traced_rows_give_nan():
    x = np.vstack([X[:5], [0, 0, 0]])
    assert np.isnan(jax.jit(nw.bingham_test)(x)).all()
    assert np.isnan(jax.jit(lambda x: nw.equality_test(KEY, x, [0, 1] * 3))(x)).all()
