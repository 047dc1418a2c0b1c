"""Each example runs and draws, and covers the truth that it simulated or agrees with NumPy."""

from importlib.util import find_spec

import bayesian_mixture
import eeg_maps
import eeg_microstates
import fibre_regression
import numpy as np
import pytest
import voxels
import wing_shapes
from installed_data import INSTALL
from matplotlib.image import imread
from monte_carlo import SIGMAS, assert_share
from numpy.testing import assert_allclose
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
@pytest.mark.default_compiler
@pytest.mark.release
def test_fibre_regression(picture):
    draws = fibre_regression.main(picture)
    assert_covers(draws["log_kappa"], fibre_regression.TRUTH["log_kappa"])
    assert_covers(np.abs(draws["drift"][:, 1]), 0.9)
    assert np.all(draws["log_kappa"][:, 1] < 0)


@pytest.mark.slow
@pytest.mark.release
def test_eeg_microstates(picture):
    draws = eeg_microstates.main(picture)
    stay = np.diagonal(draws["transition"][0], axis1=1, axis2=2)
    assert_covers(stay, eeg_microstates.STAY)
    assert_covers(draws["concentration"][0], 10)
    assert stay.mean() > 0.8


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("ktch"), reason=INSTALL)
def test_wing_shapes(picture):
    fit, (landmarks, genus) = wing_shapes.main(picture)["CX"], wing_shapes.read_wings()
    z = landmarks[genus == "CX"] - landmarks[genus == "CX"].mean(axis=1, keepdims=True)
    lesser = np.linalg.svd(z / np.linalg.norm(z, axis=1, keepdims=True))[1][1:]
    # For k landmarks, κ is k − 2 over the mean squared Procrustes distance.
    assert_allclose(fit.concentration, 16 * len(z) / (lesser @ lesser), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("aeon_neuro"), reason=INSTALL)
def test_eeg_maps(picture):
    peaks, fit = eeg_maps.main(picture)
    tops = [np.linalg.svd(peaks[fit.labels == k], compute_uv=False)[0] for k in range(4)]
    assert_allclose(fit.homogeneity, np.sum(np.square(tops)) / np.sum(peaks**2), rtol=1e-5)
