"""Each example with no table runs, draws its picture, and covers the truth that it simulated."""

import bayesian_mixture
import eeg_microstates
import fibre_regression
import numpy as np
import pytest
import voxels
from matplotlib.image import imread
from monte_carlo import SIGMAS, assert_share
from samples import sine


@pytest.fixture
def picture(tmp_path):
    yield tmp_path / "picture.png"
    assert imread(tmp_path / "picture.png").std() > 0.02


def assert_covers(draws, truth):
    assert np.all(np.abs(draws.mean(axis=0) - truth) < SIGMAS * draws.std(axis=0))


@pytest.mark.slow
def test_bayesian_mixture(picture):
    posterior = bayesian_mixture.main(picture)
    axis, cone = posterior.axes()
    assert np.all(np.degrees(sine(axis, bayesian_mixture.TRUE_AXES)) < 2 * cone)
    assert np.all(cone < 10)


@pytest.mark.slow
def test_voxels(picture):
    assert_share(voxels.main(picture), 0.95, voxels.SIZE**2)


@pytest.mark.slow
@pytest.mark.optimised
def test_fibre_regression(picture):
    draws = fibre_regression.main(picture)
    assert_covers(draws["log_kappa"], fibre_regression.TRUTH["log_kappa"])
    assert_covers(np.abs(draws["drift"][:, 1]), 0.9)
    assert np.all(draws["log_kappa"][:, 1] < 0)


@pytest.mark.slow
def test_eeg_microstates(picture):
    draws = eeg_microstates.main(picture)
    stay = np.diagonal(draws["transition"][0], axis1=1, axis2=2)
    assert_covers(stay, eeg_microstates.STAY)
    assert_covers(draws["concentration"][0], 10)
    assert stay.mean() > 0.8
