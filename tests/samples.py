"""Data for the tests, drawn in NumPy without the package's sampler."""

import numpy as np
import oracle


def unit(x):
    x = np.asarray(x, float)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def random_axes(shape, seed=0):
    return unit(np.random.default_rng(seed).normal(size=shape))


def sine(a, b):
    """The sine of the angle between axes."""
    a, b = unit(a), unit(b)
    return np.linalg.norm(a - np.sum(a * b, axis=-1, keepdims=True) * b, axis=-1)


def watson(loc, kappa, size, seed=0):
    rng = np.random.default_rng([seed, 1])
    grid, cdf = oracle.angle_law(len(loc), kappa)
    angle = np.interp(rng.random((size, 1)), cdf, grid)
    across = rng.normal(size=(size, len(loc)))
    across = unit(across - np.outer(across @ loc, loc))
    return rng.choice([-1, 1], (size, 1)) * np.cos(angle) * loc + np.sin(angle) * across


def mixture(dim, kappas, sizes, seed=0):
    """Rows sorted by component, their labels, and the components' random axes."""
    loc = random_axes((len(kappas), dim), seed)
    parts = [watson(*part, seed + k) for k, part in enumerate(zip(loc, kappas, sizes, strict=True))]
    return np.concatenate(parts), np.repeat(np.arange(len(sizes)), sizes), loc


def scrambled(labels, share=0.2):
    rng = np.random.default_rng(2)
    others = rng.integers(labels.max() + 1, size=len(labels))
    return np.where(rng.random(len(labels)) < share, others, labels)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def frame(dim, seed=0):
    """Random orthonormal rows."""
    return np.linalg.qr(np.random.default_rng([seed, 2]).normal(size=(dim, dim)))[0]


def oval(deviations, size, seed=0):
    """Rows about `frame(p, seed)[0]`, normal on its tangent plane along the other rows."""
    rng = np.random.default_rng([seed, 3])
    local = np.c_[np.ones(size), rng.normal(size=(size, len(deviations))) * deviations]
    return unit(local) @ frame(len(deviations) + 1, seed) * rng.choice([-1, 1], (size, 1))


def sphere_grid(dim):
    """Points and weights of a product rule on the circle or the sphere."""
    turn = np.arange(200) * np.pi / 100
    if dim == 2:
        return np.column_stack([np.cos(turn), np.sin(turn)]), np.full(200, np.pi / 100)
    heights, weights = np.polynomial.legendre.leggauss(100)
    z, turn = np.repeat(heights, 200), np.tile(turn, 100)
    ring = np.sqrt(1 - z**2)
    points = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), z])
    return points, np.repeat(weights, 200) * np.pi / 100


def complex_axes(shape, seed=0):
    z = np.random.default_rng([seed, 4]).normal(size=(*np.atleast_1d(shape), 2)) @ [1, 1j]
    return z / np.linalg.norm(z, axis=-1, keepdims=True)


def complex_watson(loc, kappa, size, seed=0):
    """1 − |μᴴz|² has the density s^(p − 2) exp(−κs) on (0, 1)."""
    rng, power = np.random.default_rng([seed, 5]), len(loc) - 2
    grid = np.linspace(0, min(1, (60 + 3 * power) / kappa) if kappa > 0 else 1, 20_001)[1:]
    log_density = power * np.log(grid) - kappa * grid
    cdf = np.cumsum(np.exp(log_density - log_density.max()))
    s = np.interp(rng.random((size, 1)), cdf / cdf[-1], grid)
    across = complex_axes((size, len(loc)), seed + 100)
    across -= np.outer(across @ loc.conj(), loc)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.sqrt(1 - s) * np.exp(2j * np.pi * rng.random((size, 1))) * loc + np.sqrt(s) * across


def covariances(batch, dim, seed=0, is_complex=False):
    factor = (complex_axes if is_complex else random_axes)((*batch, dim, dim), seed)
    return factor @ factor.conj().mT + 0.05 * np.eye(dim)


def angular_gaussian(factor, size, seed=0):
    """Directions of normal vectors with the covariance I + F Fᴴ."""
    rng, (dim, rank) = np.random.default_rng([seed, 6]), np.shape(factor)
    normal = rng.normal(size=(2, size, dim + rank))
    normal = normal[0] + 1j * normal[1] if np.iscomplexobj(factor) else normal[0]
    y = normal[:, :dim] + normal[:, dim:] @ np.transpose(factor)
    return y / np.linalg.norm(y, axis=1, keepdims=True)
