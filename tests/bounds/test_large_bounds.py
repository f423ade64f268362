"""The bounds of tensors that are not unfolded, against the unfolding and brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from storages import maximum, of_rows, of_samples

import jaxeig
from jaxeig._support.pytree import replace
from jaxeig.bounds import kurtosis, sparse
from jaxeig.tensors import ops

shared = jax.jit(lambda tensor: sparse.shared_bound(ops.ready(tensor).table, tensor.dim))
aligned = jax.jit(lambda tensor, x: sparse.aligned_bound(ops.ready(tensor).table, x))
blockwise = jax.jit(lambda tensor: kurtosis.bound(ops.scaled(tensor, jnp.ones((), tensor.dtype))))
DTYPES = st.sampled_from([np.float32, np.float64])


def random_rows(seed, order, dtype):
    rng = np.random.default_rng(seed)
    rows = rng.integers(6, size=(12, order))
    values = (rng.normal(size=12) ** rng.integers(1, 3)).astype(dtype)
    return jaxeig.Sparse(rows, values, 6), of_rows(rows, values.astype(float), 6)


@given(st.integers(0, 2**32 - 1), st.sampled_from([3, 4]), DTYPES)
def test_shared_weights_give_a_true_bound(seed, order, dtype):
    tensor, array = random_rows(seed, order, dtype)
    unshared = np.linalg.norm(np.abs(array).reshape(6, -1), 2)
    assert maximum(array, 40, 200) <= shared(tensor) <= 1.02 * unshared


def test_shared_weights_reach_the_value_of_a_sunflower():
    # The plain unfolding grows as √k for k petals, and f never exceeds that of one edge.
    tensor = jaxeig.from_hypergraph([(0, 2 * i + 1, 2 * i + 2) for i in range(50)])
    solution = jaxeig.solve(tensor, certify="full")
    assert solution.value == pytest.approx(2 / 3**0.5)
    assert solution.value <= solution.bound < 2.2


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.0, 1e-3, 0.3]), DTYPES)
def test_the_aligned_bound_holds_from_any_vector(seed, distance, dtype):
    tensor, array = random_rows(seed, 3, dtype)
    rng = np.random.default_rng(seed)
    x = rng.normal(size=6)
    for _ in range(300):  # to a local maximum, which is the likeliest to pass for global
        x = array @ x @ x + np.linalg.norm(array) * x
        x /= np.linalg.norm(x)
    x += distance * rng.normal(size=6)
    assert aligned(tensor, (x / np.linalg.norm(x)).astype(dtype)) >= maximum(array, 40, 200)


@pytest.mark.slow
def test_a_sparse_cubic_has_the_bound_of_its_array():
    rng = np.random.default_rng(0)
    rows = np.array(list(itertools.combinations(range(20), 3)))[rng.random(1140) < 0.2]
    for values in (rng.random(len(rows)), rng.normal(size=len(rows))):
        ours, dense = jaxeig.solve(jaxeig.Sparse(rows, values, 20)), of_rows(rows, values, 20)
        theirs = jaxeig.solve(dense)
        assert ours.certified == theirs.certified
        assert ours.value == pytest.approx(float(theirs.value))
        assert ours.value <= ours.bound <= 1.05 * theirs.bound


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 3]), DTYPES)
@pytest.mark.slow
def test_the_blocks_of_a_cumulant_give_a_true_bound(seed, power, dtype):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(1100, 3)) ** power @ (np.eye(3) + rng.normal(size=(3, 3)) / 9)
    tensor = jaxeig.cumulant(data.astype(dtype), 4)
    top = maximum(of_samples(np.asarray(tensor.data, float), 4), 20, 200)
    padded = replace(tensor, data=jnp.pad(tensor.data, ((0, 70), (0, 0))), count=jnp.int32(1100))
    assert top <= min(blockwise(tensor), blockwise(padded))


def test_past_its_size_limit_full_gives_the_best_bound_that_fits():
    data = np.random.default_rng(0).normal(size=(1800, 60))
    data[:, 0] = np.random.default_rng(1).laplace(size=1800) / 2**0.5
    fast, full = (jaxeig.solve(jaxeig.cumulant(data, 4), certify=c) for c in ("fast", "full"))
    assert full.value == fast.value and not full.certified
    assert full.value < full.bound < min(fast.bound / 4, 3 * full.value)


def long_sums(count):
    tenth, axis = np.full(count, 0.1, np.float32), np.zeros((count, 2), np.float32)
    axis[:, 0] = 1
    star = np.stack([np.zeros(count, int), np.arange(1, count + 1)], axis=1)
    yield "star", jaxeig.Sparse(star, tenth, count + 1), 0.1 * count**0.5
    for dim in (2, 5000):
        yield f"edge{dim}", jaxeig.Sparse(np.tile([0, 1], (count, 1)), tenth, dim), 0.1 * count
    yield (
        "edge of a mixed",
        jaxeig.from_hypergraph(np.tile([0, 1], (count, 1)), tenth, mixed=True),
        0.1 * count,
    )
    yield "terms", jaxeig.CP(tenth, axis, 3), 0.1 * count
    axis = axis * np.resize(np.float32([1, -1]), (count, 1))
    yield "samples", jaxeig.cumulant(0.7 * axis, 4), -2 * np.float32(0.7) ** 4


@pytest.mark.slow
def test_long_sums_keep_their_digits_in_float32():
    for name, tensor, exact in long_sums(2_000_000):
        solution = jaxeig.solve(tensor, which="smallest" if exact < 0 else "largest")
        assert solution.value == pytest.approx(exact, rel=1e-5), name
        assert abs(solution.bound) >= abs(exact), name


def test_long_contractions_keep_their_digits_in_float32():
    for name, tensor, exact in list(long_sums(200_000))[1:]:
        x = np.zeros(tensor.dim, np.float32)
        x[:2] = 0.5**0.5 if "edge" in name else (1, 0)
        gradient = jax.jit(lambda tensor, x: ops.ready(tensor).contract(x))(tensor, x)
        assert np.asarray(gradient) @ x == pytest.approx(exact, rel=1e-5), name
