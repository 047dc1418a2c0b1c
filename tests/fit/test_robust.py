"""Errors and tests that hold when the fitted law is wrong, and the errors of oval sets."""

import itertools
from functools import partial

import jax
import joint_surveys
import numpy as np
import numpy_em
import pytest
import robust_rates
from joint_surveys import OVAL, Survey
from monte_carlo import assert_coverage, assert_share
from numpy.testing import assert_allclose
from samples import frame, oval, random_axes, sine, sphere_grid, unit, watson
from scipy import stats

import numpyro_watson as nw

KEY = jax.random.key(0)
X = oval([0.3, 0.1], 300)
WEIGHT = np.random.default_rng(0).uniform(1, 4, 300)


def test_a_sandwich_is_the_infinitesimal_jackknife_at_any_scale_of_weights(dtype):
    def estimate(weight):
        loc, kappa = numpy_em.fit_one(X, weight, "bipolar")
        return np.r_[kappa, loc * np.sign(loc @ X[0])]

    pulls = np.array([estimate(WEIGHT * (1 + 1e-5 * row)) for row in np.eye(300)])
    pulls = (pulls - estimate(WEIGHT)) / 1e-5
    spread = np.linalg.eigvalsh(pulls[:, 1:].T @ pulls[:, 1:])[1:]
    radius = np.sqrt(np.quantile(stats.chi2(1).rvs((10**5, 2), 0) @ spread, 0.95))
    allowance = np.sqrt(1 + 8 * (WEIGHT @ WEIGHT) / WEIGHT.sum() ** 2)
    for weight in (1e-6 * WEIGHT, 1e6 * WEIGHT):
        fit = nw.fit_watson(X, sample_weight=weight)
        error, cone = nw.uncertainty(X, fit, sample_weight=weight)
        assert_allclose(error, np.linalg.norm(pulls[:, 0]) * allowance, rtol=1e-3)
        assert_allclose(np.radians(cone), radius, rtol=0.03)  # F adds about 1% to χ²


def test_oval_errors_with_a_background_match_finite_differences(dtype):
    x, labels = joint_surveys.draw(Survey(OVAL, 0.25, 400), 0)
    x, labels = x[labels < 2], labels[labels < 2]
    options = {"family": "bingham", "background": True, "max_iter": 300, "tol": 0}
    fit = nw.fit_mixture(KEY, x, 2, init=labels, **options)
    points, area = sphere_grid(3)
    axes, kappa = np.asarray(fit.axes, float), np.asarray(fit.concentration, float)

    def log_likelihood(step):
        density = (float(fit.background_weight) - step[0] - step[6]) / (4 * np.pi)
        for k, (shift, second, third, *turns) in enumerate(step.reshape(2, 6)):
            a, b, c = turns * gap[k]
            matrix = np.diag(kappa[k] + [0, 10 * second, 10 * third])
            matrix += np.array([[0, a, b], [a, 0, c], [b, c, 0]])
            own = [np.exp(np.sum(y @ matrix * y, axis=1)) for y in (x @ axes[k].T, points)]
            density = density + (float(fit.weights[k]) + shift) * own[0] / (area @ own[1])
        return np.log(density).sum()

    def second(a, b):
        return sum(i * j * log_likelihood(i * a + j * b) for i in (1, -1) for j in (1, -1)) / 4e-6

    gap, steps = kappa[:, [0, 0, 1]] - kappa[:, [1, 2, 2]], 1e-3 * np.eye(12)
    covariance = np.linalg.inv([[-second(a, b) for a in steps] for b in steps]).reshape(2, 6, 2, 6)
    found = nw.uncertainty(x, fit, robust=False)
    for k in range(2):
        own, rows = covariance[k, :, k], len(x) * fit.weights[k]
        assert_allclose(found.concentration_error[k, 1:], 10 * np.diag(own)[1:3] ** 0.5, rtol=2e-3)
        values, vectors = np.linalg.eigh(own[3:5, 3:5])
        quantile = 2 * rows / (rows - 2) * stats.f.ppf(0.95, 2, rows - 2)
        half_axes = np.sin(np.radians(found.ellipse_degrees[k]))
        assert_allclose(half_axes, np.sqrt(values[::-1] * quantile), rtol=2e-3)
        assert np.all(sine(found.ellipse_axes[k], vectors.T[::-1] @ axes[k, 1:]) < 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["an oval set", "two oval sets", "an oval set, as Bingham"])
@pytest.mark.release
def test_robust_errors_cover_the_truth_under_sampling_weights(name):
    assert_share(robust_rates.coverage(name, 200, 600, weighted=True), 0.95, 600)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "an uneven girdle",
        "a round set, as Bingham",
        pytest.param("a 6:1 oval", marks=pytest.mark.release),
        pytest.param("a set with heavy tails", marks=pytest.mark.release),
        pytest.param("six columns, as Bingham", marks=pytest.mark.release),
        pytest.param("rank 2 in 12 columns", marks=pytest.mark.release),
    ],
)
def test_the_default_covers_ovals_heavy_tails_and_ties(name):
    assert_coverage(robust_rates.coverage(name, 100, 1000), 1000)


