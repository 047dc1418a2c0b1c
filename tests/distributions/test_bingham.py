"""What the Bingham law has beyond the tests that it shares with Watson's."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pytest
from monte_carlo import SIGMAS, assert_mean, run
from numpy.testing import assert_allclose
from numpyro.infer import NUTS
from samples import frame, oval, random_axes, sine, sphere_grid, unit, watson
from scipy import stats

import numpyro_watson as nw

KEY = jax.random.key(0)
AXES, VALUES = frame(3), np.array([2.0, -6.0, -30.0])
MATRIX = AXES.T * VALUES @ AXES
GRID, AREA = sphere_grid(3)
OUTER = (GRID[:, :, None] * GRID[:, None]).reshape(-1, 9)


def mass_of(matrix):
    mass = AREA * np.exp(OUTER @ matrix.ravel())
    return mass / mass.sum()


def test_every_form_of_one_law_has_its_density(tol):
    x, skew = random_axes((20, 3)), np.triu(np.ones((3, 3))) - np.tril(np.ones((3, 3)))
    exact = (x @ AXES.T) ** 2 @ VALUES - oracle.bingham_on_the_sphere(VALUES)
    for law in (
        nw.Bingham(MATRIX + skew + 5 * np.eye(3)),
        nw.Bingham.from_axes(AXES, VALUES),
        nw.Bingham.from_axes(AXES[::2], VALUES[::2] - VALUES[1]),
        nw.Bingham(nw.Bingham.from_axes(AXES, VALUES).matrix),
    ):
        assert_allclose(law.log_prob(x), exact, atol=tol(2e-5, 1e-12))


@pytest.mark.parametrize("kappa", [-1e6, 1e6])
def test_from_axes_keeps_its_digits_at_large_concentration(kappa, tol):
    loc = random_axes(3).astype(np.float32).astype(float)
    x = watson(unit(loc), kappa, 20).astype(np.float32).astype(float)
    exact = kappa * (unit(x) @ unit(loc)) ** 2 - oracle.reference(0.5, 1.5, kappa).log_m
    found = nw.Bingham.from_axes([loc], [kappa]).log_prob(x)
    assert_allclose(found, exact - oracle.log_area(3), atol=tol(1e-3, 1e-8))


@pytest.mark.slow
def test_traced_axes_that_are_not_orthonormal_spoil_only_their_own_law(dtype):
    skewed = (np.eye(3) + 0.3) / np.sqrt(1.87)
    axes = np.stack([np.eye(3), skewed, np.diag([1.0, 0, 1]), np.ones((3, 3))])

    @jax.jit
    def results(axes):
        law = nw.Bingham.from_axes(axes, [0.0, -5.0, -20.0])
        return law.log_prob(np.eye(3)[0]), law.sample(jax.random.key(0))[:, 0], law.entropy()

    assert np.isnan(results(axes)).tolist() == [[False, True, True, True]] * 3


def test_two_derivatives_in_the_matrix_are_moments_also_at_ties(tol):
    def log_prob(matrix):
        return nw.Bingham(matrix).log_prob(GRID[7])

    both = jax.jit(lambda matrix: (jax.grad(log_prob)(matrix), jax.hessian(log_prob)(matrix)))
    for matrix in (MATRIX, np.zeros((3, 3)), 9 * np.outer(AXES[0], AXES[0])):
        (slope, bend), mass = both(matrix), mass_of(matrix)
        covariance = np.cov(OUTER.T, aweights=mass, bias=True)
        assert_allclose(slope.ravel(), OUTER[7] - mass @ OUTER, atol=tol(2e-6, 1e-12))
        assert_allclose(bend.reshape(9, 9), -covariance, atol=tol(2e-6, 1e-12))


def test_a_difference_of_log_normalisers_is_a_cumulant_function(tol):
    def cumulants(step):  # of xᵀ MATRIX x, under a law that has a tie
        return nw.Bingham(cap + step * MATRIX).log_normalizer - law.log_normalizer

    cap, law = 9 * np.outer(AXES[0], AXES[0]), nw.Watson(AXES[0], 9.0)
    form, mass = OUTER @ MATRIX.ravel(), mass_of(cap)
    found = cumulants(0.1), jax.grad(cumulants)(0.0), jax.hessian(cumulants)(0.0)
    expected = (
        np.log(mass @ np.exp(0.1 * form)),
        mass @ form,
        np.cov(form, aweights=mass, bias=True),
    )
    assert_allclose(found, expected, rtol=tol(2e-5, 1e-11))
    partial_law = nw.Bingham.from_axes(AXES[:1], [-9.0])
    assert_allclose(partial_law.log_normalizer, nw.log_normalizer(3, -9.0), rtol=tol(1e-5, 1e-13))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 4, 5])
def test_a_matrix_for_each_row_has_the_density_of_its_spectrum(dim, tol):
    rng, x = np.random.default_rng(0), random_axes((500, dim))
    axes = np.linalg.qr(rng.normal(size=(500, dim, dim)))[0]
    values = np.cumsum(9 * 10 ** -rng.exponential(2, (500, dim)), axis=1)  # with near ties
    matrix = (axes.mT * values[:, None]) @ axes
    normalizer, by_values = jax.vmap(jax.value_and_grad(nw.log_bingham_normalizer))(values)
    found = jax.vmap(jax.value_and_grad(lambda a, x: nw.Bingham(a).log_prob(x)))(matrix, x)
    exponent = np.einsum("ni,nij,nj->n", x, matrix, x)
    assert_allclose(found[0], exponent - normalizer, atol=tol(3e-5, 1e-12))
    slope = x[:, None] * x[..., None] - (axes.mT * by_values[:, None]) @ axes
    assert_allclose(found[1], slope, atol=tol(3e-6, 1e-13))


@pytest.mark.slow
def test_the_gradients_of_a_divergence_match_quadrature(x64):
    def divergence(p, q):
        return dist.kl_divergence(nw.Bingham(p), nw.Bingham(q))

    other = np.diag([3.0, 0, 0])
    by_other, by_matrix = jax.grad(divergence, (0, 1))(other, MATRIX)
    covariance = np.cov(OUTER.T, aweights=mass_of(other), bias=True)
    assert_allclose(by_other.ravel(), covariance @ (other - MATRIX).ravel(), atol=1e-11)
    assert_allclose(by_matrix.ravel(), (mass_of(MATRIX) - mass_of(other)) @ OUTER, atol=1e-11)


def by_quadrature(matrix):
    """The entropy, the divergence from MATRIX's law and an entry of E[x xᵀ], on the grid."""
    form, other = (OUTER @ each.ravel() for each in (matrix, MATRIX))
    log_density, log_other = (f - jax.nn.logsumexp(f + np.log(AREA)) for f in (form, other))
    mass = AREA * jnp.exp(log_density)
    return jnp.stack([-mass @ log_density, mass @ (log_density - log_other), mass @ OUTER[:, 1]])


