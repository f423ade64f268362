"""Two traps in training through `solve`, each with its cures. docs/training.md explains them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxeig
from benchmarks import common
from jaxeig.tensors.kernels import monomials

COUNT = 64  # tensors, each of order 4 with a target direction


def problem(dim, seed):
    """The entries of Gaussian forms with ‖A‖_F about 1, and unit targets."""
    rng, weights = np.random.default_rng(seed), monomials.weights(dim, 4)
    entries = rng.normal(size=(COUNT, len(weights))) / weights / np.sqrt(len(weights))
    targets = rng.normal(size=(COUNT, dim))
    targets /= np.linalg.norm(targets, axis=1, keepdims=True)
    return jnp.asarray(entries, jnp.float32), jnp.asarray(targets, jnp.float32)


def misalignment(solution, targets):
    return 1 - jnp.sum(solution.vector * targets, axis=-1) ** 2


def solve(entries, **options):
    return jaxeig.solve(jaxeig.Packed(entries, 4), **{"certify": False} | options)


def starts(options):
    """Turn each maximiser to its target, and bring the maximum down to a fifth."""
    entries, targets = problem(3, 0)
    optimiser, steps = optax.adam(0.01), 50 if options.quick else 300

    @functools.partial(jax.jit, static_argnums=0)
    def step(num_starts, entries, state, x0):
        def loss(entries):
            found = solve(entries, solver=jaxeig.Auto(num_starts), x0=x0)
            return total(found), found.vector

        (value, x0), gradient = jax.value_and_grad(loss, has_aux=True)(entries)
        updates, state = optimiser.update(gradient, state)
        return value, (optax.apply_updates(entries, updates), state, x0)

    def total(found):
        return jnp.mean(misalignment(found, targets) + (found.value - 0.2) ** 2)

    rows = []
    for name, period in ("never", None), ("every tenth step", 10), ("every step", 1):
        carry = entries, optimiser.init(entries), solve(entries).vector
        for count in range(steps):
            searches = period is not None and count % period == 0
            last, (seen, carry) = carry, step(None if searches else 0, *carry)
        proved, used = solve(last[0], certify="fast"), carry[2]
        assert proved.certified.all()
        lower = jaxeig.Packed(last[0], 4)(used) < proved.value - proved.gap
        rows.append([name, f"{seen:.3f}", f"{total(proved):.3f}", f"{lower.sum()} of {COUNT}"])
    header = [
        "the search runs",
        "loss seen in training",
        "true loss",
        "answers that are not global",
    ]
    return common.table(header, rows)


def damping(options):
    """Turn each maximiser to its target by plain gradient descent, from nearly ‖x‖⁴."""
    noise, targets = problem(3, 1)
    isotropic = jaxeig.Packed.from_dense(np.multiply.outer(*[np.eye(3, dtype=np.float32)] * 2))
    start, steps = isotropic.entries + 1e-4 * noise, 20 if options.quick else 100

    @jax.jit
    @jax.value_and_grad
    def loss(entries, damping):
        return jnp.sum(misalignment(solve(entries, damping=damping), targets))

    rows = []
    for name, amount, limit in (
        ("none", 0.0, np.inf),
        ("`damping=0.1`", 0.1, np.inf),
        ("`damping=1.0`", 1.0, np.inf),
        ("each gradient clipped to 1", 0.0, 1.0),
    ):
        entries, steepest = start, 0.0
        for _ in range(steps):
            total, gradient = loss(entries, amount)
            sizes = np.linalg.norm(gradient, axis=1, keepdims=True)
            entries -= 0.05 * gradient / np.maximum(sizes / limit, 1)
            steepest = max(steepest, sizes.max())
        moved = np.linalg.norm(entries - start, axis=1).max()
        rows.append([name, f"{steepest:,.1f}", f"{moved:,.2f}", f"{total / COUNT:.4f}"])
    header = ["cure", "largest gradient", "largest change of a tensor", "loss at the end"]
    return common.table(header, rows)


if __name__ == "__main__":
    options = common.parser(__doc__).parse_args()
    for part in starts, damping:
        common.report(f"training-{part.__name__}", part(options), options)
