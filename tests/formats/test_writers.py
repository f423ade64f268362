"""What other libraries write comes back as the same tensor, or is refused with its cause."""

import io
import itertools
import warnings

import h5py
import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyttb
import scipy.io
import scipy.sparse
import sparse
import sympy
import xgi
from format_references import edges_of, form, full, kruskal, read, weighted, written
from hypothesis import given, settings
from hypothesis import strategies as st
from xgi.readwrite.json import write_json

import jaxeig

SEEDS = st.integers(0, 10**6)
SHAPES = st.lists(st.integers(2, 4), min_size=2, max_size=3).map(tuple)
NAMES = ["ann", "bo", "cy", "Zoë", "P53", "x-1"]
AWKWARD = ["#ai", "Room # 1", "a,b", 'say "hi"', "two\nlines", "p;q", "5%", "New York"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("written")


def array_of(seed, shape, symmetric=False, whole=False):
    """Eighths or integers, some of them zero."""
    rng = np.random.default_rng(seed)
    array = rng.integers(-9, 10, shape) * (rng.random(shape) < 0.7)
    array.flat[0] = 20
    if symmetric:
        array = array[(slice(min(shape)),) * len(shape)]
        array = sum(array.transpose(axes) for axes in itertools.permutations(range(len(shape))))
    return array if whole else array / 8


def hypergraph_of(seed, labels, size):
    """Distinct edges, and weights of which none is whole."""
    rng = np.random.default_rng(seed)
    every = list(itertools.combinations(labels, size))
    edges = [every[i] for i in rng.permutation(len(every))[: rng.integers(2, 9)]]
    return [e[:: rng.choice([-1, 1])] for e in edges], (
        rng.integers(9, size=len(edges)) + 0.5
    ).tolist()


def check(path, same, cure=None, **options):
    """Right as it is, or else right with the option `cure`, which the reader has to name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if same(jaxeig.load(path, **options)):
                return
            said = " ".join(str(warning.message) for warning in caught)
        except ValueError as error:
            said = str(error)
    assert cure, (path.read_bytes(), said)
    ((option, setting),) = cure.items()
    assert f"{option}={setting!r}".replace("'", '"') in said.replace("'", '"'), path.read_bytes()
    assert same(jaxeig.load(path, return_reading=True, **options | cure)[0])


def equals(array):
    return lambda tensor: np.array_equal(full(tensor), array)


def has_edges(edges, weights=None):
    """Coordinates have no labels, and count from 0 where the file may count from 1."""

    def same(tensor):
        if not isinstance(tensor, jaxeig.Sparse):
            return False
        shift = 0 if tensor.labels else min(1, *itertools.chain(*edges))
        moved = [[node - shift for node in edge] for edge in edges] if shift else edges
        return edges_of(tensor) == weighted(moved, weights)

    return same


@given(SEEDS, st.booleans(), st.sampled_from(["general", "symmetric", "skew-symmetric"]))
def test_scipy_matrix_market(folder, seed, dense, symmetry):
    array = array_of(seed, (4, 3 if symmetry == "general" and seed % 2 else 4), whole=True)
    if symmetry != "general":
        array = array + array.T if symmetry == "symmetric" else array - array.T
    fields = [None, "real", "integer", *["pattern"] * (not dense and "skew" not in symmetry)]
    for field, precision, stated in itertools.product(fields, [None, 8], [symmetry, "AUTO"]):
        expected = array != 0 if field == "pattern" else array
        matrix = expected * 1 if dense else scipy.sparse.coo_array(expected * 1)
        content = written(scipy.io.mmwrite, matrix, "a\n1 2 3", field, precision, stated)
        assert equals(expected)(read(folder, "a.txt", content)[0]), content


def test_the_karate_club(folder):
    matrix = nx.to_scipy_sparse_array(nx.karate_club_graph(), weight=None)
    tensor, _ = read(folder, "karate.mtx", written(scipy.io.mmwrite, matrix))
    assert np.linalg.eigvalsh(full(tensor))[-1] == pytest.approx(6.7257, abs=1e-4)


@given(SEEDS, SHAPES, st.booleans(), st.booleans())
def test_scipy_npz_and_mat(folder, seed, shape, symmetric, compressed):
    array = array_of(seed, shape, symmetric)
    kinds = ["coo", "csr", "csc", "bsr", "dia"] if array.ndim == 2 else ["coo"]
    matrices = [scipy.sparse.coo_array(array).asformat(kind) for kind in kinds]
    files = [written(scipy.sparse.save_npz, matrix, compressed) for matrix in matrices]
    for version in ["5", "4"][: 4 - array.ndim]:
        for value in [array, matrices[0]][: 4 - array.ndim]:
            options = {"format": version, "do_compression": compressed}
            files.append(written(scipy.io.savemat, {"A": value}, **options))
    for content in files:
        assert equals(array)(read(folder, "a.mat", content)[0])


@given(SEEDS, st.integers(2, 5), st.booleans(), st.booleans(), st.sampled_from(" ,\t;"))
def test_numpy_savetxt(folder, seed, side, symmetric, whole, delimiter):
    array = array_of(seed, (side, side), symmetric, whole)
    for fmt, header in itertools.product(["%.18e", "%g", "%.3f"], ["", "a matrix"]):
        np.savetxt(folder / "a.txt", array, fmt, delimiter, header=header)
        check(folder / "a.txt", equals(array), {"format": "matrix"})


@given(SEEDS, st.sampled_from([range(6), range(1, 7), NAMES]), st.sampled_from(" ,\t;|"))
def test_networkx_edge_lists(folder, seed, labels, delimiter):
    edges, weights = hypergraph_of(seed, labels, 2)
    graph, path = nx.Graph(edges), folder / "a.txt"
    nx.write_edgelist(graph, path, delimiter=delimiter)
    check(path, has_edges(edges))
    nx.write_edgelist(graph, path, delimiter=delimiter, data=False)
    check(path, has_edges(edges), {"format": "edges"})
    for kind, extra in itertools.product([float, np.float64], [{}, {"note": "a, b # {c}"}]):
        for edge, weight in zip(edges, weights, strict=True):
            graph.add_edge(*edge, **extra, weight=kind(weight))
        nx.write_edgelist(graph, path, delimiter=delimiter, encoding="utf-8")
        check(path, has_edges(edges, weights))
    nx.write_weighted_edgelist(graph, path, delimiter=delimiter)
    check(path, has_edges(edges, weights), {"format": "weighted-edges"})
    whole = [int(weight) + 1 for weight in weights]
    nx.set_edge_attributes(graph, dict(zip(edges, whole, strict=True)), "weight")
    nx.write_edgelist(graph, path, delimiter=delimiter, data=["weight"])
    check(path, has_edges(edges, whole), {"format": "weighted-edges"})


@pytest.mark.parametrize("data", [True, False])
def test_networkx_nodes_that_are_tuples(folder, data):
    graph = nx.grid_2d_graph(2, 3)
    nx.write_edgelist(graph, folder / "a.txt", data=data)
    check(folder / "a.txt", has_edges([(str(u), str(v)) for u, v in graph.edges]))


@pytest.mark.parametrize(
    "kind", ["adjlist", "multiline_adjlist", "gml", "graphml", "gexf", "pajek", "graph6", "sparse6"]
)
def test_networkx_formats_that_are_not_read_are_refused_by_name(folder, kind):
    getattr(nx, f"write_{kind}")(nx.path_graph(4), folder / "a.txt")
    with pytest.raises(ValueError, match="seems to be .*from_hypergraph"):
        jaxeig.load(folder / "a.txt", order=2)


def test_harwell_boeing_is_refused_by_name(folder):
    scipy.io.hb_write(folder / "a.txt", scipy.sparse.csc_array(np.eye(3)))
    with pytest.raises(ValueError, match="hb_read"):
        jaxeig.load(folder / "a.txt")


@pytest.mark.filterwarnings("ignore:This function is deprecated")
@given(SEEDS, st.sampled_from([range(6), NAMES]), st.integers(2, 4), st.sampled_from(" ,\t"))
def test_xgi(folder, seed, labels, size, delimiter):
    edges, weights = hypergraph_of(seed, labels, size)
    graph, path = xgi.Hypergraph([list(edge) for edge in edges]), folder / "a.txt"
    xgi.write_edgelist(graph, path, delimiter)
    check(path, has_edges(edges), {"format": "edges"})
    xgi.write_bipartite_edgelist(graph, path, delimiter)
    check(path, has_edges(edges), {"format": "bipartite"})
    xgi.write_incidence_matrix(graph, path, delimiter)
    rows = [[list(graph.nodes).index(node) for node in edge] for edge in edges]
    check(path, has_edges(rows), {"format": "incidence-matrix"})
    graph.set_edge_attributes(dict(enumerate(weights)), "weight")
    faces = {frozenset(face) for edge in edges for face in itertools.combinations(edge, 2)}
    for writer in (xgi.write_hif, write_json):
        writer(graph, path)
        check(path, has_edges(edges, weights))
        writer(xgi.SimplicialComplex([list(edge) for edge in edges]), path)
        check(path, has_edges(faces), order=2)


@given(SEEDS, SHAPES, st.booleans(), st.sampled_from([None, "%g"]), st.integers(0, 1))
def test_pyttb(folder, seed, shape, symmetric, fmt, base):
    array, path = array_of(seed, shape, symmetric), folder / "a.tns"
    factors = [
        array_of(seed + axis * (not symmetric), (n, 2)) for axis, n in enumerate(array.shape)
    ]
    weights = np.array([2, -0.5])
    for tensor, expected in [
        (array, array),
        (pyttb.tensor(array), array),
        (pyttb.tensor(array).to_sptensor(), array),
        (pyttb.ktensor(factors, weights), kruskal(weights, factors)),
    ]:
        pyttb.export_data(tensor, path, fmt, fmt, base)
        check(
            path,
            equals(expected),
            {"listing": "all"} if isinstance(tensor, pyttb.sptensor) else None,
        )


@pytest.mark.slow  # Numba compiles for half a minute
@given(SEEDS, SHAPES, st.booleans(), st.booleans())
def test_pydata_sparse(folder, seed, shape, symmetric, compressed):
    array = array_of(seed, shape, symmetric)
    axes = [c for n in range(1, array.ndim) for c in itertools.combinations(range(array.ndim), n)]
    for stored in [sparse.COO(array), *(sparse.GCXS.from_numpy(array, c) for c in axes)]:
        assert equals(array)(read(folder, "a.npz", written(sparse.save_npz, stored, compressed))[0])


def test_pydata_sparse_needs_gaps_of_zero(folder):
    parts = {"coords": [[0, 1], [1, 2]], "data": [1.5, 2], "shape": (2, 3), "sorted": True}
    content = written(sparse.save_npz, sparse.COO(**parts, has_duplicates=False))
    assert read(folder, "a.npz", content)[0].tolist() == [[0, 1.5, 0], [0, 0, 2]]
    content = written(sparse.save_npz, sparse.COO(**parts, has_duplicates=False, fill_value=1))
    with pytest.raises(ValueError, match="fills its gaps with 1"):
        read(folder, "a.npz", content)


@given(SEEDS, SHAPES, st.sampled_from([None, 512, 2048]), st.sampled_from(["f4", ">f8", "i2"]))
def test_h5py(folder, seed, shape, block, dtype):
    array = array_of(seed, shape, whole=True).astype(dtype)
    for name, compression in itertools.product(["A", "run/1/A"], [None, "gzip", "lzf"]):
        with h5py.File(folder / "a.h5", "w", userblock_size=block) as file:
            file.create_dataset(name, data=array, compression=compression)
            file["title"], file["count"] = "text", 3
        check(folder / "a.h5", equals(array))


def tables(seed, labels):
    """Frames of edges, with the edges and weights that they hold."""
    edges, weights = hypergraph_of(seed, labels, 2)
    pairs = pd.DataFrame(edges, columns=["source", "target"])
    yield pairs, edges, None
    yield (
        pairs.assign(weight=weights, note="ok")[["weight", "source", "note", "target"]],
        edges,
        weights,
    )
    edges, weights = hypergraph_of(seed, labels, 3)
    yield (
        pd.DataFrame(edges, columns=["gene_a", "gene_b", "gene_c"]).assign(weight=weights),
        edges,
        weights,
    )
    rows = [(f"e{i}", node, weights[i]) for i, edge in enumerate(edges) for node in edge]
    yield pd.DataFrame(rows, columns=["edge", "node", "weight"]), edges, weights


@settings(max_examples=12)
@given(SEEDS, st.sampled_from([range(6), NAMES, AWKWARD]), st.sampled_from(",;\t"), st.booleans())
def test_pandas_tables_of_edges(folder, seed, labels, sep, index):
    path = folder / "a.csv"
    for frame, edges, weights in tables(seed, labels):
        assert has_edges(edges, weights)(jaxeig.from_hypergraph(frame))
        for options in [
            {},
            {"quoting": 1, "lineterminator": "\r\n", "compression": "xz"},
            {"quoting": 2, "encoding": "utf-16"},
            {"decimal": "," if sep == ";" else ".", "float_format": "%.3e", "compression": "bz2"},
        ]:
            frame.to_csv(path, sep=sep, index=index, **options)
            check(path, has_edges(edges, weights))


@given(SEEDS, st.booleans(), st.booleans(), st.sampled_from([None, list("abc")]))
def test_pandas_matrices_and_coordinates(folder, seed, symmetric, index, names):
    array, path = array_of(seed, (3, 3), symmetric), folder / "a.csv"
    pd.DataFrame(array, names, names).to_csv(path, index=index)
    check(path, equals(array), {"format": "matrix"})
    rows = [(*at, value) for at, value in np.ndenumerate(array)]
    pd.DataFrame(rows, columns=names and ["i", "j", "value"]).to_csv(path, index=index)
    check(path, equals(array))


@pytest.mark.parametrize(
    ("labels", "index", "corner"), [(range(6), True, 0), (NAMES, False, 2), (AWKWARD, True, 1)]
)
def test_pandas_workbooks(folder, labels, index, corner):
    for frame, edges, weights in tables(corner, labels):
        frame.to_excel(folder / "a.xlsx", index=index, startrow=corner, startcol=corner)
        check(folder / "a.xlsx", has_edges(edges, weights))


def test_workbooks_have_sheets_and_no_formula_is_evaluated(folder):
    book = openpyxl.Workbook()
    sheets = {"good": 2.5, "formula": "=1+1", "error": "#N/A", "date": pd.Timestamp("2024-03-01")}
    for name, weight in sheets.items():
        sheet = book.create_sheet(name)
        for row in (["Our data"], [], ["source", "target", "weight"], ["a", "b", weight]):
            sheet.append(row)
    book.save(content := io.BytesIO())
    assert has_edges(["ab"], [2.5])(read(folder, "a", content.getvalue(), variable="good")[0])
    for name, message in [(None, "'good'"), *((n, f"C4 holds an? {n}") for n in list(sheets)[1:])]:
        with pytest.raises(ValueError, match=message):
            read(folder, "a", content.getvalue(), variable=name)


LATEX = [
    {},
    {"mode": "inline"},
    {"mode": "equation"},
    {"mode": "equation*", "itex": True},
    {"fold_frac_powers": True, "root_notation": False},
    {"fold_short_frac": True, "order": "rev-lex"},
    {"long_frac_ratio": 0},
    {"decimal_separator": "comma", "full_prec": True},
    *({"mul_symbol": symbol} for symbol in ("ldot", "dot", "times")),
]
COEFFICIENTS = sympy.sympify(
    "[1, -3, 2/7, sqrt(2), -sqrt(3)/5, 2**(1/3), pi, pi**2/9, 1.5, 2.5e-20]"
)
VARIABLES = [
    sympy.symbols("x y z"),
    sympy.symbols("x1 x2 x10"),
    sympy.symbols("alpha_1 beta mu"),
    [sympy.IndexedBase("x")[i] for i in (1, 2, 3)],
]


@settings(max_examples=12)
@given(SEEDS, st.sampled_from(VARIABLES))
def test_sympy_printers(seed, variables):
    rng = np.random.default_rng(seed)

    def pick(items):
        return items[rng.integers(len(items))]

    cubic = sum(v**3 for v in variables) / 11
    for _ in range(3):
        linear = pick(variables) + pick(COEFFICIENTS) * pick(variables)
        cubic += pick(COEFFICIENTS) * pick(variables) * linear * pick([linear, *variables])
    point = rng.normal(size=3)
    value = float(cubic.xreplace(dict(zip(variables, point, strict=True))))
    texts = [str(cubic), sympy.octave_code(cubic), sympy.mathematica_code(cubic, strict=False)]
    texts.append(
        sympy.octave_code(cubic, assign_to="f", contract=False, inline=False)
        if variables[0].is_Symbol
        else texts[0]
    )
    for text in texts + [sympy.latex(cubic, **options) for options in LATEX]:
        for reader in (jaxeig.from_polynomial, lambda text: jaxeig.load(io.StringIO(text))):
            assert form(reader(text), point) == pytest.approx(value, rel=1e-9), text


@pytest.mark.parametrize("printer", [sympy.latex, sympy.octave_code, sympy.mathematica_code])
@pytest.mark.parametrize("factor", ["E", "I", "exp(2)", "log(2)", "gamma(x)", "sign(x)", "re(y)"])
def test_sympy_functions_and_constants_are_no_variables(printer, factor):
    with pytest.raises(ValueError, match="no place|constant|function"):
        jaxeig.from_polynomial(printer(sympy.sympify(f"{factor}*x**2*y")))
