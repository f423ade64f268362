"""Each format and layout by example: its value, the same in other dress, and its refusals."""

import io
import re
import warnings

import numpy as np
import pytest
from format_references import edges_of, full, largest, read, weighted, write

import jaxeig

MARKET = "%%MatrixMarket matrix coordinate real symmetric\n"
OCTAVE = "# Created by Octave\n# name: A\n# type: "
PATH = 2**0.5  # of the path on three nodes

VALUES = {
    "matrix-market": (MARKET + "3 3 2\n2 1 1.0\n3 2 1.0\n", PATH),
    "dimacs": ("p edge 3 2\ne 1 2\ne 2 3\n", PATH),
    "dimacs, both ways": ("c note\np col 3 4\ne 1 2\ne 2 1\nn 1 9\ne 2 3\ne 3 2\n", PATH),
    "dimacs, weighted": ("p edge 4 2\ne 1 2 3\ne 2 3 4\n", 5),
    "hmetis": ("2 4\n1 2 3\n2 3 4\n", 1.632993),
    "hmetis, weighted": ("2 3 11\n3 1 2\n4 2 3\n9\n9\n9\n", 5),
    "networkx": ("0 1 {}\n1 2 {}\n", PATH),
    "networkx, weighted": ("0 1 {'weight': 2.0}\n1 2 {}\n", 5**0.5),
    "bipartite": ("edge node\ne1 a\ne1 b\ne1 c\n", 1.154701),
    "bipartite, weighted": ("node hyperedge weight\n1 7 3\n2 7 3\n2 8 4\n3 8 4\n", 5),
    "edges": ("protein_a protein_b\nP1 P2\nP2 P3\n", PATH),
    "matrix": ("2.5 0.5 0\n0.5 2.5 0.5\n0 0.5 2.5\n", 2.5 + PATH / 2),
    "matrix, labelled": ("- a b c\na 0 1 0\nb 1 0 1\nc 0 1 0\n", PATH),
    "matrix, in capitals": ("- A B\na 0 1.5\nb 1.5 0\n", 1.5),
    "octave": (OCTAVE + "matrix\n# rows: 2\n# columns: 2\n 2 1\n 1 2\n", 3),
    "polynomial": ("x(1)^4+x(2)^4\n", 1),
    "polynomial, mathematica": ("Sqrt[2]*x[[1]]*x[[2]]\n", 0.707107),
    "polynomial, latex": ("\\frac{1}{2}x^2y\n", 0.192450),
    "polynomial, matlab": ("x.^2.*y\n", 0.384900),
    "polynomial, unicode": ("√2xy\n", 0.707107),
}


def separated(text, separator, marks=("", "")):
    """Another separator between cells, and with `marks` another decimal mark."""

    def change(line):
        cells, brace, rest = line.partition("{")
        return cells.strip(" " * (not brace)).replace(*marks).replace(" ", separator) + brace + rest

    return "\n".join(s if s[:1] in "#%" else change(s) for s in text.split("\n"))


DRESS = {
    "plain": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "unended": str.rstrip,
    "blank rows": lambda text: "\n" + text.replace("\n", "\n \n"),
    "tabs": lambda text: separated(text, "\t"),
    "commas": lambda text: separated(text, ",") + ",,\n",
    "semicolons": lambda text: separated(text, ";", (".", ",") if "^" not in text else ("", "")),
    "title": lambda text: (
        "# " * ("^" in text or "x[" in text or "√" in text) + "Our run, in full\n" + text
    ),
}


@pytest.mark.parametrize("case", VALUES)
def test_the_value_is_the_same_in_any_dress_and_under_any_name(tmp_path, case):
    text, value = VALUES[case]
    expected = jaxeig.load(write(tmp_path, "plain", text))
    assert largest(expected) == pytest.approx(value, abs=1e-6)
    files = [("a.txt", dress(text), name) for name, dress in DRESS.items()]
    for name, content, dress in [*files, ("a.csv", text, "csv"), ("a.dat", text, "dat")]:
        tensor, reading = read(tmp_path, name, content)
        assert reading["format"] == case.partition(",")[0], dress
        np.testing.assert_array_equal(full(tensor), full(expected), dress)
        assert getattr(tensor, "labels", None) == getattr(expected, "labels", None), dress
        if dress == "title" and "polynomial" not in case:
            assert any("Our run" in note for note in reading["notes"])


