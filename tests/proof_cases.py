"""A problem for each kind of proof, with what the library's own call says of it."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import jaxeig
from jaxeig import gallery


class Case(NamedTuple):
    tensor: Any
    found: Any  # the result of the solve
    proof: jaxeig.Certificate
    metric: Any = None


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def definite(n):
    return normal(n, n, seed=1) @ normal(n, n, seed=1).T + np.eye(n)


def powers(weights, factors, order):
    letters = "ijklmn"[:order]
    return np.einsum(f"r,{','.join('r' + a for a in letters)}", weights, *[factors] * order)


def one(tensor, metric=None, which="largest", certify="fast", **more):
    options = dict(metric=metric, which=which, certify=certify, **more)
    found = jaxeig.solve(tensor, **options)
    return Case(tensor, found, jaxeig.certificate(tensor, found.vector, **options), metric)


def several(array, pattern, which="largest", certify="full", **more):
    options = dict(which=which, certify=certify, **more)
    found = jaxeig.solve_blocks(array, pattern, **options)
    return Case(array, found, jaxeig.certificate(array, found.vectors, pattern=pattern, **options))


def fit(array, field=None, certify="full"):
    found = jaxeig.rank_one(array, field=field, certify=certify)
    options = dict(pattern="abcdef"[: len(found.factors)], field=field, certify=certify)
    return Case(array, found, jaxeig.certificate(array, found.factors, **options))


def product_state(dims, which, certify):
    size = int(np.prod(dims))
    half = normal(size, size) + 1j * normal(size, size, seed=1)
    operator = half + half.conj().T if certify == "full" else np.kron(*map(definite, dims))
    options = dict(dims=dims, which=which, certify=certify)
    found = jaxeig.solve_product_state(operator, **options)
    return Case(operator, found, jaxeig.certificate(operator, found.vectors, **options))


def flat_state():
    state = w_state().ravel()
    found = jaxeig.rank_one(state, dims=(2, 2, 2), certify="full")
    return Case(state, found, jaxeig.certificate(state, found.factors, dims=(2, 2, 2)))


def simplex(tensor):
    found = jaxeig.copositivity(tensor)
    proof = jaxeig.certificate(tensor, found.vector, metric="simplex")
    return Case(tensor, found, proof, "simplex")


def hypergraph():
    rng = np.random.default_rng(0)
    edges = [tuple(rng.choice(40, size, replace=False)) for size in rng.integers(2, 8, 60)]
    return jaxeig.from_hypergraph(edges, mixed=True)


def condensate(n=200):
    h = 16 / n
    x, ones = np.linspace(-8, 8, n), np.ones(n - 1) / (2 * h * h)
    energy = scipy.sparse.diags_array([-ones, 1 / h**2 + x**2 / 2, -ones], offsets=[-1, 0, 1])
    fourth = jaxeig.Sparse(np.repeat(np.arange(n)[:, None], 4, 1), np.full(n, 50 / h), n)
    return jaxeig.Polynomial([energy, fourth])


def spike(n=180):
    return powers([400.0], normal(1, n) / np.sqrt(n), 3) + normal(n, n, n, seed=1) / 4


def w_state():
    state = np.zeros((2, 2, 2))
    state[0, 0, 1] = state[0, 1, 0] = state[1, 0, 0] = 3**-0.5
    return state


def mixed_degree(n):
    return jaxeig.Polynomial([normal(n, n, n), normal(n, n, seed=1), normal(n, seed=2)], 3.0)


def disjoint(n=10**5):
    return jaxeig.Sparse(np.arange(900).reshape(-1, 3), np.abs(normal(300)), n)


def in_a_plane(rows, n):
    return normal(rows, 2) @ normal(2, n, seed=1)


QUICK = {
    "closed form": lambda: one(np.asarray(gallery.hilbert(4, 4))),
    "subdivision": lambda: one(mixed_degree(3)),
    "matrix": lambda: one(normal(3, 3, 3), definite(3)),
    "H": lambda: one(np.abs(normal(3, 3, 3)), "H"),
    "majorant": lambda: one(jaxeig.Polynomial([normal(4, 4), normal(4, seed=1)], -2.0)),
    "unfoldings": lambda: fit(normal(3, 4), certify="fast"),
}
SLOW = {
    "relaxation": lambda: one(normal(4, 4, 4), which="magnitude", certify="full"),
    "low rank": lambda: one(np.einsum("abc,ai,bj,ck", normal(5, 5, 5), *[normal(5, 14)] * 3)),
    "ADMM": lambda: one(np.asarray(gallery.hilbert(4, 4)), solver=jaxeig.ADMM()),
    "both parities": lambda: one(mixed_degree(4), which="smallest", certify="full"),
    "polynomial and matrix": lambda: one(mixed_degree(3), definite(3)),
    "storage as metric": lambda: one(normal(3, 3, 3, 3), jaxeig.moment(normal(60, 3), 4)),
    "H of both signs": lambda: one(normal(3, 3, 3, 3), "H", which="magnitude"),
    "simplex": lambda: simplex(definite(4)),
    "xyxy": lambda: several(normal(2, 3, 2, 3), "xyxy", which="smallest"),
    "xyy": lambda: several(normal(3, 3, 3), "xyy"),
    "real factors": lambda: fit(normal(3, 3, 3)),
    "symmetric factors": lambda: fit(powers([1, -2, 1], normal(3, 2), 4)),
    "complex factors": lambda: fit(normal(2, 2, 3) + 1j * normal(2, 2, 3, seed=1)),
    "symmetric state": flat_state,
    "product state": lambda: product_state((2, 3), "smallest", "full"),
    "partial transposes": lambda: product_state((2, 3), "largest", "fast"),
}
LARGE = {
    "sparse": lambda: one(disjoint()),
    "CP": lambda: one(jaxeig.CP(np.arange(1.0, 41), np.linalg.qr(normal(400, 40))[0].T, 4)),
    "CP in a plane": lambda: one(jaxeig.CP(normal(30), in_a_plane(30, 400), 4)),
    "cumulant": lambda: one(jaxeig.cumulant(in_a_plane(50, 400), 4), which="smallest"),
    "Hankel": lambda: one(jaxeig.Hankel(1 / np.arange(1.0, 4 * 299 + 2), 4)),
    "hypergraph": lambda: one(hypergraph(), "H"),
    "condensate": lambda: one(condensate(), which="smallest"),
    "spike": lambda: fit(jaxeig.Dense(spike()), certify="fast"),
}


@functools.cache
def case(name):
    return (QUICK | SLOW | LARGE)[name]()
