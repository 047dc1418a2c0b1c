import io

import jax
import mplstereonet
import numpy as np
import pytest
import samples
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import hyp1f1

import numpyro_watson as nw
from numpyro_watson import plot

X, LABELS, _ = samples.mixture(3, [-60.0, 40.0], (90, 60))


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def axes_at(page):
    """Lambert's inverse projection, for a disc of radius one."""
    page = page[~np.isnan(page[:, 0])]
    tilt, turn = 2 * np.arcsin(np.hypot(*page.T) / np.sqrt(2)), np.arctan2(*page.T[::-1])
    return np.stack([np.sin(tilt) * np.cos(turn), np.sin(tilt) * np.sin(turn), -np.cos(tilt)], 1)


def points(ax):
    return [line.get_xydata() for line in ax.lines if line.get_gid() == "rows"]


def test_poles_lie_where_mplstereonet_puts_them(ax):
    strike, dip = (np.random.default_rng(0).random((50, 2)) * [360, 90]).T
    assert plot.stereonet(nw.from_strike_dip(strike, dip), ax=ax) is ax
    project = mplstereonet.stereonet_transforms.LambertTransform(0, 0, 60)
    theirs = project.transform(np.column_stack(mplstereonet.pole(strike, dip)))
    assert_allclose(points(ax)[0], theirs / np.sqrt(2), atol=1e-5)


@pytest.mark.parametrize(("plunge", "degrees"), [(3, 20), (0, 20), (50, 90), (90, 90), (0, 90)])
def test_a_circle_keeps_its_angle_and_never_jumps_across_the_net(ax, plunge, degrees):
    axis = nw.from_trend_plunge(70, plunge)
    page = plot.cones(axis, degrees, ax=ax).lines[-1].get_xydata()
    assert_allclose(samples.sine(axes_at(page), axis), np.sin(np.radians(degrees)), atol=1e-5)
    steps = np.linalg.norm(np.diff(page, axis=0), axis=1)
    assert np.nanmax(steps) < 0.01
    assert np.isfinite(steps).sum() > 700


def test_a_fit_shows_its_clusters_girdle_and_cones(ax):
    fit = nw.fit_mixture(jax.random.key(0), X, 2, init=LABELS)
    plot.stereonet(X, fit, names=["fold", "joints"], prob=0.99, ax=ax)
    for k, page in enumerate(points(ax)):
        assert samples.sine(axes_at(page), X[fit.predict(X) == k]).max() < 1e-6
    pole, girdle, first, _, second = (axes_at(line.get_xydata()) for line in ax.lines[-5:])
    assert samples.sine(pole, fit.loc[0]) < 1e-6
    assert_allclose(girdle @ fit.loc[0], 0, atol=1e-6)
    radii = np.sin(np.radians(nw.uncertainty(X, fit, prob=0.99).cone_degrees))
    for ring, axis, radius in zip((first, second), fit.loc, radii, strict=True):
        assert_allclose(samples.sine(ring, axis), radius, rtol=1e-4)
    assert [text.get_text()[:8] for text in ax.get_legend().texts] == ["fold: κ ", "joints: "]
    with pytest.raises(ValueError, match="pass prob=None"):
        plot.stereonet(X[::-1, ::-1], fit, ax=ax)


def test_named_labels_and_rows_of_weight_zero(ax):
    x = [[1, 0, -1], [np.nan] * 3, [0, 1, -1], [0, 0, 1]]
    plot.stereonet(x, labels=["b", None, "a", "b"], sample_weight=[1, 0, 1, 1], ax=ax)
    assert [len(page) for page in points(ax)] == [1, 2]
    assert [text.get_text() for text in ax.get_legend().texts] == ["a", "b"]


def test_layers_have_their_own_colours_and_a_label_keeps_its_own(ax):
    plot.stereonet(X[:2], labels=["a", "b"], ax=ax)
    plot.stereonet(X[:2], labels=["b", "c"], ax=ax)
    plot.stereonet(X, label="d", ax=ax)
    colours = [line.get_color() for line in ax.lines if line.get_gid() == "rows"]
    assert colours == ["C0", "C1", "C1", "C2", "C3"]
    assert [text.get_text() for text in ax.get_legend().texts] == list("abcd")


def test_contours_of_a_row_on_the_rim_are_cones_on_both_sides(ax):
    kappa = 0.5 / np.radians(10) ** 2
    level = np.exp(kappa * np.cos(np.radians(15)) ** 2) / hyp1f1(0.5, 1.5, kappa)
    plot.contours([[3, 4, 0]], bandwidth=10, levels=[level, 1e9], ax=ax)
    page = ax.collections[0].get_paths()[0].vertices
    page = page[np.hypot(*page.T) < 1]
    assert_allclose(np.degrees(np.arcsin(samples.sine(axes_at(page), [3, 4, 0]))), 15, atol=0.1)
    assert_allclose(np.mean(page[:, 0] > 0), 0.5, atol=0.05)


def test_bad_input_is_named(ax):
    with pytest.raises(ValueError, match="x has 2 columns, but a net needs 3"):
        plot.stereonet(X[:, :2], ax=ax)
    with pytest.raises(ValueError, match="convert angles with from_strike_dip"):
        plot.stereonet([10, 20], [30, 40], ax=ax)
    with pytest.raises(ValueError, match="fit must be a fit"):
        plot.stereonet(X, LABELS, ax=ax)
    with pytest.raises(ValueError, match="degrees must lie"):
        plot.cones([0, 0, 1], 120, ax=ax)
    with pytest.raises(ValueError, match="its projection is 'polar'"):
        plot.stereonet(X, ax=Figure().add_subplot(projection="polar"))


def test_a_users_labels_stay_text():
    ax = Figure().subplots()
    plot.stereonet([[0, 1, -1], [1, 0, 0]], labels=["$a^$", "_b"], ax=ax)
    ax.figure.savefig(io.BytesIO())  # a faulty formula would raise here
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == ["$a^$", "_b"]
