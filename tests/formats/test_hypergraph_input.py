import io
import itertools
import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from format_references import full, read, write
from hypothesis import given
from hypothesis import strategies as st

from jaxeig import from_hypergraph, load

EDGES = st.lists(
    st.lists(st.integers(0, 5), min_size=3, max_size=3, unique=True), min_size=1, max_size=5
)


def edges_of(tensor):
    rows = zip(tensor.indices.tolist(), tensor.values.tolist(), strict=True)
    return [({tensor.labels[i] for i in row}, value) for row, value in rows]


def hif(edges, /, **sections):
    pairs = [{"edge": e, "node": node} for e, edge in enumerate(edges) for node in edge]
    return json.dumps({"incidences": pairs, **sections}, indent=1)


@given(EDGES)
def test_an_edge_puts_its_weight_at_every_permutation(edges):
    weights = [0.5 + i for i in range(len(edges))]
    nodes = sorted(set(itertools.chain(*edges)))
    expected = np.zeros((len(nodes),) * 3)
    for edge, weight in zip(edges, weights, strict=True):
        for index in itertools.permutations(map(nodes.index, edge)):
            expected[index] += weight
    lines = "".join(f"{a} {b} {c} {w}\n" for (a, b, c), w in zip(edges, weights, strict=True))
    document = hif(edges, edges=[{"edge": e, "weight": w} for e, w in enumerate(weights)])
    for tensor in (
        from_hypergraph(edges, weights),
        from_hypergraph(np.array(edges), np.array(weights)),
        from_hypergraph(map(iter, edges), iter(weights)),
        load(io.StringIO(lines), format="edges"),
        load(io.StringIO(document)),
    ):
        assert tensor.labels == tuple(nodes)
        np.testing.assert_array_equal(full(tensor), expected)


def test_labels_nodes_and_order():
    assert from_hypergraph([{"n10", "n9"}]).labels == ("n9", "n10")
    assert from_hypergraph([("a", (1, 2), None)]).labels == ("a", (1, 2), None)
    assert edges_of(from_hypergraph({(1, 2): 3.0})) == [({1, 2}, 3)]
    assert edges_of(from_hypergraph({"e": {1, 2}})) == [({1, 2}, 1)]
    tensor = from_hypergraph([(1, 2), (1, 2, 3), (4,)], [5, 6, 7], order=3, nodes=range(5, 0, -1))
    assert (tensor.labels, edges_of(tensor)) == ((5, 4, 3, 2, 1), [({1, 2, 3}, 6)])


def test_grad_reaches_the_weights():
    def degree(weights):
        return from_hypergraph([(0, 1), (1, 2)], weights).contract(jnp.ones(3))[0]

    assert jax.grad(degree)(jnp.ones(2)).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([], {}, "no edges"),
        ([(1, 2), (1, 2, 3), (2, 3, 4)], {}, "2 (1), 3 (2); pass --order 3"),
        ([(1, 2)], {"order": 3}, "no edge has size 3"),
        ([(1, 2)], {"weights": [1, 2]}, "one for each"),
        ([(1, 2)], {"weights": [np.nan]}, "NaN"),
        ([(1, np.nan)], {}, "NaN"),
        ([(1, 2)], {"nodes": [1]}, "node 2 is in an edge"),
        ([(1, 2)], {"nodes": [1, 2, 1]}, "twice"),
        (["abc"], {}, "not a str"),
        ([1, 2, 3], {}, "collection of nodes"),
        ([([1], [2])], {}, "hashable"),
    ],
)
def test_bad_edges(edges, options, message):
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        from_hypergraph(edges, **options)


