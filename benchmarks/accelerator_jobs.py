"""The jobs that `benchmarks.accelerators` compiles: functions of arrays, and their shapes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig


class Array(NamedTuple):
    shape: tuple[int, ...]
    kind: type = float


class Job(NamedTuple):
    """Each input is an `Array`, or the shape of a real one."""

    label: str
    function: Callable
    inputs: list
    differentiable: bool = True


def power_method(tensors):
    """The yardstick: 26 shifted power steps from 17 starts, for each quartic of a batch."""
    starts = jax.random.normal(jax.random.key(0), (17, 3), tensors.dtype)

    def climb(tensor, x):
        def step(_, x):
            y = jnp.einsum("ijkl,j,k,l->i", tensor, x, x, x) + x
            return y / jnp.linalg.norm(y)

        x = jax.lax.fori_loop(0, 26, step, x)
        return jnp.einsum("ijkl,i,j,k,l->", tensor, x, x, x, x), x

    def best(tensor):
        values, vectors = jax.vmap(climb, (None, 0))(tensor, starts)
        return values.max(), vectors[values.argmax()]

    return jax.vmap(best)(tensors)


def dense(order, dim, count=None, note="", **options):
    size = f"{count:,} × ({order}, {dim})" if count else f"one ({order}, {dim})"
    function = functools.partial(jaxeig.solve, order=order, **options)
    return Job(f"`solve`, {size}{note}", function, [(count,) * bool(count) + (dim,) * order])


def stored(label, storage, *inputs, **options):
    return Job(
        f"`solve`, {label}", lambda *arrays: jaxeig.solve(storage(*arrays), **options), inputs
    )


def centrality(weights):
    rng = np.random.default_rng(0)
    edges = [rng.choice(300, 2 + i % 3, replace=False).tolist() for i in range(len(weights))]
    return jnp.stack(list(jaxeig.hypergraph_centrality(edges, weights, kind="H").values()))


POWER = "power"
JOBS = {
    POWER: Job("power method, 100,000 × (4, 3)", power_method, [(100_000, 3, 3, 3, 3)], False),
    "headline": dense(4, 3, 100_000),
    "single": dense(4, 3),
    "elastic": Job("`elastic_extremes`, 1,000 crystals", jaxeig.elastic_extremes, [(1000, 6, 6)]),
    "harmonics": stored(
        "10,000 voxels of degree 8",
        lambda c: jaxeig.from_harmonics(c, "descoteaux07"),
        (10_000, 45),
    ),
    "cubics": dense(3, 10, 1000),
    "small": dense(4, 5, 1000),
    "tolerance": dense(4, 5, 1000, ", `rtol`", rtol=1e-6),
    "quartics": dense(4, 10, 1000),
    "packed": dense(4, 35),
    "large": dense(3, 500),
    "full": dense(4, 6, note=', `certify="full"`', certify="full"),
    "admm": dense(4, 10, note=", `ADMM`", solver=jaxeig.ADMM()),
    "rank": dense(4, 10, note=', `ADMM(rank="auto")`', solver=jaxeig.ADMM(rank="auto")),
    "rotation": Job(
        "`solve_rotation`, 1,000 quadratic costs",
        jax.vmap(lambda m: jaxeig.solve_rotation(lambda r: jnp.sum((m @ r.ravel()) ** 2))),
        [(1000, 9, 9)],
    ),
    "sparse": stored(
        "`Sparse`, 100,000 entries, n = 10,000",
        lambda values, indices: jaxeig.Sparse(indices, values, 10_000),
        (100_000,),
        Array((100_000, 3), np.int32),
    ),
    "cp": stored(
        "`CP`, 200 terms, (4, 1000)", lambda f, w: jaxeig.CP(w, f, 4), (200, 1000), (200,)
    ),
    "hankel": stored("`Hankel`, (4, 1000)", lambda g: jaxeig.Hankel(g, 4), (3997,)),
    "cumulant": stored(
        "`cumulant`, 10,000 samples, (4, 100)", lambda x: jaxeig.cumulant(x, 4), (10_000, 100)
    ),
    "polynomial": stored(
        "`Polynomial`, degree 4, n = 8",
        lambda *terms: jaxeig.Polynomial(terms),
        *[(8,) * degree for degree in (4, 3, 2)],
    ),
    "metric": Job(
        "`solve`, one (4, 10), a matrix as `metric`",
        lambda a, d: jaxeig.solve(a, metric=d),
        [(10,) * 4, (10, 10)],
    ),
    "ratio": Job(
        "`solve`, one (4, 6), a tensor as `metric`",
        lambda a, b: jaxeig.solve(a, metric=jaxeig.Dense(b)),
        [(6,) * 4] * 2,
    ),
    "blocks": Job(
        '`solve_blocks`, 10,000 × (3, 3, 3, 3), `"xyxy"`',
        lambda a: jaxeig.solve_blocks(a, "xyxy"),
        [(10_000, 3, 3, 3, 3)],
    ),
    "rank_one": Job("`rank_one`, shape (64, 32, 9)", jaxeig.rank_one, [(64, 32, 9)]),
    "complex": Job("`rank_one`, complex, 4 qubits", jaxeig.rank_one, [Array((2,) * 4, complex)]),
    "product_state": Job(
        "`solve_product_state`, 2 × 3",
        lambda operator: jaxeig.solve_product_state(operator, (2, 3)),
        [Array((6, 6), complex)],
    ),
    "peaks": Job(
        "`local_maxima`, 10,000 × (8, 3)",
        lambda entries: jaxeig.local_maxima(jaxeig.Packed(entries, 8), 3),
        [(10_000, 45)],
    ),
    "maxima": Job("`local_maxima`, one (4, 10)", lambda a: jaxeig.local_maxima(a, 3), [(10,) * 4]),
    "eigenpairs": Job("`eigenpairs`, one (4, 4)", jaxeig.eigenpairs, [(4,) * 4]),
    "decompose": Job("`decompose`, (3, 10), rank 5", lambda a: jaxeig.decompose(a, 5), [(10,) * 3]),
    "copositivity": Job("`copositivity`, (2, 5)", jaxeig.copositivity, [(5, 5)]),
    "centrality": Job("`hypergraph_centrality`, 2,000 edges of 2 to 4", centrality, [(2000,)]),
}
