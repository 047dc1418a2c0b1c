"""Reference values that share no method with the package: mostly Kummer's series, to 40 digits."""

from decimal import MAX_EMAX, Decimal, localcontext
from functools import cache
from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import xlogy

DIGITS = 40  # the sums are in Decimal, whose arithmetic is many times quicker than mpmath's


class Reference(NamedTuple):
    log_m: float
    g: float
    complement: float
    slope: float


def reference(a, c, kappa):
    """log M, g, 1 − g and g′ as arrays of the arguments' broadcast shape."""
    arrays = (np.asarray(value, float) for value in (a, c, kappa))
    return Reference(*np.vectorize(lambda *point: _point(*map(float, point)))(*arrays))


def log_area(dim):
    return float(mp.log(2 * mp.pi ** (dim / mp.mpf(2)) / mp.gamma(dim / mp.mpf(2))))


@cache
def _point(a, c, kappa):
    with mp.workdps(DIGITS), localcontext(prec=DIGITS, Emax=MAX_EMAX):
        a, c, kappa = Decimal(a), Decimal(c), Decimal(kappa)
        if kappa >= 0:
            return tuple(map(float, _series(a, c, kappa)))
        log_m, g, complement, slope = _series(c - a, c, -kappa)  # Kummer's transformation
        return tuple(map(float, (log_m + kappa, complement, g, slope)))


def _series(a, c, kappa):
    """Term j of the series is the weight of Beta(a + j, c − a) in the tilted law."""
    log_unit, terms = _terms(a, c, kappa)
    total = sum(term for _, term in terms)
    first = sum(term / (c + j) for j, term in terms) / total
    second = sum(term / ((c + j) * (c + j + 1)) for j, term in terms) / total
    b = c - a
    return (
        log_unit + total.ln(),
        1 - b * first,
        b * first,
        b * (b + 1) * second - (b * first) ** 2,
    )


def _terms(a, c, kappa):
    """The terms that matter, as pairs (j, term / unit), and the logarithm of the unit."""
    peak = max((kappa - c + ((kappa - c) ** 2 + 4 * a * kappa).sqrt()) / 2, Decimal(0))
    width = (peak / (1 - peak * (c - a) / ((a + peak) * (c + peak)))).sqrt()
    if peak > 25 * width:
        # A smooth bell far from j = 0: by Poisson summation, every few terms give the whole sum.
        log_kappa, constant = kappa.ln(), _log_gamma(c) - _log_gamma(a)

        def log_term(j):
            return _log_gamma(a + j) - _log_gamma(c + j) - _log_gamma(j + 1) + j * log_kappa

        top, grid = log_term(peak), [peak + width * i / 2 for i in range(-30, 31)]
        return constant + top + (width / 2).ln(), [(j, (log_term(j) - top).exp()) for j in grid]
    terms, term, largest, j = [], Decimal(1), 1, 0
    while j <= peak + 1 or term.scaleb(45) > largest:
        terms.append((j, term))
        term *= (a + j) * kappa / ((c + j) * (j + 1))
        largest, j = max(largest, term), j + 1
    return 0, terms


def _log_gamma(value):
    return Decimal(str(mp.loggamma(str(value))))


def random_points(size, seed=0):
    """(a, c, κ), exact in float32: p from 2 to 10⁶, |κ| to 10⁸, a/c from 0.01 to 0.99.

    Every second point has a = 1/2, and three in ten lie in the hard region κ = c + O(√c).
    """
    rng = np.random.default_rng(seed)
    largest = rng.choice([60, 1e6], size, p=[1 / 3, 2 / 3])
    c = np.round(np.exp(rng.uniform(np.log(2), np.log(largest)))) / 2
    share = np.clip(rng.uniform(-0.2, 1.2, size), 0.01, 0.99)
    a = np.where(np.arange(size) % 2, 0.5, share * c)
    regimes = [
        rng.choice([-1, 1], size) * 10 ** rng.uniform(-4, 8, size),
        c + np.sqrt(c) * rng.uniform(-10, 12, size),
        rng.uniform(-100, 100, size),
    ]
    kappa = np.choose(rng.choice(3, size, p=[0.4, 0.3, 0.3]), regimes)
    return tuple(value.astype(np.float32).astype(float) for value in (a, c, kappa))