AMBIGUOUS = ["1 2 3\n2 3 5\n", "1 2 0.5\n2 1 0.5\n", "1 1 2\n1 2 3\n", "2 3\n1 2\n1 3\n", "x y z\n"]


@pytest.mark.parametrize("text", [*AMBIGUOUS, *(text for text, _ in VALUES.values())])
def test_no_name_changes_a_reading_in_silence(tmp_path, text):
    silent = []
    for suffix in ("", ".csv", ".tns", ".edges", ".hgr", ".mtx", ".poly", ".mat", ".json"):
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                silent.append(full(jaxeig.load(write(tmp_path, f"a{suffix}", text))).tolist())
        except ValueError, UserWarning:
            pass
    assert all(array == silent[0] for array in silent)


@pytest.mark.parametrize(
    ("text", "edges"),
    [
        ("source,target\nweb,Room # 1\nweb,Room # 2\n", [("web", "Room # 1"), ("web", "Room # 2")]),
        ("web,Room # 1\nweb,Room # 2\n", [("web", "Room # 1"), ("web", "Room # 2")]),
        ("source,target\nweb,data\n#ai,web\n", [("web", "data"), ("#ai", "web")]),
        ("source,target\n%cpu,web\nweb,data\n", [("web", "data"), ("%cpu", "web")]),
        ("web,#ai\n#ai,data\n", [("web", "#ai"), ("#ai", "data")]),
        ('"#ai",web\nweb,data\n', [("web", "data"), ("#ai", "web")]),
        ('source,target\nweb,"a\n\n# b"\nweb,c\n', [("web", "a\n\n# b"), ("web", "c")]),
        ("source,target\n# note\n1,2 # remark\n2,3\n", [(1, 2), (2, 3)]),
        ("source,target\na;b,c;d\nc;d,e;f\n", [("a;b", "c;d"), ("c;d", "e;f")]),
        ("p,q,weight,year\nann,bo,1,1999\nbo,cy,1,2001\n", [("ann", "bo"), ("bo", "cy")]),
        ("gene_b,gene_a,note\nann,bo,ok\nbo,cy,ok\n", [("ann", "bo"), ("bo", "cy")]),
        ("bait,prey\nann,bo\nbo,cy\n", [("ann", "bo"), ("bo", "cy")]),
        ("source,target\na,b\nsource,target\nb,c\n", [("a", "b"), ("b", "c")]),
        ('"from" "to"\n"1" 4 5\n"2" 5 6\n', [(4, 5), (5, 6)]),
        ('"from","to"\n"1","a","b"\n"2","b","c"\n', [("a", "b"), ("b", "c")]),
        ("source,target\n1,2\n2,3.0\n", [(1, 2), (2, 3)]),
        ("source,target\n1E+00,2\n2.000e+00,３\n", [(1, 2), (2, 3)]),
        ("(0, 1, {})\n(1, 2, {})\n", [(0, 1), (1, 2)]),
        ("('a', 'b', {'weight': 1})\n('b', 'c', {})\n", [("a", "b"), ("b", "c")]),
        ("id,node1,node2\ne1,a,b\ne2,b,c\n", [("a", "b"), ("b", "c")]),
        ("source type target\na -- b\nb -- c\n", [("a", "b"), ("b", "c")]),
        ("id,src,dst\n0,ann,bo\n1,bo,cy\n", [("ann", "bo"), ("bo", "cy")]),
    ],
)
def test_labels_stay_whole_and_headers_are_no_edges(text, edges):
    with warnings.catch_warnings(action="error"):
        tensor = jaxeig.load(io.StringIO(text))
    assert edges_of(tensor) == weighted(edges) and tensor.dim == 3


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("herb,cures\nmint,colds\nsage,colds\n", "header=True"),
        ("a,b # first\nb,c\n", "start of a comment"),
        ("source,target\na,b\n#b,c\n", "line 3 is a comment"),
        ("source,target,length\na,b,3\nb,c,4\n", "call it 'weight'"),
        ("paper,author\np,ann\np,bo\n", 'format="bipartite"'),
        ("1 2 0\n0 1 3\n4 0 1\n", 'format="matrix"'),
        ("4 3\n1 2\n2 3\n3 4\n", "count the other rows"),
        ("1 2 3\n2 3 4\n3 4 5\n", 'format="matrix"'),
        ("A1,A2\nB1,B2\n", "header=True"),
        ("a pp b\nb pp c\n", "'pp' is a node of every edge"),
        ("e1,a,b,c\ne2,b,c,d\n", "calls it 'id'"),
        ("user_id,item_id\n1,2\n2,3\n3,5\n", 'format="bipartite"'),
        ("source,target\na,b\nb,a\n", "both directions"),
        ("0 1 {}\n1 0 {}\n", "both directions"),
        ("source,target\na,b\nb,NA\n", "missing value"),
        ("source,target\nabout 1,2\n2,3\n3,4\n", "most nodes are numbers"),
        (",0.5,7.25\n0.5,2.5,-0.5\n7.25,-0.5,2.5\n", "is a cell empty"),
        ("0 1 {'Weight': 2}\n", "only 'weight' counts"),
        ("111 0.5\n112 -0.25\n122 2.5\n", "one index"),
        ("1 1 1 5.5\n1 2 1 4\n2 1 1 3\n4 1 3 3\n3 4 1 1\n", "zeros fill up a cube"),
    ],
)
def test_an_open_choice_warns(text, warning):
    with pytest.warns(UserWarning) as caught:
        jaxeig.load(io.StringIO(text))
    assert any(warning in str(each.message) for each in caught)


