"""Alternating steps in NumPy, vectorised over tensors and starts: a peer, and a reference.

Arrays have shape (tensors, n₁, …, n_d), and each factor (tensors, starts, nᵢ).
"""

import functools
import math

import numpy as np

SWEEPS = 4, 6, 9, 14, 20, 30
NEAR = 1e-4  # a value this close to the best known one counts as having found it


def random_factors(arrays, starts, rng):
    def draw(size):
        u = rng.standard_normal((len(arrays), starts, size * (1 + np.iscomplexobj(arrays))))
        return (u / np.linalg.norm(u, axis=-1, keepdims=True)).view(arrays.dtype)

    return [draw(size) for size in arrays.shape[1:]]


def _product(factors):
    return functools.reduce(
        lambda a, b: (a[..., None] * b[..., None, :]).reshape(*a.shape[:2], -1), factors
    )


def _update(flat, factors):
    """Each factor in turn, for an array of each start's own. Halving shares the contractions."""
    if len(factors) == 1:
        parts = flat.view(float)
        length = np.sqrt(np.einsum("tsi,tsi->ts", parts, parts))
        return [flat.conj() * (1 / length)[..., None]], length
    cut = len(factors) // 2
    after = _product(factors[cut:])
    grid = flat.reshape(*flat.shape[:2], -1, after.shape[-1])
    left, _ = _update(np.einsum("tsij,tsj->tsi", grid, after), factors[:cut])
    right, values = _update(np.einsum("tsij,tsi->tsj", grid, _product(left)), factors[cut:])
    return left + right, values


def sweep(arrays, factors):
    cut = len(factors) // 2
    matrix = arrays.reshape(len(arrays), math.prod(arrays.shape[1 : cut + 1]), -1)
    left, _ = _update(_product(factors[cut:]) @ matrix.mT, factors[:cut])
    right, values = _update(_product(left) @ matrix, factors[cut:])
    return left + right, values


def _groups(arrays, starts):
    """Groups that fit in the cache are quicker than the whole batch at once."""
    size = max(1, 2**16 // (starts * math.isqrt(arrays[0].size)))
    return [arrays[at : at + size] for at in range(0, len(arrays), size)]


def solve(arrays, starts, sweeps, rng, finalists=1):
    """All starts take `sweeps` sweeps, and then only the best go on until they have converged."""
    kept = []
    for group in _groups(arrays, starts):
        factors = random_factors(group, starts, rng)
        for _ in range(sweeps):
            factors, values = sweep(group, factors)
        best = np.argsort(-values)[:, :finalists, None]
        kept.append([np.take_along_axis(u, best, 1) for u in factors])
    factors = [np.concatenate(parts) for parts in zip(*kept, strict=True)]
    active, values = np.arange(len(arrays)), np.zeros((len(arrays), finalists))
    for _ in range(500):
        moved, reached = sweep(arrays[active], [u[active] for u in factors])
        for u, new in zip(factors, moved, strict=True):
            u[active] = new
        gains, values[active] = reached - values[active], reached
        if not len(active := active[np.any(gains > 1e-8 * reached, axis=1)]):
            break
    return [u[np.arange(len(u)), values.argmax(axis=1)] for u in factors]


def overlaps(arrays, factors):
    """|A(u)| for factors of shape (tensors, nᵢ), conjugated or not as suits them best."""
    product = _product([np.asarray(u)[:, None] for u in factors])[:, 0]
    flat = arrays.reshape(len(arrays), -1) / np.linalg.norm(product, axis=1, keepdims=True)
    return np.maximum(*(np.abs(np.sum(flat * z, axis=1)) for z in (product, product.conj())))


def tuned(arrays, best, rate, most):
    """The cheapest starts and sweeps that reach `rate`, and the starts if all converge."""
    rng, history = np.random.default_rng(1), []
    for group in _groups(arrays, most):
        factors, values = random_factors(group, most, rng), []
        for _ in range(2 * max(SWEEPS)):
            factors, reached = sweep(group, factors)
            values.append(reached)
        history.append(values)
    history = np.concatenate(history, axis=1)
    wins = history[-1] >= best[:, None] * (1 - 10 * NEAR)

    def needed(values):
        ranked = np.take_along_axis(wins, np.argsort(-values), 1)
        places = np.arange(most)
        for starts in range(1, most):
            # The chance that each is the highest of that many draws, with replacement.
            leads = (1 - places / most) ** starts - (1 - (places + 1) / most) ** starts
            if np.mean(ranked @ leads) >= rate:
                return starts
        return math.inf

    trials = [(needed(history[sweeps - 1]), sweeps) for sweeps in SWEEPS]
    starts, sweeps = min(trials, key=lambda trial: (math.prod(trial), -trial[1]))
    return min(starts, most), sweeps, min(needed(history[-1]), most)
