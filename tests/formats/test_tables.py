"""One table gives one tensor, as text, as a sheet and as a DataFrame."""

import io
import itertools
import re
import warnings

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from format_references import edges_of, full, weighted, written
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeig

NODE_COLUMNS = [
    ["source", "target"],
    ["from_id", "to_id"],
    ["protein_a", "protein_b"],
    ["node1", "node2", "node3"],
    ["gene1", "gene2", "gene3"],
]
EXTRAS = {
    "note": lambda row: f"seen {row} times",
    "year": lambda row: 1990 + row,
    "date": lambda row: pd.Timestamp(2020, 1, 1 + row),
    "weight.sd": lambda row: 0.125 + row,
    "entry year": lambda row: 2001 + row,
    "method": lambda row: ["assay", "screen"][row % 2],
    "id": lambda row: row,
}


def load(text, name="a.csv", **options):
    stream = io.BytesIO(text if isinstance(text, bytes) else text.encode())
    stream.name = name
    return jaxeig.load(stream, **options)


def each_way(frame, separator=",", index=False):
    """Calls that read the same table."""
    yield lambda: load(frame.to_csv(sep=separator, index=index))
    yield lambda: load(written(frame.to_excel, index=index), "a.xlsx")
    yield lambda: jaxeig.from_hypergraph(frame)


@settings(max_examples=60)
@given(
    st.sampled_from(NODE_COLUMNS),
    st.sampled_from([[10, 20, 30, 45, 0], ["ann", "bo", "Cy Lee", "a,b", "P53"]]),
    st.sampled_from(["weight", "Value", "score"]),
    st.sets(st.sampled_from(list(EXTRAS)), max_size=3),
    st.sampled_from([None, None, "node", "weight"]),
    st.randoms(use_true_random=False),
)
def test_one_table_gives_one_tensor_or_one_refusal(names, labels, value, extras, gap, rng):
    edges = rng.sample(list(itertools.combinations(labels, len(names))), rng.randint(3, 8))
    step = rng.choice([1, 0.25])
    weights = [step * rng.randint(1, 40) for _ in edges]
    frame = pd.DataFrame(edges, columns=names).assign(**{value: weights})
    frame = frame.assign(**{name: list(map(EXTRAS[name], frame.index)) for name in sorted(extras)})
    if gap:
        column = value if gap == "weight" else names[0]
        frame[column] = frame[column].where(frame.index != 1)
    frame = frame[rng.sample(list(frame.columns), frame.shape[1])]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for read in each_way(frame, rng.choice(",;\t"), rng.random() < 0.3):
            if gap:
                with pytest.raises(ValueError, match="(line 3|row 1): a field is empty"):
                    read()
            else:
                assert edges_of(read()) == weighted(edges, weights)


@given(st.permutations(["i", "j", "k", "value", "note", "error"]))
def test_coordinates_have_their_columns_in_any_order(names):
    array = np.arange(24).reshape(2, 3, 4) / 8
    frame = pd.DataFrame([(*at, x) for at, x in np.ndenumerate(array)], columns=[*"ijk", "value"])
    for read in list(each_way(frame.assign(note="ok", error=0.5)[names]))[:2]:
        np.testing.assert_array_equal(read(), array)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "edges", "weights"),
    [
        ("protein_a,protein_b,weight\n10,20,0.5\n20,30,0.2", [(10, 20), (20, 30)], [0.5, 0.2]),
        ("u,v,weight\n10,20,5\n20,30,2", [(10, 20), (20, 30)], [5, 2]),
        ("source,target,weight.sd,weight\na,b,0.1,5", ["ab"], [5]),
        ("source,target,entry year,weight\na,b,2019,0.5", ["ab"], [0.5]),
        ("source,target,weight (kg),count\na,b,2.5,7", ["ab"], [2.5]),
        ("0,1,2\na,b,c\nb,c,d", ["abc", "bcd"], None),
        (",0,1\n0,a,b\n1,b,c", ["ab", "bc"], None),
        ("0,1,2\na,b,4\nb,c,5", ["ab", "bc"], [4, 5]),
        ("source_id,source_name,target_id,target_name\n1,a,2,b\n2,b,5,c", [(1, 2), (2, 5)], None),
        ("source;target;weight\nA;B;1.500\nB;C;0.25", ["AB", "BC"], [1.5, 0.25]),
        ("# source target weight\n10 20 0.5\n20 30 2", [(10, 20), (20, 30)], [0.5, 2]),
        ("# SrcNId\tDstNId Capacity\n20 57 351\n57 9 4", [(20, 57), (57, 9)], [351, 4]),
    ],
)
def test_tables_that_were_taken_for_others(text, edges, weights):
    assert edges_of(load(text)) == weighted(edges, weights)
    if ";" not in text and "#" not in text:
        frame = pd.read_csv(io.StringIO(text))
        assert edges_of(jaxeig.from_hypergraph(frame)) == weighted(edges, weights)


