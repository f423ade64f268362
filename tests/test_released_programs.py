"""Programs that worked in a release. Add to this file, but never edit or remove a test in it.

They may draw a warning that they once did not, and use the public interface alone.
"""

import io
import itertools

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxeig

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def load(header, rows, **options):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    return jaxeig.load(io.StringIO("\n".join(lines)), **options)


def entries(tensor):
    return dict(zip(map(tuple, tensor.indices.tolist()), tensor.values.tolist(), strict=True))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("header", ["x,y,z,weight", "a,b,c,Weight", "gene1,gene2,gene3,value"])
def test_coordinates_beside_a_weight(header):
    every = [(*p, 1.5) for p in itertools.permutations((1, 2, 3))]
    assert entries(load(header, every)) == {(0, 1, 2): 1.5}
    assert entries(load(header, [*every, (1, 1, 1, 0.5)])) == {(0, 1, 2): 1.5, (0, 0, 0): 0.5}
    assert entries(load(header, [(1, 1, 1, 2.5), (2, 2, 4, 1)])) == {(0, 0, 0): 2.5, (1, 1, 3): 1}
    array = np.arange(1, 9).reshape(2, 2, 2) / 4
    assert load(header, [(*at, x) for at, x in np.ndenumerate(array)]).tolist() == array.tolist()


def test_a_matrix_beside_a_weight():
    assert entries(load("x,y,weight", [(1, 2, 0.5), (2, 1, 0.5)])) == {(0, 1): 0.5}


@pytest.mark.filterwarnings("error")
def test_edges_beside_a_weight():
    tensor = load("x,y,z,weight", [(10, 20, 30, 0.5), (20, 30, 45, 2)])
    assert (tensor.labels, entries(tensor)) == ((10, 20, 30, 45), {(0, 1, 2): 0.5, (1, 2, 3): 2})


@pytest.mark.parametrize("keys", ["row,col,slice", "i,j,time", "i,j,user", "i,layer,j", "time,i,j"])
@pytest.mark.parametrize("format", [None, "csv"])
def test_every_column_before_the_value_is_an_index(keys, format):
    tensor = load(f"{keys},value", [(1, 1, 1, 2.0), (1, 1, 2, 0.5), (2, 2, 4, 1.5)], format=format)
    assert entries(tensor) == {(0, 0, 0): 2, (0, 0, 1): 0.5, (1, 1, 3): 1.5}


@pytest.mark.parametrize("name", ["score", "sign", "capacity", "strength"])
def test_a_score_is_a_weight_where_it_can_be_one(name):
    for column, weights, words in ([9, 1], [9, 1], "read as weights"), ([1, -1], [1, 1], "ignored"):
        frame = pd.DataFrame({"source": [*"ab"], "target": [*"bc"], name: column})
        for read, source in [
            (jaxeig.from_hypergraph, frame),
            (jaxeig.load, io.StringIO(frame.to_csv(index=False))),
        ]:
            with pytest.warns(UserWarning, match=f"'{name}'.*{words}") as caught:
                assert read(source).values.tolist() == weights
            assert len(caught) == 1


@pytest.mark.parametrize(
    ("text", "labels", "expected"),
    [
        ("wx + wy + wz", "wxyz", {(0, 1): 0.5, (0, 2): 0.5, (0, 3): 0.5}),
        ("wx + wy + xy", "wxy", {(0, 1): 0.5, (0, 2): 0.5, (1, 2): 0.5}),
        ("x^2 + tx", "tx", {(1, 1): 1, (0, 1): 0.5}),
        ("x^2 + y^2 + tx + ty", "txy", {(1, 1): 1, (2, 2): 1, (0, 1): 0.5, (0, 2): 0.5}),
        ("x^3 + 3ax^2 + 3ay^2", "axy", {(1, 1, 1): 1, (0, 1, 1): 1, (0, 2, 2): 1}),
        ("2e+3 d^2", "d", {(0, 0): 2000}),
        ("2e+3 d^2 + f^2", "df", {(0, 0): 2000, (1, 1): 1}),
        ("d^2+5e-1f^2", "df", {(0, 0): 1, (1, 1): 0.5}),
        ("e^2 + 5e-1 f^2", "ef", {(0, 0): 1, (1, 1): 0.5}),
    ],
)
def test_polynomials(text, labels, expected):
    tensor = jaxeig.from_polynomial(text)
    assert (tensor.labels, entries(tensor)) == (tuple(labels), expected)


@pytest.mark.slow
def test_a_compressed_adjacency_matrix(tmp_path):
    array = np.eye(3200, k=1) + np.eye(3200, k=-1)  # 82 MB
    np.savez_compressed(tmp_path / "a.npz", array)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", data=array, compression="gzip")
    for name in ("a.npz", "a.h5"):
        assert np.array_equal(jaxeig.load(tmp_path / name), array)


@pytest.mark.parametrize(
    "edges", [[(0, 1, 2), (1, 0, 3), (2, 3, 0)], [(0, 0, 0), (0, 0, 1)], [(0, 1, 0), (1, 2, 0)]]
)
def test_small_lists_of_hyperedges(edges):
    expected = {tuple(sorted(edge)): 1 for edge in edges}
    tensor = jaxeig.from_hypergraph(edges)
    assert {tuple(sorted(row)): x for row, x in entries(tensor).items()} == expected
    if len(edges) == 3:
        assert jaxeig.load(io.StringIO("\n".join(map(str, edges)))).order == 3


@pytest.mark.parametrize("batch", [(), (4,)])
def test_results_built_by_hand_match_the_real_ones(batch):
    x, vector = jnp.zeros(batch), jnp.zeros((*batch, 3))
    flag, count = jnp.zeros(batch, bool), jnp.zeros(batch, "int32")
    tensor, slots = jnp.ones((*batch, 3, 3)), jnp.zeros((*batch, 2))
    rest = x, flag, x, flag, count, count
    for empty, solve in [
        (jaxeig.Solution(x, vector, *rest), lambda: jaxeig.solve(tensor, order=2, certify=False)),
        (
            jaxeig.LocalMaxima(slots, jnp.zeros((*batch, 2, 3)), slots > 0),
            lambda: jaxeig.local_maxima(tensor, 2, order=2),
        ),
    ]:
        found = jax.eval_shape(lambda e=empty, s=solve: jax.lax.cond(True, s, lambda: e))
        assert jax.tree.structure(found) == jax.tree.structure(empty)
    for record in [
        jaxeig.BlockSolution(x, (vector,), *rest),
        jaxeig.RankOne(x, (vector,), x, flag),
        jaxeig.Copositivity(flag, flag, x, vector, x),
    ]:
        assert (record.gap.shape, record.gap.dtype) == (batch, x.dtype)
        assert (record.status.shape, record.status.dtype) == (batch, count.dtype)


def test_results_built_by_hand_name_axes():
    def build(x):
        return jaxeig.Solution(*[x] * 8), jaxeig.LocalMaxima(x, x, x > 0)

    axes = jaxeig.Solution(*[0] * 8), jaxeig.LocalMaxima(0, 0, 0)
    solution, maxima = jax.eval_shape(jax.vmap(build, out_axes=axes), jnp.ones((4, 2)))
    assert solution.value.shape == maxima.values.shape == (4, 2)
