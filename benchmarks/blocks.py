"""Several vectors, real or complex: what is proved and found, how fast, and how large.

The race on entanglement needs `pip install numqi qclib`.
"""

import functools
import math

import jax
import numpy as np

import jaxeig
from benchmarks import alternating, common
from benchmarks.speed import measure

RATE = 0.999  # a peer is not asked for more of the maxima than this


def gaussian(count, shape, is_complex=False):
    """Each has norm 1, so the complex ones are uniformly random states."""
    size = count, math.prod(shape) * (1 + is_complex)
    arrays = np.random.default_rng(len(shape)).normal(size=size)
    arrays /= np.linalg.norm(arrays, axis=1, keepdims=True)
    return arrays.view(complex if is_complex else float).reshape(count, *shape)


def ours(arrays, certify="fast", key=None):
    fit = jaxeig.rank_one(arrays, order=arrays.ndim - 1, certify=certify, key=key)
    return jax.block_until_ready(fit).factors


def best_known(arrays, starts):
    theirs = alternating.solve(arrays, starts, 20, np.random.default_rng(0), finalists=8)
    found = theirs, ours(arrays, False), ours(arrays, False, jax.random.key(1))
    return np.max([alternating.overlaps(arrays, factors) for factors in found], axis=0)


def rates(options):
    count, rows = 5 if options.quick else 100, []
    for name, shape, pattern in [
        ("5 × 5 × 5", (5,) * 3, "xyz"),
        ("3 × 3 × 3 × 3", (3,) * 4, "wxyz"),
        ('`"xyxy"`, n = 5', (5,) * 4, "xyxy"),
    ]:
        found = jaxeig.solve_blocks(gaussian(count, shape), pattern, certify="full")
        rows.append([name, 'proved by `certify="full"`', f"{found.certified.sum()} of {count}"])
    for name, shape in [("20 × 20 × 20", (20,) * 3), ("8 qubits, complex", (2,) * 8)]:
        arrays = gaussian(count, shape, "complex" in name)
        reached = alternating.overlaps(arrays, ours(arrays, False))
        hits = np.sum(reached >= best_known(arrays, 1000) * (1 - 1e-6))
        rows.append([name, "the best known value, by default", f"{hits} of {count}"])
    return common.table(["Gaussian tensors", "what is counted", "count"], rows)


def by_numqi(arrays, starts):
    from numqi.entangle import get_GME_pure_seesaw

    found = [get_GME_pure_seesaw(a, 1e-6, starts, seed=0)[1] for a in arrays]
    return list(zip(*found, strict=True))


