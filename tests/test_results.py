"""What results hold, how they unpack, and what they print."""

import jax
import networkx
import numpy as np
import pytest

import jaxeig

MATRIX = np.diag([3.0, 1.0, -4.0])


@pytest.mark.parametrize(
    ("which", "interval"),
    [
        ("largest", "the optimum lies in [3, 3.0"),
        ("smallest", ", -4]"),
        ("magnitude", "its magnitude lies in [4, 4.0"),
    ],
)
def test_a_proof_is_printed_with_its_interval(which, interval):
    solution = jaxeig.solve(MATRIX, which=which)
    assert "\n  proved: " in repr(solution) and interval in repr(solution)
    assert solution.gap == pytest.approx(
        float(abs(solution.bound) - abs(solution.value)), abs=1e-14
    )
    assert "first digit" not in repr(solution)


def test_a_proof_of_no_digit_says_so():
    solution = jaxeig.solve(np.diag(np.float32([1e10, 40, 50])), which="smallest")
    assert solution.certified and solution.bound <= 40
    assert "first digit" in repr(solution) and "use float64" in repr(solution)


def test_a_batch_prints_a_summary_and_gives_its_members():
    batch = np.arange(1.0, 7).reshape(2, 3, 1, 1) * MATRIX
    batch[1, 0, 0, 0] = np.nan
    solutions = jaxeig.solve(batch, order=2)
    for words in ("shape (2, 3)", "from 3 to 18", "5 of 6 proved", "5 CONVERGED, 1 NONFINITE"):
        assert words in repr(solutions)
    assert solutions[1, 2].value == 18 and solutions[1, 2].vector.shape == (3,)
    assert solutions[..., 1].value.tolist() == [6, 15]
    assert solutions[solutions.certified].value.tolist() == [3, 6, 9, 15, 18]
    assert jax.jit(lambda s, i: s[0, i].value)(solutions, 1) == 6
    with pytest.raises(IndexError):
        solutions[2]
    unproved = repr(jaxeig.solve(batch[0], order=2, certify=False))
    assert "0 of 3 proved" in unproved and 'certify="full"' in unproved


def test_tuples_unpack_as_released_and_have_a_status():
    weight, factors, bound, certified = fit = jaxeig.rank_one(np.ones((2, 8)))
    assert isinstance(fit, jaxeig.RankOne) and weight == pytest.approx(4)
    assert fit.status == 0 and fit.gap == pytest.approx(float(bound - weight), abs=1e-14)
    result = jaxeig.copositivity(MATRIX * np.nan, certify=False)
    proved, refuted, value, vector, bound = result
    assert result.status == jaxeig.Status.NONFINITE and not proved and not refuted
    assert len(jaxeig.solve_blocks(np.ones((2, 8)), "xy")) == 8


@pytest.mark.parametrize(
    "tensor",
    [
        lambda: jaxeig.Sparse([[0, 0], [1, 1]], np.float32([1e20, -1e-20]), 2),
        lambda: jaxeig.Packed(np.float32([1e20, 0, -1e-20]), 2),
        lambda: (np.array([[1, -1.00001], [-1.00001, 1]]) * 1e-34).astype(np.float32),
    ],
)
def test_underflow_does_not_prove_copositivity(tensor):
    result = jaxeig.copositivity(tensor(), certify="fast")
    assert not result.proved and result.bound < 0


@pytest.mark.slow
def test_more_starts_find_the_largest_clique():
    edges = np.triu(np.random.default_rng(1).random((70, 70)) < 0.5, 1)
    largest = max(map(len, networkx.find_cliques(networkx.from_numpy_array(edges))))
    # By Motzkin and Straus, the least value on the simplex is 1/largest − 1.
    few, many = (
        jaxeig.copositivity(-1.0 * (edges + edges.T), certify=False, num_starts=count)
        for count in (1, 512)
    )
    assert 1 / (1 + many.value) == pytest.approx(largest) and few.value > many.value + 1e-3


def test_a_constant_that_cancels_does_not_widen_the_tolerance():
    found = jaxeig.solve(jaxeig.Polynomial([np.diag([1.0, 0.5, 0.2, 0.1]), np.zeros(4)], -1.0))
    largest = np.linalg.norm([1.0, 0.5, 0.2, 0.1])
    assert found.certified and 0 <= found.bound <= 1e-7 * largest / 10


def test_z_scores_that_rank_nothing_come_with_a_warning():
    edges = [tuple(range(10)), (0, 1, 2), (0, 3, 4), (0, 5, 6), (0, 7, 8), (8, 9)]
    with pytest.warns(RuntimeWarning, match='kind="H"'):
        jaxeig.hypergraph_centrality(edges)
