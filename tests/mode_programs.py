"""Every public job in one mode of JAX: `python mode_programs.py MODE[,MODE] [JOB ...]`.

It needs a process of its own, since a program that was traced before hides what tracing does.
"""

import contextlib
import functools
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxeig

SETTINGS = {
    "disable_jit": ("jax_disable_jit", True),
    "rank_promotion": ("jax_numpy_rank_promotion", "raise"),
    "strict_dtypes": ("jax_numpy_dtype_promotion", "strict"),
    "debug_nans": ("jax_debug_nans", True),
    "debug_infs": ("jax_debug_infs", True),
    "transfer_guard": ("jax_transfer_guard", "disallow"),
}


class Job(NamedTuple):
    """`function(array)` is a result whose first leaf is `value`, and which holds no infinity.

    The first leaf grows as the array's scale to the power `degree`, and so Euler's theorem gives
    a derivative. The other leaves do not change with the scale.
    """

    function: Callable
    array: np.ndarray
    value: object
    degree: int | None = 1  # None: it has no derivative
    batches: bool = True  # whether it takes batch axes itself


def odeco(order, dim):
    """Σ i·aᵢ^⊗d over orthonormal a₁, …, a_n, whose maximum is n."""
    terms = (functools.reduce(np.multiply.outer, [a] * order) for a in axes(dim))
    return sum(weight * term for weight, term in enumerate(terms, 1))


def axes(dim):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]


def pair(tensor, **options):
    solution = jaxeig.solve(tensor, **options)
    return solution.value, solution.vector


def solving(order, dim, value=None, **options):
    function = functools.partial(pair, order=order, **options)
    return Job(function, odeco(order, dim), value or dim)


def blocks(array):
    solution = jaxeig.solve_blocks(array, "xyxy")
    return solution.value, solution.vectors


def stepping(array):
    solver = jaxeig.ADMM()
    return solver.step(array, solver.init(array, axes(3)[2])).value, ()


def softest(stiffness):
    return jaxeig.elastic_extremes(stiffness).young.min[:2]


def polynomial(array):
    return pair(jaxeig.Polynomial([jaxeig.Dense(array, 2), jaxeig.Dense(np.zeros(4))]))


def centrality(weights, kind):
    return jaxeig.hypergraph_centrality([(0, 1, 2), (0, 3, 4)], weights, kind=kind)[0], ()


def stored(storage, array, value, degree=1, **options):
    return Job(lambda array: pair(storage(array), certify=False, **options), array, value, degree)


