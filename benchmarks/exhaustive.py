"""Every stationary point of a form in three dimensions, in NumPy, with a check that none is lost.

It shares no code with the package. Undamped Newton steps from a dense set of starts converge to
saddles and minima as well as maxima, and on the sphere maxima − saddles + minima must be 2.
"""

import functools
import itertools
import math

import numpy as np


@functools.cache
def exponents(order):
    """The powers of x, y and z for each entry of a packed tensor, of shape (count, 3)."""
    tuples = itertools.combinations_with_replacement(range(3), order)
    return np.array([[row.count(axis) for axis in range(3)] for row in tuples])


@functools.cache
def multiplicities(order):
    return np.array(
        [math.factorial(order) / math.prod(map(math.factorial, e)) for e in exponents(order)]
    )


def monomials(points, order):
    """The value of each monomial at points of shape (3, s), as (count, s)."""
    powers = np.ones((order + 1, *points.shape))
    for p in range(order):
        powers[p + 1] = powers[p] * points
    i, j, k = exponents(order).T
    return powers[i, 0] * powers[j, 1] * powers[k, 2]


@functools.cache
def spiral(count):
    """Evenly spread points on the upper half of the sphere, of shape (3, count)."""
    height, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (1 + 5**0.5)
    return np.stack([np.sqrt(1 - height**2) * f(angle) for f in (np.cos, np.sin)] + [height])


@functools.cache
def _first_monomials(count, order):
    return monomials(spiral(count), order)


@functools.cache
def _hessian_index(order):
    """Which entries are the coefficients of A x^(d−2), of shape (9, count)."""
    number = {tuple(e): i for i, e in enumerate(exponents(order).tolist())}
    rest, unit = exponents(order - 2), np.eye(3, dtype=int)
    index = [[number[tuple(e)] for e in (rest + a + b).tolist()] for a in unit for b in unit]
    return np.array(index)


def stationary_points(entries, order, count):
    """Values, points (s, 3) and numbers of rising directions: one of each pair ±x."""
    table = np.asarray(entries)[_hessian_index(order)] * multiplicities(order - 2)
    x, ended = spiral(count), []
    for step in range(40):
        powers = monomials(x, order - 2) if step else _first_monomials(count, order - 2)
        matrix = (table @ powers).reshape(3, 3, -1)
        gradient = np.sum(matrix * x, axis=1)
        value = np.sum(gradient * x, axis=0)
        u = np.stack([x[1], -x[0], 0 * x[0]]) / np.hypot(x[0], x[1])
        v = np.stack([-x[2] * u[1], x[2] * u[0], x[0] * u[1] - x[1] * u[0]])
        p, q = np.sum(u * gradient, axis=0), np.sum(v * gradient, axis=0)
        mu, mv = ((order - 1) * np.sum(matrix * t, axis=1) for t in (u, v))
        a, b, c = np.sum(u * mu, 0) - value, np.sum(u * mv, 0), np.sum(v * mv, 0) - value
        determinant = a * c - b * b
        move = ((b * q - c * p) * u + (b * p - a * q) * v) / determinant
        length = np.linalg.norm(move, axis=0)
        rising = np.where(determinant < 0, 1, np.where(a > 0, 2, 0))
        done = length < 1e-10
        ended.append(np.vstack([value, x, rising])[:, done])
        # A start that is far from any stationary point leaves it to the starts that are nearer.
        going = ~done & (length < 4 * 0.8**step / count**0.5)
        x = (x + move)[:, going]
        x /= np.linalg.norm(x, axis=0)
        if not going.any():
            break
    rows = np.hstack(ended).T
    same = np.abs(rows[:, 1:4] @ rows[:, 1:4].T) > 1 - 1e-13
    kept = rows[np.argmax(same, axis=1) == np.arange(len(rows))]
    return kept[:, 0], kept[:, 1:4], kept[:, 4]


def maxima(entries, order):
    """The values and points of all maxima, descending, with ±x once for an even order."""
    for density in (50, 500, 5000):
        values, points, rising = stationary_points(entries, order, density * order**2)
        if np.sum(rising != 1) - np.sum(rising == 1) == 1:
            break
    else:
        raise RuntimeError("the stationary points do not satisfy Euler's formula")
    if order % 2:
        signs = np.where(rising == 2, -1, 1)
        values, points, rising = signs * values, signs[:, None] * points, rising % 2
    ranking = [i for i in np.argsort(-values) if rising[i] == 0]
    return values[ranking], points[ranking]
