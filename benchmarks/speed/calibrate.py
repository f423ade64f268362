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


def starts_needed(peer, tensors, best, rate, seconds, most=1024):
    """How many starts the peer needs for the share `rate` of the tensors, and how many it tried.

    It works through the tensors until `seconds` are up. One that is cut short counts the starts
    it had used, so the answer errs in the peer's favour.
    """
    rng, deadline, counts = np.random.default_rng(1), time.perf_counter() + seconds, []
    targets = _near(best)
    group = max(1, 2**17 // tensors[0].size) if peer.block > 1 else 1
    for at in range(0, len(tensors), group):
        part, target = tensors[at : at + group], targets[at : at + group]
        used, open_ = np.zeros(len(part), int), np.arange(len(part))
        while len(open_) and used.max() < most:
            rest = part if len(open_) == len(part) else part[open_]
            hits = peer.attempts(rest, peer.block, rng) >= target[open_, None]
            found = hits.any(axis=1)
            used[open_] += np.where(found, hits.argmax(axis=1) + 1, peer.block)
            open_ = open_[~found]
            if time.perf_counter() > deadline:
                break
        counts.extend(used)
        if time.perf_counter() > deadline:
            break
    return int(np.quantile(counts, rate, method="inverted_cdf")), len(counts)