X = np.array([0.6, 0.8])
SAMPLES = np.array([[1.0, 2.0], [-1.0, -2.0]])  # at X they are ±2.2
JOBS = {
    "grid": solving(4, 3),
    "search": solving(3, 4, which="magnitude"),
    "full": solving(4, 4, certify="full"),
    "ascent": solving(3, 4, solver=jaxeig.Ascent(16), certify=False),
    "admm": solving(3, 3, solver=jaxeig.ADMM(), x0=axes(3)[2])._replace(batches=False),
    "matrix": solving(2, 4, 1, metric=4 * np.eye(4)),
    "ratio": Job(
        lambda a: pair(jaxeig.Dense(a, 2), metric=jaxeig.Dense(np.eye(4))), odeco(2, 4), 4
    ),
    "perron": Job(functools.partial(pair, order=3, metric="H"), np.ones((2, 2, 2)), 4),
    "polynomial": Job(polynomial, odeco(2, 4), 4),
    "sparse": stored(lambda v: jaxeig.Sparse([[0, 1, 2]], v, 4), np.ones(1), 6 / 27**0.5),
    "matrix_free": stored(lambda w: jaxeig.CP(w, np.eye(2, 200), 4), np.array([1.0, 2.0]), 2),
    "blocks": Job(blocks, np.einsum("ik,jl->ijkl", odeco(2, 2), odeco(2, 3)), 6),
    "product_state": Job(
        lambda h: (jaxeig.solve_product_state(h, (2, 2)).value, ()), np.diag([1.0, 2, 3, 4]), 4
    ),
    "rank_one": Job(lambda a: jaxeig.rank_one(a, order=3)[:2], np.ones((2, 3, 6)), 6),
    "spectral_norm": Job(
        lambda a: (jaxeig.spectral_norm(a, order=2, field="complex"), ()), np.ones((2, 8)), 4
    ),
    "local_maxima": Job(lambda a: jaxeig.local_maxima(a, 1, order=4)[:2], odeco(4, 3), [3]),
    "eigenpairs": Job(lambda a: jaxeig.eigenpairs(a, 3)[:2], odeco(3, 2), [2, 1, 2 / 5**0.5]),
    "elastic": Job(softest, np.diag([3.0, 2, 1, 2, 2, 2]), 1),
    "decompose": Job(lambda a: jaxeig.decompose(a, 2, order=3)[:2], odeco(3, 2), [2, 1]),
    "copositivity": Job(
        lambda a: jaxeig.copositivity(a, order=2, certify="fast")[2:4], np.eye(2), 0.5
    ),
    "z_centrality": Job(functools.partial(centrality, kind="Z"), np.array([2.0, 1]), 3**-0.5, 0),
    # The centre's score is 2^(1/3) times that of the other four.
    "h_centrality": Job(
        functools.partial(centrality, kind="H"), np.ones(2), (1 + 2 ** (4 / 3)) ** -0.5, 0
    ),
    "certificate": Job(
        lambda a: (jaxeig.certificate(a, axes(3)[2]).bound, ()), odeco(4, 3), 3, None, False
    ),
    "step": Job(stepping, odeco(3, 3), 3, None, False),
    "history": Job(
        lambda a: (jaxeig.ADMM().history(a, 2, axes(3)[2]).value, ()),
        odeco(3, 3),
        [3, 3],
        None,
        False,
    ),
    "symmetrize": Job(lambda a: (jaxeig.symmetrize(a, 2), ()), np.eye(2, k=1), 0.5 - np.eye(2) / 2),
    "packed": Job(lambda e: (jaxeig.Packed(e, 2)(X), ()), np.ones(3), 1.4**2),
    "hypergraph": Job(lambda w: (jaxeig.from_hypergraph([(0, 1)], w)(X), ()), np.ones(1), 0.96),
    "hankel": Job(lambda g: (jaxeig.Hankel(g, 3)(X), ()), np.ones(4), 1.4**3),
    "algebra": Job(
        lambda a: ((2 * jaxeig.Dense(a, 2) - jaxeig.Dense(a, 2) / 2).contract(X), ()),
        np.eye(2),
        1.5 * X,
    ),
    "moment": Job(lambda x: (jaxeig.moment(x, 4)(X), ()), SAMPLES, 2.2**4, 4),
    "cumulant": Job(lambda x: (jaxeig.cumulant(x, 4)(X), ()), SAMPLES, -2 * 2.2**4, 4),
    "harmonics": Job(
        lambda c: (jaxeig.from_harmonics(c, "tournier07")(axes(3)[0]), ()),
        np.eye(6)[0],
        (4 * np.pi) ** -0.5,
    ),
    "voigt": Job(
        lambda c: (jaxeig.from_voigt(c, "stiffness"), ()), np.ones((6, 6)), np.ones((3,) * 4)
    ),
}


def close(found, expected):
    np.testing.assert_allclose(jax.device_get(found), expected, rtol=1e-3, atol=1e-3)


