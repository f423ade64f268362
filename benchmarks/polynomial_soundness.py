"""Hold the bounds for mixed degree against brute force.

The reference is NumPy alone, in float64: the best point of a fine cover of the sphere, then
shrinking random steps. It is a value that p attains, so no valid bound is below it.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig
from benchmarks import common
from jaxeig.bounds import majorant
from jaxeig.tensors import monomials, ops

SHAPES = [(2, (2, 1)), (3, (2, 1)), (3, (4, 2)), (3, (3, 1)), (2, (5, 4, 1)), (3, (4, 3, 2, 1))]


def draw(rng, count, dim, orders, dtype):
    """Packed entries for each order, and constants. The members cycle through seven families."""
    family = (np.arange(count) % 7)[:, None]
    unit = 10.0 ** (rng.uniform(-1, 1, (count, 1)) * (25 if dtype == np.float32 else 150))
    unit = np.where(family == 1, unit, 1)
    terms = []
    for place, order in enumerate(orders):
        rows = monomials.tuples(dim, order)
        entries = rng.normal(size=(count, len(rows)))
        entries *= np.where(family == 2, 10.0 ** rng.uniform(-6, 3, (count, 1)), 1)
        ties = np.round(entries) * (rng.random(entries.shape) < 0.4)
        entries = np.where(family == 3, ties, entries)
        if order % 2 == 0:  # nearly constant on the sphere, and cancelling
            flat = 1e-3 * entries + (-1) ** place * monomials.sphere(dim, order)
            entries = np.where(family == 4, flat, entries)
        pure = np.all(rows == rows[:, :1], axis=1)
        repulsive = -np.abs(entries) * pure if order > 2 else np.abs(entries) - 3 * pure
        entries = np.where(family == 5, repulsive, entries)
        terms.append((entries * unit).astype(dtype))
    constant = np.where(family == 6, 10.0 ** rng.uniform(-2, 5, (count, 1)), 0) * -unit
    return terms, constant[:, 0].astype(dtype)


def evaluate(terms, orders, points):
    """p without its constant, at points (count, s, n) or (1, s, n)."""
    total = 0
    for entries, order in zip(terms, orders, strict=True):
        rows = monomials.tuples(points.shape[-1], order)
        weights = entries.astype(float) * monomials.orderings(rows)
        total = total + (points[..., rows].prod(-1) @ weights[:, :, None])[..., 0]
    return total


def brute_force(rng, terms, dim, orders):
    def unit(x):
        return x / np.linalg.norm(x, axis=-1, keepdims=True)

    cover = unit(rng.normal(size=(1, 4000, dim)))
    best = cover[0, evaluate(terms, orders, cover).argmax(1)][:, None]
    for radius in np.geomspace(0.05, 1e-8, 60):
        moves = np.concatenate([np.zeros((1, dim)), rng.normal(size=(11, dim))])
        near = unit(best + radius * moves)
        values = evaluate(terms, orders, near)
        best = np.take_along_axis(near, values.argmax(1)[:, None, None], 1)
    return values.max(1)


def sweep(seed, count, dim, orders, dtype):
    """Counts of false bounds, false proofs and missed maxima, and of proofs by each route."""
    rng = np.random.default_rng(seed)
    terms, constant = draw(rng, count, dim, orders, dtype)
    top = brute_force(rng, terms, dim, orders)
    size = sum(np.abs(entries.astype(float)).max(1) for entries in terms)
    noise = 1e-15 * (size + np.abs(constant))  # of the reference itself
    tolerance = (5e-4 if dtype == np.float32 else 1e-7) * (4 * size + np.abs(top) + abs(constant))
    pairs = zip(terms, orders, strict=True)
    p = jaxeig.Polynomial([jaxeig.Packed(entries, d, dim) for entries, d in pairs], constant)
    x0 = rng.normal(size=(count, dim)).astype(dtype)
    routes = dict(
        fast=jaxeig.solve(p),
        full=jaxeig.solve(p, certify="full"),
        local=jaxeig.solve(p, solver=jaxeig.Auto(0), x0=x0),
    )
    counts = dict(bounds=0, proofs=0)
    for name, solution in routes.items():
        short = ~(np.asarray(solution.value, float) >= top + constant - tolerance)
        counts["bounds"] += np.sum(~(np.asarray(solution.bound, float) >= top + constant - noise))
        counts["proofs"] += np.sum(short & np.asarray(solution.certified))
        counts[name] = np.sum(solution.certified)
        counts.setdefault("missed", np.sum(short))

    # The bounds for large terms, which `solve` would pack at this size.
    scale = 2.0 ** np.floor(np.log2(np.where(size > 0, size, 1)))
    scaled = [(entries / scale[:, None]).astype(dtype) for entries in terms]
    for x in (routes["fast"].vector, x0):
        bound = np.asarray(_large(scaled, x, orders=orders), float) * scale
        counts["bounds"] += np.sum(~(bound >= top - noise))
    return counts


@jax.jit(static_argnames="orders")
def _large(terms, x, orders):
    def member(terms, x):
        pairs, n = zip(terms, orders, strict=True), len(x)
        terms = [ops.ready(jaxeig.Sparse(monomials.tuples(n, d), a, n)) for a, d in pairs]
        slack = jnp.asarray(16 * jnp.finfo(x.dtype).eps, x.dtype)
        by_rows = majorant.by_rows(terms, x, False)
        return jnp.minimum(by_rows, majorant.by_factoring(terms, x, False, slack))

    return jax.vmap(member)(terms, x)


def main():
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    count, rows = 70 if options.quick else 1750, []
    cases = itertools.product(SHAPES, (np.float64, np.float32))
    for seed, ((dim, orders), dtype) in enumerate(cases):
        found = sweep(seed, count, dim, orders, dtype)
        row = [", ".join(map(str, orders)), dim, np.dtype(dtype).name, f"{count:,}"]
        row += [found[name] for name in ("bounds", "proofs", "missed")]
        rows.append(row + [f"{found[name] / count:.1%}" for name in ("fast", "full")])
    header = ["orders", "n", "dtype", "cases", "false bounds", "false proofs", "maxima missed"]
    header += ['proved, `"fast"`', 'proved, `"full"`']
    common.report("polynomial-soundness", common.table(header, rows), options)
    if any(row[4] or row[5] for row in rows):
        raise SystemExit("a bound or a proof is false")


if __name__ == "__main__":
    main()
