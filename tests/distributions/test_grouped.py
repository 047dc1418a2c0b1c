"""The law of grouped rows, against quadrature over each group's axis."""

import pickle

import hierarchies
import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from monte_carlo import SIGMAS, assert_mean, run
from numpy.testing import assert_allclose
from numpyro.infer import NUTS
from samples import unit
from scipy.special import hyp1f1, logsumexp

import numpyro_watson as nw

KEY = jax.random.key(0)
AXIS = unit([1, -2, 2])
GROUPS = np.array(list("bacbbacbbbbbc"))
X = unit(AXIS + 0.4 * np.random.default_rng(0).normal(size=(13, 3)))


def sphere(dim):
    """Points and areas that integrate any smooth function over the circle or the sphere."""
    turn = np.arange(160) * np.pi / 80
    height, area = np.polynomial.legendre.leggauss(80) if dim == 3 else (np.zeros(1), np.ones(1))
    across = np.sqrt(1 - height**2)[:, None]
    points = np.stack(
        np.broadcast_arrays(across * np.cos(turn), across * np.sin(turn), height[:, None])
    )
    return points[:dim].reshape(dim, -1).T, np.repeat(area, 160) * np.pi / 80


def joint(loc, between, within, x, weight):
    """The points, and at each the log of area × the density of that axis and one group's rows."""
    points, area = sphere(len(loc))

    def log_watson(cos, kappa):
        return kappa * cos**2 - np.log(area.sum() * hyp1f1(0.5, len(loc) / 2, kappa))

    rows = log_watson(points @ x.T, within) @ weight
    return points, np.log(area) + log_watson(points @ loc, between) + rows


def by_quadrature(loc, between, within, x=X, weight=1.0):
    weight, each = weight * np.ones(13), np.ones(3)
    parts = zip("abc", loc * each[:, None], between * each, within * each, strict=True)
    return [joint(*own, x[name == GROUPS], weight[name == GROUPS]) for name, *own in parts]


CASES = [
    (AXIS, 20.0, 5.0),
    (AXIS, 0.0, 0.0),
    (unit(np.eye(3) + AXIS), np.array([-30.0, 4, 60]), np.array([8.0, -6, -2])),
    (unit([3, 4]), 10.0, -3.0),
]


@pytest.mark.parametrize(("loc", "between", "within"), CASES)
def test_the_density_and_the_posteriors_are_those_of_quadrature(loc, between, within, tol):
    x, weight = unit(X[:, : loc.shape[-1]]), np.linspace(0, 2, 13)
    law = nw.GroupedWatson(loc, between, within, GROUPS, sample_weight=weight)
    exact = by_quadrature(loc, between, within, x, weight)
    terms = [logsumexp(log_mass) for _, log_mass in exact]
    for found in (law.group_log_prob(x), jax.jit(lambda law, x: law.group_log_prob(x))(law, x)):
        assert_allclose(found, terms, atol=tol(1e-4, 1e-10))
    assert_allclose(pickle.loads(pickle.dumps(law)).log_prob(x), sum(terms), atol=tol(2e-4, 1e-10))
    moments = [
        (v.T * np.exp(mass - term)) @ v for (v, mass), term in zip(exact, terms, strict=True)
    ]
    assert_allclose(law.posterior(x).second_moment, moments, atol=tol(1e-5, 1e-10))


def test_two_derivatives_are_those_of_quadrature_also_at_ties(x64):
    def exact(both):
        return sum(logsumexp(mass) for _, mass in by_quadrature(AXIS, *both))

    def found(both):
        return nw.GroupedWatson(AXIS, *both, GROUPS).log_prob(X)

    for at in np.array([[20.0, 5.0], [0.0, 0.0], [-7.0, 0.0]]):
        steps = 2e-3 * np.eye(2)
        slope = [(exact(at + a) - exact(at - a)) / 4e-3 for a in steps]
        bend = [
            [
                exact(at + a + b) - exact(at + a - b) - exact(at - a + b) + exact(at - a - b)
                for a in steps
            ]
            for b in steps
        ]
        assert_allclose(jax.jit(jax.grad(found))(at), slope, atol=1e-4)
        assert_allclose(jax.jit(jax.hessian(found))(at), np.array(bend) / 16e-6, atol=1e-4)


@pytest.mark.optimised
@pytest.mark.parametrize("dim", [3, pytest.param(8, marks=pytest.mark.slow)])
def test_float32_keeps_its_digits_when_the_groups_are_tight(dim, x64):
    groups, loc = np.repeat(range(30), np.arange(30) % 6 + 2), unit(np.arange(1.0, dim + 1))

    @jax.jit
    @jax.value_and_grad
    def log_density(parts, x):
        loc, between, within = parts
        return nw.GroupedWatson(loc, between, within, groups).log_prob(x)

    for between, within in [(1e6, 1e3), (1e6, 1.0), (1e2, 1e3), (-1e6, 1e3), (1e6, -1e3)]:
        parts = tuple(np.float32(part) for part in (loc, between, within))
        x = np.asarray(nw.GroupedWatson(*parts, groups).sample(KEY))
        single, (by_loc, *by_kappa) = log_density(parts, x)
        double, (exact_loc, *exact_kappa) = log_density(*jax.tree.map(np.float64, (parts, x)))
        assert single.dtype == np.float32
        assert abs(single - double) < 0.02
        assert_allclose(
            np.multiply(by_kappa, parts[1:]), np.multiply(exact_kappa, parts[1:]), atol=0.02
        )
        assert np.linalg.norm(by_loc - exact_loc) < 0.01 * np.linalg.norm(exact_loc)


