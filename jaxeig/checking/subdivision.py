"""Proofs by subdivision, in up to three dimensions: cells are halved until each is below the bound.

Along a great circle a polynomial of degree d is a trigonometric one. If it stays within M of some
constant, its third derivative is at most d³M (Bernstein), and at the angle r from its maximiser it
has fallen by no more than M(1 − cos dr) (Riesz). Taylor's bound to second order thus ends on a ring
of maxima too, with cells about as wide as the cube root of the room that the bound leaves.
"""

import itertools
import math

import numpy as np

from jaxeig.checking.rounding import Numbers, gamma
from jaxeig.checking.terms import Terms, grouped

MAX_DIM, MAX_ORDER = 3, 64
_MAX_CELLS, _CHUNK = 2**25, 2**12


def holds(polynomial: list[Terms], target: float) -> bool:
    """Whether a sum of forms, the lowest order first, is at most `target` on the sphere."""
    n, d = polynomial[-1].dim, polynomial[-1].order
    exponents, table = _derivatives(polynomial)
    # It covers each of the value and the terms of Taylor's bound, in which d·r ≤ 1.
    lost = sum(form.error() + gamma(len(form.rows) + 8 * d) * form.size() for form in polynomial)

    def evaluate(points: Numbers, columns: slice) -> tuple[Numbers, Numbers]:
        x = points / np.linalg.norm(points, axis=1, keepdims=True)
        powers = np.cumprod([np.ones_like(x.T), *[x.T] * d], axis=0)
        monomials: Numbers = math.prod(powers[exponents[:, i], i] for i in range(n))
        return x, monomials.T @ table[:, columns]

    # A cell is a square on a face of the cube. Projecting it onto the sphere stretches nothing.
    side = 2 ** math.ceil(math.log2(1.5 * d))
    grid = np.array([*itertools.product(np.arange(1 - side, side, 2) / side, repeat=n - 1)])
    corners = np.array([*itertools.product((-1.0, 1.0), repeat=n - 1)])
    faces = [(axis, np.insert(grid, axis, end, 1)) for axis in range(n) for end in (1, -1)]
    values = np.concatenate([evaluate(points, slice(1))[1] for _, points in faces])
    diagonal = 1.0001 * math.sqrt(n - 1)
    spread = (np.ptp(values) / 2 + lost) / math.cos(d * diagonal / side)

    stack, budget = [(axis, points, 1 / side) for axis, points in faces], _MAX_CELLS
    while stack:
        axis, points, half = stack.pop()
        if len(points) > _CHUNK:
            stack.append((axis, points[_CHUNK:], half))
        x, found = evaluate(points[:_CHUNK], slice(None))
        room, r, budget = target - 8 * lost - found[:, 0], diagonal * half, budget - len(x)
        if not (np.all(room >= 0) and budget > 0 and half > 1e-12):
            return False
        live = np.flatnonzero(~(spread * (d * r) ** 2 / 2 <= room))
        rise = _rise(x[live], found[live, 1 : n + 1], found[live, n + 1 :], r)
        live = live[~(rise + spread * (d * r) ** 3 / 6 <= room[live])]
        if len(live):
            children = points[live, None] + np.insert(corners, axis, 0, 1) * (half / 2)
            stack.append((axis, children.reshape(-1, n), half / 2))
    return True


def _rise(x: Numbers, gradient: Numbers, hessian: Numbers, radius: float) -> Numbers:
    """The most that Taylor's terms add within the radius: over a box, along the principal axes."""
    n = x.shape[1]
    away, along = np.eye(n) - x[:, :, None] * x[:, None], np.sum(x * gradient, axis=1)
    curved = away @ (hessian.reshape(-1, n, n) - along[:, None, None] * np.eye(n)) @ away
    bends, axes = np.linalg.eigh(curved)
    slopes = np.abs(np.einsum("ci,cij->cj", gradient - along[:, None] * x, axes))
    steps = np.where(slopes < -bends * radius, slopes / -bends, radius)
    return np.sum(slopes * steps + bends * steps**2 / 2, axis=1)


def _derivatives(polynomial: list[Terms]) -> tuple[Numbers, Numbers]:
    """The exponents of some monomials, and the value, gradient and Hessian in terms of them."""
    n = polynomial[-1].dim
    exponents = np.vstack([(f.rows[:, :, None] == np.arange(n)).sum(axis=1) for f in polynomial])
    whole = exponents, np.concatenate([form.coefficients for form in polynomial])

    def along(i: int, exponents: Numbers, coefficients: Numbers) -> tuple[Numbers, Numbers]:
        return np.maximum(exponents - (np.arange(n) == i), 0), coefficients * exponents[:, i]

    first = [along(i, *whole) for i in range(n)]
    parts = [whole, *first, *(along(j, *part) for part in first for j in range(n))]
    every = np.vstack([part[0] for part in parts])
    places, numbers = grouped(every)
    table = np.zeros((len(places), len(parts)))
    columns = np.repeat(np.arange(len(parts)), len(exponents))
    np.add.at(table, (numbers, columns), np.concatenate([part[1] for part in parts]))
    return every[places], table