@pytest.mark.slow
def test_hessians_of_the_entropy_a_divergence_and_the_moments_are_right_at_ties(tol):
    def summaries(matrix):
        law = nw.Bingham(matrix)
        divergence = dist.kl_divergence(law, nw.Bingham(MATRIX))
        return jnp.stack([law.entropy(), divergence, law.second_moment[0, 1]])

    ours, expected = jax.jit(jax.hessian(summaries)), jax.jit(jax.hessian(by_quadrature))
    cap = 9 * np.outer(AXES[0], AXES[0])
    for matrix in (MATRIX, np.zeros((3, 3)), cap, -cap, cap + 1e-4 * MATRIX):
        # The divergence's has third moments, good to 1e-5 in float32, times MATRIX's range of 32.
        error = abs(ours(matrix) - expected(matrix)).max(axis=(1, 2, 3, 4))
        assert np.all(error < tol(2e-5, 1e-11) * np.array([1, 32, 1]))
    # Along e₁e₂ᵀ + e₂e₁ᵀ from the uniform law, it is minus the variance of 2 x₁x₂.
    assert_allclose(4 * ours(np.zeros((3, 3)))[0, 0, 1, 0, 1], -4 / 15, rtol=tol(1e-5, 1e-11))


@pytest.mark.slow
def test_a_derivative_that_is_not_known_at_a_tie_is_nan(x64):
    def along(matrix, step):
        return nw.Bingham(matrix + step * MATRIX).log_prob(GRID[7])

    third = jax.jit(jax.jacfwd(jax.hessian(along, 1), 1))
    form = OUTER @ MATRIX.ravel()
    cumulant = mass_of(MATRIX) @ (form - mass_of(MATRIX) @ form) ** 3
    assert_allclose(third(MATRIX, 0.0), -cumulant, rtol=1e-9)
    assert np.isnan(third(np.zeros((3, 3)), 0.0))


@pytest.mark.slow
@pytest.mark.release
def test_as_a_guide_it_reaches_its_target_under_either_loss():
    def guide():
        numpyro.sample("axis", nw.Bingham(numpyro.param("matrix", jnp.zeros((3, 3)))))

    def fitted(loss, num_steps):
        rate = numpyro.optim.Adam(lambda step: 0.3 * 0.995**step)
        svi = numpyro.infer.SVI(lambda: numpyro.sample("axis", target), guide, rate, loss)
        return nw.Bingham(svi.run(KEY, num_steps, progress_bar=False).params["matrix"])

    target = nw.Bingham(np.diag([0.0, -2.0, -5.0]))
    for loss in (numpyro.infer.Trace_ELBO(32), numpyro.infer.TraceGraph_ELBO(32)):
        assert dist.kl_divergence(fitted(loss, 1000), target) < 0.01  # the start's is 0.8