NUMBERED = [({1, 2, 3}, 1), ({2, 3, 10}, 1)]
NAMED = [({"Ann Lee", "Bo", "Zoë"}, 1), ({"Bo", "Zoë", "007"}, 1)]
WEIGHTED = [({"a", "b", "c"}, 2.5), ({"b", "c", "d"}, 3)]
FILES = {
    "plain.txt": ("1 2 3\n2 3 10\n", NUMBERED),
    "title.EDGES": ("My hypergraph\r\n\r\n1.0 2.0 3.0\r\n2.0 3.0 10.0 # last\r\n", NUMBERED),
    "tuples.txt": ("(1, 2, 3)\n(2, 3, 10)\n", NUMBERED),
    "sets.txt": ("{'Ann Lee', 'Bo', 'Zoë'}\n{'Bo', 'Zoë', '007'}\n", NAMED),
    "header.csv": ("node1,node2,node3\n1,2,3\n2,3,10\n", NUMBERED),
    "names.csv": ("Ann Lee, Bo, Zoë\nBo, Zoe\u0308, 007\n".encode("utf-16"), NAMED),
    "quoted.txt": ('"Ann Lee" Bo Zoë\nBo Zoë 007\n', NAMED),
    "stems.tsv": ("gene1\tgene2\tgene3\nAnn Lee\tBo\tZoë\nBo\tZoë\t007\n", NAMED),
    "weights.txt": ("a b c 2.5\nb c d 3\n", WEIGHTED),
    "commas.txt": ("a b c 2,5\nb c d 3\n", WEIGHTED),
    "semicolons.csv": ("x;y;z;Weight;note\na;b;c;2,5;ok\nb;c;d;3;ok\n", WEIGHTED),
    "pandas.csv": (",weight,x,y,z\n0,2.5,a,b,c\n1,3,b,c,d\n", WEIGHTED),
    "node-names.txt": (
        "node1 node2\nnode2 node3\n",
        [({"node1", "node2"}, 1), ({"node2", "node3"}, 1)],
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_edge_lists_as_people_save_them(tmp_path, name):
    content, expected = FILES[name]
    assert edges_of(read(tmp_path, name, content)[0]) == expected


def test_integer_rows_are_never_guessed_in_silence(tmp_path):
    with pytest.raises(ValueError, match="could be edges, or indices and a value"):
        read(tmp_path, "a.csv", "1,2,3\n2,3,10\n")
    with pytest.warns(UserWarning, match="read as edges"):
        load(io.StringIO("1 2 3\n2 3 10\n"))
    tensor, _ = read(tmp_path, "a.csv", "1,2,3\n2,3,10\n", format="weighted-edges")
    assert edges_of(tensor) == [({1, 2}, 3), ({2, 3}, 10)]


def test_hif_sections(tmp_path):
    document = hif(
        [("a", "b", "b", "c"), ("a", "b")],
        nodes=[{"node": "alone"}],
        edges=[{"edge": 0, "attrs": {"weight": 2.5}}, {"edge": "empty"}],
    )
    tensor, _ = read(tmp_path, "h.json", document.encode("utf-8-sig"), order=3)
    assert (tensor.labels, edges_of(tensor)) == (("a", "alone", "b", "c"), [({*"abc"}, 2.5)])
    with pytest.warns(UserWarning, match="directed"):
        load(io.StringIO(hif([(1, 2)], **{"network-type": "directed"})))


BAD = [
    ("a.txt", "a b c\nb c d\n\na b\n", "line 4: the edges have mixed sizes"),
    ("a.txt", "0.5\n0.25\n", "line 1: a line needs the nodes"),
    ("a.txt", "[[1, 2], [2, 3]]", "is not HIF"),
    ("a.csv", "a,b,c\nb,,d\n", "line 2: a field is empty"),
    ("a.txt", b"a b\nZo\xeb b\n", "line 2: the text is not UTF-8"),
    ("a.json", hif([(1, 2)])[:-20], "the JSON is truncated"),
    ("a.json", '{\n"incidences": [,]}', "line 2: invalid JSON"),
    ("a.json", "[" * 100_000, "nested too deeply"),
    ("a.json", '{"edges": []}', "not HIF"),
    ("a.json", '{"incidences": []}', "no edges"),
    ("a.json", '{"incidences": [{"edge": 1}]}', "incidences[0] needs"),
    ("a.json", hif([(1, 2)], edges=[{"edge": 0, "weight": "heavy"}]), "not a finite number"),
    ("a.json", hif([(1, 2)], edges=[{"edge": 0, "weight": w} for w in (1, 2)]), "conflicting"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_files(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=re.escape(name) + ".*" + re.escape(message)):
        read(tmp_path, name, content)


def test_the_faces_of_a_simplicial_complex_are_edges(tmp_path):
    simplices = [(1, 2, 3, 4), (3, 4, 5), (4, 3)]
    document = hif(simplices, edges=[{"edge": 2, "weight": 7}], **{"network-type": "asc"})
    for order in (1, 2, 3, 4):
        faces = {frozenset(f) for s in simplices for f in itertools.combinations(s, order)}
        found = edges_of(read(tmp_path, "a.json", document, order=order)[0])
        assert len(found) == len(faces)
        assert {frozenset(e): w for e, w in found} == {f: 7 if f == {3, 4} else 1 for f in faces}
    with pytest.raises(ValueError, match="faces of size 30 are past the limit"):
        read(tmp_path, "a.json", hif([range(60)], **{"network-type": "asc"}), order=30)


def test_a_column_of_remarks_is_not_read_as_nodes_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="last column holds words"):
        load(write(tmp_path, "g.edges", "1 2 3 old\n2 3 4 new\n1 3 4 old\n"))
    tensor, reading = read(tmp_path, "g.edges", "p,q,r,year\n1,2,3,1999\n2,3,4,2001\n")
    assert tensor.order == 3 and "columns ['year'] are ignored" in reading["notes"]
