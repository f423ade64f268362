"""What a solve costs against other yardsticks: a pass over the tensor, a compilation, itself.

Each function yields rows of (work, jaxeig's seconds, yardstick, its seconds, compile, memory).
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxeig
from benchmarks import common, paper_figures, transcription
from benchmarks.paper_figures import FAMILIES
from benchmarks.speed import measure
from jaxeig import gallery


def _row(work, ours, yardstick, seconds):
    return work, ours.seconds, yardstick, seconds, ours.compile_seconds, ours.memory


def _check_value(value, family, order, dim):
    published = paper_figures.STRUCTURED[order, dim][FAMILIES.index(family)][0]
    if not abs(value - published) < 0.0051:
        raise SystemExit(f"{family} ({order}, {dim}): {value}, but the paper has {published}")


def _check(solution, family, order, dim):
    _check_value(solution.value, family, order, dim)
    if not solution.certified:
        raise SystemExit(f"{family} ({order}, {dim}) is not proved: {solution}")


def _quickest_step(order, dim, seconds):
    """The transcription's quickest step on the Hilbert tensor, of those it takes in `seconds`.

    It takes two at the least. If it ends in that time, its answer is checked.
    """
    tensor, times = np.asarray(gallery.hilbert(order, dim)), []
    steps = transcription.iterates(tensor, inner_tol=1e-6)
    while len(times) < 2 or sum(times) < seconds:
        last, took = common.once(lambda: next(steps))
        times.append(took)
        if last.error <= 1e-4:
            value = transcription.form(tensor, transcription.read_vector(tensor, last.x))
            _check_value(value, "hilbert", order, dim)
            print(f"the transcription ended after {len(times)} steps and {sum(times):.3g} s")
            break
    return min(times)


def structured(order, dim, seconds):
    """The four families, proof included, against a low estimate of the transcription's time.

    Running it to the end would take hours. It takes more steps than the paper prints for even
    orders, and more than 20 for odd ones (docs/paper.md).
    """
    step, first = _quickest_step(order, dim, seconds), None
    for family, published in zip(FAMILIES, paper_figures.STRUCTURED[order, dim], strict=True):
        tensor = getattr(gallery, family)(order, dim)
        first = first or measure.compiled(jaxeig.solve, tensor, repeats=1)
        solution, ours, _ = common.timed(lambda a=tensor, solve=first.program: solve(a))
        _check(solution, family, order, dim)
        count = 20 if order % 2 else published[1]
        name = f"transcription, {count} steps of {common.seconds(step)}"
        yield _row(f"{family} ({order}, {dim})", first._replace(seconds=ours), name, count * step)


def passes(order, dim):
    """Against the quickest matrix-vector product over the tensor, by JAX or NumPy, in any shape."""
    tensor = gallery.hilbert(order, dim)
    ours = measure.compiled(lambda a: jaxeig.solve(a, assume_symmetric=True), tensor)
    _check(ours.result[0], "hilbert", order, dim)
    times = []
    for columns in (dim, dim**2):
        x, product = jnp.ones(columns), jax.jit(lambda a, x: a.reshape(-1, len(x)) @ x)
        times.append(common.timed(lambda x=x, product=product: product(tensor, x))[1])
        if jax.default_backend() == "cpu":
            matrix = np.asarray(tensor).reshape(-1, columns)
            times.append(common.timed(lambda m=matrix: m @ np.ones(m.shape[1]))[1])
    yield _row(f"hilbert ({order}, {dim}), `assume_symmetric`", ours, "one matvec", min(times))


def gradient(order, dim, count):
    tensors = jax.random.normal(jax.random.key(0), (count,) + (dim,) * order)

    def total(arrays):
        # The bound is returned too, or the compiler would drop it from both sides.
        solution = jaxeig.solve(arrays, order=order)
        return solution.value.sum(), solution

    ours = measure.compiled(jax.value_and_grad(total, has_aux=True), tensors, repeats=1)
    ((value, _), slope), = ours.result  # fmt: skip
    np.testing.assert_allclose(jnp.vdot(slope, tensors), value, rtol=1e-9)  # Euler's identity
    # The two take turns, since a machine's speed drifts by more than they differ.
    programs = ours.program, jax.jit(total)
    times = [[common.once(lambda p=p: p(tensors))[1] for p in programs] for _ in range(16)]
    both, plain = np.median(times[1:], axis=0)
    work = f"`value_and_grad`, {count:,} × ({order}, {dim})"
    yield _row(work, ours._replace(seconds=both), "the solve", plain)


def _lbfgs(tensor):
    def loss(x):
        return -(tensor @ x @ x @ x @ x) / (x @ x) ** 2

    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (jnp.linalg.norm(grad) > 1e-8))

    x = jnp.ones(len(tensor))
    return jax.lax.while_loop(unfinished, step, (x, optimizer.init(x)))[0]


def compilation(dim):
    """Tracing and compiling, the least of three tries for each."""
    tensor = gallery.gaussian(jax.random.key(0), 4, dim)
    ours, theirs = (
        min(
            (measure.compiled(f, tensor, repeats=1) for _ in range(3)),
            key=lambda m: m.compile_seconds,
        )
        for f in (jaxeig.solve, _lbfgs)
    )
    ours = ours._replace(seconds=ours.compile_seconds)
    yield _row(f"first call, (4, {dim})", ours, "compiling `optax.lbfgs`", theirs.compile_seconds)


def scaling(count):
    """Ten times the batch. The memory is what the solve takes beyond its input and output."""
    runs = []
    for size in (count, 10 * count):
        tensors = jax.random.normal(jax.random.key(0), (size, 3, 3, 3, 3))
        run = measure.compiled(lambda a: jaxeig.solve(a, order=4), tensors)
        held = tensors.nbytes + sum(field.nbytes for field in jax.tree.leaves(run.result))
        runs.append(run._replace(memory=run.memory - held))
    smaller = f"{count:,}, in {measure.megabytes(runs[0].memory)} of working memory"
    yield _row(f"{10 * count:,} × (4, 3), working memory", runs[1], smaller, runs[0].seconds)


def table(rows):
    cells = [
        [
            work,
            common.seconds(ours),
            name,
            common.seconds(other),
            f"{ours / other:.3g}" if ours > other / 2 else f"1/{other / ours:.0f}",
            common.seconds(first),
            measure.megabytes(memory),
        ]
        for work, ours, name, other, first, memory in rows
    ]
    return common.table(["work", "jaxeig", "against", "time", "ratio", "compile", "memory"], cells)
