import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from storages import contracted, maximum, of_rows

from jaxeig import Sparse, Status, solve
from jaxeig.bounds import storage
from jaxeig.tensors import ops

EDGE = 2 / 3**0.5  # the maximum of 6xyz
DIM, ROWS = 400, 300  # too large to pack; one shape, so that `solve` compiles once


def padded(rows, values=1.0):
    indices, weights = np.zeros((ROWS, 3), int), np.zeros(ROWS)
    indices[: len(rows)], weights[: len(rows)] = rows, values
    return Sparse(indices, weights, DIM)


@jax.jit
def summary(tensor, x):
    work = ops.ready(ops.scaled(tensor, jnp.ones((), tensor.dtype)))
    return tensor.contract(x), work.contract(x), ops.norm(work), storage.bound(work, x)


@given(
    st.lists(st.tuples(*[st.integers(0, 2)] * 4), min_size=10, max_size=10),
    st.lists(st.integers(-3, 3), min_size=10, max_size=10),
)
def test_rows_may_repeat_cancel_and_come_in_any_order(rows, values):
    array, x = of_rows(rows, values, 3), np.array([0.3, -1.1, 0.7])
    plain, grouped, norm, bound = summary(Sparse(rows, values, 3), x)
    assert_allclose([plain, grouped], [contracted(array, x, 3)] * 2, atol=1e-12)
    assert_allclose(norm, np.linalg.norm(array))
    assert bound >= maximum(array, 30, 100)


@pytest.mark.parametrize(("dim", "rows"), [(200, 150), (20_000, 100), (60_000, 15_000)])
def test_every_way_of_sorting_without_64_bit_integers(dim, rows):
    rng = np.random.default_rng(0)
    edges = np.unique(rng.integers(dim // 3, size=(rows, 3)) * 3 + np.arange(3), axis=0)
    x, expected = rng.normal(size=dim), np.zeros(dim)
    for i, j, k in itertools.permutations(edges.T):
        np.add.at(expected, i, 2 * x[j] * x[k])
    with jax.enable_x64(False):
        tensor = Sparse(np.concatenate([edges, edges[:, ::-1]]), np.ones(2 * len(edges)), dim)
        run = jax.jit(lambda t, x: (ops.ready(t).contract(x), ops.norm(t)))
        gradient, norm = run(tensor, x)
    assert_allclose(gradient, expected, atol=1e-4)
    assert_allclose(norm, 2 * np.sqrt(6 * len(edges)), rtol=1e-5)


def test_the_bound_holds_when_float32_loses_repeated_rows():
    values = np.ones(5002, np.float32)
    values[0], values[-1] = 2**25, -(2**25)
    tensor = Sparse(np.zeros((5002, 3), int), values, 1)
    assert summary(tensor, np.ones(1, np.float32))[-1] >= 5000


def test_disjoint_edges_are_solved_and_proved():
    weights = np.linspace(-1.01, 1, 100)
    solution = solve(padded(np.arange(300).reshape(100, 3), weights))
    assert_allclose(solution.value, 1.01 * EDGE)
    assert solution.certified
    assert np.flatnonzero(np.abs(solution.vector) > 1e-6).tolist() == [0, 1, 2]


def test_a_small_dense_part_beats_parts_of_higher_degree():
    star = [(0, 2 * i + 1, 2 * i + 2) for i in range(50)]
    books = [(b, b + 1, b + 2 + page) for b in range(110, 370, 13) for page in range(11)]
    clique = list(itertools.combinations(range(390, 395), 3))
    solution = solve(padded(star + books + clique))
    assert_allclose(solution.value, 60 / 5**1.5)
    assert_allclose(solution.vector[390:395], 5**-0.5)
    assert_allclose(solution.vector[:390], 0, atol=1e-9)


def test_two_edges_on_one_pair_are_found_among_many_lone_ones():
    chain = [(2 * i, 2 * i + 1, 2 * i + 2) for i in range(190)]
    solution = solve(padded([*chain, (200, 201, 399)]))
    assert solution.value >= 2**0.5 * EDGE * (1 - 1e-12)


def test_a_negative_diagonal_entry_counts_for_odd_order():
    solution = solve(padded([(i, i, i) for i in range(ROWS)], [1.0] * (ROWS - 1) + [-1.5]))
    assert_allclose([solution.value, solution.vector[ROWS - 1]], [1.5, -1])
    assert solution.certified


def test_zero_values_give_zero():
    solution = solve(padded([(1, 2, 3)], 0.0))
    assert (solution.value, solution.bound, solution.certified) == (0, 0, True)
    assert_allclose(np.linalg.norm(solution.vector), 1)


def test_no_rows():
    for part in summary(Sparse(np.zeros((0, 3), int), [], 5), np.ones(5)):
        assert not np.any(part)


@pytest.mark.parametrize("index", [-1, DIM, 2**32 + 1])
def test_a_traced_index_out_of_range_is_reported(index):
    rows = np.tile([0, 1, 2], (ROWS, 1))
    rows[7, 1] = index
    tensor = jax.jit(lambda rows: Sparse(rows, np.ones(ROWS), DIM))(rows)
    assert solve(tensor).status == Status.NONFINITE


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (([[0, 1], [0, 3]], [1, 1], 3), ValueError, r"row 1 of indices is \[0, 3\]"),
        (([[0, -1]], [1], 3), ValueError, "outside 0 to 2"),
        (([[0, 2**32]], [1], 3), ValueError, "outside 0 to 2"),
        (([[0.5, 1]], [1], 3), TypeError, "pass integers"),
        (([0, 1], [1], 3), ValueError, "one row of d indices"),
        (([[0, 1]], [1, 2], 3), ValueError, "one value for each row"),
        (([[0, 1]], [1j], 3), TypeError, "complex"),
        (([[0, 1]], [1], 10**12), ValueError, "past the limit"),
        (([[0, 1]], [1], 3, "ab"), ValueError, "2 labels"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        Sparse(*arguments)