def transformed(job, wrap=lambda array: array):
    """Eagerly, under `grad`, and under `jit` of that. The input is on the device already."""
    array = wrap(jax.device_put(job.array.astype(np.float32)))
    result = job.function(array)
    close(result[0], job.value)
    if job.degree is None:
        close(jax.jit(job.function)(array)[0], job.value)
        return

    def pulled(array, ones, traced=True):
        result, back = jax.vjp(job.function, array)
        # Outside `jit`, JAX's own backward pass transfers scalars, even for x**4.
        with contextlib.nullcontext() if traced else jax.transfer_guard("allow"):
            return result[0], jax.tree.leaves(back(ones))[0]

    ones = jax.tree.map(lambda leaf: jax.device_put(np.ones(leaf.shape, leaf.dtype)), result)
    for function in (functools.partial(pulled, traced=False), jax.jit(pulled)):
        value, gradient = jax.device_get(function(array, ones))
        close(value, job.value)
        close(np.sum(gradient * job.array), job.degree * np.sum(job.value))


def as_parameter(job):
    from flax import nnx

    transformed(job, nnx.Param)


def exported(job):
    """For a batch of any length, and called after a round trip through bytes."""
    spec = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *job.array.shape), np.float32)
    function = job.function if job.batches else jax.vmap(job.function)
    program = jax.export.deserialize(jax.export.export(jax.jit(function))(spec).serialize())
    scales = [1, 2, 4]
    values = program.call(np.float32([scale * job.array for scale in scales]))[0]
    for value, scale in zip(values, scales, strict=True):
        close(value / scale ** (1 if job.degree is None else job.degree), job.value)


def without_a_tracer():
    """The functions that take no array to trace: the gallery, the readers, `verify`, the plots."""
    import matplotlib

    matplotlib.use("agg")
    get, gallery = jax.device_get, jaxeig.gallery
    with jax.transfer_guard("allow"):
        key = jax.random.key(0)
    close(get(gallery.hilbert(2, 2))[1], [1 / 2, 1 / 3])
    close(get(gallery.logarithm(2, 2))[1, 1], np.log(4))
    close(get(gallery.arctan(2, 2))[1, 1], np.pi / 2)
    close(get(gallery.fraction(2, 2))[0], [-2, -0.5])
    close(random := get(gallery.gaussian(key, 2, 3)), random.T)
    assert np.count_nonzero(get(gallery.sparse_nonnegative(key, 2, 10))) in (10, 11)
    close(get(array := gallery.example("kofidis-regalia"))[0, 0, 0, 0], 0.2883)
    close(jaxeig.from_polynomial("x^2 + x*y + 2*y - 1")(X), 1.44)
    close(jaxeig.from_hypergraph([(0, 1)])(X), 0.96)
    close(jaxeig.from_hypergraph([(0, 1), (0,)], mixed=True)(np.zeros(2)), 0)
    with tempfile.TemporaryDirectory() as folder:
        jaxeig.save(path := Path(folder, "saved.npz"), jaxeig.Packed.from_dense(array))
        close(jaxeig.load(path).to_dense(), get(array))
        (path := Path(folder, "listed.tns")).write_text("1 1 1 2.0\n2 2 2 3.0\n")
        close(jaxeig.load(path)(X), 2 * 0.6**3 + 3 * 0.8**3)
    array = jax.device_put(np.float32(odeco(4, 3)))
    assert jaxeig.verify(array, jaxeig.certificate(array, axes(3)[2]))
    assert jaxeig.plot.sphere(array).collections
    history = jaxeig.ADMM().history(np.float32(odeco(3, 3)), 2, axes(3)[2])
    assert all(panel.lines for panel in jaxeig.plot.convergence(history))


def main(modes, *names):
    check = dict(export=exported, parameter=as_parameter).get(modes, transformed)
    checks = {name: functools.partial(check, job) for name, job in JOBS.items()}
    if check is transformed:
        checks["untraced"] = without_a_tracer
        for mode in modes.split(","):
            jax.config.update(*SETTINGS[mode])
    failed = []
    for name in names or checks:
        try:
            checks[name]()
            print(f"{name} passed, at {time.process_time():.0f} s", flush=True)
        except Exception:
            print(f"{name}, in {modes}:\n{traceback.format_exc(limit=-6)}", flush=True)
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
