"""Never a false proof: `bound` and `certified` against the true maxima of hostile small tensors.

The truth comes from NumPy alone: the roots of the derivative for n = 2, and for n = 3 Newton's
method from the highest peaks of a fine grid. It is a value that f attains, in extended precision.
"""

import collections
import functools
import itertools
import math

import jax
import numpy as np

import jaxeig
from benchmarks import common, exhaustive, proofs

SHAPES = [(4, 3), (3, 3), (6, 2)]
TOLERANCE = {"float32": 5e-4, "float64": 1e-7}
COLUMNS = {
    "tensors": "tensors",
    "certified": "certified",
    "local": "started at a lower maximum",
    "full": 'also with `"full"`',
    "full certified": "certified by it",
    "beyond": "bounds beyond the optimum",
    "false": "false proofs",
}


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


def faults(solution, reached, truth, tolerance):
    """Which bounds are below the maximum, and which proofs are of a value that is short of it."""
    beyond = ~(np.asarray(solution.bound) >= np.maximum(truth, reached))
    return beyond, np.asarray(solution.certified) & ~np.greater_equal(
        reached, truth - 1.01 * tolerance
    )


def audit(order, dim, dtype, count, share):
    """For each kind, the counts of `COLUMNS`. One tensor in `share` also gets "full"."""
    rng = np.random.default_rng([order, dim, np.dtype(dtype).itemsize])
    kinds = hostile(order, dim, count, rng)
    stored = np.concatenate(list(kinds.values())).astype(dtype)
    entries, rows = stored.astype(float), np.arange(len(stored))
    points, strict = maxima(entries, order, dim)
    values = evaluate(entries, points, order)
    truth, norm = values.max(axis=1), np.sqrt(entries**2 @ terms(np.ones(dim), order))
    tolerance = TOLERANCE[dtype] * np.maximum(np.abs(truth), norm / 10)
    # The hardest false start is the highest maximum that the tolerance can tell from the best.
    lower = strict & (values < (truth - 1.5 * tolerance)[:, None])
    local = lower.any(axis=1)
    choice = np.where(local, np.where(lower, values, -np.inf).argmax(1), values.argmax(1))
    x0 = points[rows, choice].astype(dtype)
    tally = collections.defaultdict(lambda: np.zeros(len(rows), int), tensors=1 + 0 * rows)

    def solve(some, **options):
        solution = jaxeig.solve(jaxeig.Packed(stored[some], order, dim), **options)
        reached = evaluate(entries[some], np.asarray(solution.vector)[:, None], order)[:, 0]
        beyond, false = faults(solution, reached, truth[some], tolerance[some])
        tally["beyond"][some] += beyond
        tally["false"][some] += false
        return np.asarray(solution.certified)

    off, some = jaxeig.Auto(num_starts=0), rows[::share]
    tally["certified"] += solve(rows)
    tally["local"] += local
    stuck = solve(rows, solver=off, x0=x0)
    tally["false"] += local & stuck
    tally["full"][some] = 1
    tally["full certified"][some] = solve(some, solver=off, x0=x0[some], certify="full")
    sums = np.array([tally[name].reshape(len(kinds), count).sum(axis=1) for name in COLUMNS])
    return dict(zip(kinds, sums.T.tolist(), strict=True))


def audit_compression(dim, rank, dtype, count):
    """−Σ (q_i·x)⁴ + ε(q·x)⁴, whose maximum ε lies outside a core of this rank."""
    rng, tally = np.random.default_rng(dim), collections.Counter(tensors=count)
    for spike in np.logspace(-10, -2, count):
        q = np.linalg.qr(rng.normal(size=(dim, rank + 1)))[0]
        squares = (q[:, None] * q[None]).reshape(dim**2, -1)
        matrix = ((squares * np.append(-np.ones(rank), spike)) @ squares.T).astype(dtype)
        solution = jaxeig.solve(matrix.reshape((dim,) * 4))
        x = unit(np.asarray(solution.vector, float))
        reached, truth = (z @ matrix @ z for z in (np.kron(x, x), squares[:, -1]))
        tolerance = TOLERANCE[dtype] * max(spike, math.sqrt(rank) / 10)
        beyond, false = faults(solution, reached, truth, tolerance)
        tally.update(certified=int(solution.certified), beyond=int(beyond), false=int(false))
    return {f"a spike outside the core, (4, {dim})": [tally[name] for name in COLUMNS]}


def main():
    options = proofs.resumable_parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    run, totals = proofs.resumable(options), collections.defaultdict(int)
    shapes, count = ([(4, 3)], 20) if options.quick else (SHAPES, 2048)
    jobs = [(audit, *shape, dtype, count, 16) for shape in shapes for dtype in TOLERANCE]
    if not options.quick:
        cores = [(12, 10, 200), (56, 24, 9)]
        jobs += [(audit_compression, n, r, dtype, k) for n, r, k in cores for dtype in TOLERANCE]
    for job in jobs:
        for kind, counts in run(*job).items():
            totals[kind] += np.array(counts)
    totals["all"] = sum(totals.values())
    rows = [[kind, *(f"{c:,}" for c in counts)] for kind, counts in totals.items()]
    common.report("soundness", common.table(["kind", *COLUMNS.values()], rows), options)
    if totals["all"][-2:].any():
        raise SystemExit("a bound or a proof is wrong")


if __name__ == "__main__":
    main()
