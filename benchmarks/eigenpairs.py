"""How often `eigenpairs` is complete in float32, checked in NumPy, and its speed beside pypolsys.

Without pypolsys the table of speed is left out.
"""

import functools
import importlib.util
import itertools
import statistics
import time

import jax
import numpy as np

import jaxeig
from benchmarks import common, exhaustive

# Order, dimension, the number of tensors, and how many of them also get Newton's method.
SIZES = (4, 3, 2000, 20), (3, 5, 1000, 10), (4, 5, 400, 5), (3, 10, 60, 2), (4, 7, 60, 2)


def gaussian(order, dim, count, seed=0):
    """Independent normal entries, symmetrised."""
    arrays = np.random.default_rng(seed).normal(size=(count, *(dim,) * order))
    turns = list(itertools.permutations(range(1, order + 1)))
    return sum(arrays.transpose(0, *turn) for turn in turns) / len(turns)


def obeys_euler(order, dim, index, valid):
    """Whether Σ (−1)^index over x and −x is the Euler characteristic of the sphere.

    In an even dimension an odd order satisfies that whatever the list, by symmetry.
    """
    mirrored = dim - 1 - index if order % 2 else index
    total = np.sum(valid * ((-1) ** index + (-1) ** mirrored), axis=-1)
    return total == 1 + (-1) ** (dim - 1)


def by_newton(array, starts, steps=25):
    """The unit eigenvectors that undamped Newton steps reach from random starts, with repeats."""
    order, dim = array.ndim, len(array)
    x, ends = np.random.default_rng(0).normal(size=(starts, dim)), []
    for _ in range(steps):
        x /= np.linalg.norm(x, axis=1, keepdims=True)
        powers = x
        for _ in range(order - 3):
            powers = (powers[:, :, None] * x[:, None]).reshape(len(x), powers.shape[1] * dim)
        matrix = (powers @ array.reshape(-1, dim * dim)).reshape(-1, dim, dim)
        image = np.einsum("sij,sj->si", matrix, x)
        value = np.sum(image * x, axis=1)
        residual = image - value[:, None] * x
        system = np.zeros((len(x), dim + 1, dim + 1))
        system[:, :dim, :dim] = (order - 1) * matrix - value[:, None, None] * np.eye(dim)
        system[:, :dim, dim] = system[:, dim, :dim] = x
        step = np.linalg.solve(system, np.pad(residual, ((0, 0), (0, 1)))[..., None])[:, :dim, 0]
        done = np.linalg.norm(step, axis=1) < 1e-10
        ends.append(x[done])
        x = (x - step)[~done]
    return np.concatenate(ends)


def unlisted(array, vectors, starts):
    """How many of Newton's ends are not among the vectors."""
    return np.sum(np.abs(by_newton(array, starts) @ vectors.T).max(axis=1) < 1 - 1e-6)


def program(order, arrays):
    """A call of the jitted program on the arrays in float32."""
    function = jax.jit(functools.partial(jaxeig.eigenpairs, order=order))
    return functools.partial(function, jax.device_put(arrays.astype(np.float32)))


def completeness(options):
    rows = []
    for order, dim, count, checked in SIZES[:2] if options.quick else SIZES:
        count = count // 10 if options.quick else count
        arrays = gaussian(order, dim, count).astype(np.float32).astype(float)
        call = program(order, arrays)
        compiled, first = common.once(lambda call=call: call.func.lower(*call.args).compile())
        found, seconds = common.once(functools.partial(compiled, *call.args))
        _, vectors, valid, index, complete = jax.device_get(found)
        wrong = np.sum(complete & ~obeys_euler(order, dim, index, valid))
        sample = np.flatnonzero(complete)[:checked]
        others = sum(unlisted(arrays[i], vectors[i], 10_000) for i in sample)
        rows.append(
            [
                f"({order}, {dim})",
                f"{valid.shape[1]:,}",
                f"{valid.sum(axis=1).mean():.1f}",
                f"{complete.sum():,} of {count:,}",
                wrong,
                f"{others} in {len(sample)} tensors",
                common.seconds(seconds / count),
                common.seconds(first),
            ]
        )
    header = [
        "(d, n)",
        "paths",
        "real pairs, mean",
        "complete",
        "of those, against Euler's formula",
    ]
    header += ["others by Newton from 10,000 starts", "time a tensor", "compiling"]
    return common.table(header, rows)


def by_pypolsys(entries, tolerances):
    """The real eigenvectors of a (4, 3) tensor, from gᵢ = g₃·xᵢ at x₃ = 1: 16 paths, 2 unknowns."""
    import pypolsys

    cubic, unit = exhaustive.exponents(3), np.eye(3, dtype=int)
    number = {tuple(e): i for i, e in enumerate(exhaustive.exponents(4).tolist())}
    index = np.array([[number[tuple(e)] for e in (cubic + axis).tolist()] for axis in unit])
    degrees = np.concatenate([cubic + shift for i in (0, 1) for shift in (0, unit[i])])[:, :2]
    partition, sizes, roots = pypolsys.utils.make_h_part(2), np.array([20, 20], np.int32), []
    start = time.perf_counter()
    for g in entries[:, index] * exhaustive.multiplicities(3) + 0j:
        coefficients = np.concatenate([g[0], -g[2], g[1], -g[2]])
        pypolsys.polsys.init_poly(2, sizes, coefficients, degrees.astype(np.int32))
        pypolsys.polsys.init_partition(*partition)
        pypolsys.polsys.solve(*tolerances, 0.0)
        roots.append(pypolsys.polsys.myroots[:2].T.copy())
    seconds = time.perf_counter() - start
    points = np.concatenate([roots, np.ones((len(roots), 16, 1))], axis=2)
    points /= np.linalg.norm(points, axis=2, keepdims=True)
    return np.where(np.abs(points.imag).max(axis=2, keepdims=True) < 1e-4, points.real, 0), seconds


def speed(options):
    count, theirs = (200, 50) if options.quick else (4000, 400)
    arrays = gaussian(4, 3, count)
    call = program(4, arrays)
    found, first = common.once(call)
    seconds = statistics.median(common.once(call)[1] for _ in range(3)) / count
    vectors, valid = np.asarray(found.vectors[:theirs]), np.asarray(found.valid[:theirs])
    entries = np.asarray(jaxeig.Packed.from_dense(arrays[:theirs], 4).entries, float)
    rows = []
    for tolerances in (1e-3, 1e-6), (1e-6, 1e-10):
        points, taken = by_pypolsys(entries, tolerances)
        matched = np.abs(vectors @ points.mT).max(axis=2) > 1 - 1e-5
        rows.append(
            [
                "{:g} and {:g}".format(*tolerances),
                f"{matched.sum():,} of {valid.sum():,}",
                common.seconds(taken / theirs),
                common.seconds(seconds),
                f"{taken / theirs / seconds:.1f}×",
                common.seconds(first),
            ]
        )
    header = ["pypolsys's tolerances, on the path and at its end", "our real pairs that it finds"]
    return common.table([*header, "its time a tensor", "ours", "ratio", "our first call"], rows)


def main():
    parts = {"complete": completeness}
    if importlib.util.find_spec("pypolsys"):
        parts["speed"] = speed
    common.run_parts(common.parser(__doc__), "eigenpairs", parts)


if __name__ == "__main__":
    main()
