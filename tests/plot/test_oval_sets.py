"""Every picture takes oval components and a background."""

import jax
import joint_surveys
import numpy as np
import pytest
from joint_surveys import OVAL, Survey
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from samples import sine, unit

import numpyro_watson as nw
from numpyro_watson import plot

pytestmark = pytest.mark.slow
X, LABELS = joint_surveys.draw(Survey(OVAL, 0.25, 400), 0)
BOTH = {"family": "bingham", "background": True}


@pytest.fixture(scope="module")
def fit():
    return nw.fit_mixture(jax.random.key(0), X, 3, init=LABELS, **BOTH)


def test_the_net_has_ellipses_and_the_backgrounds_rows(fit):
    ax = plot.stereonet(X, fit, ax=Figure().subplots())
    (scattered,) = [line for line in ax.lines if line.get_label() == "background"]
    assert len(scattered.get_xdata()) == np.sum(fit.predict(X) == -1)
    for line, loc, degrees in zip(
        ax.lines[-5::2], fit.loc, nw.uncertainty(X, fit).ellipse_degrees, strict=True
    ):
        page = line.get_xydata()[~np.isnan(line.get_xdata())]
        square = np.sum(page**2, axis=1, keepdims=True)
        angles = np.degrees(np.arcsin(sine(np.c_[page * np.sqrt(2 - square), square - 1], loc)))
        assert_allclose([angles.max(), angles.min()], degrees, rtol=1e-3)


def test_quantiles_follow_the_diagonal_and_the_heat_map_names_the_background(fit):
    for line in plot.quantiles(X, fit, ax=Figure().subplots()).lines[:3]:
        fitted, found = np.median(line.get_xydata(), axis=0)
        assert abs(found / fitted - 1) < 4.5 * 0.1  # a median of 100 such angles is good to 10%
    ticks = plot.heat_map(X, fit, ax=Figure().subplots()).get_yticklabels()
    assert ticks[-1].get_text() == f"background ({np.sum(fit.predict(X) == -1)} rows)"


def test_a_roses_line_counts_the_background():
    x = unit(X[:, :2])
    fit = nw.fit_mixture(
        jax.random.key(0), x, 2, init=LABELS.clip(max=1) - 2 * (LABELS > 1), **BOTH
    )
    ax = plot.rose(x, fit, ax=Figure().subplots())
    petals = sum(np.max(np.sum(petal.get_xy() ** 2, axis=1)) for petal in ax.patches) / 36
    assert_allclose(np.mean(np.sum(ax.lines[-1].get_xydata() ** 2, axis=1)), petals, rtol=5e-3)
