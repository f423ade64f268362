"""Work that peers can do too: jaxeig with default settings against each, at equal success."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig
from benchmarks import common, transcription
from benchmarks.speed import calibrate, measure, peers
from jaxeig import gallery


class Entry(NamedTuple):
    """One method on one piece of work. `seconds` is for each tensor."""

    method: str
    settings: str
    seconds: float
    success: float | None
    checked: int  # how many answers `success` rests on
    compile_seconds: float | None
    memory: int


def _found(values, best):
    return float(np.mean(values >= best - 1e-6 * np.abs(best)))


def _peer(peer, tensors, best, rate, seconds, settings=""):
    """Give a peer the starts it needs, then time it on as many tensors as `seconds` allows."""
    starts, _ = calibrate.starts_needed(peer, tensors, best, rate, seconds)
    rng, count = np.random.default_rng(2), 1
    while True:
        part = tensors[:count]
        vectors, took, growth = measure.with_growth(lambda p=part: peer.solve(p, starts, rng))
        if count == len(tensors) or took > seconds / 8:
            break
        count = min(len(tensors), max(2 * count, int(count * seconds / 4 / took)))
    values = np.array([transcription.form(a, x) for a, x in zip(part, vectors, strict=True)])
    success, settings = _found(values, best[:count]), f"{starts} starts{settings}"
    return Entry(peer.name, settings, took / count, success, count, None, part.nbytes + growth)


def _transcription(tensors, best, seconds):
    """The paper's method has no random starts to give more of: it runs once."""
    values, spent, growth, ended = [], 0.0, 0, True
    while spent < seconds and len(values) < len(tensors):
        tensor = tensors[len(values)]
        result, took, growth = measure.with_growth(
            lambda a=tensor: transcription.solve(a, seconds=seconds)
        )
        values, spent, ended = [*values, result.value], spent + took, took < seconds
    success = _found(np.array(values), best[: len(values)]) if ended else None
    settings = "one run" if ended else "stopped unfinished"
    memory = tensors[0].nbytes + growth
    return Entry("transcription", settings, spent / len(values), success, len(values), None, memory)


def _against_peers(ours, values, tensors, best, floor, seconds, sample, starts):
    order, dim, count = tensors.ndim - 1, tensors.shape[1], len(tensors)
    success = _found(values, best)
    # The trial is too short to show a failure rate below one in a thousand.
    rate = max(floor, min(success, 1 - 1 / count, 0.999))
    shift, steps = calibrate.shifted_power(tensors[:sample], best[:sample], rate, starts)
    tuned = f" × {steps} steps, shift {shift:.2g}"
    return [
        Entry("jaxeig", "default", ours.seconds, success, count, ours.compile_seconds, ours.memory),
        _peer(peers.ShiftedPower(shift, steps), tensors, best, rate, 3 * seconds, tuned),
        _peer(peers.TensorLy(shift, steps, order, dim), tensors, best, rate, seconds),
        _peer(peers.Pymanopt(), tensors, best, rate, seconds),
        _transcription(tensors, best, seconds / 2),
    ]


def batch(order, dim, count, floor, seconds):
    """`count` Gaussian tensors in one call. The best known value is that of 256 more starts."""
    draw = jax.random.normal(jax.random.key(0), (count,) + (dim,) * order)
    tensors = jaxeig.symmetrize(draw, order)
    ours = measure.compiled(lambda a: jaxeig.solve(a, order=order), tensors)
    values = np.asarray(ours.result[0].value)
    thorough = jaxeig.Ascent(num_starts=64 if dim == 3 else 256, max_steps=25 if dim == 3 else 40)
    best = np.maximum(
        values, jaxeig.solve(tensors, order=order, solver=thorough, certify=False).value
    )
    ours = ours._replace(seconds=ours.seconds / count)
    sample, starts = (4000, 32) if dim == 3 else (200, 64)
    return _against_peers(ours, values, np.asarray(tensors), best, floor, seconds, sample, starts)


def single(order, dim, count, seconds):
    """Gaussian tensors, one to a call. The best known values are those of 20,000 starts."""
    from benchmarks import best_known

    tensors = np.stack([best_known.instance(order, dim, seed) for seed in range(count)])
    ours = measure.compiled(jaxeig.solve, *map(jnp.asarray, tensors), repeats=1)
    values = np.array([solution.value for solution in ours.result])
    best = np.maximum(values, best_known.values(order, dim)[:count])
    return _against_peers(ours, values, tensors, best, 0.98, seconds, 6, 64)


def planted(order, dim, ratio, count, seconds):
    """A spike `ratio` times as high as the maximum of the Gaussian noise that it is added to."""
    ground_state = {3: 1.657, 4: 1.794}[order]  # of the spherical p-spin model, times √n
    tensors, spikes = np.empty((count,) + (dim,) * order), []
    for seed in range(count):
        spike = np.random.default_rng(seed).normal(size=dim)
        spikes.append(spike / np.linalg.norm(spike))
        power = ratio * ground_state * math.sqrt(dim)
        for _ in range(order):
            power = np.multiply.outer(power, spikes[-1])
        tensors[seed] = power + np.asarray(gallery.gaussian(jax.random.key(seed), order, dim))
    ours = measure.compiled(jaxeig.solve, *map(jnp.asarray, tensors), repeats=1)
    values, local = np.array([s.value for s in ours.result]), jaxeig.Auto(num_starts=0)
    pairs = zip(tensors, spikes, strict=True)
    best = np.maximum(
        values, [jaxeig.solve(a, x0=x, solver=local, certify=False).value for a, x in pairs]
    )
    return _against_peers(ours, values, tensors, best, 0.98, seconds, 1, 32)


def table(results):
    """Every entry of every race, with its time as a multiple of jaxeig's."""
    rows = []
    for work, entries in results.items():
        entries = [Entry(*entry) for entry in entries]
        for entry in entries:
            first = entry is entries[0]
            rows.append([
                work if first else "",
                entry.method,
                entry.settings,
                common.seconds(entry.seconds),
                f"{entry.seconds / entries[0].seconds:,.1f}",
                "" if entry.success is None else f"{100 * entry.success:.5g}% of {entry.checked:,}",
                common.seconds(entry.compile_seconds) if first else "",
                measure.megabytes(entry.memory),
            ])  # fmt: skip
    header = ["work", "method", "settings", "per tensor", "ratio", "global", "compile", "memory"]
    return common.table(header, rows)
