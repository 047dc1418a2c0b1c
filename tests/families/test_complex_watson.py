"""Complex fits, against NumPy's eigenvectors, SciPy's Kummer function and a plain EM."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from monte_carlo import SIGMAS, assert_share
from numpy.testing import assert_allclose, assert_array_equal
from samples import changed, complex_axes, complex_watson, scrambled
from scipy.linalg import null_space
from scipy.optimize import brentq
from scipy.special import gammaln, hyp1f1

import numpyro_watson as nw
from numpyro_watson import plot
from numpyro_watson.estimators import WatsonMixture

KEY, DIM, COMPLEX = jax.random.key(0), 4, {"family": "complex_watson"}
AXES, KAPPAS, SIZES = complex_axes((3, DIM)), [40.0, -60.0, 25.0], [150, 120, 80]
Z = np.concatenate(
    [complex_watson(*each) for each in zip(AXES, KAPPAS, SIZES, range(3), strict=True)]
)
LABELS, WEIGHT = np.repeat(range(3), SIZES), np.arange(len(Z)) % 3


def log_density(z, loc, kappa):
    log_area = np.log(2) + DIM * np.log(np.pi) - gammaln(DIM)
    return kappa * abs(z @ loc.conj()) ** 2 - np.log(hyp1f1(1, DIM, kappa)) - log_area


def estimate(z, weight):
    """The more likely of the two extreme eigenvectors, with its κ."""
    values, vectors = np.linalg.eigh((z.T * weight) @ z.conj() / weight.sum())

    def excess(kappa, value):
        return hyp1f1(2, DIM + 1, kappa) / hyp1f1(1, DIM, kappa) / DIM - value

    pairs = [(vectors[:, j], brentq(excess, -500, 500, values[j], xtol=1e-13)) for j in (0, -1)]
    return max(pairs, key=lambda pair: weight @ log_density(z, *pair))


def assert_same_axes(a, b, tolerance):
    assert_allclose(abs(np.sum(np.conj(a) * b, axis=-1)), 1, atol=tolerance)


def test_one_law_is_the_maximum_whatever_the_rows_phases_and_lengths(tol):
    factors = complex_axes((len(Z), 2), 1)[:, :1]
    for k in (0, 1):
        weight = WEIGHT * (k == LABELS)
        fit = nw.fit_watson(Z * factors, sample_weight=weight, **COMPLEX)
        loc, kappa = estimate(Z, weight)
        assert_same_axes(fit.loc, loc, tol(1e-6, 1e-13))
        assert_allclose(fit.concentration, kappa, rtol=tol(2e-5, 1e-11))
        expected = log_density(Z, loc, kappa)
        assert_allclose(fit.log_likelihood, weight @ expected, rtol=tol(1e-5, 1e-12))
        assert_allclose(fit.distribution.log_prob(Z), expected, atol=tol(2e-3, 1e-9))
        assert_allclose(np.angle(fit.loc[np.argmax(abs(loc))]), 0, atol=1e-6)


def test_tight_and_collapsed_rows(dtype):
    z = complex_watson(AXES[0], 1e6, 100)
    lesser = np.linalg.svd(z)[1][1:]
    fit = nw.fit_watson(z, **COMPLEX)
    assert_allclose(fit.concentration, 100 * (DIM - 1) / (lesser @ lesser), rtol=1e-3)
    assert nw.fit_watson(AXES[0] * np.exp(1j * np.arange(9))[:, None], **COMPLEX).degenerate
    centred = Z - Z.mean(axis=1, keepdims=True)  # as shapes are; that girdle is of no interest
    assert nw.fit_watson(centred, **COMPLEX).concentration > 0


@pytest.mark.slow
def test_iterations_match_a_plain_em_with_weights_and_a_background(tol):
    labels = np.where(np.arange(len(Z)) % 10, scrambled(LABELS), -1)
    chance = labels == np.array([[0], [1], [2], [-1]])
    for _ in range(4):
        laws = [*(estimate(Z, WEIGHT * own) for own in chance[:3]), (AXES[0], 0.0)]
        weights = chance @ WEIGHT / WEIGHT.sum()
        joint = weights[:, None] * np.exp([log_density(Z, *law) for law in laws])
        chance = joint / joint.sum(axis=0)
    options = {"sample_weight": WEIGHT, "background": True, "max_iter": 3, "tol": 0, **COMPLEX}
    fit, order = nw.fit_mixture(KEY, Z, 3, init=labels, **options), np.argsort(-weights[:3])
    close = {"rtol": tol(2e-4, 1e-9)}
    assert_allclose(fit.concentration, [laws[k][1] for k in order], **close)
    assert_allclose(fit.background_weight, weights[3], **close)
    assert_allclose(fit.responsibilities(Z), chance[[*order, 3]].T, atol=tol(1e-3, 1e-8))
    assert_allclose(WEIGHT @ fit.log_prob(Z), WEIGHT @ np.log(joint.sum(axis=0)), **close)
    assert_allclose(fit.distribution.log_prob(Z), fit.log_prob(Z), atol=tol(1e-4, 1e-10))
    assert_allclose(fit.aic + 2 * fit.log_likelihood, 2 * (3 * (2 * DIM - 1) + 3), rtol=1e-3)


@pytest.mark.slow
def test_the_search_finds_caps_and_a_girdle_and_their_number(dtype):
    fit = nw.select_mixture(KEY, Z, range(1, 5), **COMPLEX).best
    assert_same_axes(fit.loc, AXES, 0.01)
    assert np.all(abs(fit.concentration / np.array(KAPPAS) - 1) < SIGMAS / np.sqrt(SIZES))
    assert np.mean(fit.predict(Z) == LABELS) > 0.95


@pytest.mark.slow
def test_vmap_chunks_and_an_earlier_fit_give_the_plain_result():
    def fit(z, init=LABELS):
        return nw.fit_mixture(KEY, z, 3, init=init, **COMPLEX)

    plain, both = fit(Z), jax.jit(jax.vmap(fit))(np.stack([changed(Z, (5, 0), np.nan), Z.conj()]))
    assert_array_equal(both.converged, [False, True])
    assert_same_axes(both.loc[1].conj(), plain.loc, 1e-5)
    for other in (fit(np.array_split(Z, 3)), fit(Z, plain)):
        assert_allclose(other.concentration, plain.concentration, rtol=5e-3)


@pytest.mark.slow
def test_errors_cover_the_truth(dtype):
    def errors(z):
        fit = nw.fit_watson(z, **COMPLEX)
        return fit, nw.uncertainty(z, fit), nw.uncertainty(z, fit, robust=True)

    for kappa in (25.0, -60.0):
        tables = complex_watson(AXES[0], kappa, 1000 * 200).reshape(1000, 200, DIM)
        fit, *both = jax.jit(jax.vmap(errors))(tables)
        angles = np.degrees(np.arccos(abs(np.asarray(fit.loc) @ AXES[0].conj())))
        for error, cone in both:
            covered = angles < cone, abs(fit.concentration - kappa) < 1.96 * error
            assert_share(np.mean(covered, axis=1), 0.95, 1000)


@pytest.mark.slow
def test_a_mixtures_errors_match_the_hessian_of_its_likelihood(x64):
    fit = nw.fit_mixture(KEY, Z, 3, init=LABELS, tol=0, max_iter=300, **COMPLEX)
    across = np.array([null_space([np.conj(axis)]) for axis in fit.loc])

    def log_likelihood(step):
        turn, kappa, odds = step[:18].reshape(3, 3, 2), step[18:21], jnp.append(step[21:], 0)
        loc = fit.loc + jnp.einsum("kpi,ki->kp", across, turn[..., 0] + 1j * turn[..., 1])
        loc /= jnp.linalg.norm(loc, axis=1, keepdims=True)
        joint = nw.ComplexWatson(loc, fit.concentration + kappa).log_prob(Z[:, None])
        return jax.nn.logsumexp(joint + jax.nn.log_softmax(jnp.log(fit.weights) + odds), 1).sum()

    covariance = np.linalg.inv(-jax.jit(jax.hessian(log_likelihood))(np.zeros(23)))
    error = nw.uncertainty(Z, fit, robust=False).concentration_error
    assert_allclose(error, np.diag(covariance)[18:21] ** 0.5, rtol=1e-6)


@pytest.mark.slow
def test_clusters_of_complex_rows_are_found_by_their_type():
    z = Z[LABELS != 1] * np.exp(1j * np.arange(230))[:, None]
    for table in (z, np.array_split(z, 3)):
        fit = nw.diametrical_clustering(KEY, table, 2)
        assert fit.family == "complex_watson"
        assert_same_axes(fit.loc, AXES[::2], 0.01)
        assert_array_equal(fit.predict(z), np.argmax(abs(z @ np.conj(fit.loc).T), axis=1))


def test_a_frame_of_mixed_types_is_read_as_complex():
    z = np.array([[1, 1j, True], [2j, 1, False], [1, -1j, True], [1j, 3, True]], object)
    fits = [nw.fit_watson(rows, family="complex_watson") for rows in (z, z.astype(complex))]
    assert fits[0].log_likelihood == fits[1].log_likelihood
    with pytest.raises(ValueError, match="x is complex"):
        nw.fit_watson(z)


def test_what_cannot_be_done_is_refused_with_its_cause():
    fit = nw.fit_watson(Z, **COMPLEX)
    for call, message in [
        (lambda: nw.fit_watson(Z), 'family="complex_watson"'),
        (lambda: nw.fit_mixture(KEY, [Z, Z], 2), 'family="complex_watson"'),
        (lambda: nw.fit_watson(Z, family="bingham"), "call fit_bingham"),
        (lambda: nw.fit_watson(Z[:, :1], **COMPLEX), "at least 2 columns"),
        (lambda: nw.fit_watson(Z[0], **COMPLEX), "must have shape"),
        (lambda: nw.fit_watson(changed(Z, (7, 1), np.nan * 1j), **COMPLEX), "NaN.*row 7"),
        (lambda: nw.fit_watson(scipy.sparse.csr_array(Z), **COMPLEX), "sparse matrix"),
        (lambda: nw.fit_mixture(KEY, Z.real, 1, init=fit), "init is complex"),
        (lambda: nw.fit_mixture(KEY, Z[:, :2], 1, init=fit, **COMPLEX), r"needs \(1, 2\)"),
        (lambda: plot.heat_map(Z, fit), "a plot takes no fit"),
        (lambda: WatsonMixture(**COMPLEX).fit(Z.real), "family must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
