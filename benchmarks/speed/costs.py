"""What a solve costs against other yardsticks: the paper's method, a pass over the tensor, itself.

Each function yields rows of (work, first call, warm runs, memory, yardstick, its runs).
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig
from benchmarks import common, paper_figures, transcription
from benchmarks.paper_figures import FAMILIES
from benchmarks.speed import measure
from jaxeig import gallery


def _check(value, family, order, dim, proved=True):
    published = paper_figures.STRUCTURED[order, dim][FAMILIES.index(family)][0]
    if not (proved and abs(value - published) < 0.0051):
        raise SystemExit(
            f"{family} ({order}, {dim}): {value}, {proved=}; the paper has {published}"
        )


def _start(call, tensor):
    """The result, the seconds of the first call, and the memory of the next with its input."""
    first = measure.first(call)
    result, growth = measure.growth(call)
    return result, first, tensor.nbytes + growth


def structured(family, order, dim):
    """Proof included, against the transcription run to its end."""
    tensor, ends = getattr(gallery, family)(order, dim), []
    solution, first, memory = _start(lambda: jaxeig.solve(tensor), tensor)
    ours, theirs = measure.in_turn(
        lambda: jaxeig.solve(tensor), lambda: ends.append(transcription.solve(tensor))
    )
    _check(solution.value, family, order, dim, bool(solution.certified))
    _check(ends[0].value, family, order, dim)
    yield f"{family} ({order}, {dim})", first, ours, memory, "the transcription", theirs


def passes(order, dim):
    """Against the quickest matrix-vector product over the tensor, by JAX or NumPy, in any shape."""
    tensor = gallery.hilbert(order, dim)
    product, calls = jax.jit(lambda a, x: a.reshape(-1, len(x)) @ x), []

    def solve():
        return jaxeig.solve(tensor, assume_symmetric=True)

    solution, first, memory = _start(solve, tensor)
    _check(solution.value, "hilbert", order, dim, bool(solution.certified))
    for x in (np.ones(dim), np.ones(dim**2)):
        calls.append(lambda x=x: product(tensor, x))
        if jax.default_backend() == "cpu":
            calls.append(lambda x=x: np.asarray(tensor).reshape(-1, len(x)) @ x)
    jax.block_until_ready([call() for call in calls])
    ours, *others = measure.in_turn(solve, *calls)
    work = f"hilbert ({order}, {dim}), `assume_symmetric`"
    yield work, first, ours, memory, "one matvec", min(others, key=np.median)


def gradient(order, dim, count):
    tensors = jax.random.normal(jax.random.key(0), (count,) + (dim,) * order)

    def total(arrays):
        # The bound is returned too, or the compiler would drop it from both sides.
        solution = jaxeig.solve(arrays, order=order)
        return solution.value.sum(), solution

    both, plain = jax.jit(jax.value_and_grad(total, has_aux=True)), jax.jit(total)
    ((value, _), slope), first, memory = _start(lambda: both(tensors), tensors)
    np.testing.assert_allclose(jnp.vdot(slope, tensors), value, rtol=1e-9)  # Euler's identity
    jax.block_until_ready(plain(tensors))
    ours, theirs = measure.in_turn(lambda: both(tensors), lambda: plain(tensors))
    work = f"jitted `value_and_grad`, {count:,} × ({order}, {dim})"
    yield work, first, ours, memory, "the jitted solve", theirs


def scaling(count):
    """Ten times the batch."""
    large = jnp.asarray(np.random.default_rng(0).normal(size=(10 * count, 3, 3, 3, 3)))
    solve = jax.jit(lambda arrays: jaxeig.solve(arrays, order=4))
    calls = [lambda a=a: solve(a) for a in (large, large[:count])]
    _, first, memory = _start(calls[0], large)
    jax.block_until_ready(calls[1]())
    ours, theirs = measure.in_turn(*calls)
    yield f"jitted, {10 * count:,} × (4, 3)", first, ours, memory, f"{count:,}", theirs


def outside_jit(order, dim, count):
    """A concrete batch in float32, against the same under `jit`."""
    with jax.enable_x64(False):
        shape = count, *(dim,) * order
        arrays = jnp.asarray(np.random.default_rng(0).standard_normal(shape, np.float32))

        def solve(arrays):
            return jaxeig.solve(arrays, order=order)

        calls = [lambda f=f: f(arrays) for f in (solve, jax.jit(solve))]
        found, first, memory = _start(calls[0], arrays)
        np.testing.assert_allclose(found.value, calls[1]().value, rtol=1e-3, atol=1e-4)
        ours, theirs = measure.in_turn(*calls)
    work = f"outside `jit`, {count:,} × ({order}, {dim}) in float32"
    yield work, first, ours, memory, "under `jit`", theirs


def table(rows, inverted=False):
    """The ratio is jaxeig's time over the yardstick's, or with `inverted` the other way round."""
    cells = [
        [
            work,
            common.seconds(first),
            measure.median(ours),
            measure.megabytes(memory),
            f"{name}, {measure.median(theirs)}",
            measure.ratio(theirs, ours) if inverted else measure.ratio(ours, theirs),
        ]
        for work, first, ours, memory, name, theirs in rows
    ]
    last = "times as fast" if inverted else "times as long"
    return common.table(["work", "first call", "warm", "memory", "against", last], cells)