TWO_READINGS = [
    ("2,1,0\n1,2,1\n0,1,2\n", {"format": "matrix"}, 3.414214),
    ("0 1\n1 0\n", {"format": "matrix"}, 1),
    ("0.5 1.5\n0 0.5\n", {"format": "matrix"}, None),
    ("1 0\n2 0\n2 1\n3 1\n", {"format": "bipartite"}, PATH),
    ("a 0\nb 0\nb 1\nc 1\n", {"format": "bipartite"}, PATH),
    ("1 0\n1 1\n0 1\n", {"format": "incidence-matrix"}, PATH),
    ("left,right\nP1,P2\nP2,P3\n", {"header": True}, PATH),
    ("ann,bo\nP1,P2\nP2,P3\n", {"header": False}, PATH),
    ("2 4\n1 2\n2 3 4\n", {"format": "hmetis"}, None),
    ("3 3 2\n2 1 1.0\n3 2 1.0\n", {"header": True}, PATH),
    ("3 2\n1 2 1.5\n2 3 2.0\n", {"header": True}, 2.5),
    ("Quelle;Ziel;Gewicht\na;b;1,5\nb;c;2\n", {"header": True}, 2.5),
    ("% bip unweighted\n1 1\n2 1\n2 2\n3 2\n", {"format": "bipartite"}, PATH),
    ("[2, 1, 0]\n[1, 2, 1]\n[0, 1, 2]\n", {"format": "matrix"}, None),
    ("a 0 1 0\nb 1 0 1\nc 0 1 0\n", {"format": "matrix"}, PATH),
]


@pytest.mark.parametrize(("text", "options", "value"), TWO_READINGS)
def test_a_refusal_names_the_option_that_decides(text, options, value):
    ((option, setting),) = options.items()
    with pytest.raises(ValueError, match=f"{option}={setting!r}".replace("'", '"')):
        jaxeig.load(io.StringIO(text))
    if value:
        assert largest(jaxeig.load(io.StringIO(text), **options)) == pytest.approx(value, abs=1e-6)


