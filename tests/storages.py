"""One example of every storage, each with its dense equivalent built by NumPy alone."""

import functools
import itertools
import math

import numpy as np

import jaxeig


class Ridge(jaxeig.AbstractTensor):
    """A user's tensor, Σ aᵢ^⊗d, known only by its contraction."""

    def __init__(self, rows, order):
        self.rows, self.order, self.dim = rows, order, rows.shape[-1]

    def contract(self, x):
        return (self.rows @ x) ** (self.order - 1) @ self.rows


def symmetric(array):
    axes = itertools.permutations(range(array.ndim))
    return sum(array.transpose(p) for p in axes) / math.factorial(array.ndim)


def contracted(array, x, times):
    for _ in range(times):
        array = array @ x
    return array


def of_rows(indices, values, dim):
    array = np.zeros((dim,) * np.shape(indices)[1])
    for row, value in zip(indices, values, strict=True):
        for place in set(itertools.permutations(row)):
            array[place] += value
    return array


def of_terms(weights, factors, order):
    powers = (functools.reduce(np.multiply.outer, [row] * order) for row in factors)
    return sum(weight * power for weight, power in zip(weights, powers, strict=True))


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for place, block in enumerate(rest):
            yield [*rest[:place], [items[0], *block], *rest[place + 1 :]]


def of_samples(data, order):
    """The cumulant tensor from its definition, a sum over set partitions of raw moments."""
    means = np.full(len(data), 1 / len(data))
    moments = {j: of_terms(means, data, j) for j in range(1, order + 1)}
    total = 0
    for blocks in partitions(list(range(order))):
        operands = [part for block in blocks for part in (moments[len(block)], block)]
        sign = (-1) ** (len(blocks) - 1) * math.factorial(len(blocks) - 1)
        total = total + sign * np.einsum(*operands, list(range(order)))
    return total


def example(name, order, dim, seed=0, scale=1.0, dtype=np.float64):
    """A tensor with entries of about `scale`, and its array in float64."""
    rng = np.random.default_rng(seed)

    def normal(*shape, size=scale):
        return (size * rng.normal(size=shape)).astype(dtype)

    def wide(array):
        return array.astype(np.float64)

    root = scale ** (1 / order)
    if name == "dense":
        array = normal(*(dim,) * order)
        return jaxeig.Dense(array), symmetric(wide(array))
    if name == "packed":
        rows = list(itertools.combinations_with_replacement(range(dim), order))
        entries = normal(len(rows))
        return jaxeig.Packed(entries, order, dim), of_rows(rows, entries, dim)
    if name == "sparse":
        rows = rng.integers(dim, size=(4 * dim, order))
        rows = np.concatenate([rows, rows[:3, ::-1], np.full((1, order), dim - 1)])
        values = normal(len(rows))
        return jaxeig.Sparse(rows, values, dim), of_rows(rows, values, dim)
    if name == "cp":
        weights, factors = normal(dim + 2, size=1), normal(dim + 2, dim, size=root)
        return jaxeig.CP(weights, factors, order), of_terms(weights, wide(factors), order)
    if name == "hankel":
        generator = normal(order * (dim - 1) + 1)
        return jaxeig.Hankel(generator, order), wide(generator)[sum(np.indices((dim,) * order))]
    if name == "cumulant":
        data = (root * rng.exponential(size=(12, dim))).astype(dtype)
        return jaxeig.cumulant(data, order), of_samples(wide(data), order)
    if name == "user":
        rows = normal(3, dim, size=root)
        return Ridge(rows, order), of_terms(np.ones(3), wide(rows), order)
    if name == "sum":
        left, first = example("hankel", order, dim, seed, scale, dtype)
        right, second = example("cp", order, dim, seed, scale, dtype)
        return left - 0.75 * right, first - 0.75 * second
    assert name == "scaled"
    tensor, array = example("sparse", order, dim, seed, scale, dtype)
    return -3 * tensor, -3 * array


def maximum(array, starts=300, steps=400):
    """max f by shifted power steps from many starts."""
    order, shift = array.ndim, np.linalg.norm(array)
    if shift == 0:
        return 0.0
    x = np.random.default_rng(0).normal(size=(len(array), starts))
    for _ in range(steps):
        x = x / np.linalg.norm(x, axis=0)
        gradient = np.repeat(array[..., None], starts, -1) if order == 1 else array @ x
        for _ in range(order - 2):
            gradient = np.sum(gradient * x, axis=-2)
        values = np.sum(gradient * x, axis=0)
        x = gradient + shift * x
    return values.max()
