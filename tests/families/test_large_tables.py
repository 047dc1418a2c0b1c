"""Long tables under the default compiler, against NumPy row by row.

Most tests compile with no optimisation. XLA's fused loops have had faults that show only past the
first few thousand rows.
"""

import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import gammaln, hyp1f1, logsumexp, softmax

import numpyro_watson as nw

pytestmark = [pytest.mark.slow, pytest.mark.default_compiler]

KEY, SIZES = jax.random.key(0), (21_000, 12_000, 7001)
LABELS = np.random.default_rng(0).permutation(np.repeat(range(3), SIZES))


def table(family, dim):
    x = np.empty((len(LABELS), dim), complex if family == "complex_watson" else float)
    for k, (size, kappa) in enumerate(zip(SIZES, dim * np.array([4.0, -9.0, 7.0]), strict=True)):
        if family == "complex_watson":
            x[k == LABELS] = samples.complex_watson(samples.complex_axes(dim, k), kappa, size, k)
        else:
            x[k == LABELS] = samples.watson(samples.random_axes(dim, k), kappa, size, k)
    return x


def log_joint(x, fit):
    """(n, K), in float64."""
    fit, dim = jax.tree.map(lambda leaf: np.asarray(leaf) * np.float64(1), fit), x.shape[1]
    if fit.axes is not None:
        grid, area = samples.sphere_grid(3)
        at_rows, on_grid = (
            np.einsum("kj,kjn->nk", fit.concentration, (fit.axes @ y.T) ** 2) for y in (x, grid)
        )
        return np.log(fit.weights) + at_rows - np.log(area @ np.exp(on_grid))
    a = 1 if np.iscomplexobj(x) else 0.5
    log_area = np.log(2) + a * dim * np.log(np.pi) - gammaln(a * dim)
    level = np.log(fit.weights / hyp1f1(a, a * dim, fit.concentration)) - log_area
    return fit.concentration * abs(x @ fit.loc.conj().T) ** 2 + level


@pytest.mark.parametrize(
    ("family", "dim", "form"),
    [
        ("watson", 3, np.asarray),
        ("watson", 30, np.asarray),
        ("watson", 30, scipy.sparse.csr_array),
        ("bingham", 3, np.asarray),
        ("complex_watson", 4, np.asarray),
        ("complex_watson", 20, np.asarray),
    ],
    ids=lambda value: getattr(value, "__name__", None),
)
@pytest.mark.release
def test_em_ends_at_a_fixed_point_and_scores_every_row(family, dim, form):
    x = table(family, dim)
    fit = nw.fit_mixture(KEY, form(x), 3, family=family, init=samples.scrambled(LABELS))
    joint = log_joint(x, fit)
    shares, log_density = softmax(joint, axis=1), logsumexp(joint, axis=1)
    assert fit.converged
    assert_allclose(fit.log_prob(form(x)), log_density, atol=1e-3)
    assert_allclose(fit.responsibilities(form(x)), shares, atol=1e-3)
    assert_allclose(fit.log_likelihood, log_density.sum(), atol=1e-4 * len(x))
    assert_allclose(fit.weights, shares.mean(axis=0), atol=1e-3)
    moments = np.asarray(fit.distribution.component_distribution.second_moment)
    for share, loc, moment in zip(shares.T, np.asarray(fit.loc), moments, strict=True):
        scatter = (x.T * share) @ x.conj() / share.sum()
        assert_allclose(scatter @ loc, moment @ loc, atol=1e-3)


@pytest.mark.parametrize("family", ["watson", "bingham", "complex_watson"])
@pytest.mark.release
def test_the_sandwich_adds_up_every_row(family):
    x = table(family, 3)[LABELS == 0]
    x = np.concatenate([x[:10_000], table(family, 3)[LABELS == 2][:500]])  # outliers, at the end
    fit = nw.fit_bingham(x) if family == "bingham" else nw.fit_watson(x, family=family)
    axes = np.asarray(fit.axes[1:] if family == "bingham" else fit.loc[None])
    squares = abs(x @ axes.conj().T) ** 2
    # The law is an exponential family in these squares. The ratio of the two errors of κ follows
    # from their covariance over the rows, and under the law.
    draws = abs(np.asarray(fit.distribution.sample(KEY, (400_000,))) @ axes.conj().T) ** 2
    bread = np.linalg.inv(np.atleast_2d(np.cov(draws.T)))
    expected = np.diag(bread @ np.atleast_2d(np.cov(squares.T)) @ bread / len(x)) ** 0.5
    found = np.ravel(nw.uncertainty(x, fit, robust=True).concentration_error)[-len(axes) :]
    # A variance from so many draws, with a kurtosis of up to 15, has a relative error of 0.006.
    assert_allclose(found, expected, rtol=4.5 * 0.006)


def test_clusters_label_every_row():
    x = table("watson", 30)
    fit = nw.diametrical_clustering(KEY, x, 3, init=LABELS)
    squares = (x @ np.asarray(fit.loc, float).T) ** 2
    assert_allclose(squares[np.arange(len(x)), fit.labels], squares.max(axis=1), atol=1e-6)
    assert_allclose(fit.homogeneity, squares.max(axis=1).mean(), atol=1e-5)
