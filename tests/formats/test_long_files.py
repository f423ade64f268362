"""The quick ways through long files agree with the careful one, and fuzzed text is only refused."""

import io
import random

import numpy as np
import pytest
from format_references import edges_of, weighted

import jaxeig
from benchmarks import fuzz

COUNT = 30_000
RNG = np.random.default_rng(0)
PAIRS = [(i + 1, i + 2 + step) for i, step in enumerate(RNG.integers(9, size=COUNT).tolist())]
WEIGHTS = (RNG.normal(size=COUNT) * 10.0 ** RNG.integers(-20, 20, COUNT)).tolist()
NODES = COUNT + 10


def load(heading, lines, **options):
    return jaxeig.load(io.StringIO(heading + "\n".join(lines)), return_reading=True, **options)[0]


def spelled(line):
    return [line.format(a=a, b=b, w=w) for (a, b), w in zip(PAIRS, WEIGHTS, strict=True)]


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("# a comment\n", "{a}\t{b}"),
        ("weight,source,note,target\n", "{w},{a},ok,{b}"),
        ("", "{a} {b} {{}}"),
        ("", "{a} {b} {{'weight': {w}}}"),
        (f"{COUNT} {NODES}\n", "{a} {b}"),
        (f"p edge {NODES} {COUNT}\n", "e {a} {b} {w}"),
        (
            f"%%MatrixMarket matrix coordinate real symmetric\n{NODES} {NODES} {COUNT}\n",
            "{b} {a} {w}",
        ),
        ("", "{a} {b} {w}"),
    ],
)
def test_long_files(heading, line):
    lines = spelled(line)
    for middle in ([], [""], ["# a comment"]):
        options = {"format": "hmetis"} if heading[:1].isdigit() else {}
        tensor = load(heading, lines[:9000] + middle + lines[9000:], **options)
        tensor.labels = tensor.labels or range(1, NODES)
        assert edges_of(tensor) == weighted(PAIRS, WEIGHTS if "{w}" in line else None)


def test_a_row_far_down_counts_like_any_other():
    lines = spelled("{a},{b}")
    for row, labels in [
        ("007,7", {"007", "7"}),
        ("1,x", {"1", "x"}),
        (f"-1,{10**12}", {-1, 10**12}),
    ]:
        tensor = load("source,target\n", lines[:9000] + [row] + lines[9000:])
        assert edges_of(tensor)[frozenset(labels)] == 1
    lines = spelled("{a} {b} {w}")
    for row, message in [("1 1 1.5x", "not a number"), ("1 1", "ragged"), ("1 -1 1", "range")]:
        with pytest.raises(ValueError, match=f"line 9001: .*{message}"):
            load("", lines[:9000] + [row] + lines[9000:])


@pytest.mark.parametrize("line", ["{a},{b}", "n{a},n{b}"])
def test_a_header_holds_far_down(line):
    lines = spelled(line)
    joined = load("source,target\n", [*lines[:9000], "source,target", *lines[9000:]])
    assert edges_of(joined) == edges_of(load("source,target\n", lines))
    lines = spelled(line + ",2")
    with pytest.raises(ValueError, match="line 9002: ragged row"):
        load("source,target,weight\n", [*lines[:9000], "1,2,1,5", *lines[9000:]])


def test_long_files_of_names():
    names = [f"{'é' * (i % 11)}n {i}" for i in range(NODES)]
    edges = [(names[a], names[b]) for a, b in PAIRS]
    assert edges_of(load("source,target\n", map(", ".join, edges))) == weighted(edges)
    rows = [f"e{i};{node}" for i, edge in enumerate(edges) for node in edge]
    assert edges_of(load("edge;node\n", rows)) == weighted(edges)


@pytest.mark.slow
def test_long_files_with_quotes():
    edges = [(f"n {a}", f"n {b}") for a, b in PAIRS]
    lines = [f'"{row}","{a}","{b}"' for row, (a, b) in enumerate(edges)]
    assert edges_of(load('"","from","to"\n', lines)) == weighted(edges)
    for cell, label in [('"a,b"', "a,b"), ('"a""b"', 'a"b'), ('"a\nb"', "a\nb"), ("n 5", "n 5")]:
        tensor = load('"","from","to"\n', [*lines[:9000], f'"x",{cell},"z"', *lines[9000:]])
        assert edges_of(tensor) == weighted([*edges, (label, "z")])


@pytest.mark.parametrize("heading", ["", f"{COUNT} {NODES + 2}\n"])
@pytest.mark.parametrize("end", ["", " "])
def test_long_files_of_mixed_sizes(heading, end):
    edges = [(a, b, b + 1, b + 2)[: 2 + a % 3] for a, b in PAIRS]
    lines = [" ".join(map(str, edge)) + end for edge in edges]
    tensor = load(heading, [*lines, ""], order=3, format="hmetis" if heading else None)
    assert edges_of(tensor) == weighted([edge for edge in edges if len(edge) == 3])


def test_matrix_market_far_down():
    heading = f"%%MatrixMarket matrix coordinate real general\n{NODES} {NODES} {COUNT}\n"
    lines = spelled("{a} {b} {w}")
    for value, message in [("1e999", "not a finite number"), ("1.5.2", "line 9003")]:
        with pytest.raises(ValueError, match=message):
            load(heading, [*lines[:9000], f"1 1 {value}", *lines[9001:]])


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_fuzzed_text_gives_a_tensor_or_a_value_error(target):
    make, read = fuzz.TARGETS[target]
    rng = random.Random(0)
    assert 30 < sum(fuzz.attempt(read, make(rng)) for _ in range(1000)) < 970
