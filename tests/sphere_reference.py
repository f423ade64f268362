"""Forms in two and three variables, and their maxima by brute force, in NumPy alone."""

import itertools
import math

import numpy as np


def exponents(dim, order):
    rows = itertools.combinations_with_replacement(range(dim), order)
    return np.array([np.bincount(row, minlength=dim) for row in rows])


def counts(dim, order):
    rows = exponents(dim, order)
    return np.array([math.factorial(order) / math.prod(map(math.factorial, r)) for r in rows])


def basis(x, order):
    """The rows that take distinct entries to the values at x, of shape (..., dim)."""
    dim = x.shape[-1]
    powers = x[..., None] ** np.arange(order + 1)
    return counts(dim, order) * powers[..., np.arange(dim), exponents(dim, order)].prod(axis=-1)


def gaussian(rng, dim, order, *batch):
    return rng.normal(size=(*batch, len(counts(dim, order)))) / np.sqrt(counts(dim, order))


def norm(entries, dim, order):
    return np.sqrt(np.asarray(entries, float) ** 2 @ counts(dim, order))


def unit(x):
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def fitted(function, dim, order):
    """The distinct entries of the form that has these values on the sphere."""
    x = unit(np.random.default_rng(0).normal(size=(6 * len(counts(dim, order)), dim)))
    weights = np.sqrt(counts(dim, order))
    return np.linalg.lstsq(basis(x, order) / weights, function(x))[0] / weights


def maximum(function, dim, points=3000):
    """The best of many points, each of the best few then refined by ever closer samples."""
    rng = np.random.default_rng(0)
    x = unit(rng.normal(size=(points, dim)))
    x = x[np.argsort(-function(x))[:8]]
    for radius in 0.1 * 0.6 ** np.arange(30):
        near = unit(x[:, None] + radius * np.vstack([np.zeros(dim), rng.normal(size=(24, dim))]))
        x = near[np.arange(len(x)), function(near).argmax(axis=1)]
    return function(x).max()


def maximum_of(dim, *terms):
    """Of the sum of the forms that are given as (distinct entries, order)."""
    return maximum(lambda x: sum(basis(x, d) @ np.asarray(e, float) for e, d in terms), dim)
