"""Work that peers can do too: jaxeig, with and without its bound, against each at equal success."""

import functools
import math
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig
from benchmarks import best_known, common, transcription
from benchmarks.speed import calibrate, measure, peers
from jaxeig import gallery

# Each runs under `jax.jit`. The name, then `certify` and the dtype.
OURS = {
    "jaxeig": ("fast", np.float32),
    "jaxeig, `certify=False`": (False, np.float32),
    "jaxeig, float64": ("fast", np.float64),
}
SAME = 1e-5  # a value this near to the best known one counts as global


class Entry(NamedTuple):
    """One method on one piece of work."""

    method: str
    settings: str
    seconds: list[float]  # for each tensor, in each run
    success: float
    checked: int  # how many answers `success` rests on
    first: float | None  # the seconds of the first call, where it compiles


class Method(NamedTuple):
    name: str
    settings: str
    solve: object  # tensors → vectors
    runs: list  # for each run, the (number of its first tensor, tensors) of each call
    first: float | None


@functools.cache
def _compiled(name, order, shape):
    """One of `OURS`, and the seconds to trace and compile it with nothing cached."""
    certify, dtype = OURS[name]
    # All of the solution is returned, or the compiler would drop the bound.
    jitted = jax.jit(functools.partial(jaxeig.solve, order=order, certify=certify))
    jax.clear_caches()
    with jax.enable_x64(dtype == np.float64):
        return common.once(lambda: jitted.lower(jax.ShapeDtypeStruct(shape, dtype)).compile())


def _ours(order, runs):
    """Our methods. `runs` holds float32 tensors, which are widened for float64."""
    methods = []
    for name, (_, dtype) in OURS.items():
        program, compiling = _compiled(name, order, runs[0][0][1].shape)

        def solve(tensors, program=program, wide=dtype == np.float64):
            with jax.enable_x64(wide):
                return jax.block_until_ready(program(tensors)).vector

        with jax.enable_x64(dtype == np.float64):
            typed = {id(a): a for run in runs for _, a in run}
            typed = {key: jnp.asarray(a, dtype) for key, a in typed.items()}
        own = [[(at, typed[id(a)]) for at, a in run] for run in runs]
        first = compiling + common.once(functools.partial(solve, own[0][0][1]))[1]
        methods.append(Method(name, "", solve, own, first))
    return methods


def _values(tensors, vectors):
    """f at each vector, without the library."""
    vectors = np.asarray(vectors, np.float64).reshape(-1, tensors.shape[-1])
    vectors, rest = vectors / np.linalg.norm(vectors, axis=1, keepdims=True), np.asarray(tensors)
    rest = rest.reshape(len(vectors), -1)
    while rest.shape[1] > 1:
        rest = (rest.reshape(len(vectors), -1, vectors.shape[1]) @ vectors[:, :, None])[..., 0]
    return rest[:, 0]


def _compare(methods, best):
    """The methods take turns in each run, and every answer is checked."""
    seconds = {method.name: [] for method in methods}
    values = {method.name: {} for method in methods}
    for run in range(measure.RUNS):
        for name, _, solve, runs, _ in methods:
            found, took = measure.quiet(lambda s=solve, r=runs[run]: [s(a) for _, a in r])
            count = 0
            for (at, tensors), vectors in zip(runs[run], found, strict=True):
                reached = _values(tensors, vectors)
                values[name].update(enumerate(reached.tolist(), at))
                count += len(reached)
            seconds[name].append(took / count)
    best = np.array(best)
    for reached in values.values():
        np.maximum.at(best, list(reached), list(reached.values()))
    entries = []
    for name, settings, _, _, first in methods:
        top = best[list(values[name])]
        success = np.mean(np.array(list(values[name].values())) >= top - SAME * np.abs(top))
        entries.append(Entry(name, settings, seconds[name], float(success), len(top), first))
    return entries