@pytest.mark.parametrize("kappa", [20.0, -20.0])
def test_the_symmetry_statistic_from_the_eigenvalues(kappa, tol):
    x, weight = watson(random_axes(3), kappa, 300), np.arange(300) % 3
    rows = np.repeat(x, weight, axis=0)
    vectors = np.linalg.eigh(rows.T @ rows)[1]
    across = rows @ (vectors[:, :2] if kappa > 0 else vectors[:, 1:]) @ [1, 1j]
    # It is Rayleigh's test of the doubled bearings about the axis, weighted by sin².
    statistic = 2 * abs(np.sum(across**2)) ** 2 / np.sum(abs(across) ** 4)
    statistic *= 1 - (kappa > 0) / len(rows)
    expected = statistic, np.exp(-statistic / 2)
    assert_allclose(nw.symmetry_test(x, sample_weight=weight), expected, rtol=tol(1e-3, 1e-9))


def test_the_symmetry_statistic_under_sampling_weights(tol):
    x, weight = watson(random_axes(3), -20.0, 300), np.random.default_rng(0).uniform(1, 4, 300)
    across = x @ np.linalg.eigh((x.T * weight) @ x)[1][:, 1:] @ [1, 1j]
    statistic = 2 * abs(weight @ across**2) ** 2 / (weight**2 @ abs(across) ** 4)
    for scale in (1e-6, 1e6):
        found = nw.symmetry_test(x, sample_weight=scale * weight)
        assert_allclose(found.statistic, statistic, rtol=tol(1e-3, 1e-9))
    traced = jax.jit(nw.symmetry_test)(x, sample_weight=weight)
    assert_allclose(traced.statistic, statistic, rtol=tol(1e-3, 1e-9))


def test_whole_weights_count_rows_unless_they_are_called_sampling_weights():
    weight = np.round(WEIGHT)
    fit, shares = (nw.fit_watson(X, sample_weight=weight / total) for total in (1, 7))
    counted = nw.uncertainty(np.repeat(X, weight.astype(int), axis=0), fit)
    sampled = nw.uncertainty(X, shares, sample_weight=weight / 7)
    assert sampled.cone_degrees > 1.5 * counted.cone_degrees
    for found, expected in [
        (nw.uncertainty(X, fit, sample_weight=weight), counted),
        (nw.uncertainty(X, fit, sample_weight=weight, robust=True), sampled),
        (nw.uncertainty(X, fit, sample_weight=weight, sampling_weights=True), sampled),
    ]:
        jax.tree.map(partial(assert_allclose, rtol=1e-3), found, expected)
    both = jax.vmap(lambda w: nw.uncertainty(X, nw.fit_watson(X, sample_weight=w), sample_weight=w))
    cones = both(np.stack([weight, weight / 7])).cone_degrees
    assert_allclose(cones, [counted.cone_degrees, sampled.cone_degrees], rtol=1e-3)


def test_binghams_test_has_its_size_under_a_boreholes_weights():
    uniform = robust_rates.normal(1, 1, 1)
    x, weight = robust_rates.biased(uniform, np.random.default_rng(0), 2000 * 100)
    test = jax.vmap(lambda x, weight: nw.bingham_test(x, sample_weight=weight).p_value)
    assert_share(
        np.mean(test(x.reshape(2000, 100, 3), weight.reshape(2000, 100)) < 0.05), 0.05, 2000
    )


def test_a_sandwich_of_rows_at_one_angle_is_no_error_of_zero(dtype):
    x = np.tile([[1, 0.1, 0], [1, -0.1, 0], [1, 0, 0.1], [1, 0, -0.1]], (5, 1))
    found, of_law = (nw.uncertainty(x, nw.fit_watson(x), robust=flag) for flag in (None, False))
    assert 0.5 < found.concentration_error / of_law.concentration_error < 1
    assert_allclose(found.cone_degrees, of_law.cone_degrees, rtol=0.05)


def test_the_symmetry_test_finds_an_oval_set_and_an_uneven_girdle():
    uneven = np.random.default_rng(0).normal(size=(300, 3)) * [1, 0.5, 0.03]
    assert max(nw.symmetry_test(x).p_value for x in (X[:60], uneven)) < 1e-3
    for x, message in [(X[:, :2], "at least 3 columns"), (np.ones((9, 3)), "repeat one axis")]:
        with pytest.raises(ValueError, match=message):
            nw.symmetry_test(x)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", [20.0, -20.0])
def test_the_symmetry_test_has_its_size(kappa):
    assert_share(np.mean(robust_rates.symmetry(3, kappa, 50, 4000) <= 0.05), 0.05, 4000)


@pytest.mark.slow
def test_shuffles_give_the_p_value_of_all_partitions(dtype):
    x = unit(X[:7] + np.outer(np.arange(7) < 3, frame(3)[2]) * np.sign(X[:7] @ frame(3)[:1].T) / 5)

    def maximum(rows):
        loc, kappa = numpy_em.fit_one(rows, np.ones(len(rows)), "bipolar")
        return np.sum(kappa * (rows @ loc) ** 2 - numpy_em.log_normalizer(3, kappa))

    groups = [np.isin(range(7), first) for first in itertools.combinations(range(7), 3)]
    gains = np.array([maximum(x[group]) + maximum(x[~group]) for group in groups])
    options = {"kind": "bipolar", "num_replicates": 9999}
    assert_share(
        nw.equality_test(KEY, x, groups[0], **options)[1], np.mean(gains >= gains[0]), 9999
    )


@pytest.mark.slow
def test_shuffles_have_their_size_on_alike_oval_groups():
    p_values = robust_rates.equality(robust_rates.sets(robust_rates.NARROW), (20, 30), 600)
    assert_share(np.mean(p_values < 0.055), 0.05, 600)