def by_qclib(arrays, starts):
    from qclib.entanglement import geometric_entanglement

    def one(array):  # a call takes four starts
        runs = (geometric_entanglement(array.ravel(), True, True) for _ in range(-(-starts // 4)))
        return [u.ravel() for u in min(runs, key=lambda run: run[0])[2]]

    np.random.seed(0)  # it draws its starts from here
    return list(zip(*map(one, arrays), strict=True))


def by_tensorly(arrays, starts, sweeps):
    from tensorly.decomposition import parafac

    def one(array):
        drawn = ([rng.normal(size=(n, 1)) for n in array.shape] for _ in range(starts))
        fits = (parafac(array, 1, sweeps, init=(np.ones(1), us), tol=0) for us in drawn)
        best = max(fits, key=lambda fit: math.prod(map(np.linalg.norm, fit.factors)))
        return [u[:, 0] for u in parafac(array, 1, 500, init=best, tol=1e-9).factors]

    rng = np.random.default_rng(0)
    return list(zip(*map(one, arrays), strict=True))


def one_to_a_call(solve):
    return lambda arrays: [
        np.concatenate(us) for us in zip(*(solve(a[None]) for a in arrays), strict=True)
    ]


def race(work, arrays, best, methods):
    """Rows for methods of (name, settings, solve, tensors). The first is the yardstick.

    Where `tensors` is None, a method gets twenty, a fifth of them in each run.
    """
    firsts = {
        name: common.seconds(measure.first(functools.partial(solve, arrays[: size or 1])))
        for name, _, solve, size in methods
        if name.startswith("jaxeig")
    }
    seconds, hits = ({method[0]: kind() for method in methods} for kind in (list, dict))
    for _, _, solve, size in methods:
        solve(arrays[: size or 1])
    for run in range(measure.RUNS):
        for name, _, solve, size in methods:
            some = np.arange(size) if size else np.arange(run, 20, measure.RUNS)
            factors, took = measure.quiet(functools.partial(solve, arrays[some]))
            reached = alternating.overlaps(arrays[some], factors)
            seconds[name].append(took / len(some))
            hits[name].update(
                zip(some, reached >= best[some] * (1 - alternating.NEAR), strict=True)
            )
    return [
        [
            work * (place == 0),
            name,
            settings,
            firsts.get(name, ""),
            measure.median(seconds[name]),
            measure.ratio(seconds[name], seconds[methods[0][0]]) if place else "1",
            f"{sum(hits[name].values()):,} of {len(hits[name]):,}",
        ]
        for place, (name, settings, _, _) in enumerate(methods)
    ]


HEADER = ["work", "method", "settings", "first call", "warm, each", "times as long", "global"]
OURS = {"jaxeig, no bound": functools.partial(ours, certify=False), "jaxeig": ours}


def entanglement(options):
    count = 40 if options.quick else 1000
    states = gaussian(count, (2,) * 6, True)
    best = best_known(states, 64)
    starts, sweeps, plain = alternating.tuned(states, best, RATE, 128)
    rng = np.random.default_rng(2)
    vectorised = functools.partial(alternating.solve, starts=starts, sweeps=sweeps, rng=rng)
    methods = [(name, "", solve, count) for name, solve in OURS.items()] + [
        ("NumPy", f"{starts} starts × {sweeps} sweeps", vectorised, count),
        ("numqi", f"{plain} starts", functools.partial(by_numqi, starts=plain), None),
        ("qclib", f"{plain} starts", functools.partial(by_qclib, starts=plain), None),
    ]
    return common.table(HEADER, race(f"{count:,} × 6 qubits", states, best, methods))


def tensorly(options):
    rows = []
    for shape in [(4, 5, 6)] if options.quick else [(8, 10, 12), (20, 20, 20)]:
        arrays = gaussian(20, shape)
        best = best_known(arrays, 1000)
        starts, sweeps, _ = alternating.tuned(arrays, best, RATE, 1000)
        peer = functools.partial(by_tensorly, starts=starts, sweeps=sweeps)
        methods = [(name, "", one_to_a_call(solve), None) for name, solve in OURS.items()]
        methods.append(("TensorLy", f"{starts} starts × {sweeps} sweeps", peer, None))
        rows += race(f"one {' × '.join(map(str, shape))}", arrays, best, methods)
    return common.table(HEADER, rows)


def sparse_fit(shape, count):
    """Gaussian entries in random places, and among them a block of 10³ halves, of norm 15.8."""
    from scipy import sparse

    rng = np.random.default_rng(0)
    places, values = np.stack([rng.integers(n, size=count) for n in shape]), rng.normal(size=count)
    block = np.meshgrid(*(rng.choice(n, 10, replace=False) for n in shape))
    places[:, :1000], values[:1000] = np.reshape(block, (3, -1)), 0.5
    array = sparse.coo_array((values, tuple(places)), shape)
    fit, first = common.once(lambda: jaxeig.rank_one(array))
    warm = common.once(lambda: jaxeig.rank_one(array))[1]
    terms = [np.asarray(u)[rows] for u, rows in zip(fit.factors, places, strict=True)]
    assert np.isclose(values @ np.prod(terms, axis=0), fit.weight) and fit.weight > 15.8
    name = f"{count:,} nonzeros in {' × '.join(f'{n:,}' for n in shape)}"
    return name, f"{fit.weight:.6g}", f"{fit.bound:.6g}", *map(common.seconds, (first, warm))


def large(options):
    job = ((1000, 500, 100), 10**4) if options.quick else ((10**5, 10**4, 10**3), 10**6)
    row, peak = common.alone(sparse_fit, *job)
    header = ["tensor", "weight", "bound", "first call", "second", "peak memory"]
    return common.table(header, [[*row, peak]])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, entanglement, tensorly, large)}
    common.run_parts(common.parser(__doc__), "blocks", parts)