def _peers(best, rate, seconds, sample, starts, blocks, singles, everyone):
    """Each peer that is quick enough, with its starts, and its settings in words."""
    order, dim = sample.ndim - 1, sample.shape[1]
    shift, steps = calibrate.shifted_power(sample, best[: len(sample)], rate, starts)
    jitted = peers.JittedPower(shift, steps)
    jitted.block = min(starts, 32)
    jitted.attempts(blocks[0], jitted.block, np.random.default_rng(0))
    if needed := calibrate.starts_needed(jitted, blocks, best, rate, 2 * seconds):
        for peer in (jitted, peers.ShiftedPower(shift, steps))[: 1 + everyone]:
            yield peer, needed, f"{needed} starts × {steps} steps, shift {shift:.2g}"
    if not everyone:
        return
    for peer, share in ((peers.Pymanopt(), 1), (peers.TensorLy(shift, steps, order, dim), 1 / 2)):
        if needed := calibrate.starts_needed(peer, singles(), best, rate, seconds * share):
            yield peer, needed, f"{needed} starts"


def _rate(values, best):
    """Ours, as far as the trial can show it: a peer is not asked for more than 99.9%."""
    success = np.mean(values >= best - SAME * np.abs(best))
    return max(0.98, min(success, 0.999))


def batch(order, dim, count, seconds, everyone):
    """`count` Gaussian tensors in one call. The best known value is that of many more starts."""
    tensors = jaxeig.symmetrize(
        np.random.default_rng(0).normal(size=(count,) + (dim,) * order), order
    )
    thorough = jaxeig.Ascent(num_starts=64 if dim == 3 else 256, max_steps=25 if dim == 3 else 40)
    best = _values(
        tensors, jaxeig.solve(tensors, order=order, solver=thorough, certify=False).vector
    )
    whole, host = [[(0, tensors)]] * measure.RUNS, np.asarray(tensors)
    methods = _ours(order, whole)
    values = _values(tensors, methods[1].solve(tensors))
    best = np.maximum(values, best)

    def runs(size):
        """Each run takes the next `size` tensors, from the start again if they run out."""
        starts = (run * size % (count - count % size) for run in range(measure.RUNS))
        return [[(at, jnp.asarray(host[at : at + size]))] for at in starts]

    sample, starts = (host[:4000], 32) if dim == 3 else (host[:200], 64)
    width = min(count, 1000 if dim == 3 else 10)
    blocks = [host[at : at + width] for at in range(0, min(count, 20_000), width)]
    singles = lambda: (host[at : at + 1] for at in range(count))  # noqa: E731
    for peer, needed, words in _peers(
        best, _rate(values, best), seconds, sample, starts, blocks, singles, everyone
    ):
        solve = functools.partial(peer.solve, starts=needed, rng=np.random.default_rng(2))
        trial, first = tensors[: min(count // 2, 4096) if peer.block > 1 else 2], None
        if isinstance(peer, peers.JittedPower):
            times = {}
            for peer.chunk in (1, 16, 256):
                solve(trial).block_until_ready()
                times[peer.chunk] = min(*measure.in_turn(lambda s=solve, a=trial: s(a)))
            peer.chunk = min(times, key=times.get)
            words += f", {peer.chunk} at a time"
        each = common.once(lambda s=solve, a=trial: s(a))[1] / len(trial)
        parts = runs(int(min(count, max(calibrate.LEAST // measure.RUNS, seconds / 5 / each))))
        if isinstance(peer, peers.JittedPower):
            parts, first = whole, measure.first(lambda s=solve: s(tensors))
        methods.append(Method(peer.name, words, solve, parts, first))
    if everyone:
        once = lambda part: [transcription.solve(a).vector for a in part]  # noqa: E731
        methods.append(Method("transcription", "one run", once, runs(8), None))
    return _compare(methods, best)


def _one_by_one(tensors, best, seconds, sample, starts, everyone):
    """Tensors one to a call. Each run takes a fifth of them."""
    runs = [list(enumerate(tensors))[run :: measure.RUNS] for run in range(measure.RUNS)]
    methods = _ours(tensors[0].ndim, runs)
    values = np.concatenate([_values(a, methods[1].solve(a)) for a in tensors])
    best = np.maximum(values, best)
    # Views with a leading axis, which copy nothing.
    stacks = [jax.device_put(np.asarray(a)[None], may_alias=True) for a in tensors]
    theirs = [list(enumerate(stacks))[run :: measure.RUNS] for run in range(measure.RUNS)]
    sample = np.stack(tensors[:sample])
    for peer, needed, words in _peers(
        best, _rate(values, best), seconds, sample, starts, stacks, lambda: stacks, everyone
    ):
        solve = functools.partial(peer.solve, starts=needed, rng=np.random.default_rng(2))
        first = measure.first(lambda s=solve: s(stacks[0]))
        if first * len(tensors) < 3 * seconds or (
            first < 4 and isinstance(peer, peers.JittedPower)
        ):
            jitted = isinstance(peer, peers.JittedPower)
            methods.append(Method(peer.name, words, solve, theirs, first if jitted else None))
    return _compare(methods, best)


def single(order, dim, count, seconds, everyone):
    """Gaussian tensors. The best known values are those of 20,000 starts."""
    with jax.enable_x64(True):
        tensors = [best_known.instance(order, dim, k).astype(np.float32) for k in range(count)]
    return _one_by_one(tensors, best_known.values(order, dim)[:count], seconds, 6, 64, everyone)


def planted(order, dim, ratio, count, seconds, everyone):
    """`count` spikes, `ratio` times as high as the maximum of the noise that each is added to."""
    height = ratio * {3: 1.657, 4: 1.794}[order] * math.sqrt(dim)  # of the spherical p-spin model
    noise, local = gallery.gaussian(jax.random.key(0), order, dim), jaxeig.Auto(num_starts=0)
    spikes = np.random.default_rng(0).normal(size=(count, dim))
    spikes /= np.linalg.norm(spikes, axis=1, keepdims=True)
    add = jax.jit(lambda a, y: a + functools.reduce(jnp.multiply.outer, [y] * order) * height)
    tensors = [add(noise, y) for y in spikes]
    pairs = zip(tensors, spikes, strict=True)
    best = [
        _values(a, jaxeig.solve(a, x0=y, solver=local, certify=False).vector)[0] for a, y in pairs
    ]
    return _one_by_one(tensors, np.array(best), seconds, 1, 8, everyone)


def _fastest(entries):
    """The transcription has one start, so it cannot match a success rate."""
    rivals = [entry for entry in entries[len(OURS) :] if entry.method != "transcription"]
    return min(rivals, key=lambda entry: statistics.median(entry.seconds), default=None)


def _cells(entry, size):
    """The first call, the warm time of the whole work, and the share of global answers."""
    return [
        common.seconds(entry.first) if entry.first else "",
        measure.median([size * t for t in entry.seconds]),
        f"{100 * entry.success:.5g}% of {entry.checked:,}",
    ]


def summary(results):
    """What a user gets, and how many times as fast as the fastest peer that is."""
    rows = []
    for work, (size, entries) in results.items():
        entries = [Entry(*entry) for entry in entries]
        ours, peer = entries[: len(OURS)], _fastest(entries)
        ratios = [measure.ratio(peer.seconds, entry.seconds) for entry in ours[:2] if peer]
        first, warm, _ = _cells(ours[2], size)
        ratios = ratios or ["no peer ends in time", ""]
        rows.append([work, *_cells(ours[0], size), *ratios, f"{first}, {warm}"])
    header = ["work", "first call", "warm", "global", "times as fast", "with `certify=False`"]
    return common.table([*header, "float64: first, warm"], rows)


def table(results):
    """What the summary's ratios rest on: jaxeig without its bound, and each peer."""
    rows = []
    for work, (size, entries) in results.items():
        entries = [Entry(*entry) for entry in (entries[1], *entries[len(OURS) :])]
        for entry in entries:
            name = work if entry is entries[0] else ""
            rows.append([name, entry.method, entry.settings, *_cells(entry, size)])
    return common.table(["work", "method", "settings", "first call", "warm", "global"], rows)