def angle_law(dim, kappa):
    """A grid of angles from the axis in [0, π/2] and their distribution function, by trapezoids."""
    low, high = 0, np.pi / 2
    for _ in range(3):  # each round zooms in on the peak
        angle = np.linspace(low, high, 200_001)
        log_density = xlogy(dim - 2, np.sin(angle)) - kappa * np.sin(angle) ** 2
        (inside,) = np.nonzero(log_density > log_density.max() - 45)
        low, high = angle[max(inside[0] - 1, 0)], angle[min(inside[-1] + 1, len(angle) - 1)]
    cdf = cumulative_trapezoid(np.exp(log_density - log_density.max()), angle, initial=0)
    return angle, cdf / cdf[-1]


def bingham_paired(values):
    """The Bingham log-normaliser when each of these distinct `values` is taken twice."""
    with mp.workdps(DIGITS + 10 * len(values)):
        values = [mp.mpf(float(value)) for value in values]
        terms = (mp.exp(a) / mp.fprod(a - b for b in values if b != a) for a in values)
        return float(mp.log(2 * mp.pi ** len(values) * mp.fsum(terms)))


def bingham_on_the_sphere(values):
    """The same at p = 3, as an integral of Bessel's I₀ along the axis of the least value."""
    with mp.workdps(20):
        low, middle, top = (mp.mpf(float(value)) for value in sorted(values))

        def ring(height):
            half = (top - middle) * (1 - height**2) / 2
            return mp.exp((low - top) * height**2 - half) * mp.besseli(0, half)

        cuts = sorted({min(mp.mpf(2) ** n / mp.sqrt(1 + top - low), 1) for n in range(5)} | {0, 1})
        return float(top + mp.log(4 * mp.pi * mp.quad(ring, cuts)))


def bingham_cases(number, seed=0):
    """Pairs of eigenvalues, exact in float32, and their log-normaliser. Gaps reach 10⁸."""
    rng = np.random.default_rng(seed)

    def gaps(size):
        return np.float32(10 ** rng.uniform(-2, rng.uniform(0, 8), size)).astype(float)

    for _ in range(number):
        values = np.r_[0, -gaps(2)]
        yield rng.permutation(values), bingham_on_the_sphere(values)
        for half in (2, 6, 15):
            values = np.r_[1, -gaps(half - 1)]
            yield np.repeat(values, 2), bingham_paired(values)
        for dim in (2, 3, 5, 1000):  # two values, taken any number of times each
            times = rng.choice([1, rng.integers(1, dim)])
            kappa = rng.choice([-1, 1]) * float(np.float32(gaps(1)[0] * rng.choice([1, dim**0.5])))
            exact = reference(times / 2, dim / 2, kappa).log_m + log_area(dim)
            yield np.where(np.arange(dim) < times, kappa, 0), float(exact)


def harmonic(degree, dim, kappa):
    """E[P_l(μ·x)] under Watson's law, as a ratio of Kummer's functions."""
    n, c = degree // 2, mp.mpf(dim) / 2
    with mp.workdps(DIGITS), localcontext(prec=DIGITS, Emax=MAX_EMAX):

        def log_m(a, c):  # less κ if that is negative
            a, c = Decimal(a), Decimal(c)
            return mp.mpf(str(_series(a if kappa >= 0 else c - a, c, Decimal(abs(kappa)))[0]))

        ratio = mp.exp(log_m(n + 0.5, 2 * n + dim / 2) - log_m(0.5, dim / 2))
        return float(mp.mpf(kappa) ** n * mp.rf(0.5, n) / mp.rf(c, 2 * n) * ratio)
