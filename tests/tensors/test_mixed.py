import io
import json

import jax
import numpy as np
import pytest
from mixed_reference import contract, written_out

import jaxeig
from jaxeig.tensors.conversions import convert

EDGES = [(0,), (0, 1), (1, 2, 3), (0, 2, 4, 5), (1, 2, 3, 4, 5), (2, 2, 3), (0, 1)]
WEIGHTS = np.array([0.3, 1.0, -2.0, 0.7, 1.5, 0.4, 0.2])
TENSOR = jaxeig.from_hypergraph(EDGES, WEIGHTS, mixed=True)
ARRAY = written_out(EDGES, WEIGHTS, 6)
contracted = jax.jit(lambda tensor, x: tensor.contract(x))


@pytest.mark.parametrize("x", [[1, -1, 2, 0.5, -3, 1], [0, 0, 1, 2, 0, 1], [1, 0, 0, 0, 0, 0]])
def test_contraction_follows_the_definition(x):
    x = np.array(x, float)
    np.testing.assert_allclose(contracted(TENSOR, x), contract(ARRAY, x), atol=1e-13)


def test_packing_and_curvature_follow_the_definition():
    packed, error = jax.jit(convert.pack)(TENSOR)
    assert np.linalg.norm(packed.to_dense() - ARRAY) <= error < 1e-12
    x = np.array([0, 0, 1, 2, 0, -1.0])
    found = jax.jit(jax.jacfwd(TENSOR.contract))(x)
    np.testing.assert_allclose(found, 4 * ARRAY @ x @ x @ x, atol=1e-13)


@pytest.mark.parametrize("dtype, size", [(np.float32, 64), (np.float64, 25)])
def test_a_high_order_in_several_blocks(dtype, size):
    # A pair adds 2 ((a + b)^r − a^r − b^r)/(2^r − 2) to f, and the largest edge r Π x.
    rng = np.random.default_rng(0)
    pairs = [tuple(rng.choice(70, 2, replace=False)) for _ in range(1500)]
    edges, x = [*pairs, tuple(range(size))], rng.uniform(0.8, 1.1, 70)
    tensor = jaxeig.from_hypergraph(edges, np.ones(1501, dtype), mixed=True)
    expected = np.zeros(70)
    expected[:size] = np.prod(x[:size]) / x[:size]
    for a, b in pairs + [pair[::-1] for pair in pairs]:
        expected[a] += 2 * ((x[a] + x[b]) ** (size - 1) - x[a] ** (size - 1)) / (2.0**size - 2)
    assert len(tensor.nodes) == 2
    np.testing.assert_allclose(
        contracted(tensor, x.astype(dtype)), expected, rtol=400 * np.finfo(dtype).eps
    )


def test_saved_and_read(tmp_path):
    tensor = jaxeig.from_hypergraph(
        map(tuple, ["bc", "abd", "", "d"]), [[1.0, 2, 9, 3]] * 2, mixed=True
    )
    jaxeig.save(tmp_path / "mixed.npz", tensor)
    found = jaxeig.load(tmp_path / "mixed.npz")
    assert found.labels == tuple("abcd") and found.values.tolist() == [[1, 2, 3]] * 2
    assert (found.members.tolist(), found.sizes.tolist()) == ([1, 2, 0, 1, 3, 3], [2, 3, 1])


def test_files_with_mixed_sizes():
    found = jaxeig.load(io.StringIO("a b\nb c d\n"), mixed=True)
    assert (found.members.tolist(), found.labels) == ([0, 1, 1, 2, 3], tuple("abcd"))
    rows = [{"edge": 0, "node": node} for node in "abc"] + [{"edge": 1, "node": "d"}]
    text = json.dumps({"network-type": "asc", "incidences": rows})
    assert jaxeig.load(io.StringIO(text), mixed=True).sizes.tolist() == [1, 2, 2, 2, 3]


def test_refusals():
    with pytest.raises(ValueError, match="mixed=True"):
        jaxeig.from_hypergraph(EDGES)
    with pytest.raises(ValueError, match="leave one out"):
        jaxeig.from_hypergraph(EDGES, order=2, mixed=True)
    with pytest.raises(ValueError, match="65 nodes, past the limit of 64"):
        jaxeig.from_hypergraph([(0, 1), range(65)], mixed=True)
