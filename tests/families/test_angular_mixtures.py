"""Angular Gaussian mixtures, against Tyler's iteration in NumPy and the likelihood's Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import samples
import scipy.sparse
from monte_carlo import SIGMAS, in_both_types, standard_error
from numpy.testing import assert_allclose
from numpyro.distributions import Normal
from scipy.special import softmax

import numpyro_watson as nw
from numpyro_watson.distributions.angular_priors import CovariancePrior, FactorPrior

KEY = jax.random.key(0)
pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def table(dim, kappas, sizes, is_complex=False):
    axes = (samples.complex_axes if is_complex else samples.random_axes)(
        (len(sizes), dim, len(kappas))
    )
    factors = np.linalg.qr(axes)[0] * np.sqrt(kappas)
    parts = [samples.angular_gaussian(factors[k], size, k) for k, size in enumerate(sizes)]
    return np.concatenate(parts), np.repeat(np.arange(len(sizes)), sizes)


def fit(x, size, **options):
    family = "complex_" * np.iscomplexobj(x) + "angular_gaussian"
    return nw.fit_mixture(KEY, x, size, family=family, **options)


def tyler(x, rank):
    """The κ and the axes of one law."""
    weight = np.ones(len(x))
    for _ in range(500):
        _, roots, axes = np.linalg.svd(x * weight[:, None] ** 0.5, full_matrices=False)
        kappa = np.maximum(roots**2 / np.mean(roots[rank:] ** 2) - 1, 0) * (
            np.arange(len(axes)) < rank
        )
        weight = 1 / (abs(x @ axes.conj().T) ** 2 @ (1 / (1 + kappa)))
    return kappa[:rank], axes[:rank]


@pytest.mark.parametrize(
    ("dim", "rank", "kappas", "is_complex"),
    [(30, None, [1e7, 1e3, 9], False), (30, 3, [1e7, 1e3, 9], False), (5, 2, [1e6, 9], True)],
)
@pytest.mark.release
def test_labelled_classes_get_tylers_estimate_however_tight(dim, rank, kappas, is_complex, tol):
    x, labels = table(dim, kappas, (300, 200), is_complex)
    found = fit(x, 2, rank=rank, init=labels, max_iter=0)
    for k in (0, 1):
        kappa, axes = tyler(x[labels == k], rank or dim - 1)
        assert_allclose(1 + found.concentration[k, : len(kappa)], 1 + kappa, rtol=tol(5e-3, 1e-7))
        assert_allclose(abs(np.vecdot(axes[:2], found.axes[k, :2])), 1, atol=1e-5)
    assert_allclose(found.distribution.log_prob(x), found.log_prob(x), atol=tol(0.03, 1e-8))


def hard_table(case):
    x, labels = table(30, [300, 40], (120, 14, 7))
    if case == "repeated rows":
        x[1:25] = x[0]
    return samples.unit(x - x.mean(axis=1, keepdims=True)) if case == "centred" else x, labels


@pytest.mark.parametrize("rank", [3, None])
@pytest.mark.parametrize("case", ["small components", "repeated rows", "centred"])
def test_the_likelihood_never_falls_and_a_collapse_is_flagged(case, rank, tol):
    x, labels = hard_table(case)
    run = jax.jit(lambda n: fit(x, 3, rank=rank, init=samples.scrambled(labels), max_iter=n, tol=0))
    fits = [run(number) for number in (*range(1, 30), 500)]
    scores = np.array([one.log_likelihood for one in fits])
    assert np.all(np.diff(scores) > -len(x) * tol(2e-3, 1e-8))
    collapses = rank is None
    assert fits[-1].degenerate == collapses
    assert collapses or fits[-1].concentration.max() < 1e4


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.release
def test_a_wide_table_is_fitted_without_collapse_and_predicts_new_rows(form):
    x, labels = table(200, [2000, 500], (60, 50, 40))
    old, new = np.r_[x[::2], x[:1]], x[1::2]  # one row is repeated
    found = fit(form(old), 3, rank=2)
    assert (found.converged, found.degenerate) == (True, False)
    assert found.concentration.max() < 2e4
    assert np.mean(found.predict(form(new)) == labels[1::2]) > 0.95
    resumed = fit(form(old), 3, rank=2, init=found, max_iter=0)
    assert_allclose(resumed.log_likelihood, found.log_likelihood, rtol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_the_guard_holds_under_weights_and_repeats(form):
    x, labels = table(200, [2000, 500], (60, 50, 40))
    x, labels, rng = x[::2], labels[::2], np.random.default_rng(0)

    def kappa(x, weight=None, init=labels):
        found = fit(form(x), 3, rank=2, init=init, sample_weight=weight)
        assert not found.degenerate
        assert found.concentration.max() < 2e4  # ten times the truth
        return found.concentration

    for scale in (4, 1e-6):
        assert_allclose(kappa(x, np.full(75, scale)), kappa(x), rtol=0.01)
    kappa(x, rng.lognormal(0, 1, 75))
    drawn = np.r_[rng.integers(75, size=69), [0] * 6]
    copies = x[drawn] * rng.normal(size=(75, 1))  # of any length and sign
    counted = kappa(x, np.bincount(drawn, minlength=75))
    assert_allclose(kappa(copies, init=labels[drawn]), counted, rtol=0.01)


@pytest.mark.slow
def test_the_guard_holds_for_repeats_in_a_sequence_and_under_jit():
    x, labels = hard_table("repeated rows")
    options = {"family": "angular_gaussian", "rank": 3, "init": labels}
    for call in (nw.fit_hmm, nw.fit_mixture):
        found = jax.jit(lambda x, call=call: call(jax.random.key(0), x, 3, **options))(x)
        assert found.concentration.max() < 1e4


def test_fewer_distinct_rows_than_components_are_flagged():
    x, _ = hard_table("small components")
    assert fit(x[np.arange(len(x)) % 2], 3, rank=3, init=np.arange(len(x)) % 2).degenerate


@pytest.mark.release
def test_bic_chooses_the_rank_and_another_rank_can_start_a_fit():
    x, labels = table(8, [200, 20], (400, 300))
    fits = [fit(x, 2, rank=rank, init=labels) for rank in (1, 2, 3)]
    assert np.argmin([one.bic for one in fits]) == 1
    counts = [one.aic / 2 + one.log_likelihood for one in fits]
    assert_allclose(counts, [1 + 2 * (8 * r - r * (r - 1) // 2) for r in (1, 2, 3)], atol=0.01)
    assert_allclose(fit(x, 2, rank=2, init=fits[0]).bic, fits[1].bic, atol=0.05)
    for rank in (3, None):
        scored = fit(x, 2, rank=rank, init=fits[1], max_iter=0)
        assert_allclose(scored.log_likelihood, fits[1].log_likelihood, atol=0.05)
    assert_allclose(fit(x, 2, rank=2, init=scored).bic, fits[1].bic, atol=0.05)


@pytest.mark.parametrize(("rank", "is_complex"), [(2, False), (3, False), (2, True)])
@pytest.mark.release
def test_errors_are_those_of_the_likelihoods_hessian(rank, is_complex, x64):
    x, labels = table(4, [40, 6], (1500, 1000), is_complex)
    found = fit(x, 2, rank=rank, init=labels, tol=1e-13)
    law = nw.ComplexAngularGaussian if is_complex else nw.AngularGaussian
    centre = found.axes.mT[..., :rank] * found.concentration[:, None, :rank] ** 0.5

    def factors(z):
        steps = z[1:].reshape(-1, *centre.shape)
        return centre + (steps[0] + 1j * steps[1] if is_complex else steps[0])

    def log_likelihood(z):
        each = law.from_factor(factors(z)).log_prob(x[:, None])
        return jax.nn.logsumexp(each, axis=1, b=found.weights + z[0] * np.array([1, -1])).sum()

    def kappa_and_mode(z):
        values, vectors = jnp.linalg.eigh(
            factors(z)[0] @ factors(z)[0].conj().T + np.diag(np.arange(4) * 1e-9)
        )
        return values[::-1][:rank], vectors[:, -1:] * vectors[:, -1].conj()

    zero = np.zeros(1 + (1 + is_complex) * centre.size)
    covariance = np.linalg.pinv(-jax.jit(jax.hessian(log_likelihood))(zero), 1e-7, hermitian=True)
    by_kappa, by_mode = jax.jacfwd(kappa_and_mode)(zero)
    errors, cone = nw.uncertainty(x, found, robust=False)
    expected = np.sqrt(np.diag(by_kappa @ covariance @ by_kappa.T))
    assert_allclose(errors[0, :rank], expected, rtol=1e-3)
    turn = np.einsum("ijz,j->iz", by_mode, found.loc[0])
    turn = np.r_[turn.real, turn.imag]
    angles = np.random.default_rng(0).multivariate_normal(
        np.zeros(8), turn @ covariance @ turn.T, 50_000
    )
    assert_allclose(
        cone[0], np.degrees(np.quantile(np.linalg.norm(angles, axis=1), 0.95)), rtol=0.03
    )


@pytest.mark.release
@in_both_types("rank, is_complex", [(2, False), (1, True), (None, False), (None, True)])
def test_the_posterior_is_the_prior_weighted_by_the_likelihood(rank, is_complex, dtype):
    dim, law = 4 if rank else 3, nw.ComplexAngularGaussian if is_complex else nw.AngularGaussian
    x, _ = table(dim, [6], (5,), is_complex)
    prior = (FactorPrior if rank else CovariancePrior)((dim, rank or dim), 1 + is_complex)
    make, site = (law.from_factor, "factor") if rank else (law, "matrix")

    def log_densities(values):
        return np.asarray(make(values[..., None, :, :], validate_args=False).log_prob(x), float)

    each = log_densities(prior.sample(KEY, (300_000,)))
    each = each[np.isfinite(each).all(axis=1)]  # a few covariances are too thin for float32
    weights = softmax(each.sum(axis=1))
    expected = weights @ each
    error = np.sqrt(weights**2 @ (each - expected) ** 2)
    family = "complex_" * is_complex + "angular_gaussian"
    drawn = nw.sample_posterior(KEY, x, 1, family=family, rank=rank, progress_bar=False)
    found = log_densities(drawn.samples[site][:, :, 0])
    assert np.all(
        abs(found.mean((0, 1)) - expected) < SIGMAS * np.hypot(error, standard_error(found))
    )


def test_factors_that_share_a_mode_are_told_apart():
    rng, axes = np.random.default_rng(0), np.eye(6)
    factors = np.stack([np.c_[9 * axes[0], 4 * axes[j]] for j in (1, 2)])
    factors = factors + 0.2 * rng.normal(size=(2, 100, 2, 6, 2))
    swapped = np.where(rng.random((2, 100, 1, 1, 1)) < 0.5, factors, factors[:, :, ::-1])
    aligned = nw.align_components({"factor": swapped}, matrix="factor", weights=None)["factor"]
    assert np.array_equal(aligned, factors) or np.array_equal(aligned, factors[:, :, ::-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be at least 1"),
        ({"rank": 1.5}, "rank must be an integer"),
        ({"rank": 5}, "rank is 5, but x has only 4 columns"),
        ({"rank": 2, "family": "watson"}, "rank=2 is for other families"),
    ],
)
@pytest.mark.parametrize("call", [nw.fit_mixture, nw.sample_posterior])
def test_a_bad_rank_is_named(call, options, message):
    with pytest.raises(ValueError, match=message):
        call(KEY, samples.random_axes((9, 4)), 1, **{"family": "angular_gaussian"} | options)


def test_a_prior_that_depends_on_a_factors_rotation_is_refused():
    x, prior = samples.random_axes((9, 4)), Normal(np.ones((4, 2))).to_event()
    with pytest.raises(ValueError, match="factor_prior differs between values"):
        nw.sample_posterior(KEY, x, 1, family="angular_gaussian", rank=2, factor_prior=prior)
