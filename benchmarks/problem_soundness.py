"""Hold the bounds for several spheres, complex vectors and metrics against brute force.

The reference is NumPy alone: the best of many random points, then shrinking random steps. It and
every vector that jaxeig returns are evaluated in extended precision. The highest is a value that
the form attains, so no valid bound is below it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxeig
from benchmarks import common, proofs

TOLERANCE = {"float32": 5e-4, "float64": 1e-7}
EDGES = [edge for size in range(1, 5) for edge in itertools.combinations(range(4), size)]
COLUMNS = ["cases", "certified", "short from one start", 'also with `"full"`', "certified by it"]
COLUMNS += ["bounds beyond the optimum", "false proofs"]


class Problem(NamedTuple):
    """A point is one real vector, of any length but zero."""

    data: tuple  # arrays with one row for each case
    size: int  # of a point
    evaluate: Callable  # (*data, points (cases, s, size)) → values (cases, s)
    solve: Callable  # (*data, point or None, certify) → point, bound, certified


def outer(vectors):
    return functools.reduce(lambda a, b: np.einsum("c...,ci->c...i", a, b), vectors)


def symmetric(arrays):
    orders = list(itertools.permutations(range(1, arrays.ndim)))
    return sum(arrays.transpose(0, *axes) for axes in orders) / len(orders)


def hostile(rng, count, shape, dtype, is_complex=False, reach=1.0):
    """The cases cycle through Gaussian, tied, nearly rank-one, nearly tied, symmetric and flat."""

    def normal(*size):
        return rng.normal(size=(count, *size)) + (
            1j * rng.normal(size=(count, *size)) if is_complex else 0
        )

    def spread(low, high):
        return 10 ** rng.uniform(low, high, (count, *[1] * len(shape)))

    frames = [np.linalg.qr(normal(n, n))[0] for n in shape]
    frames = [
        np.where(np.arange(count)[:, None, None] % 12 < 6, frames[shape.index(n)], q)
        for n, q in zip(shape, frames, strict=True)
    ]
    first, second = (outer([q[..., k] for q in frames]) for k in (0, 1))
    noise = normal(*shape)
    kinds = [noise, np.round(noise) * (rng.random(noise.shape) < 0.4)]
    kinds += [first + spread(-9, -1) * noise, first + (1 - spread(-8, -2)) * second]
    kinds += [symmetric(noise) if len(set(shape)) == 1 else noise * spread(-3, 0) + np.abs(noise)]
    flat = np.eye(shape[0] * shape[1]).reshape(shape) if len(shape) == 4 else np.ones(shape)
    kinds += [spread(-7, 0) * noise + flat * np.sign(spread(-1, 1) - 1)]
    arrays = np.stack(kinds)[np.arange(count) % len(kinds), np.arange(count)]
    decades = reach * (25 if dtype == "float32" else 150)
    scaled = arrays * np.where(spread(0, 1) < 3, spread(-decades, decades), 1)
    return scaled.astype(np.result_type(dtype, np.complex64) if is_complex else dtype)


def contracted(arrays, vectors):
    """What is left after a vector (cases, s, n) has met each of the first axes."""
    rest = vectors[0] @ arrays.reshape(*arrays.shape[:2], -1)
    for u in vectors[1:]:
        rest = np.einsum("csi,csij->csj", u, rest.reshape(*u.shape, -1))
    return rest


def unit(points, p=2):
    return points / np.sum(np.abs(points) ** p, axis=-1, keepdims=True) ** (
        points.real.dtype.type(1) / p
    )


def options(point, certify, x0):
    start = {} if point is None else dict(solver=jaxeig.Auto(0), x0=x0)
    return dict(start, certify=certify)


def spheres(rng, count, dtype, pattern, shape):
    dims = [shape[pattern.index(letter)] for letter in "xy"]

    def evaluate(arrays, points):
        vectors = dict(zip("xy", map(unit, np.split(points, dims[:1], -1)), strict=True))
        return contracted(arrays, [vectors[letter] for letter in pattern])[..., 0]

    def solve(arrays, point, certify):
        x0 = None if point is None else np.split(point, dims[:1], -1)
        found = jaxeig.solve_blocks(arrays, pattern, **options(point, certify, x0))
        return np.concatenate(found.vectors, -1), found.bound, found.certified

    return Problem((hostile(rng, count, shape, dtype),), sum(dims), evaluate, solve)


def rank_one(rng, count, dtype, shape, is_complex):
    """The last factor is the best one for the others, so it is no part of a point."""

    def split(points):
        real, *imaginary = np.split(points, 1 + is_complex, -1)
        return np.split(real + 1j * imaginary[0] if imaginary else real, np.cumsum(shape[:-2]), -1)

    def evaluate(arrays, points):
        scale = np.abs(arrays).max(tuple(range(1, arrays.ndim)), keepdims=True) + 1e-300
        rest = contracted(arrays / scale, [unit(u).conj() for u in split(points)])
        return np.sqrt(np.sum(np.abs(rest) ** 2, axis=-1)) * scale.reshape(-1, 1)

    def solve(arrays, point, certify):
        start = {} if point is None else dict(x0=[*split(point), np.ones(shape[-1])], num_starts=0)
        fit = jaxeig.rank_one(arrays, order=len(shape), certify=certify, **start)
        joined = np.concatenate(fit.factors[:-1], -1)
        return np.hstack([joined.real, joined.imag][: 1 + is_complex]), fit.bound, fit.certified

    arrays = hostile(rng, count, shape, dtype, is_complex)
    return Problem((arrays,), sum(shape[:-1]) * (1 + is_complex), evaluate, solve)


def definite(rng, count, decades):
    axes = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    values = 10 ** (rng.uniform(0, decades, (count, 1, 1)) * rng.random((count, 1, 3)))
    return symmetric(axes * values @ axes.mT) * 10 ** rng.uniform(-4, 4, (count, 1, 1))


def with_metric(rng, count, dtype, kind, order):
    """A point is y, with x = Wy, so that the reference sees a round ellipsoid."""
    arrays = hostile(rng, count, (3,) * order, dtype, reach=0.5)
    decades = dict(matrix=8, tensor=4, H=0)[kind] * (0.5 if dtype == "float32" else 1)
    metrics = definite(rng, count, decades)
    frames = np.linalg.inv(np.linalg.cholesky(metrics))
    if kind == "tensor":
        bumps = np.linalg.inv(frames) @ rng.normal(size=(count, 3, 1))
        metrics = symmetric(np.einsum("cij,ckl->cijkl", metrics, metrics)) + outer(
            [bumps[..., 0]] * 4
        )
    if kind == "H" and order % 2:
        arrays = np.abs(arrays)

    def evaluate(arrays, metrics, frames, points):
        x = unit(points @ frames, order if kind == "H" else 2)
        top = contracted(arrays, [x] * order)[..., 0]
        height = contracted(metrics, [x] * (metrics.ndim - 1))[..., 0]
        return top if kind == "H" else top / height ** (order / (metrics.ndim - 1))

    def solve(arrays, metrics, frames, point, certify):
        metric = jaxeig.Dense(metrics, 4) if kind == "tensor" else "H" if kind == "H" else metrics
        x0 = None if point is None else (point[:, None] @ frames)[:, 0].astype(dtype)
        found = jaxeig.solve(arrays, order=order, metric=metric, **options(point, certify, x0))
        y = np.linalg.solve(frames.mT, np.asarray(found.vector, float)[..., None])[..., 0]
        return y, found.bound, found.certified

    return Problem((arrays, metrics.astype(dtype), frames), 3, evaluate, solve)


def mixed_sizes(rng, count, dtype, kind):
    """Random weights on all the edges among four nodes. Many are zero, so some fall apart."""
    tuples = [tuple(sorted(set(row))) for row in itertools.product(range(4), repeat=4)]
    shares = np.array(
        [[(row == edge) * len(edge) for row in tuples] for edge in EDGES], np.longdouble
    )
    shares /= np.count_nonzero(shares, axis=1)[:, None]
    weights = 10 ** (rng.normal(size=(count, len(EDGES))) * rng.choice([0, 0.3, 2], (count, 1)))
    weights *= rng.random(weights.shape) < rng.random((count, 1))

    def evaluate(weights, points):
        arrays = (weights @ shares.astype(weights.dtype)).reshape(-1, *[4] * 4)
        return contracted(arrays, [unit(np.abs(points), 4 if kind == "H" else 2)] * 4)[..., 0]

    def solve(weights, point, certify):
        tensor, metric = jaxeig.from_hypergraph(EDGES, weights, mixed=True), dict(H="H").get(kind)
        found = jaxeig.solve(tensor, metric=metric, **options(point, certify, point))
        return found.vector, found.bound, found.certified

    return Problem((weights.astype(dtype),), 4, evaluate, solve)


PROBLEMS = {
    '`"xyxy"` and `"xyy"`': [(spheres, "xyxy", (2, 3, 2, 3)), (spheres, "xyy", (3, 3, 3))],
    "`rank_one`, real": [(rank_one, (3, 3, 3), False), (rank_one, (2, 2, 2, 2), False)],
    "`rank_one`, complex": [(rank_one, (2, 2, 2), True)],
    "a matrix as metric": [(with_metric, "matrix", 4), (with_metric, "matrix", 3)],
    "a tensor as metric": [(with_metric, "tensor", 4)],
    '`metric="H"`': [(with_metric, "H", 4), (with_metric, "H", 3)],
    "edges of mixed sizes, H and Z": [(mixed_sizes, "H"), (mixed_sizes, "Z")],
}


def widened(data, some, precision):
    return [x[some].astype(np.result_type(x, precision)) for x in data]


def brute_force(rng, problem):
    """The best point of each case, and the largest magnitude that was seen."""
    points, sizes = [], []
    for some in np.array_split(np.arange(len(problem.data[0])), -(-len(problem.data[0]) // 50)):
        data, rows = widened(problem.data, some, float), np.arange(len(some))
        cover = rng.normal(size=(600, problem.size))
        values = problem.evaluate(*data, np.broadcast_to(cover, (len(some), *cover.shape)))
        best, size = cover[values.argmax(1)], np.abs(values).max(1)
        for radius in np.geomspace(0.3, 1e-4, 40):
            near = (
                best[:, None]
                + radius * rng.normal(size=(10, problem.size)) * (np.arange(10) > 0)[:, None]
            )
            best = near[rows, problem.evaluate(*data, near).argmax(1)]
        points.append(best)
        sizes.append(size)
    return np.concatenate(points), np.concatenate(sizes)


def audit(name, variant, dtype, count):
    """The counts of `COLUMNS`."""
    rng, (make, *arguments) = np.random.default_rng(variant), PROBLEMS[name][variant]
    problem = make(rng, count, dtype, *arguments)
    everyone, few = np.arange(count), np.arange(0, count, 17)

    def value(some, points):
        points = np.asarray(points, np.longdouble)[:, None]
        return problem.evaluate(*widened(problem.data, some, np.longdouble), points)[:, 0]

    best, size = brute_force(rng, problem)
    truth, start = value(everyone, best), rng.normal(size=best.shape).astype(dtype)
    runs = []
    for some, x0, certify in [
        (everyone, None, "fast"),
        (everyone, start, "fast"),
        (few, start[few], "full"),
    ]:
        point, bound, certified = problem.solve(*(x[some] for x in problem.data), x0, certify)
        runs.append((some, value(some, point), np.asarray(bound), np.asarray(certified)))
        truth[some] = np.maximum(truth[some], runs[-1][1])
    tolerance = 1.01 * TOLERANCE[dtype] * np.maximum(size, np.abs(truth))
    short = [~(reached >= (truth - tolerance)[some]) for some, reached, _, _ in runs]
    beyond = sum(np.sum(~(bound >= truth[some])) for some, _, bound, _ in runs)
    false = sum(np.sum(run[3] & each) for run, each in zip(runs, short, strict=True))
    counts = count, runs[0][3].sum(), short[1].sum(), len(few), runs[2][3].sum(), beyond, false
    print(name, arguments, dtype, *counts, flush=True)
    return list(map(int, counts))


def main():
    options = proofs.resumable_parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    run, totals = proofs.resumable(options), {}
    for name, variants in PROBLEMS.items():
        count = (200 if options.quick else 10_000) // len(variants)
        jobs = itertools.product(range(len(variants)), TOLERANCE)
        totals[name] = np.sum([run(audit, name, *job, count) for job in jobs], axis=0)
    rows = [[name, *(f"{c:,}" for c in counts)] for name, counts in totals.items()]
    common.report("problem-soundness", common.table(["problem", *COLUMNS], rows), options)
    if any(counts[-2:].any() for counts in totals.values()):
        raise SystemExit("a bound or a proof is wrong")


if __name__ == "__main__":
    main()
