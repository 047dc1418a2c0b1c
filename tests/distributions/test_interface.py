"""The laws behave like NumPyro's own."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.distributions import biject_to
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from samples import covariances, frame, random_axes, sphere_grid, watson
from scipy.special import logsumexp

import numpyro_watson as nw

KEY = jax.random.key(0)
CASES = {
    "scalar": (lambda: nw.Watson([0, 0, 1], 5), ()),
    "many axes": (lambda: nw.Watson(random_axes((4, 3)), -5.0), (4,)),
    "many kappas": (lambda: nw.Watson(random_axes(3), jnp.array([-3.0, 3.0])), (2,)),
    "crossed": (lambda: nw.Watson(random_axes((4, 1, 3)), np.array([-3.0, 3.0])), (4, 2)),
    "matrices": (lambda: nw.Bingham(9 * random_axes((2, 3, 3))), (2,)),
    "from axes": (lambda: nw.Bingham.from_axes(frame(3)[:2], [[[-3, 8]], [[1, 0]]]), (2, 1)),
    "covariances": (lambda: nw.AngularGaussian(covariances((2,), 3)), (2,)),
    "factors": (lambda: nw.AngularGaussian.from_factor(4 * random_axes((2, 1, 3, 2))), (2, 1)),
    "uniform": (lambda: nw.ProjectiveUniform(3), ()),
}
SLOW = "many axes", "many kappas", "matrices", "covariances"


@pytest.fixture(params=[pytest.param(n, marks=[pytest.mark.slow] * (n in SLOW)) for n in CASES])
def case(request, dtype):
    make, batch_shape = CASES[request.param]
    return make(), batch_shape


@pytest.mark.slow
def test_shapes_and_types(case, dtype):
    d, batch = case
    x = d.sample(KEY, (5,))
    assert (d.batch_shape, d.event_shape) == (batch, (3,))
    assert d.has_rsample
    assert np.all(d.support(x))
    for value, shape in [
        (x, (5, *batch, 3)),
        (d.log_prob(x), (5, *batch)),
        (d.log_prob([0, 1, 0]), batch),
        (d.mean, (*batch, 3)),
        (d.variance, (*batch, 3)),
        (d.second_moment, (*batch, 3, 3)),
        (d.entropy(), batch),
        (
            dist.kl_divergence(d, nw.ProjectiveUniform(3).expand((7, 1, 1))),
            np.broadcast_shapes(batch, (7, 1, 1)),
        ),
    ]:
        assert (value.shape, value.dtype) == (shape, dtype)
    assert d.sample(KEY, (0,)).shape == (0, *batch, 3)


@pytest.mark.slow
@pytest.mark.release
def test_expand_to_event_and_mask(case):
    d, batch = case
    expanded = d.expand((6, *batch))
    x = expanded.sample(KEY)
    assert len(np.unique(x[..., 0])) == x.size // 3
    assert_allclose(expanded.log_prob(x), d.log_prob(x))
    assert_allclose(expanded.to_event().log_prob(x), d.log_prob(x).sum(), rtol=1e-5)
    keep = (np.arange(6) > 0).reshape(6, *(1,) * len(batch))
    masked = expanded.mask(keep).log_prob(x.at[0].set(jnp.nan))
    assert_allclose(masked, np.where(keep, d.log_prob(x), 0))


def test_it_is_a_pytree_and_pickles(case):
    d, _ = case
    x = d.sample(KEY)
    assert_allclose(jax.jit(lambda d: d.log_prob(x))(d), d.log_prob(x), atol=1e-5)
    assert_allclose(jax.jit(lambda d: d)(d).sample(KEY), x, atol=1e-6)
    copy = pickle.loads(pickle.dumps(d))
    assert_array_equal(copy.log_prob(x), d.log_prob(x))
    assert pickle.loads(pickle.dumps(d.support)) is nw.projective
    assert jax.tree.map(lambda leaf: leaf, d.support) is nw.projective


@pytest.mark.parametrize("name", ["crossed", "from axes", "factors"])
def test_the_mode_has_the_highest_density(name, dtype):
    d = CASES[name][0]()
    assert d.mode.shape == d.shape()
    highest = d.log_prob(sphere_grid(3)[0][:, None, None]).max(axis=0)
    assert np.all((highest - 1e-5 < d.log_prob(d.mode)) & (d.log_prob(d.mode) < highest + 0.02))
    assert_array_equal(nw.Watson([0, -1, 0], 5).mode, [0, -1, 0])


def test_constant_parameters_inside_jit():
    loc, kappa = jnp.array([0.0, 1.0]), jnp.array([2.0, -3.0])
    inside = jax.jit(lambda x: nw.Watson(loc, kappa).log_prob(x))(loc)
    assert_allclose(inside, nw.Watson(loc, kappa).log_prob(loc), rtol=1e-6)


def test_vmap_over_distributions_equals_a_batch():
    loc, kappa, x = random_axes((4, 3)), jnp.arange(8.0).reshape(4, 2) - 3, random_axes(3, 1)
    stacked = jax.vmap(nw.Watson)(loc, kappa)
    expected = nw.Watson(loc[:, None], kappa).log_prob(x)
    assert_allclose(jax.vmap(lambda d: d.log_prob(x))(stacked), expected, atol=1e-5)


def test_inside_mixture_same_family():
    components, weights = (
        nw.Watson(random_axes((2, 3)), np.array([9.0, -9.0])),
        np.array([0.3, 0.7]),
    )
    mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array(weights)), components)
    x = mixture.sample(KEY, (50,))
    expected = logsumexp(components.log_prob(x[:, None]), b=weights, axis=1)
    assert_allclose(mixture.log_prob(x), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.release
def test_in_a_model_with_plates_under_nuts(dtype):
    loc = random_axes(3)
    x = watson(loc, 12.0, 100)

    def model(x=None):
        kappa = numpyro.sample("kappa", dist.Normal(0, 20))
        with numpyro.plate("rows", 100):
            numpyro.sample("x", nw.Watson(loc, kappa), obs=x)

    assert Predictive(model, num_samples=2)(KEY)["x"].shape == (2, 100, 3)
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=1000, progress_bar=False)
    mcmc.run(KEY, x)
    draws = np.asarray(mcmc.get_samples()["kappa"])
    grid = np.linspace(4, 25, 400)
    log_posterior = jax.vmap(lambda k: log_density(model, (x,), {}, {"kappa": k})[0])(grid)
    standard_error = draws.std() / np.sqrt(numpyro.diagnostics.effective_sample_size(draws[None]))
    assert abs(draws.mean() - jax.nn.softmax(log_posterior) @ grid) < 4.5 * standard_error


@pytest.mark.parametrize("dim", [2, 3, 1000])
def test_the_support_accepts_four_decimals_and_no_more(dim, dtype):
    x = random_axes((200, dim))
    assert np.all(nw.projective(x.round(4)))
    assert not np.any(nw.projective(1.01 * x))
    assert np.all(nw.projective(nw.projective.feasible_like(x)))


def test_an_error_in_length_is_not_magnified_by_kappa(x64):
    loc = random_axes(3)
    exact = nw.Watson(loc, 1e5).log_prob(loc)
    assert_allclose(nw.Watson(loc * 1.0001, 1e5).log_prob(loc * 1.0001), exact, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: nw.Watson([[1, 0], [1, 1]], 1.0),
            r"invalid loc .* unit length \(first at row 1\)",
        ),
        (lambda: nw.Watson([1, 0], np.inf), "invalid concentration .* finite"),
        (lambda: jax.jit(lambda: nw.Watson(np.ones(2), 1.0))(), "invalid loc"),
        (lambda: nw.Watson([1.0], 1.0), "p at least 2"),
        (lambda: nw.Watson(np.eye(3), [1, 2]), "shapes do not broadcast"),
        (lambda: nw.Watson([1, 0], 1).log_prob([1.0]), r"value must have shape \(..., 2\)"),
        (lambda: nw.ProjectiveUniform(3).log_prob([1, 0]), r"value must have shape \(..., 3\)"),
        (lambda: nw.ProjectiveUniform(1), "dim must be at least 2"),
        (lambda: nw.Watson([1, 0], 1).sample(0), "key must be one JAX random key"),
        (lambda: dist.kl_divergence(nw.Watson([1, 0], 1), nw.ProjectiveUniform(3)), "differ"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_value_off_the_sphere_warns_and_has_no_density(case):
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert np.all(case[0].log_prob(jnp.ones(3)) == -np.inf)


@pytest.mark.parametrize("law", [nw.Watson, nw.ComplexWatson, nw.Bingham, nw.AngularGaussian])
def test_numpyro_can_read_a_laws_arguments(law):
    assert inspect.getfullargspec(law.__init__).args[1:] == list(law.arg_constraints)


def test_the_declared_constraint_on_axes_needs_right_angles(dtype):
    constraint = nw.Bingham.from_axes(np.eye(3)[:2], [-1.0, -2.0]).arg_constraints["axes"]
    frames = np.array([[[0.6, 0.8, 0], [0, 0, 1]], [[0.6, 0.8, 0], [1, 0, 0]]], dtype)
    assert constraint(frames).tolist() == [True, False]
    assert constraint(constraint.feasible_like(frames)).all()
    transform = biject_to(constraint)
    assert constraint(transform(np.random.default_rng(0).normal(size=(5, 2, 3)))).all()
    assert_allclose(transform(transform.inv(frames[0])), frames[0], atol=1e-6)