def test_the_gradient_of_a_mean_over_draws_is_a_covariance_also_at_ties(dtype):
    def function(x):
        return jnp.exp(x[..., 0] * x[..., 1]) + x[..., 2] ** 4

    slope = jax.grad(lambda matrix, key: function(nw.Bingham(matrix).sample(key)))
    slopes, values = jax.jit(jax.vmap(slope, (None, 0))), np.asarray(function(GRID), float)
    for matrix in (MATRIX, 0 * MATRIX, np.diag([9.0, 0, 0]), np.diag([0, 0, -40.0])):
        found, mass = slopes(matrix.astype(dtype), jax.random.split(KEY, 4000)), mass_of(matrix)
        assert_mean(np.reshape(found, (-1, 9)), (mass * (values - mass @ values)) @ OUTER)


@pytest.mark.slow
@pytest.mark.release
def test_draws_about_a_few_tight_axes_have_the_gradient_of_the_second_moment(dtype):
    form, axes = random_axes((6, 6)), jnp.asarray(frame(6)[:2])

    def drawn(logs, axes, key):
        x = nw.Bingham.from_axes(axes, np.array([1, -1]) * jnp.exp(logs)).sample(key)
        return x @ form @ x

    def exact(logs, axes):
        law = nw.Bingham.from_axes(axes, np.array([1, -1]) * jnp.exp(logs))
        return jnp.sum(law.second_moment * form)

    slopes = jax.jit(jax.vmap(jax.grad(drawn, (0, 1)), (None, None, 0)))
    logs = jnp.log(jnp.array([8.0, 500.0]))
    found, expected = (
        slopes(logs, axes, jax.random.split(KEY, 4000)),
        jax.grad(exact, (0, 1))(logs, axes),
    )
    assert_mean(found[0], expected[0])
    assert_mean(found[1] @ frame(6)[2:].T, expected[1] @ frame(6)[2:].T)


def test_draws_have_the_moments_of_quadrature(dtype):
    x = np.asarray(nw.Bingham(MATRIX).sample(KEY, (50_000,)), float)
    assert len(np.unique(x, axis=0)) == len(x)

    def features(x):
        y = x @ AXES.T
        return np.c_[y, y**2, y**4, y * np.roll(y, 1, axis=1), (y * np.roll(y, 1, axis=1)) ** 2]

    z = (features(x).mean(0) - mass_of(MATRIX) @ features(GRID)) / stats.sem(features(x))
    assert np.all(np.abs(z) < SIGMAS)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 60])
def test_round_draws_have_watsons_angles(dim, dtype):
    loc, kappas = random_axes(dim), np.array([-1e8, -200.0, 0.0, 40.0, 1e8])
    x = nw.Bingham.from_axes([loc], kappas[:, None]).sample(KEY, (4000,))
    for own, kappa in zip(np.swapaxes(x, 0, 1), kappas, strict=True):
        angles = np.arctan2(sine(own, loc), np.abs(unit(own) @ loc))
        assert stats.kstest(np.interp(angles, *oracle.angle_law(dim, kappa)), "uniform")[1] > 1e-4


@pytest.mark.slow
def test_as_a_latent_site_its_prior_is_recovered():
    axis = run(NUTS(lambda: numpyro.sample("axis", nw.Bingham(MATRIX))))["axis"]
    assert_mean((axis @ AXES.T) ** 2, mass_of(MATRIX) @ (GRID @ AXES.T) ** 2)


@pytest.mark.slow
def test_nuts_learns_the_matrix_from_a_start_at_a_tie():
    x = oval([0.5, 0.2], 60)

    def model():
        matrix = numpyro.sample("matrix", dist.Normal(0, 20).expand([3, 3]).to_event())
        with numpyro.plate("rows", len(x)):
            numpyro.sample("x", nw.Bingham(matrix), obs=x)

    start = numpyro.infer.init_to_value(values={"matrix": jnp.zeros((3, 3))})
    draws = run(NUTS(model, init_strategy=start, dense_mass=True), num_samples=500)["matrix"]
    # The score has mean zero under the posterior, and here it comes from quadrature.
    moments = np.array([mass_of(matrix) @ OUTER for matrix in draws])
    assert_mean((x.T @ x).ravel() - len(x) * moments - draws.reshape(-1, 9) / 400, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nw.Bingham(np.ones((2, 3))), r"matrix must have shape \(..., p, p\)"),
        (lambda: nw.Bingham([[1, 0], [0, np.nan]]), "invalid matrix .* finite.*row 1, column 1"),
        (lambda: nw.Bingham.from_axes([[1, 0], [0.6, 0.8]], [1, 2]), "orthonormal rows"),
        (lambda: nw.Bingham.from_axes([1, 0], [1]), r"axes must have shape \(..., k, p\)"),
        (lambda: nw.Bingham.from_axes(AXES, [1, 2]), "one value for each"),
        (lambda: nw.Bingham.from_axes(AXES, [1, 2, np.inf]), "invalid concentration"),
        (lambda: nw.Bingham(MATRIX).log_prob([1, 0]), r"value must have shape \(..., 3\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
