import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import oracle
import pandas as pd
import pytest
import samples
import scipy.sparse
from matplotlib.figure import Figure
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw
from numpyro_watson import plot
from numpyro_watson.estimators import DiametricalClustering

KEY = jax.random.key(0)


def area(outline):
    x, y = outline.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize("azimuth", [False, True])
def test_petals_have_the_areas_and_bearings_of_their_counts(azimuth):
    x = nw.from_angle([0, 180, 29.5, 30, 210, 45, 50, 59, 170], azimuth=azimuth)
    ax = plot.rose(x, bins=6, azimuth=azimuth, ax=Figure().subplots())
    areas = np.array([area(petal.get_xy()) for petal in ax.patches])
    assert_allclose(18 * areas / areas.sum(), [3, 5, 0, 0, 0, 1] * 2, atol=1e-9)
    assert_allclose(nw.to_angle(ax.patches[1].get_xy().mean(axis=0), azimuth=azimuth), 45, 1e-5)


def test_a_roses_fitted_line_encloses_the_petals_area():
    x = samples.watson(np.array([0.6, 0.8]), 3.0, 200)
    fit = nw.fit_watson(x)
    ax = plot.rose(x, fit, ax=Figure().subplots())
    line = ax.lines[-1].get_xydata()
    assert_allclose(area(line), sum(area(petal.get_xy()) for petal in ax.patches), rtol=1e-3)
    assert samples.sine(line[np.hypot(*line.T).argmax()], fit.loc) < 0.01
    polar = plot.rose(x, fit, ax=Figure().add_subplot(projection="polar"))
    assert_allclose(polar.lines[-1].get_ydata(), np.hypot(*line.T))


@pytest.mark.parametrize(("dim", "kappa"), [(2, 4.0), (3, -50.0), (40, 1e6)])
def test_quantiles_of_one_law(dim, kappa, dtype):
    x = samples.watson(samples.random_axes(dim), kappa, 100)
    fit = nw.fit_watson(x)
    fitted, found = plot.quantiles(x, fit, ax=Figure().subplots()).lines[0].get_data()
    assert_allclose(np.radians(found), np.sort(np.arcsin(samples.sine(x, fit.loc))), atol=1e-5)
    grid, cdf = oracle.angle_law(dim, float(fit.concentration))
    assert_allclose(np.interp(np.radians(fitted), grid, cdf), np.arange(0.005, 1, 0.01), atol=1e-4)


def test_overlapping_components_follow_the_diagonal():
    x, labels, _ = samples.mixture(3, [4.0, -6.0], (6000, 4000))
    fit = nw.fit_mixture(KEY, x, 2, init=labels)
    ax = plot.quantiles(scipy.sparse.csr_array(x), fit, ax=Figure().subplots())
    for line, kappa in zip(ax.lines[:2], fit.concentration, strict=True):
        levels = np.interp(np.radians(line.get_data()), *oracle.angle_law(3, float(kappa)))
        assert np.abs(np.diff(levels, axis=0)).max() < SIGMAS * 0.5 / np.sqrt(4000)


def test_a_heat_map_flips_rows_to_their_clusters_side():
    x, labels, _ = samples.mixture(6, [300.0, 300.0], (30, 20))
    frame = pd.DataFrame(x[::-1], columns=list("abcdef"))
    model = DiametricalClustering(2, random_state=0).fit(frame)
    ax = plot.heat_map(frame, model)
    shown = ax.images[0].get_array() / np.sqrt(6)
    cos = np.sum(x * model.cluster_centers_[labels], axis=1)
    order = np.lexsort((-cos, labels))
    assert_allclose(shown, (x * np.sign(cos)[:, None])[order], atol=1e-6)
    assert [text.get_text() for text in ax.get_xticklabels()] == list("abcdef")
    with pytest.raises(ValueError, match="has no density"):
        plot.quantiles(x, model)
    with pytest.raises(ValueError, match="in their order"):
        plot.heat_map(frame[list("bacdef")], model)
    plt.close(ax.figure)


def test_scores_are_in_order_and_leave_out_degenerate_fits():
    fit = nw.MixtureFit(*[np.zeros(())] * 9)
    fits = fit, fit, dataclasses.replace(fit, degenerate=np.array(True))
    selection = nw.MixtureSelection((2, 1, 3), "aic", np.array([5.0, 9, -70]), np.array(0), fits)
    line, chosen, crosses = plot.scores(selection, ax=Figure().subplots()).lines
    assert_array_equal(line.get_data(), [[1, 2, 3], [9, 5, np.nan]])
    assert_array_equal(chosen.get_xydata(), [[2, 5]])
    assert_array_equal(crosses.get_xdata(), [3])
