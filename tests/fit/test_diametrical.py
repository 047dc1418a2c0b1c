import jax
import numpy as np
import pytest
import samples
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from samples import sine, unit

import numpyro_watson as nw

KEY = jax.random.key(0)


def algorithm_2(x, loc):
    """The paper's diametrical clustering, run to its fixed point."""
    for _ in range(500):
        labels = np.argmax((x @ loc.T) ** 2, axis=1)
        loc = unit([x[labels == k].T @ (x[labels == k] @ loc[k]) for k in range(len(loc))])
    return labels, loc


def same_partition(a, b):
    return np.array_equal(np.equal.outer(a, a), np.equal.outer(b, b))


@pytest.mark.parametrize("dim", [3, 12])
def test_it_is_algorithm_2_and_hard_em_with_equal_weights_and_one_kappa(dim, tol):
    x, planted, _ = samples.mixture(dim, [1.5 * dim, dim, 2.0 * dim], (200, 120, 80))
    axes = np.array([np.linalg.svd(x[planted == k])[2][0] for k in range(3)])
    labels, loc = algorithm_2(x, axes)
    assert not same_partition(labels, planted)

    fit = nw.diametrical_clustering(KEY, x, 3, init=planted)
    assert fit.converged
    assert same_partition(fit.labels, labels)
    assert np.all(sine(np.asarray(fit.loc)[fit.labels], loc[labels]) < tol(1e-4, 1e-9))

    link = {"assignment": "hard", "equal_weights": True, "shared_concentration": True}
    em = nw.fit_mixture(KEY, x, 3, kind="bipolar", init=fit, tol=1e-12, **link)
    assert_allclose(em.weights, 1 / 3, rtol=1e-6)
    assert same_partition(em.predict(x), labels)
    new = samples.random_axes((400, dim), 5)
    assert same_partition(em.predict(new), fit.predict(new))


@pytest.mark.slow
def test_the_default_call_recovers_anticorrelated_groups(tol):
    x, labels, _ = samples.mixture(12, [100.0] * 3, (200, 120, 80))
    fit = nw.diametrical_clustering(KEY, x, 3)
    assert_array_equal(fit.labels, labels)
    assert_array_equal(fit.predict(-x), labels)
    top = sum(np.linalg.svd(x[labels == k])[1][0] ** 2 for k in range(3)) / len(x)
    for value in (fit.homogeneity, nw.homogeneity(x, fit.labels, fit.loc)):
        assert_allclose(value, top, rtol=tol(1e-5, 1e-12))
    assert_array_equal(nw.diametrical_clustering(KEY, x, 3, init=fit).labels, labels)


def test_weights_order_the_clusters_and_padding_is_ignored_under_vmap():
    x = np.array([[1, 0.1], [-1, 0.1], [0, 1], [np.nan, 0]])
    weights = np.array([[1, 1, 1, 0], [1, 1, 5, 0], [1, 1, 1, 1]])
    fits = jax.vmap(lambda w: nw.diametrical_clustering(KEY, x, 2, sample_weight=w))(weights)
    assert_array_equal(fits.labels, [[0, 0, 1, -1], [1, 1, 0, -1], [-1] * 4])
    assert_array_equal(fits.converged, [True, True, False])


def test_scores_follow_their_definitions(tol):
    x, loc = 3 * samples.random_axes((30, 4)), 2 * samples.random_axes((3, 4), 1)
    labels = np.repeat([0, 1, 2], [15, 10, 5])
    own = unit(loc)[labels]
    close = {"rtol": tol(1e-5, 1e-13)}
    assert_allclose(nw.homogeneity(x, labels, loc), np.mean(np.sum(unit(x) * own, 1) ** 2), **close)
    cos = (own @ own.T)[np.not_equal.outer(labels, labels)]
    assert_allclose(nw.separation(labels, loc), np.minimum(cos, -cos).mean(), **close)


def test_scores_refuse_labels_that_name_no_axis():
    for call in (
        lambda k: nw.homogeneity(np.eye(2), k, np.eye(2)),
        lambda k: nw.separation(k, np.eye(2)),
    ):
        with pytest.raises(ValueError, match=r"labels from 0 to 1 \(first at row 1\)"):
            call(np.array([0, 2]))
        assert np.isnan(jax.jit(call)(np.array([0, 2])))
    with pytest.raises(ValueError, match="at least two clusters"):
        nw.separation([0, 0], np.eye(2))


def test_separation_counts_weights_as_repeated_rows():
    loc = samples.random_axes((3, 4))
    weighted = nw.separation([0, 1, 2, -1, 0], loc, sample_weight=[1, 2, 3, 0, 0])
    assert_allclose(weighted, nw.separation([0, 1, 1, 2, 2, 2], loc), rtol=1e-6)


def test_homogeneity_has_a_gradient_in_the_axes_of_a_long_table():
    x, labels, loc = samples.mixture(3, (20.0, 30.0), (3000, 1600))
    gradient = jax.grad(lambda loc: nw.homogeneity(x, labels, loc))(loc)
    cos = np.sum(x * loc[labels], axis=1, keepdims=True)
    pull = np.eye(2)[labels].T @ (2 * cos * (x - cos * loc[labels])) / len(x)
    assert_allclose(gradient, pull, atol=1e-5)


@pytest.mark.parametrize("form", ["dense", "sparse", "complex"])
def test_the_silhouette_is_its_definition(form, tol):
    random = np.random.default_rng(0)
    x, loc = (random.normal(size=(n, 5, 2)) @ [1, 1j if form == "complex" else 0] for n in (40, 3))
    labels, weight = random.integers(3, size=40), random.integers(4, size=40)
    unit_x, unit_loc = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (x, loc))
    sin2 = 1 - abs(unit_x @ unit_loc.conj().T) ** 2
    pairs = [(row[k], np.delete(row, k).min()) for row, k in zip(sin2, labels, strict=True)]
    expected = np.average([(b - a) / max(a, b) for a, b in pairs], weights=weight)
    table = scipy.sparse.csr_array(x) if form == "sparse" else x
    found = nw.silhouette(table, labels, loc, sample_weight=weight)
    assert_allclose(found, expected, atol=tol(1e-6, 1e-13))
    with pytest.raises(ValueError, match="loc must have at least two axes"):
        nw.silhouette(x, 0 * labels, loc[:1])


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize(("dim", "kappa"), [(4, 30.0), (50, 80.0)])
def test_the_silhouette_is_highest_at_the_planted_number(dim, kappa):
    x = nw.Watson(np.eye(4, dim), kappa).sample(KEY, (100,)).reshape(-1, dim)
    fits = [nw.diametrical_clustering(KEY, x, size) for size in range(2, 8)]
    assert 2 + np.argmax([nw.silhouette(x, fit.labels, fit.loc) for fit in fits]) == 4
