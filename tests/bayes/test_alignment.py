"""Labels, signs and phases are undone, and draws of an axis are summarised."""

import pickle

import numpy as np
import pytest
from monte_carlo import SIGMAS, assert_share
from numpy.testing import assert_allclose, assert_array_equal
from samples import complex_axes, complex_watson, frame, oval, random_axes, sine, unit, watson

import numpyro_watson as nw
from numpyro_watson.bayes.convergence import chain_modes

AXIS = random_axes(3)


@pytest.mark.parametrize(
    ("kappa", "loc"),
    [
        ([30.0, -30.0, 80.0], random_axes((3, 4))),
        ([10.0, 300.0, -40.0], np.tile(random_axes(4), (3, 1))),  # told apart by κ alone
        ([1e4] * 3, unit(random_axes(4) + 0.05 * random_axes((3, 4), 1))),
    ],
)
def test_shuffled_labels_and_signs_are_undone(kappa, loc, dtype):
    rng = np.random.default_rng(0)
    axes = unit(loc + 0.002 * rng.normal(size=(2, 100, 3, 4)))
    order = rng.permuted(np.broadcast_to(np.arange(3), (2, 100, 3)), axis=2)
    draws = {
        "loc": np.take_along_axis(axes, order[..., None], 2) * rng.choice([-1, 1], (2, 100, 3, 1)),
        "concentration": np.array(kappa)[order] * rng.lognormal(0, 0.1, order.shape),
        "weights": np.take_along_axis(rng.dirichlet([130, 100, 70], (2, 100)), order, 2),
        "pairs": 10 * order[..., None] + order[..., None, :],
        "other": order,
    }
    place = np.argsort(order, axis=2)  # where each true component is
    draws["z"] = np.concatenate([place[..., [2, 0, 1, 1]], np.full((2, 100, 1), -1)], axis=2)
    with pytest.raises(ValueError, match=r"pass labels=\['z'\]"):
        nw.align_components(draws)
    aligned = nw.align_components(draws, also={"pairs": (0, 1)}, labels=["z"])
    assert np.all(aligned["z"] == [2, 0, 1, 1, -1])
    assert np.all(aligned["pairs"] == 10 * np.arange(3)[:, None] + np.arange(3))
    assert_array_equal(aligned["other"], order)
    assert_allclose(aligned["loc"], axes * np.sign(aligned["loc"] / axes)[0, 0])
    assert_array_equal(chain_modes({"loc": aligned["loc"]}), 0)


def test_a_backgrounds_weight_and_label_stay_last():
    draws = {
        "loc": [[np.eye(2), np.eye(2)[::-1]]],
        "weights": [[[0.1, 0.3, 0.6], [0.35, 0.15, 0.5]]],
        "z": np.array([[[0, 1, 2], [1, 0, 2]]], np.uint8),
    }
    aligned = nw.align_components(draws, concentration=None, labels="z")
    assert_array_equal(aligned["weights"], [[[0.3, 0.1, 0.6], [0.35, 0.15, 0.5]]])
    assert_array_equal(aligned["z"], np.array([[[1, 0, 2]] * 2], np.uint8), strict=True)
    assert_array_equal(
        nw.align_components(draws, concentration=None, weights=None, labels="z")["z"][..., 2], 2
    )
    with pytest.warns(UserWarning, match="loc_chart no longer matches"):
        stale = nw.align_components(
            draws | {"loc_chart": draws["z"]}, concentration=None, labels=()
        )
    assert np.isnan(stale["loc_chart"]).all()
    with pytest.raises(ValueError, match="z must hold whole numbers from −1 to 2"):
        nw.align_components(draws | {"z": draws["z"] + 1}, concentration=None, labels="z")