@pytest.mark.filterwarnings("error")
def test_a_time_is_an_index_unless_the_order_says_otherwise():
    text = "i,j,time,value\n1,1,3,0.5\n1,2,4,2\n"
    with pytest.warns(UserWarning, match="'time'.* all hold indices.*order="):
        assert load(text).indices.tolist() == [[0, 0, 2], [0, 1, 3]]
    assert load(text, order=3).order == 3
    assert full(load(text, order=2)).tolist() == [[0.5, 2], [2, 0]]


@pytest.mark.parametrize("first", ["id", "n0", "line"])
def test_a_column_that_counts_the_rows_is_no_index(first):
    with pytest.warns(UserWarning, match="are ignored"):
        assert load(f"{first},i,j,value\n1,1,1,0.5\n2,1,2,2\n3,2,2,1\n").order == 2


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NAME?", "#WERT!", "#¡VALOR!", "#NV"])
@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("header", ["i,j,k,value\n", "# a comment\n"])
def test_an_error_value_is_refused_in_any_cell(error, separator, header):
    for row, column in itertools.product(range(3), range(4)):
        rows = [["1", "1", "1", "2.25"], ["1", "1", "2", "9.5"], ["2", "2", "2", "1.5"]]
        rows[row][column] = error
        text = (header + "\n".join(map(",".join, rows))).replace(",", separator)
        with pytest.raises(ValueError, match=re.escape(f"line {row + 2}: '{error}' is not a")):
            load(text, format="csv")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("source,target\na,b\n#REF!,c\nc,d", {}),
        ("source,target\na,b\nc,#N/A\nc,d", {}),
        ("a b\nb c\n#N/A c\nc d", {}),
        ("1,1,2.5\n1,2,0.5\n#N/A,2,1.5\n2,3,1.5", {}),
        ("height,mass\n1.7,68.5\n#DIV/0!,80.2\n1.6,59.7", dict(format="matrix")),
        (",x,y\na,1.7,68.5\n#N/A,1.5,80.2", dict(format="matrix")),
        ("1.5\n2.5\n#N/A\n3.5", dict(format="matrix")),
    ],
)
def test_an_error_value_is_no_label_and_no_comment(text, options):
    with pytest.raises(ValueError, match="line 3: '#"):
        load(text, **options)


@pytest.mark.filterwarnings("error")
def test_comments_that_start_like_error_values():
    text = "#N/A marks a gap\n### 2\n#DIM 2 2\n1 1 2.5\n#1 2 7.5\n2 2 1.5 # OK!\n"
    assert full(load(text, "a.tns")).tolist() == [[2.5, 0], [0, 1.5]]


INCIDENCE = pd.DataFrame(dict(p=[1, 1, 1, 0], q=[0, 1, 1, 1], r=[1, 0, 1, 1]), [*"abcd"])


@pytest.mark.parametrize(
    "table",
    [
        INCIDENCE,
        INCIDENCE * 2.5 * np.tri(4, 3),
        INCIDENCE > 0,
        INCIDENCE.T,
        INCIDENCE.reset_index(),
        INCIDENCE.where(INCIDENCE > 0),
        pd.crosstab(pd.Series([5, 6, 6, 7], name="who"), pd.Series([0, 0, 1, 1], name="what")),
    ],
)
def test_an_incidence_table_is_no_list_of_edges(table):
    with pytest.raises(ValueError, match=r"incidence table.*column.index\[column > 0\]"):
        jaxeig.hypergraph_centrality(table)


def test_the_ways_to_pass_an_incidence_table():
    expected = weighted(["abc", "bcd", "acd"])
    edges = {edge: column.index[column > 0] for edge, column in INCIDENCE.items()}
    assert edges_of(jaxeig.from_hypergraph(edges)) == expected
    for text in (INCIDENCE.to_csv(), INCIDENCE.to_csv(index_label="who")):
        with pytest.raises(ValueError, match='format="incidence-matrix"'):
            load(text)
        assert edges_of(load(text, format="incidence-matrix")) == expected


def test_edges_in_several_orders_add_up_with_a_warning():
    rows = [f"{a},{b},{c},1.5" for a, b, c in itertools.permutations((1, 2, 3))]
    for names, count in ("node1,node2,node3", 6), ("x,y,z", 2):
        with pytest.warns(UserWarning, match="add up"):
            tensor = load("\n".join([f"{names},weight", *rows[:count]]))
        assert edges_of(tensor) == weighted([(1, 2, 3)], [1.5 * count])


