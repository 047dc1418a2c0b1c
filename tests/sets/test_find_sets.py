"""Sets are the peaks of a density. `benchmarks/set_counts.py` has the rates over many surveys."""

import pickle

import jax
import numpy as np
import pytest
import set_counts
from matplotlib.figure import Figure
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose, assert_array_equal
from samples import mixture, unit
from scipy.stats import binom
from set_counts import about, degrees_between, normal

import numpyro_watson as nw
from numpyro_watson import plot
from numpyro_watson.sets.readings import spread

KEY = jax.random.key(0)
MODES = np.eye(3)[:2]


def two_sets(sizes=(90, 60)):
    return unit(about(np.random.default_rng(0), MODES, sizes, normal(0.12, 0.12)))


def assert_within_cones(sets, modes):
    """A 95% cone is at least 1.96 standard errors wide."""
    assert sets.loc.shape == modes.shape
    assert (np.diag(degrees_between(sets.loc, modes)) < SIGMAS / 1.96 * sets.cone_degrees).all()


def test_two_sets_have_their_own_axes_shares_and_labels(dtype):
    x = two_sets().astype(dtype)
    sets = pickle.loads(pickle.dumps(nw.find_sets(KEY, x)))
    assert_within_cones(sets, MODES)
    assert (sets.loc.dtype, sets.family, sets.background_weight) == (dtype, "watson", None)
    assert_allclose(sets.weights, [0.6, 0.4], atol=1e-3)
    assert_array_equal(sets.labels, np.repeat([0, 1], [90, 60]))
    assert_array_equal(sets.predict(-x), sets.labels)
    assert_allclose(sets.responsibilities(x), np.eye(2)[sets.labels], atol=1e-3)  # no scatter
    assert_allclose(sets.loc[0] @ np.linalg.eigh(x[:90].T @ x[:90])[1][:, :2], 0, atol=1e-4)
    marks = plot.stereonet(x, sets, ax=Figure().subplots()).lines
    assert {90, 60} <= {len(line.get_xydata()) for line in marks}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("form", ["exact", "to 5°"])
@pytest.mark.parametrize("name", set_counts.SURVEYS)
@pytest.mark.release
def test_the_count_is_right_nine_times_in_ten(name, form):
    surveys = [set_counts.draw(name, seed, 300, form) for seed in range(10)]
    right = sum(set_counts.judge(own, nw.find_sets(KEY, own.x))[0] for own in surveys)
    assert right >= binom.ppf(0.002, len(surveys), 0.9)


@pytest.mark.parametrize("name", list(set_counts.SURVEYS)[-6:])
def test_surveys_as_they_are_logged(name):
    """With a chance of 0.9 each, two wrong counts in three would come once in 36 trials."""
    surveys = [set_counts.draw(name, seed, 200, "to 5°") for seed in range(3)]
    found = [nw.find_sets(KEY, own.x) for own in surveys]
    assert sum(set_counts.judge(*pair)[0] for pair in zip(surveys, found, strict=True)) >= 2
    assert all(np.isfinite(sets.cone_degrees).all() for sets in found)


def test_rounded_rows_describe_their_set_as_they_are_unless_they_pile_up(dtype):
    steep = set_counts.poles(*np.round(set_counts.angles(two_sets()[:90])))
    x = np.r_[steep, np.tile([0, 0, -1], (40, 1))].astype(dtype)
    sets = nw.find_sets(KEY, x, shape="round")
    assert_array_equal(sets.labels, np.repeat([0, 1], [90, 40]))
    alone = nw.fit_watson(x[:90], kind="bipolar")
    assert_allclose(sets.concentration[0], alone.concentration, rtol=1e-3)
    assert degrees_between(sets.loc[1].astype(float), np.eye(3)[2]) < 0.05
    # A normal error of 2° has κ = 1 / (2 σ²), and 40 rows estimate that to within 1 / √40.
    assert_allclose(sets.concentration[1], 0.5 / np.radians(2) ** 2, rtol=2 / 40**0.5)


@pytest.mark.parametrize(("step", "error"), [(0, 0), (1, 2), (5, 2.25), (10, 4.5)])
def test_readings_are_spread_by_their_rounding_whatever_their_order_and_signs(step, error):
    rng, x = np.random.default_rng(0), set_counts.draw("round sets", 0, 1000).x
    x = set_counts.poles(*np.round(set_counts.angles(x) / step) * step) if step else x
    moved, other = spread(x), spread(rng.permutation(x) * rng.choice([-1, 1], (1000, 1)))
    assert_allclose(np.degrees(np.sqrt(np.sum((moved - x) ** 2) / 2000)), error, rtol=0.03)
    assert_allclose(np.sort(abs(other), axis=0), np.sort(abs(moved), axis=0), atol=1e-9)


@pytest.mark.parametrize("num_sets", [None, 3])
def test_copies_of_the_rows_do_not_narrow_the_cones(num_sets):
    """Taken as new rows, nine copies would narrow them to a third."""
    x, options = two_sets((40, 30)), {"num_sets": num_sets, "shape": "round", "background": False}
    once, sets = nw.find_sets(KEY, x, **options), nw.find_sets(KEY, np.tile(x, (9, 1)), **options)
    assert sets.cone_degrees.dtype == sets.errors.concentration_interval.dtype == sets.loc.dtype
    assert sets.cone_degrees.min() > 0.6 * once.cone_degrees.min()


