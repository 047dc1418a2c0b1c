import jax
import mplstereonet
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import random_axes, sine

import numpyro_watson as nw

pytestmark = pytest.mark.optimised

BEARING, SLOPE = (np.random.default_rng(0).random((500, 2)) * [360, 88] + [0, 1]).T
PAIRS = [
    (nw.from_trend_plunge, nw.to_trend_plunge),
    (nw.from_strike_dip, nw.to_strike_dip),
    (nw.from_dip_direction, nw.to_dip_direction),
]


def test_axes_agree_with_mplstereonet(dtype, tol):
    def theirs(place):
        return np.transpose(mplstereonet.stereonet2xyz(*place))

    line, pole = mplstereonet.line(SLOPE, BEARING), mplstereonet.pole(BEARING.copy(), SLOPE.copy())
    close = {"atol": tol(2e-6, 1e-13)}
    assert_allclose(nw.from_trend_plunge(BEARING, SLOPE), theirs(line), **close)
    assert_allclose(nw.from_strike_dip(BEARING, SLOPE), theirs(pole), **close)
    assert_allclose(nw.from_dip_direction(BEARING + 90, SLOPE), theirs(pole), **close)


def test_angles_agree_with_mplstereonet(dtype, tol):
    x, close = 7 * random_axes((500, 3)), {"atol": tol(1e-3, 1e-10)}
    assert_allclose(nw.to_trend_plunge(x), mplstereonet.vector2plunge_bearing(*x.T)[::-1], **close)
    strike, dip = mplstereonet.vector2pole(*x.T)
    assert_allclose(nw.to_strike_dip(x), [strike, dip], **close)
    assert_allclose(nw.to_dip_direction(x), [(strike + 90) % 360, dip], **close)


@pytest.mark.parametrize(("to_axes", "to_angles"), PAIRS)
def test_angles_come_back_from_either_end(to_axes, to_angles, dtype, tol):
    x = jax.vmap(to_axes)(BEARING, SLOPE)
    assert x.dtype == dtype
    for end in (x, -1e30 * x):
        assert_allclose(jax.jit(to_angles)(end), [BEARING, SLOPE], atol=tol(1e-4, 1e-12))


@pytest.mark.parametrize(("to_axes", "to_angles"), PAIRS)
def test_level_and_upright_cases_have_one_name(to_axes, to_angles, dtype):
    bearing = np.arange(0, 361, 15.0)
    level, upright = (0, 90) if to_axes is nw.from_trend_plunge else (90, 0)
    for sign in (1, -1):
        found, slope = to_angles(sign * to_axes(bearing, level))
        assert_allclose(found, bearing % 180, atol=1e-4)
        assert_array_equal(slope, level)
        found, slope = to_angles(sign * to_axes(bearing, upright))
        assert_array_equal([found, slope], [0 * bearing, 0 * bearing + upright])


def test_the_frame_is_east_north_up():
    assert_array_equal(nw.from_trend_plunge([90, 0, 0], [0, 0, -90]), np.eye(3))
    # A plane that dips to the east holds the line that plunges east, and its own strike.
    lines = nw.from_trend_plunge([90, 0], [40, 0])
    assert_allclose(lines @ nw.from_strike_dip(0, 40), 0, atol=1e-7)


def test_lines_in_the_plane(dtype, tol):
    radians = np.radians(BEARING)
    x = np.stack([np.cos(radians), np.sin(radians)], axis=1)
    assert sine(nw.from_angle(BEARING), x).max() < tol(1e-6, 1e-14)
    assert sine(nw.from_angle(90 - BEARING, azimuth=True), x).max() < tol(1e-6, 1e-14)
    assert_allclose(nw.to_angle(3 * x), BEARING % 180, atol=tol(1e-4, 1e-12))
    assert_allclose(nw.to_angle(x, azimuth=True), (90 - BEARING) % 180, atol=tol(1e-4, 1e-12))
    assert nw.to_angle([1.0, -1e-20]) == 0


def test_gradients_serve_a_model_of_the_angles(x64):
    slope = jax.jacobian(nw.from_trend_plunge, 1)
    assert_allclose(slope(90.0, 0.0), [0, 0, -np.pi / 180], atol=1e-15)
    assert_allclose(slope(90.0, 90.0), [-np.pi / 180, 0, 0], atol=1e-15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nw.from_strike_dip([10, 45], [30, 120]), r"dip must lie from 0 to 90.*row 1"),
        (lambda: nw.from_strike_dip([5, 999], 30), r"strike must lie.*row 1"),
        (lambda: nw.from_dip_direction(10, -1), "dip must lie"),
        (lambda: nw.from_trend_plunge(10, 91), "plunge must lie from -90"),
        (lambda: nw.from_trend_plunge([1, np.nan], 5), r"trend is NaN.*row 1"),
        (lambda: nw.from_strike_dip(["N30E"], [5]), "strike must hold numbers"),
        (lambda: nw.from_strike_dip([1, 2, 3], [1, 2]), r"strike \(3,\), dip \(2,\)"),
        (lambda: nw.to_strike_dip([[1, 0, 0], [0, 0, 0]]), r"zeros.*row 1"),
        (lambda: nw.to_angle([1, 0, 0]), r"shape \(..., 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_input_gives_nan():
    assert np.isnan(jax.jit(nw.from_strike_dip)(np.array([10, np.nan]), np.array([120, 5]))).all()
    assert np.isnan(jax.jit(nw.to_trend_plunge)(np.zeros(3))).all()