@pytest.mark.filterwarnings("error")
def test_a_loop_does_not_make_coordinates_of_a_graph():
    assert load("gene1,gene2,weight\n10,10,0.5\n10,20,2").labels == (10, 20)
    assert load("u,v,weight\n1,1,0.5\n1,2,2").labels == (1, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", ["i,j,k", "i,j,l", "i,j,t", "gene1,gene2,gene3"])
def test_a_third_key_that_is_named_like_the_others(keys):
    tensor = load(f"{keys},value\n1,2,3,0.5\n2,3,4,2\n")
    assert (tensor.order, tensor.dim, tensor.values.tolist()) == (3, 4, [0.5, 2])


@pytest.mark.parametrize("keys", ["i,j", "row,col", "gene1,gene2"])
@pytest.mark.parametrize("extra", ["layer", "user", "group", "node", "target"])
@pytest.mark.parametrize("row", ["1,2,3", "a,b,c", "a,b,3", "1,2,c"])
def test_a_column_that_may_be_a_key_is_never_dropped_in_silence(keys, extra, row):
    text = f"{keys},{extra},value\n{row},0.5\n"
    with warnings.catch_warnings(record=True, action="always") as caught:
        order = load(text).order
    assert order == 3 or any(f"['{extra}'] are ignored; if" in str(w.message) for w in caught)


def test_items_beside_indices_or_genes_get_a_warning_or_a_refusal():
    with pytest.warns(UserWarning, match="'item'.* ignored; if one holds indices"):
        assert load("i,j,value,item\n1,2,0.5,3\n").order == 2
    with pytest.raises(ValueError, match="line 2: 'c' is not a number"):
        load("gene1,gene2,item,value\n1,2,c,0.5\n")


def test_a_column_named_as_nodes_is_never_the_weight_in_silence():
    with pytest.warns(UserWarning, match="'target' is read as weights"):
        load("gene1,gene2,target\na,b,3\nb,c,4\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,target,weight\na,b,1\nb,c,2\nTotal,,3", "line 4: a field is empty"),
        ("source,target\na,b\nTotal,", "line 3: a field is empty"),
        ("node1,node2,node3,weight\na,b,c,1\nTotal,,,1", "line 3: a field is empty"),
        ("node1,node2,node3\na,b,c\n,c,d", "line 3: a field is empty"),
        ("a,b,c\n1,1,2.5\n1,2,3.0x", "'3.0x' is not a number"),
        (",2,3\n1,2,4\n2,3,5", "line 1: a field is empty"),
        ("a,b,1\nb,c,2\nTotal,,3", "line 3: a field is empty"),
        ("source;target;weight\nA;B;1.500\nB;C;250", "line 2: the point in '1.500' may mark"),
        ("i\tj\tvalue\n1\t1\t250\n1\t2\t12.000", "line 3: the point in '12.000' may mark"),
        ("source,target,weight,Weight\na,b,1,2", "could each be the value"),
        ("n1,n2,n3\n0,1,2\n1,0,3\n2,3,0", "symmetric matrix"),
        ("4 4\n2 3\n1 3\n1 2 4\n3\n", "METIS"),
        ("% weights\n3 2 1\n2 7\n1 7 3 9\n2 9\n", "METIS"),
        ("dl n=3\nformat = edgelist1\ndata:\n1 2\n2 3", "UCINET"),
        ("DL\nN=2\nDATA:\n0 1\n1 0", "UCINET"),
        (written(np.savetxt, [1, 2, 0]), 'format="matrix"'),
    ],
)
def test_tables_that_are_refused(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(text, "a.txt", mixed=True)


def test_a_point_between_semicolons_may_group_thousands():
    with pytest.warns(UserWarning, match="thousands"):
        assert edges_of(load("source;target;weight\nA;B;1.234")) == weighted(["AB"], [1.234])
    rows = [f"{i};{i + 1};250" for i in range(9000)]
    with pytest.raises(ValueError, match="line 5002: the point"):
        load("\n".join(["source;target;weight", *rows[:5000], "1;7;1.500", *rows[5000:]]))


def test_counted_columns_hold_edges_of_several_sizes():
    frame = pd.DataFrame([(1, 2, 3), (3, 4, None)], columns=["node1", "node2", "node3"])
    sources = [frame.to_csv(index=False), written(frame.to_excel, index=False)]
    for tensor in [*(load(s, order=2) for s in sources), jaxeig.from_hypergraph(frame, order=2)]:
        assert (tensor.labels, edges_of(tensor)) == ((1, 2, 3, 4), weighted([(3, 4)]))


@pytest.mark.filterwarnings("error")
def test_files_that_follow_their_format_get_no_warning():
    snap = "# Directed graph: g.txt\n# Nodes: 3 Edges: 4\n# FromNodeId\tToNodeId\n"
    assert edges_of(load(snap + "5\t7\n7\t9\n", "g.txt")) == weighted([(5, 7), (7, 9)])
    assert edges_of(load(snap + "5\t7\n7\t5\n", "g.txt")) == weighted([(5, 7)], [2])
    assert edges_of(load("0 4\n0 2\n2 4\n", "g.txt")) == weighted([(0, 4), (0, 2), (2, 4)])
    assert edges_of(load("2 3\n1 2\n2 3\n", "g.hgr")) == weighted([(1, 2), (2, 3)])
    assert edges_of(load("2 3 1\n5 1 2\n7 2 3\n", "g.hgr")) == weighted([(1, 2), (2, 3)], [5, 7])


@pytest.mark.filterwarnings("error")
def test_a_workbook_with_merged_cells_and_a_sheet_about_it():
    book = openpyxl.Workbook()
    book.active.title = "Read me"
    book.active.append(["Made by", "us"])
    sheet = book.create_sheet("Edges")
    for row in (["Our edges"], ["node1", "node2", "node3"], ["a", "b", "c"], ["b", "d"]):
        sheet.append(row)
    sheet.merge_cells("A1:C1")
    sheet.merge_cells("C3:C4")
    assert edges_of(load(written(book.save), "a.xlsx")) == weighted(["abc", "bcd"])
    sheet["A4"] = pd.Timestamp("2024-09-02")  # the gene SEPT2
    with pytest.raises(ValueError, match="A4 holds a date"):
        load(written(book.save), "a.xlsx")


ADJACENCY = np.array([[0, 1, 2], [1, 0, 3], [2, 3, 0]])
LABELLED = pd.DataFrame(ADJACENCY, [*"abc"], [*"abc"])


@pytest.mark.parametrize(
    "matrix",
    [
        ADJACENCY,
        ADJACENCY / 4 + np.diag([1, 2, 3]),
        ADJACENCY.tolist(),
        np.array([[0, 5], [5, 0]]),
        pd.DataFrame(ADJACENCY),
        pd.DataFrame(ADJACENCY, columns=[*"abc"]),
        pd.DataFrame(ADJACENCY).reset_index(names="Unnamed: 0"),
        LABELLED,
        LABELLED.reset_index(),
        LABELLED + np.tri(3),
    ],
)
def test_a_weighted_adjacency_matrix_is_no_list_of_edges(matrix):
    with pytest.raises(ValueError, match="matrix.*coo_array"):
        jaxeig.hypergraph_centrality(matrix)


def test_labels_with_equal_hashes_stay_apart():
    edges = [(-1, "a"), (-2, "a"), (-2, -1)]
    assert hash(-1) == hash(-2)
    assert edges_of(jaxeig.from_hypergraph(pd.DataFrame(edges))) == weighted(edges)


def test_a_directed_adjacency_matrix_warns():
    with pytest.warns(UserWarning, match="look like a matrix"):
        jaxeig.from_hypergraph(np.array([[0, 1, 2], [3, 0, 4], [5, 6, 0]]))


@pytest.mark.parametrize("kind", [nx.Graph, nx.MultiGraph])
def test_a_view_of_some_edges_keeps_their_weights(kind):
    graph = kind([(0, 1, {"weight": 2.5}), (1, 2, {"weight": 4})])
    assert edges_of(jaxeig.from_hypergraph(graph.edges([0]))) == weighted([(0, 1)], [2.5])
    expected = weighted([(0, 1), (1, 2)], [2.5, 4])
    for view in (graph.edges(graph.nodes), graph.edges()):
        assert edges_of(jaxeig.from_hypergraph(view)) == expected


def test_the_keys_of_a_multigraph_are_no_nodes():
    for edges in ([(0, 1), (0, 1), (1, 2)], ["ab", "bc"]):
        with pytest.raises(ValueError, match="key of a NetworkX multigraph"):
            jaxeig.from_hypergraph(list(nx.MultiGraph(map(tuple, edges)).edges))
    with pytest.warns(UserWarning, match="key of a NetworkX multigraph"):
        jaxeig.from_hypergraph(list(nx.MultiGraph([(5, 6), (5, 6)]).edges))
    graph = nx.MultiGraph([(0, 1, {"weight": 2}), (0, 1)])
    tensor = jaxeig.from_hypergraph(list(graph.edges(keys=True, data=True)))
    assert edges_of(tensor) == weighted([(0, 1)], [3])


def test_matrix_market_takes_a_plus_sign():
    text = "%%MatrixMarket matrix array real general\n2 2\n+1.5\n-2\n+3e+0\n4\n"
    assert load(text).tolist() == [[1.5, 3], [-2, 4]]