BAD = [
    ("a.mtx", "3 3 1\n2 1 1.0\n", "starts with a line such as"),
    ("a", MARKET + "3 3 2\n2 1 1.0\n", "truncated: its header promises 2 entries"),
    ("a", MARKET + "3 3 1\n2 1 1.0 7\n", "line 3: ragged row"),
    ("a", MARKET + "3 3 1\n2 1 1.0x\n", "line 3: '1.0x' is not a number"),
    ("a", MARKET + "3 3 1\n4 1 1.0\n", "do not fit the sizes 3 x 3"),
    ("a", MARKET + "3 3 2\n2 1 1.0\n1 2 1.0\n", "one triangle once"),
    ("a", MARKET + "3 3 99999999999\n2 1 1.0\n", "truncated"),
    ("a", MARKET.replace("real", "complex") + "1 1 1\n1 1 1 2\n", "complex"),
    ("a", "p edge 3 3\ne 1 2\ne 2 3\n", "promises 3 edges"),
    ("a", "p edge 3 1\ne 1 4\n", "node 4 is not among"),
    ("a", "p edge 3 1\nx 1 2\ne 1 2\n", "line 2: expected a DIMACS line"),
    ("a", "p cnf 3 1\n1 -2 0\n", "DIMACS problem 'p cnf"),
    ("a.hgr", "3 4\n1 2 3\n2 3 4\n", "promises 3 edges"),
    ("a.hgr", "2 4\n1 2 3\n2 3 5\n", "line 3: '2 3 5' has a node"),
    ("a.edges", "0 1 4\n0 3 3\n", 'format="weighted-edges"'),
    ("a", "New York Boston {}\n", "is not two nodes"),
    ("a", "0 1 {'weight': __import__('os').getpid()}\n", "is not a number"),
    ("a", "a b 2.5 red\nb c 1.5 blue\n", "column 3 holds decimals"),
    ("a", "edge,node,weight\ne,a,1\ne,b,2\n", "different weights"),
    ("a", 'edge,node\ne,"a b c"\n', "no edge has two nodes"),
    ("a", 'source,target\na,b\nb,"c\n', "line 3: a quote is never closed"),
    ("a.mat", OCTAVE + "complex matrix\n# rows: 1\n# columns: 2\n (0,1) (1,0)\n", "complex matrix"),
    ("a.mat", OCTAVE + "matrix\n# rows: 2\n# columns: 2\n 2 1\n", "truncated"),
    ("a", OCTAVE + "sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n1e91 2 3\n", "from 1 to 2"),
    ("a", "(1, 2, 3)\n()\n(2, 3, 4)\n", "mixed sizes"),
    ("a.mat", b"Octave-1-L\0\0\0\0\0", "Octave's binary format"),
    ("a", "source,target,weight\na,b,1\nb,c,1,5\n", "line 3: ragged row: 4 fields below the 3"),
    ("a", "from to\n1 4 5\n2 5 6\n", "line 2: ragged row"),
    ("a", "source,target,weight\n,,kg\na,b,1\nb,c,2\n", "line 2: 'kg' is not a number"),
    ("a", "node1,node2,node3\n1,2,3\n2,3,NA\n", "'NA' stands among numbered nodes"),
    ("a", 'source,target\n1,2\n2,"1,000"\n', "decimals or thousands"),
    ("a", "a -> b\nb -> c\n", "'->' is no node"),
    ("a", "e1: a,b,c\ne2: b,c,d\n", "a name and a colon"),
    ("a", "{{2,1,0},{1,2,1},{0,1,2}}\n", "brackets span several fields"),
    ("a", 'paper,authors\np,"ann, bo"\nq,"bo, cy"\n', "seems to list several nodes"),
    ("a", "% sym posweighted\n1 2 5 1999\n2 3 7 2001\n", "KONECT"),
    ("a", "1.0d0*x*y\n", "exponent of a number"),
    ("a", "1d-3*x*y\n", "'d' may mark the exponent"),
    ("a", "y*sinx\n", "'sinx' has no place"),
    ("a", "n,a,b,note\na,0,1.5,ok\nb,1.5,0,ok\n", "if this is a plain matrix"),
    ("a", "n,a,b,note\na,0,1.5,ok\nb,1.5,0,ok\n", "column 2 holds decimals"),
    ("a.graph", "3 2\n2\n1 3\n2\n", "METIS"),
    ("a-nverts.txt", "3\n3\n", "a-simplices.txt beside it"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[case[2] for case in BAD])
def test_bad_files(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(tmp_path, name, content)


def test_the_row_names_that_r_writes_are_no_indices():
    tensor = jaxeig.load(io.StringIO('"i" "j" "x"\n"1" 1 2 1.5\n"2" 2 3 -2\n'))
    assert full(tensor).tolist() == [[0, 1.5, 0], [1.5, 0, -2], [0, -2, 0]]


def test_a_variable_d_beside_a_number_is_still_a_variable():
    assert jaxeig.from_polynomial("2d1*d2").labels == ("d1", "d2")
    assert jaxeig.from_polynomial("2d0*x", ["d0", "x"]).values.tolist() == [1]


def test_octave_variables(tmp_path):
    variables = {
        "T": ("matrix\n# ndims: 3\n 2 1 2\n 1\n 2\n 3\n 4", [[[1, 3]], [[2, 4]]]),
        "c": ("cell\n# rows: 1\n# columns: 1\n# name: <cell-element>\n# type: scalar\n1", None),
        "A": ("float matrix\n# rows: 2\n# columns: 2\n 1 2.5\n 3 4", [[1, 2.5], [3, 4]]),
        "s": ("string\n# elements: 1\n# length: 2\nhi", None),
        "S": ("sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 2\n2 1 5\n2 2 3", [[0, 0], [5, 3]]),
        "D": ("diagonal matrix\n# rows: 2\n# columns: 2\n6\n7", [[6, 0], [0, 7]]),
        "X": (
            "scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
            "# name: data\n# type: matrix\n# rows: 2\n# columns: 1\n 8\n 9\n"
            "# name: size\n# type: matrix\n# rows: 1\n# columns: 3\n 1 2 1",
            [[[8], [9]]],
        ),
    }
    text = "".join(f"# name: {name}\n# type: {body}\n\n\n" for name, (body, _) in variables.items())
    with pytest.raises(ValueError, match=re.escape(str(list(variables)))):
        read(tmp_path, "a.mat", text)
    for name, (_, expected) in variables.items():
        if expected:
            tensor, _ = read(tmp_path, "a.mat", text, variable=name, format="mat")
            assert full(tensor).tolist() == expected


@pytest.mark.parametrize("dress", DRESS)
def test_bensons_pair_of_files(tmp_path, dress):
    sizes = write(tmp_path, "mail-nverts.txt", DRESS[dress]("3\n2\n3\n3\n"))
    nodes = write(tmp_path, "mail-simplices.txt", DRESS[dress]("\n".join("12314234321") + "\n"))
    expected = [(1, 2, 3), (2, 3, 4), (1, 2, 3)]
    for path in (sizes, nodes):
        assert edges_of(jaxeig.load(path, order=3)) == weighted(expected)
    for names in ("1 Ann Lee\n2 Bo\n3 Cy\n4 Di\n", "Ann Lee\nBo\nCy\nDi\n"):
        write(tmp_path, "mail-node-labels.txt", names)
        assert edges_of(jaxeig.load(sizes, order=2)) == weighted([("Ann Lee", "Di")])
    nodes.write_text("1\n2\n3\n")
    with pytest.raises(ValueError, match="add up to 11, but 3 nodes"):
        jaxeig.load(sizes)