def test_labels_are_site_names_and_count_from_zero():
    draws = {"loc": [[np.eye(2), np.eye(2)[::-1]]], "weights": [[[0.7, 0.3], [0.3, 0.7]]]}
    z = np.array([[[0, 0, 1], [1, 1, 0]]])
    for values, labels, message in [
        (z + 1, "z", "labels count from 0"),
        (z, z, "labels must be the names of sites"),
        (z, True, "labels must be the names of sites"),
        (z, "loc", "holds the components' parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            nw.align_components(draws | {"z": values}, concentration=None, labels=labels)
    for kind in (float, bool):
        with pytest.raises(ValueError, match="z may hold components' labels"):
            nw.align_components(draws | {"z": z.astype(kind)}, concentration=None)


def test_a_cone_has_its_closed_form():
    draws = watson(AXIS, 1000.0, 20_000)
    axis, cone = nw.summarize_axes(draws, prob=0.9, sample_ndims=1)
    # κ sin² is exponential in this limit, and its 90% quantile has a deviation of 3/√n.
    assert abs(1000 * np.sin(np.radians(cone)) ** 2 - np.log(10)) < 4.5 * 3 / np.sqrt(20_000)
    assert sine(axis, AXIS) < 4.5 / np.sqrt(1000 * 20_000)
    assert nw.summarize_axes(draws, prob=0.9).cone_degrees == cone
    with pytest.raises(ValueError, match="group_by_chain"):
        nw.summarize_axes(draws, sample_ndims=2)


def draws_about(loc, *shape, spread=0.05):
    rng, shape = np.random.default_rng(0), (*shape, *loc.shape)
    return (loc + spread * rng.normal(size=shape)) * rng.choice([-1, 1], (*shape[:-1], 1))


@pytest.mark.parametrize("spread", [1e-4, 0.5])
@pytest.mark.parametrize(
    ("num_draws", "loc"),
    [
        (1000, random_axes((2, 3))),
        (500, random_axes((1, 3))),
        (200, random_axes((600, 3))),
        (400, random_axes((4, 5, 30))),
        (400, complex_axes((3, 4))),
    ],
)
def test_pooled_draws_of_several_axes_are_told_from_chains(num_draws, loc, spread):
    draws = draws_about(loc, num_draws, spread=spread / loc.shape[-1] ** 0.5)
    chains = draws.reshape(4, -1, *loc.shape)
    expected = nw.summarize_axes(chains, sample_ndims=2)
    assert expected.loc.shape == loc.shape
    for given in (draws, chains):
        assert_array_equal(nw.summarize_axes(given).ellipse_degrees, expected.ellipse_degrees)
        assert np.all(np.vecdot(expected.loc, nw.align_axes(given)).real > 0)


@pytest.mark.parametrize("function", [nw.summarize_axes, nw.align_axes])
@pytest.mark.parametrize(
    "draws", [draws_about(random_axes((200, 3)), 20), draws_about(AXIS, 128, 50)], ids=np.shape
)
def test_draws_that_may_be_pooled_or_chains_are_refused(function, draws):
    with pytest.raises(ValueError, match=f"{len(draws)} pooled draws.*sample_ndims=1"):
        function(draws)
    for sample_ndims in (1, 2):
        function(draws, sample_ndims=sample_ndims)


def test_chains_that_barely_move_are_still_chains():
    walks = np.random.default_rng(0).normal(size=(100, 4, 300, 3)).cumsum(axis=2)
    assert {nw.summarize_axes(AXIS + 1e-3 * walk).loc.shape for walk in walks} == {(3,)}


def test_axes_that_swap_places_are_not_averaged():
    draws = draws_about(random_axes((3, 3)), 4, 100, spread=0.02)
    draws[0] = draws[0, :, ::-1]
    for given in (draws, draws.reshape(400, 3, 3)):
        with pytest.raises(ValueError, match="align_components"):
            nw.summarize_axes(given)
    aligned = nw.align_components({"loc": draws}, concentration=None, weights=None)
    assert np.all(nw.summarize_axes(aligned["loc"]).cone_degrees < 4)
    for size in (2, 100):  # axes that only overlap have no places to swap
        assert nw.summarize_axes(draws_about(np.ones((size, 2)), 4, 100)).loc.shape == (size, 2)


@pytest.mark.parametrize("deviations", [(0.03, 0.005), (0.001, 0.002, 0.03, 0.01, 0.003)])
def test_an_ellipse_has_the_half_angles_of_a_normal_law(deviations):
    draws, order = oval(deviations, 20_000), np.argsort(deviations)[:-3:-1]
    summary = pickle.loads(pickle.dumps(nw.summarize_axes(draws, prob=0.9, sample_ndims=1)))
    # The squared radius is χ² with two degrees of freedom. Its root's error is under 1/√n.
    expected = np.degrees(np.sqrt(2 * np.log(10)) * np.array(deviations)[order])
    assert_allclose(summary.ellipse_degrees, expected, rtol=SIGMAS / np.sqrt(20_000))
    assert np.all(sine(summary.ellipse_axes, frame(len(deviations) + 1)[1 + order]) < 0.02)
    inside = np.sum((draws @ summary.ellipse_axes.T / np.radians(expected)) ** 2, axis=1) < 1
    assert_share(inside.mean(), 0.9, 20_000)
    loc, cone = summary
    assert (loc is summary.loc, cone is summary.cone_degrees) == (True, True)


def test_a_wide_axis_has_the_mean_of_a_whole_decomposition():
    draws = watson(random_axes(450), 600.0, 500)
    expected = np.linalg.eigh(draws.T @ draws)[1][:, -1]
    assert sine(nw.summarize_axes(draws, sample_ndims=1).loc, expected) < 1e-6


def test_a_complex_axis_is_aligned_and_summarised_whatever_its_phase():
    loc = complex_axes(2)
    draws = complex_watson(loc, 1000.0, 20_000)
    mean, cone = nw.summarize_axes(draws, prob=0.9, sample_ndims=1)
    # At p = 2, κ sin² is exponential, as for a real axis at p = 3.
    assert abs(1000 * np.sin(np.radians(cone)) ** 2 - np.log(10)) < SIGMAS * 3 / np.sqrt(20_000)
    assert 1 - abs(np.vdot(mean, loc)) ** 2 < SIGMAS**2 / (1000 * 20_000)
    aligned = nw.align_axes(draws, sample_ndims=1)
    assert_allclose(np.vecdot(mean, aligned), abs(np.vecdot(mean, draws)))
    assert_allclose(abs(np.vecdot(aligned, draws)), 1)


def crossed_ovals(is_covariance):
    """Draws of two ovals that share a mode and a weight, and lie across each other."""
    rng = np.random.default_rng(0)
    noise = 0.3 * rng.normal(size=(2, 200, 2, 3, 3))
    matrix = np.array([np.diag([0, -90, -6]), np.diag([0, -6, -90])]) + (noise + noise.mT) / 2
    return {
        "loc": np.linalg.eigh(matrix)[1][..., -1],
        "weights": rng.dirichlet([100, 100], (2, 200)),
        "shape": np.linalg.inv(3 * np.eye(3) - 2 * matrix) if is_covariance else matrix,
    }


@pytest.mark.parametrize("is_covariance", [False, True])
def test_ovals_that_share_a_mode_are_matched_on_their_matrices(is_covariance):
    draws = crossed_ovals(is_covariance)
    with pytest.warns(UserWarning, match=r"cannot tell some components apart \(0 and 1\).*matrix"):
        nw.align_components(draws, concentration=None, also=["shape"])
    is_swapped = np.random.default_rng(1).random((2, 200)) < 0.5
    swapped = {name: value.copy() for name, value in draws.items()}
    for value in swapped.values():
        value[is_swapped] = value[is_swapped][:, ::-1]
    order = np.argsort(-draws["weights"].mean(axis=(0, 1)))
    for given in (draws, swapped, {name: swapped[name] for name in ("shape", "weights")}):
        aligned = nw.align_components(given, matrix="shape")
        assert_array_equal(aligned["shape"], draws["shape"][:, :, order])
        assert_array_equal(aligned["weights"], draws["weights"][:, :, order])


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda a: a[..., :2], r"shape \(chain, draw, K, p, p\)"), (lambda a: a * np.nan, "finite")],
)
def test_a_bad_matrix_site_is_named(change, message):
    draws = crossed_ovals(False)
    with pytest.raises(ValueError, match=message):
        nw.align_components(draws | {"shape": change(draws["shape"])}, matrix="shape")


def test_a_model_needs_no_weights_but_those_under_another_name_are_not_left_behind():
    samples = {"loc": [[np.eye(2), -np.eye(2)[::-1]]], "concentration": [[[9.0, 20], [21, 8]]]}
    aligned = nw.align_components(samples)["concentration"]
    assert np.ptp(aligned, axis=1).max() == 1
    with pytest.raises(ValueError, match=r"pi may hold the mixing weights; pass weights='pi'"):
        nw.align_components(samples | {"pi": [[[0.3, 0.7], [0.8, 0.2]]]})
