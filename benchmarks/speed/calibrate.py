"""Giving the peers their best settings, and as many starts as they need."""

import functools
import math
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig
from jaxeig._support.pytree import replace
from jaxeig.tensors import ops

SHIFTS = (0.0, 0.125, 0.25, 0.5, 1.0, 2.0, 3.0)  # times the typical maximum
STEPS = (5, 8, 12, 18, 26, 38, 55, 80)
LEAST = 20  # tensors behind a success rate
NEAR = 1e-3  # a start this close to the best known value counts as having found it


def _near(best):
    return best - NEAR * np.maximum(np.abs(best), np.mean(np.abs(best)))


def shifted_power(tensors, best, rate, starts):
    """The shift and step count with which SS-HOPM reaches `rate` with the least work.

    The candidates are simulated in JAX, which is only to save time: the iteration is the same.
    """
    order, scale = tensors.ndim - 1, float(np.mean(best))
    sample = replace(jaxeig.Dense(jnp.asarray(tensors, jnp.float32), order), symmetric=True)
    if math.prod(tensors.shape[1:]) < 2 * 10**7:
        sample = jaxeig.Packed.from_dense(sample.array, order)
    targets, trials = jnp.asarray(_near(best)), []
    for shift in SHIFTS:
        hits = np.asarray(_hits(sample, targets, jnp.float32(shift * scale), starts))
        trials += [(hits[:, steps - 1], shift * scale, steps) for steps in STEPS]
    # A tensor with no hit is given the chance of a tenth of one. That would favour the shortest
    # runs, so those that hit on too few tensors are left out.
    most = max(np.count_nonzero(hits) for hits, _, _ in trials)
    costs = []
    for hits, shift, steps in trials:
        if np.count_nonzero(hits) >= 0.75 * most:
            misses = 1 - np.maximum(hits, 0.1) / starts
            needed = next(s for s in range(1, 10**6) if np.mean(misses**s) <= 1 - rate)
            costs.append((needed * steps, shift, steps))
    return min(costs)[1:]


@functools.partial(jax.jit, static_argnums=3)
def _hits(tensors, best, shift, starts):
    def one(member):
        tensor, target = ops.ready(member[0]), member[1]

        def step(x, _):
            x = x / jnp.linalg.norm(x, axis=0)
            gradient = ops.contract_block(tensor, x)
            return gradient + shift * x, jnp.sum(jnp.sum(gradient * x, 0) >= target)

        x = jax.random.normal(jax.random.key(0), (tensor.dim, starts), jnp.float32)
        return jax.lax.scan(step, x, length=max(STEPS))[1]

    return jax.lax.map(one, (tensors, best))


def starts_needed(peer, calls, best, rate, seconds, most=2048):
    """How many starts the peer needs for the share `rate` of the tensors, or None if too slow.

    It works through the calls until `seconds` are up, and must finish `LEAST` tensors.
    """
    rng, start, counts = np.random.default_rng(1), time.perf_counter(), []
    targets = _near(best)
    for tensors in calls:
        target = targets[len(counts) : len(counts) + len(tensors)]
        used, found = np.zeros(len(tensors), int), np.zeros(len(tensors), bool)
        while not found.all() and used.max() < most:
            hits = peer.attempts(tensors, peer.block, rng) >= target[:, None]
            used += np.where(hits.any(axis=1), hits.argmax(axis=1) + 1, peer.block) * ~found
            found |= hits.any(axis=1)
            if (
                len(counts) < LEAST
                and time.perf_counter() - start > seconds * (len(counts) + 4) / 24
            ):
                return None
        counts.extend(used)
        if time.perf_counter() - start > seconds:
            break
    return int(np.quantile(counts, rate, method="inverted_cdf")) if len(counts) >= LEAST else None
