"""The angular Gaussian laws, against closed forms, quadrature and mpmath."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to, kl_divergence
from samples import complex_axes, covariances, frame, random_axes, sphere_grid
from scipy import stats
from scipy.linalg import helmert

import numpyro_watson as nw
from numpyro_watson.distributions.angular_priors import CovariancePrior, FactorPrior

KEY = jax.random.key(0)
Real, Complex = nw.AngularGaussian, nw.ComplexAngularGaussian
SPHERE, AREA = sphere_grid(3)
# The axes of C² are the points of a sphere, by Hopf's map, which scales all areas by π / 2.
HOPF = np.c_[np.sqrt(1 + SPHERE[:, 2]), (SPHERE[:, :2] @ [1, 1j]) / np.sqrt(1 + SPHERE[:, 2])]
GRIDS = {Real: (SPHERE, AREA), Complex: (HOPF / np.sqrt(2), AREA * np.pi / 2)}
FACTORS = {Real: 2 * random_axes((3, 2)), Complex: 2 * complex_axes((2, 3))}
both_laws = pytest.mark.parametrize("law", [Real, Complex])
both_forms = pytest.mark.parametrize(
    "form", ["factor", pytest.param("matrix", marks=pytest.mark.slow)]
)


def covariance_of(factor):
    return np.eye(len(factor)) + factor @ factor.conj().T


def make(law, form, factor):
    return law.from_factor(factor) if form == "factor" else law(7 * covariance_of(factor))


def on_grid(law, covariance):
    """The grid's probabilities, and the log-density there, normalised by quadrature."""
    x, area = GRIDS[law]
    form = np.vecdot(x, x @ np.linalg.inv(covariance).T).real
    height = form ** (-1.5 if law is Real else -2.0)
    return area * height / (area @ height), np.log(height / (area @ height))


def moments_on_grid(law, factor):
    mass, log_density = on_grid(law, covariance_of(factor))
    x = GRIDS[law][0]
    return (x.T * mass) @ x.conj(), -mass @ log_density


@both_laws
@both_forms
def test_density_moments_and_draws_agree_with_quadrature(law, form, tol):
    d, x = make(law, form, FACTORS[law]), GRIDS[law][0]
    log_density = on_grid(law, covariance_of(FACTORS[law]))[1]
    (moment, entropy), atol = moments_on_grid(law, FACTORS[law]), tol(5e-6, 1e-12)
    assert_allclose(d.log_prob(x), log_density, atol=atol)
    assert_allclose(d.second_moment, moment, atol=atol)
    assert_allclose(d.variance, moment.diagonal().real, atol=atol)
    assert_allclose(d.entropy(), entropy, atol=atol)
    assert_allclose(abs(np.vdot(d.mode, np.linalg.eigh(moment)[1][:, -1])), 1, atol=atol)
    draws = np.asarray(pickle.loads(pickle.dumps(jax.jit(lambda d: d)(d))).sample(KEY, (20_000,)))
    outer = draws[:, :, None] * draws[:, None].conj()
    assert np.all(abs(outer.mean(axis=0) - moment) < SIGMAS * stats.sem(outer))
    assert d.has_rsample


@pytest.mark.slow
@both_laws
@both_forms
@pytest.mark.parametrize("is_tied", [False, True])
@pytest.mark.release
def test_derivatives_are_right_even_at_ties(law, form, is_tied, tol):
    shape = FACTORS[law].shape
    factor = 2 * np.eye(*shape, dtype=FACTORS[law].dtype) if is_tied else FACTORS[law]
    step = (random_axes if law is Real else complex_axes)(shape, 3)

    def moments(t):
        d = make(law, form, factor + t * step)
        x = d.sample(KEY, (20_000,))
        return d.second_moment, d.entropy(), x[:, :, None] * x[:, None].conj()

    *slopes, pathwise = jax.jacfwd(moments)(0.0)
    up, down = (moments_on_grid(law, factor + t * step) for t in (1e-5, -1e-5))
    for slope, high, low in zip(slopes, up, down, strict=True):
        assert_allclose(slope, (high - low) / 2e-5, atol=tol(1e-5, 1e-8))
    assert_allclose(jax.grad(lambda t: moments(t)[0][0, 1].real)(0.0), slopes[0][0, 1].real, 1e-3)
    assert np.all(abs(pathwise.mean(axis=0) - slopes[0]) < SIGMAS * stats.sem(pathwise))


@pytest.mark.parametrize("dim", [3, pytest.param(300, marks=pytest.mark.slow)])
def test_a_tight_law_keeps_its_digits(dim, dtype, tol):
    values, axes = np.array([1e8, 1e3]), frame(dim)[:2]
    # The columns are mixed, so that neither is small.
    factor = ((axes.T * values**0.5) @ frame(2)).astype(dtype)
    d = Real.from_factor(factor)
    x = np.asarray(d.sample(KEY, (200,)))
    axes, roots, _ = np.linalg.svd(factor.astype(float))
    variances = 1 + np.r_[roots**2, np.zeros(dim - 2)]
    form = (x @ axes) ** 2 @ (1 / variances) / np.sum(x.astype(float) ** 2, axis=1)
    level = np.log(variances).sum() / 2 + nw.ProjectiveUniform(dim).entropy()
    # Rounding the law's axis to float32 alone moves the log-density by this much.
    assert_allclose(d.log_prob(x), -dim / 2 * np.log(form) - level, atol=tol(0.01, 1e-9))

    def integral(function):
        def integrand(u):
            t = mpmath.exp(u)
            det = (1 + t * variances[0]) * (1 + t * variances[1]) * (1 + t) ** (dim - 2)
            return function(t, det**-0.5)

        return float(mpmath.quad(integrand, np.arange(-70, 71, 3.5)))

    log_length = integral(lambda t, root: (1 + t) ** (-dim / 2) - root)
    assert_allclose(d.entropy(), level - dim / 2 * log_length, rtol=tol(1e-4, 1e-11))
    least = integral(lambda t, root: root * t / (1 + t) / 2)
    aligned = Real.from_factor(np.eye(dim, 2) * roots)
    assert_allclose(aligned.variance[-1], least, rtol=tol(1e-5, 1e-11))