def test_a_rare_set_leaves_a_fold_whole_but_a_large_one_at_its_pole_does_not():
    rng = np.random.default_rng(0)
    turn = rng.normal(0, 0.65, 300)
    band = np.c_[np.sin(turn), np.cos(turn), rng.normal(0, 0.08, 300)]
    for size, is_fold in [(8, True), (100, False)]:
        sets = nw.find_sets(KEY, np.r_[band, about(rng, np.eye(3)[2:], [size], normal(0.07, 0.07))])
        assert (len(sets.loc), sets.fold_axis is not None) == (2, is_fold)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "rate"), [("two sets in a broad cloud", 0.95), ("each face read three times", 0.9)]
)
def test_cones_cover(name, rate):
    surveys = [set_counts.draw(name, seed) for seed in range(40)]
    covered = np.concatenate([set_counts.judge(s, nw.find_sets(KEY, s.x))[1] for s in surveys])
    assert covered.sum() >= binom.ppf(0.002, len(covered), rate) > 0


def test_a_folds_limbs_are_the_peaks_of_one_girdle():
    rng = np.random.default_rng(0)
    turn = np.r_[rng.normal(0.7, 0.1, 110), rng.normal(-0.7, 0.1, 70), rng.uniform(-1.4, 1.4, 170)]
    x = np.c_[np.sin(turn), rng.normal(0, 0.08, 350), np.cos(turn)]
    sets = nw.find_sets(KEY, x)
    assert (
        degrees_between(sets.fold_axis, MODES[1]) < SIGMAS / 2.4 * sets.errors.normal_cone_degrees
    )
    limbs = np.c_[np.sin([0.7, -0.7]), [0, 0], np.cos([0.7, -0.7])]
    assert np.diag(degrees_between(sets.peaks[0][:2], limbs)).max() < 7  # the kernel's width


def test_broad_scatter_does_not_join_far_peaks():
    rng = np.random.default_rng(0)
    haze = about(rng, np.eye(3)[2:], [250], normal(1.0, 1.0))
    sets = nw.find_sets(KEY, np.r_[two_sets(), unit(haze)])
    assert_within_cones(sets, MODES)
    assert_array_equal(sets.responsibilities(np.eye(3)).argmax(axis=1), [0, 1, 2])  # scatter last


def test_a_set_of_light_rows_is_found_and_one_of_no_weight_is_not():
    x = two_sets((25, 15))
    length = np.random.default_rng(0).exponential(np.repeat([3, 1], [25, 15]))
    sets = nw.find_sets(KEY, x, sample_weight=length)
    assert_within_cones(sets, MODES)
    assert_allclose(sets.weights[1], length[25:].sum() / length.sum(), atol=1e-3)
    for tiny in (0, 1e-9):
        weight = np.repeat([1, tiny], [25, 15])
        assert_within_cones(nw.find_sets(KEY, x, sample_weight=weight), MODES[:1])


@pytest.mark.slow
def test_vertical_planes_are_two_dimensional():
    strikes = np.random.default_rng(0).normal(np.repeat([80, 160], [40, 30]), 8)
    sets = nw.find_sets(KEY, nw.from_strike_dip(strikes, 90))
    flat = nw.find_sets(KEY, nw.from_angle(strikes + 90, azimuth=True))
    assert_within_cones(sets, np.asarray(nw.from_strike_dip([80, 160], 90)))
    assert_allclose(sets.concentration, flat.concentration, rtol=1e-3)


@pytest.mark.slow
def test_sets_in_thirty_dimensions():
    x, labels, loc = mixture(30, (120.0, 120.0, 120.0), (150, 100, 60))
    sets = nw.find_sets(KEY, x)
    assert_array_equal(sets.labels, labels)
    assert_within_cones(sets, np.asarray(loc))


@pytest.mark.slow
def test_a_number_of_sets_that_is_not_that_of_the_peaks_gives_components():
    options = {"shape": "round", "background": False}
    assert nw.find_sets(KEY, two_sets(), num_sets=range(1, 4), **options).are_peaks
    sets = nw.find_sets(KEY, two_sets(), num_sets=1, **options)
    assert (sets.are_peaks, list(sets.weights)) == (False, [1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": np.eye(3)}, "a set needs 5 rows"),
        ({"num_sets": 31}, "from 1 to 30"),
        ({"num_sets": [0, 1]}, "num_sets"),
        ({"shape": "girdle"}, "shape"),
        ({"background": "yes"}, "background"),
        ({"x": two_sets()[:, :2], "shape": "oval"}, "lie in a plane"),
    ],
)
def test_bad_choices_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        nw.find_sets(KEY, **{"x": two_sets()} | options)


def test_traced_rows_are_refused():
    with pytest.raises(ValueError, match="needs concrete rows"):
        jax.jit(lambda x: nw.find_sets(KEY, x).loc)(two_sets())
