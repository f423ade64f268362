"""The best value of 20,000 independent starts on each seeded Gaussian tensor.

It takes a quarter of an hour, so the values are kept in best_known.json. Running this module
computes the rows that the file lacks; delete the file to compute them all again.
"""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxeig
from benchmarks.paper_figures import GAUSSIAN
from jaxeig.tensors import ops

FILE = Path(__file__).with_suffix(".json")
INSTANCES = 50
BLOCKS, WIDTH = 40, 500


def instance(order, dim, seed):
    return jaxeig.gallery.gaussian(jax.random.key(seed), order, dim)


def _momentum(tensor, x, size, momentum, steps):
    """Heavy-ball steps: another rule than the one that jaxeig searches with."""

    def step(_, state):
        x, last, _ = state
        gradient = ops.contract_block(tensor, x)
        values = jnp.sum(gradient * x, axis=0)
        drift = x - last
        moved = x + size * (gradient - values * x) / jnp.linalg.norm(gradient, axis=0)
        moved += momentum * (drift - x * jnp.sum(drift * x, axis=0))
        return moved / jnp.linalg.norm(moved, axis=0), x, values

    return jax.lax.fori_loop(0, steps, step, (x, x, x[0]))[1:]


@functools.partial(jax.jit, static_argnames="blocks")
def multi_start(array, key, blocks=BLOCKS):
    """Every start takes 12 steps, and the best tenth of each block takes 40 more."""
    tensor = ops.ready(jaxeig.Packed.from_dense(array.astype(jnp.float32)))

    def block(key):
        x = jax.random.normal(key, (tensor.dim, WIDTH), jnp.float32)
        x, values = _momentum(tensor, x / jnp.linalg.norm(x, axis=0), 0.7, 0.6, 12)
        x, values = _momentum(tensor, x[:, jnp.argsort(-values)[: WIDTH // 10]], 0.5, 0.6, 40)
        return x[:, jnp.argmax(values)], jnp.max(values)

    vectors, values = jax.lax.map(block, jax.random.split(key, blocks))
    local = jaxeig.Auto(num_starts=0)
    return jaxeig.solve(array, solver=local, x0=vectors[jnp.argmax(values)], certify=False).value


def values(order, dim):
    """The best known value for each of the seeds 0 to 49."""
    known, name = json.loads(FILE.read_text()) if FILE.exists() else {}, f"{order}, {dim}"
    if name not in known:
        tensors = (instance(order, dim, seed) for seed in range(INSTANCES))
        known[name] = [round(float(multi_start(a, jax.random.key(20_000))), 9) for a in tensors]
        rows = (f"{json.dumps(row)}: {json.dumps(found)}" for row, found in known.items())
        FILE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
    return known[name]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for row in GAUSSIAN:
        print(row, f"mean {sum(values(*row)) / INSTANCES:.2f}", flush=True)