def test_a_factor_needs_no_square_matrix():
    def use(factor):
        d = Real.from_factor(factor)
        return d.log_prob(d.sample(KEY)) + d.entropy() + d.variance.sum()

    assert "5000,5000" not in str(jax.make_jaxpr(jax.grad(use))(np.ones((5000, 2))))


@pytest.mark.slow
@both_laws
def test_divergences_agree_with_quadrature(law, tol):
    (x, area), first = GRIDS[law], law.from_factor(FACTORS[law])
    dim, is_complex = x.shape[1], law is Complex
    others = [law(covariances((), dim, 1, is_complex)), law.from_factor(FACTORS[law][::-1, :1])]
    if is_complex:
        pairs = [(first, other) for other in (*others, nw.ComplexWatson(x[77], 4.0))]
    else:
        others += [nw.ProjectiveUniform(3), nw.Watson(x[77], -4.0), nw.Bingham(3 * frame(3))]
        pairs = [(first, other) for other in others] + [(others[2], first), (others[0], first)]
    for p, q in pairs:
        expected = area * np.exp(p.log_prob(x)) @ np.asarray(p.log_prob(x) - q.log_prob(x))
        assert_allclose(kl_divergence(p, q), expected, atol=tol(2e-5, 1e-11))


@pytest.mark.slow
@pytest.mark.parametrize("num_parts", [1, 2])
@pytest.mark.release
def test_the_logarithm_of_a_covariance_is_normal_under_its_prior(num_parts, x64):
    law = CovariancePrior((3, 3), num_parts)
    to, (first, second) = biject_to(law.support), np.triu_indices(3, 1)
    contrasts = helmert(3, full=True)

    def coordinates(covariance):
        """Those of its logarithm, in an orthonormal basis that starts along the identity."""
        values, vectors = jnp.linalg.eigh(covariance)
        s = (vectors * jnp.log(values)) @ vectors.conj().T
        above = 2**0.5 * s[first, second]
        return jnp.concatenate(
            [contrasts @ s.diagonal().real, *(above.real, above.imag)[:num_parts]]
        )

    draws, size = law.sample(KEY, (4000,)), 2 + 3 * num_parts
    normal = stats.norm(0, np.r_[0.05 * 3**0.5, [3 * (2 / size) ** 0.5] * size])
    assert stats.kstest(normal.cdf(jax.vmap(coordinates)(draws)).ravel(), "uniform").pvalue > 1e-4
    z = to.inv(draws[0])
    slope = jax.jacfwd(lambda z: coordinates(to(z)))(z).reshape(size + 1, -1)
    expected = normal.logpdf(coordinates(draws[0])).sum() + np.linalg.slogdet(slope)[1]
    assert_allclose(law.log_prob(draws[0]) + to.log_abs_det_jacobian(z, draws[0]), expected)


@pytest.mark.slow
@pytest.mark.parametrize("num_parts", [1, 2])
def test_the_prior_of_a_factor_draws_from_its_density(num_parts, x64):
    """The mean over its draws of another density over its own is one."""
    law = FactorPrior((3, 2), num_parts)
    draws, to = law.sample(KEY, (200_000,)), biject_to(law.support)
    z = to.inv(draws)
    flat = np.asarray(z).reshape(len(z), -1)
    middle, spread = np.median(flat, axis=0), stats.iqr(flat, axis=0) / 3
    other = stats.norm(middle, spread).logpdf(flat).sum(axis=1)
    ratios = np.exp(other - law.log_prob(draws) - to.log_abs_det_jacobian(z, draws))
    assert abs(ratios.mean() - 1) < SIGMAS * stats.sem(ratios) < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Real(np.ones((2, 3))), r"covariance must have shape \(..., p, p\)"),
        (lambda: Real([[1, 0], [0, np.nan]]), "invalid covariance .* finite"),
        (lambda: Real([[1, 1], [0, 1]]), "must be symmetric"),
        (lambda: Complex([[2, 1j], [1j, 2]]), "must be Hermitian"),
        (lambda: Real([np.eye(2), np.ones((2, 2))]), "positive definite .*first at row 1"),
        (lambda: Real(np.eye(2) + 0j), "covariance is complex"),
        (lambda: Real.from_factor(np.ones(3)), r"factor must have shape \(..., p, r\)"),
        (lambda: Complex.from_factor([[np.inf], [1]]), "invalid factor .* finite"),
        (lambda: Real(np.eye(2)).log_prob(jnp.ones(3)), r"value must have shape \(..., 2\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