def test_rows_of_one_group_share_an_axis(dtype):
    x = np.asarray(nw.GroupedWatson(AXIS, 3.0, 8.0, GROUPS).sample(KEY, (4000,)), float)

    def legendre(kappa):  # the mean of P₂(cos), which multiplies along a chain of round laws
        return (hyp1f1(1.5, 2.5, kappa) / hyp1f1(0.5, 1.5, kappa) - 1) / 2

    cos = np.stack([x[:, 0] @ AXIS, np.vecdot(x[:, 0], x[:, 3]), np.vecdot(x[:, 0], x[:, 1])])
    values, between, within = (3 * cos**2 - 1) / 2, legendre(3.0), legendre(8.0)
    expected = [between * within, within**2, (between * within) ** 2]
    assert np.all(abs(values.mean(axis=1) - expected) < SIGMAS * values.std(axis=1) / 4000**0.5)


def test_a_batch_of_laws_scores_a_batch_of_tables():
    law = nw.GroupedWatson(AXIS, np.array([[5.0], [50.0]]), 4.0, GROUPS)
    x = law.sample(KEY, (4,))
    assert (law.batch_shape, x.shape, law.posterior(x).batch_shape) == (
        (2,),
        (4, 2, 13, 3),
        (4, 2, 3),
    )
    alone = nw.GroupedWatson(AXIS, 50.0, 4.0, GROUPS).log_prob(np.asarray(x[3, 1]))
    assert_allclose(law.log_prob(x)[3, 1], alone, atol=1e-3)


def test_a_gradient_reads_no_more_for_more_rows():
    def program(size):
        law = lambda between: nw.GroupedWatson(AXIS, between, 4.0, np.tile(GROUPS, size))  # noqa: E731
        return (
            jax.jit(jax.grad(lambda t: law(t).log_prob(np.tile(X, (size, 1))))).lower(9.0).as_text()
        )

    assert "1300x" not in program(100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": [1.0, np.nan]}, "groups has a missing name .first at row 1"),
        ({"groups": ["a", None]}, "all numbers or all names"),
        ({"groups": [[1, 2]]}, r"groups must have shape \(n,\)"),
        ({"between": np.ones(13)}, r"between \(13,\).*groups \(3,\)"),
        ({"groups": [0] * 13, "within": np.ones(3)}, "names one group"),
        ({"sample_weight": np.ones(3)}, r"sample_weight must have shape \(13,\)"),
        ({"sample_weight": -np.ones(13)}, "sample_weight is negative"),
        ({"loc": [1.0]}, "loc must have shape"),
        ({"loc": [1.0, 1, 1]}, "invalid loc"),
        ({"loc": [1.0, 0]}, r"value must have shape \(..., 13, 2\)"),
    ],
)
def test_bad_input_is_named(change, message):
    given = {"loc": AXIS, "between": 9.0, "within": 4.0, "groups": GROUPS} | change
    with pytest.raises(ValueError, match=message):
        nw.GroupedWatson(**given, validate_args=True).log_prob(X)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "route",
    ["GroupedWatson, AxisReparam", pytest.param("WatsonReparam", marks=pytest.mark.release)],
)
def test_nuts_matches_a_grids_posterior_on_a_funnel(route):
    x, groups = hierarchies.table(0)
    model, config = hierarchies.ROUTES[route]
    model = numpyro.handlers.reparam(numpyro.handlers.condition(model, {"within": 10.0}), config)
    draws = run(NUTS(model, target_accept_prob=0.9), x, groups)

    *across, centre = np.linalg.eigh(x.T @ x)[1].T
    steps, logs = np.linspace(-0.16, 0.16, 13), np.linspace(1, 11, 41)
    axes = unit(centre + steps[:, None, None] * across[0] + steps[:, None] * across[1])
    law = nw.GroupedWatson(axes.reshape(-1, 1, 1, 3), np.exp(logs)[:, None], 10.0, groups)
    log_mass = logsumexp(law.log_prob(x), axis=0) - ((logs - np.log(100)) / 1.5) ** 2 / 2
    mass = np.exp(log_mass - logsumexp(log_mass))
    assert_mean(np.log(draws["between"])[:, None] ** [1, 2], [mass @ logs, mass @ logs**2])


def test_laws_stacked_by_vmap_keep_their_parameters_apart():
    between = np.array([[5.0, 50.0, 500.0], [-3.0, 1.0, 9.0], [7.0, 8.0, 0.0]])
    within = np.array([2.0, 10.0, -4.0])
    laws = jax.vmap(lambda b, w: nw.GroupedWatson(AXIS, b, w, GROUPS))(between, within)
    second = jax.tree.map(lambda leaf: leaf[1], laws)
    assert (laws.loc.shape, laws.within.shape) == ((3, 1, 3), (3, 1))
    assert_allclose(
        second.log_prob(X), nw.GroupedWatson(AXIS, between[1], 10.0, GROUPS).log_prob(X), 1e-5
    )


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.optimised
@pytest.mark.parametrize("route", ["GroupedWatson", "WatsonReparam"])
def test_the_hierarchy_is_calibrated(route):
    assert np.all(hierarchies.calibration(route, 100) > 1e-4)


@pytest.mark.parametrize("kind", [str, "string", "category", object])
def test_groups_may_be_a_column_of_a_data_frame(kind):
    column = pd.Series(GROUPS).astype(kind)
    expected = nw.GroupedWatson(AXIS, 50.0, 10.0, GROUPS).group_log_prob(X)
    for groups in column, column.array:
        assert_allclose(nw.GroupedWatson(AXIS, 50.0, 10.0, groups).group_log_prob(X), expected)
    with pytest.raises(ValueError, match="missing"):
        nw.GroupedWatson(AXIS, 50.0, 10.0, column.shift(1))
