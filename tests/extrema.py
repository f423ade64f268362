"""Small forms that are hard to bound, and their true maxima.

The truth comes from NumPy alone: the roots of the derivative for n = 2, and for n = 3 Newton's
method from the highest peaks of a fine grid. It is a value that f attains, in extended precision.
"""

import functools
import itertools

import numpy as np

from benchmarks import exhaustive


@functools.cache
def tuples(dim, degree):
    return list(itertools.combinations_with_replacement(range(dim), degree))


def terms(points, degree):
    """mult(α)·x^α for points of shape (..., n), so that f = terms · entries."""
    rows = tuples(points.shape[-1], degree)
    counts = [len(set(itertools.permutations(row))) for row in rows]
    return functools.reduce(np.multiply, (points[..., c] for c in np.array(rows).T)) * counts


def unit(points):
    return points / np.sqrt(np.sum(points**2, axis=-1, keepdims=True))


def hostile(order, dim, count, rng):
    """`count` tensors of each kind, as entries. Each is fitted to its values on the sphere."""
    points = unit(rng.normal(size=(8 * len(tuples(dim, order)), dim)))
    axes = np.linalg.qr(rng.normal(size=(count, dim, dim)))[0]
    t = np.moveaxis(axes @ points.T, 1, 0)  # the coordinates in a random frame
    powers = (unit(rng.normal(size=(4, count, dim))) @ points.T) ** order

    def spread(low, high):
        return 10 ** rng.uniform(low, high, (count, 1))

    design = terms(points, order)
    roots = np.sqrt(terms(np.ones(dim), order))
    gaussian = rng.normal(size=(count, len(roots))) / roots @ design.T
    hill = t[0] ** (2 - order % 2) * (1 - t[1] ** 2)
    kinds = {
        "Gaussian": gaussian,
        "rank two": powers[0] - spread(-1, 1) * powers[1],
        "ties": np.sum(t**order, axis=0),
        "continua (ties for n = 2)": t[0] ** (order - 2) - spread(0, 0.5) * t[0] ** order,
        "two maxima 1e-6 apart": t[0] ** order + (1 - 1e-6) * t[1] ** order,
        "a spike beside a broad hill": hill + (1 + spread(-7, -1)) * t[1] ** order,
        "a spike near the rank threshold": spread(-10, -2) * t[-1] ** order
        - np.sum(t[:-1] ** order, axis=0),
    }
    if order % 2 == 0:
        kinds["negative definite"] = -np.sum(powers, axis=0) - spread(-6, 0)
        kinds["nearly constant"] = spread(-9, 0) * gaussian + rng.choice([-1, 1], (count, 1))
    fit = np.linalg.pinv(design).T
    return {kind: values @ fit * spread(-15, 15) for kind, values in kinds.items()}


def candidates(entries, order, dim):
    """Starts near every maximum, of shape (tensors, starts, n)."""
    if dim == 2:
        # With f = Σ c_k x^(d−k) y^k and s = y/x, the stationary points are the roots of this.
        c = np.pad(entries * terms(np.ones(2), order), ((0, 0), (1, 1)))
        k = np.arange(order + 1)
        derivative = (k + 1) * c[:, 2:] - (order - k + 1) * c[:, :-2]
        companion = np.tile(np.eye(order, k=-1), (len(c), 1, 1))
        leading = np.where(derivative[:, -1:] == 0, 1e-30, derivative[:, -1:])
        companion[:, :, -1] = -derivative[:, :-1] / leading
        slopes = np.linalg.eigvals(companion).real
        points = unit(np.stack([np.ones_like(slopes), slopes], axis=-1))
    else:
        grid = exhaustive.spiral(40 * order**2).T
        values = terms(grid, order) @ entries.T
        values = np.abs(values) if order % 2 else values
        neighbours = np.argsort(-np.abs(grid @ grid.T), axis=1)[:, 1:7]
        peak = functools.reduce(np.logical_and, (values >= values[k] for k in neighbours.T))
        points = grid[np.argpartition(-(values + 1e3 * peak).T, 8, axis=1)[:, :8]]
    if order % 2:
        points = points * np.where(terms(points, order) @ entries[:, :, None] < 0, -1, 1)
    return points


def maxima(entries, order, dim):
    """Points (tensors, starts, n), and which of them are strict local maxima."""
    entries = entries / np.abs(entries).max(axis=1, keepdims=True)
    number = {row: i for i, row in enumerate(tuples(dim, order))}
    pairs = list(itertools.product(range(dim), repeat=2))
    index = [[number[tuple(sorted(r + p))] for p in pairs] for r in tuples(dim, order - 2)]
    table, identity = entries[:, index], np.eye(dim)

    def model(x):
        matrix = (terms(x, order - 2) @ table).reshape(*x.shape, dim)
        gradient = np.einsum("tsij,tsj->tsi", matrix, x)
        value = np.sum(gradient * x, axis=-1, keepdims=True)
        tangent, along = gradient - value * x, x[..., None] * x[..., None, :]
        cross = x[..., None] * tangent[..., None, :]
        projected = matrix - cross - np.swapaxes(cross, -1, -2) - value[..., None] * along
        curvature = value[..., None] * (identity - along) - (order - 1) * projected + along
        return value, tangent, curvature

    x = candidates(entries, order, dim)
    value, tangent, curvature = model(x)
    damping = np.ones_like(value)
    for _ in range(4 if dim == 2 else 14):
        damped = (
            curvature
            + (damping * np.abs(tangent).sum(-1, keepdims=True) + 1e-14)[..., None] * identity
        )
        damped[np.linalg.det(damped) == 0] = identity
        trial = unit(x + np.linalg.solve(damped, tangent[..., None])[..., 0])
        new = model(trial)
        up = new[0] >= value - 1e-15
        x, value, tangent = (
            np.where(up, trial, x),
            np.where(up, new[0], value),
            np.where(up, new[1], tangent),
        )
        curvature = np.where(up[..., None], new[2], curvature)
        damping = np.where(up, damping / 2, damping * 8)
    return x, (np.abs(tangent).max(-1) < 1e-10) & (np.linalg.eigvalsh(curvature)[..., 0] > 1e-3)


def evaluate(entries, points, order):
    """f at points of shape (tensors, starts, n), in extended precision."""
    return np.sum(terms(unit(points.astype(np.longdouble)), order) * entries[:, None], axis=-1)
