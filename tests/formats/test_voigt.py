"""Stiffness matrices as people paste them."""

import io
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxeig.formats import voigt

UPPER = np.triu(np.arange(36).reshape(6, 6) * 2.25 - 20.5)
MATRIX = UPPER + np.triu(UPPER, 1).T
FILLS = {
    "full": MATRIX.tolist(),
    "upper, with zeros": UPPER.tolist(),
    "lower, with zeros": UPPER.T.tolist(),
    "upper": [row[i:] for i, row in enumerate(MATRIX.tolist())],
    "lower": [row[: i + 1] for i, row in enumerate(MATRIX.tolist())],
}
AXES = ["XX", "YY", "ZZ", "YZ", "XZ", "XY"]


def joined(rows, gap, line="{}", end="\n"):
    return end.join(line.format(gap.join(map(str, row))) for row in rows)


DRESS = {
    "spaces": lambda rows: joined(rows, "  "),
    "commas": lambda rows: joined(rows, ","),
    "right-aligned cells": lambda rows: joined([[""] * (6 - len(r)) + r for r in rows], ","),
    "semicolons": lambda rows: joined(rows, ";").replace(".", ","),
    "tabs": lambda rows: joined(rows, "\t").replace(".", ",").replace("-", "−"),
    "bars": lambda rows: "|---|---|\n" + joined(rows, " | ", "| {} |"),
    "brackets": lambda rows: joined(rows, " ", "[ {} ]"),
    "python": str,
    "numpy": lambda rows: "C = np.array([" + joined(rows, ", ", "[{}]", ",\n") + "])",
    "matlab": lambda rows: "C = [" + joined(rows, " ", end="; ") + "];",
    "mathematica": lambda rows: "{" + joined(rows, ",", "{{{}}}", ",") + "}",
    "latex": lambda rows: "\\begin{pmatrix}\n" + joined(rows, " & ", "{} \\\\") + "\\end{pmatrix}",
    "labels": lambda rows: joined([AXES, *([a, *r] for a, r in zip(AXES, rows, strict=True))], " "),
}


def read(text):
    return voigt.read(io.StringIO(text))


@pytest.mark.parametrize("dress", DRESS)
def test_each_triangle_in_each_dress(dress):
    for rows in FILLS.values():
        for title in ("", "Quartz at 300 K, (GPa)"):
            names, found = read(f"{title}\r\n{DRESS[dress](rows)}\n")
            assert (names, found.tolist()) == ([title], [MATRIX.tolist()])


def test_json_holds_many_by_name():
    names, found = read(json.dumps(FILLS | {"text": joined(FILLS["upper"], " ")}))
    assert (names, found.tolist()) == ([*FILLS, "text"], [MATRIX.tolist()] * 6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (joined(FILLS["full"][:5], " "), "have [6, 6, 6, 6, 6] numbers"),
        (joined(FILLS["full"] * 2, " "), "six rows of six"),
        ("only words", "here are none"),
        (joined(FILLS["full"], " ").replace("-18.25", "18.25", 1), "C12 is 18.25, but C21 is -18"),
        (joined(FILLS["full"], " ").replace("58.25", "5B.25"), "line 6: '5B.25' is not a number"),
        ('{"a": [[1, NaN]]}', "in 'a': an entry is not a finite number"),
        ('{"a": {"b": 1}}', "in 'a': expected a list"),
        ('{"a": [[1', "invalid JSON"),
        (f'{{"a": {FILLS["full"]}, "a": []}}', "comes twice"),
    ],
    ids=range(9),
)
def test_bad_matrices(text, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        read(text)


def reading_of(text, **options):
    reading = voigt.ElasticReading(**options)
    return voigt.read(io.StringIO(text), reading)[1][0], reading


def table(matrix, down, across, corner="", gap=" "):
    rows = [[name, *row] for name, row in zip(down, matrix.tolist(), strict=True)]
    return joined([[corner, *across], *rows] if across else rows, gap)


SPELLINGS = [
    "XX YY ZZ YZ ZX XY",
    "xx: yy: zz: zy: xz: yx:",
    "11 22 33 23 13 12",
    "11 22 33 32 31 21",
    "1 2 3 4 5 6",
    "σxx σyy σzz σyz σxz σxy",
    "eps_11 eps_22 eps_33 eps_23 eps_31 eps_12",
    r"\sigma_{xx} \sigma_{yy} \sigma_{zz} \sigma_{yz} \sigma_{xz} \sigma_{xy}",
    "(xx) (yy) (zz) (yz) (xz) (xy)",
    "C1j C2j C3j C4j C5j C6j",
    "ε₁ ε₂ ε₃ ε₄ ε₅ ε₆",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
@given(st.permutations(range(6)), st.permutations(range(6)), st.sampled_from(" ,\t"))
@settings(max_examples=6)
def test_labels_in_any_order_and_spelling_decide_the_order(spelling, down, across, gap):
    names, moved = np.array(spelling.split()), MATRIX[np.ix_(down, down)]
    beside = names[down].tolist()
    for text in [
        table(MATRIX[np.ix_(down, across)], beside, names[across].tolist(), "Direction", gap),
        table(moved, beside, beside, "", gap),
        table(moved, beside, [], "", gap),
        table(np.triu(moved), beside, beside, "", gap),
        joined([[name, *moved[i, : i + 1]] for i, name in enumerate(beside)], gap),
        joined([beside, *moved.tolist()], gap),
        f"# {' '.join(beside)}\n{joined(moved.tolist(), gap)}",
        f"Stiffness in the order {', '.join(beside)}\n{joined(moved.tolist(), gap)}",
    ]:
        assert read(text)[1][0].tolist() == MATRIX.tolist(), text


@pytest.mark.parametrize("title", ["SiO2", "Si, 300", "Ni3Al 2", "Cell 4.9 4.9 5.4 90 90 120"])
def test_a_formula_is_a_title(title):
    names, found = read(f"{title}\n{joined(FILLS['lower'], ' ')}")
    assert (names, found.tolist()) == ([title], [MATRIX.tolist()])


@pytest.mark.parametrize(
    ("title", "convention", "doubtful"),
    [
        ("Quartz at 300 Kelvin (GPa)", ("voigt", "stiffness", "GPa"), False),
        (" BEGIN Compliance Matrix  (GPa^-1)", ("voigt", "compliance", "GPa"), False),
        ("Elastic Compliance Matrix: (Units=1/GPa)", ("voigt", "compliance", "GPa"), False),
        ("# elastic constants, TPa⁻¹", ("voigt", "compliance", "TPa"), False),
        ("S_ij (10^-12 /Pa)", ("voigt", "compliance", None), False),
        ("Stiffness tensor (in Kelvin mapping):", ("mandel", "stiffness", None), False),
        ("Mandel compliance", ("mandel", "compliance", None), False),
        ("Stiffness (inverse compliance), kbar", ("voigt", "stiffness", "kbar"), False),
        ("Stiffness and compliance", ("voigt", "stiffness", None), True),
        ("S =", ("voigt", "stiffness", None), True),
        ("From Mandel to Voigt", ("voigt", "stiffness", None), True),
    ],
)
def test_a_title_gives_the_notation_the_kind_and_the_units(title, convention, doubtful):
    text = f"{title}\n{joined(FILLS['full'], ' ')}"
    reading = reading_of(text)[1]
    assert reading.conventions == [convention] and len(reading.doubts) == doubtful
    reading = reading_of(text, notation="mandel", kind="compliance")[1]
    assert reading.conventions[0][:2] == ("mandel", "compliance") and not reading.doubts


def vasp(title, matrix):
    order, rule = [0, 1, 2, 5, 3, 4], " " + "-" * 80
    labels, moved = ["XX", "YY", "ZZ", "XY", "YZ", "ZX"], matrix[np.ix_(order, order)]
    rows = [f" {a:7}{fixed(row, '12.4f')}" for a, row in zip(labels, moved, strict=True)]
    return "\n".join([f" {title} (kBar)", f" Direction {'  '.join(labels)}", rule, *rows, rule, ""])


def fixed(row, style):
    return "".join(f"{x:{style}}" for x in row)


FORCES = " POSITION     TOTAL-FORCE (eV/Angst)\n" + joined(np.eye(6).tolist(), "  ") + "\n\n"


@pytest.mark.parametrize("steps", [1, 500])
def test_an_outcar_gives_its_last_total(steps):
    big = MATRIX * 1e4  # its columns run together
    parts = [
        vasp("SYMMETRIZED ELASTIC MODULI", 3 * MATRIX),
        vasp("ELASTIC MODULI CONTR FROM IONIC RELAXATION", -2 * MATRIX),
        vasp("TOTAL ELASTIC MODULI", MATRIX),
        vasp("TOTAL ELASTIC MODULI", big),
    ]
    text = (FORCES * steps).join([" vasp.6\n", *parts, " Elapsed time (sec): 12.5\n"])
    matrix, reading = reading_of(text)
    assert matrix.tolist() == big.tolist() and not reading.doubts
    line = text[: text.rindex("TOTAL ELASTIC")].count("\n") + 4
    assert f"'TOTAL ELASTIC MODULI (kBar)', from line {line}" in reading.notes[0]
    assert "its units are kBar" in reading.notes
    with pytest.raises(ValueError, match=f"line {line}: '1O.5' is not a number"):
        read(text.replace("-205000.0000", " 1O.5 "))
    with pytest.raises(ValueError, match=re.escape(f"line {line}: '************' is not a")):
        read(text.replace("-205000.0000-182500.0000", " ************ -182500.0"))
    with pytest.raises(ValueError, match="six rows of six"):
        read(text[: text.rindex(" ZX ")])


@pytest.mark.parametrize("points", [2, 2000])
def test_a_castep_file_gives_its_relaxed_constants(points):
    def block(title, unit, matrix):
        rows = "\n".join(fixed(row, "18.8E") for row in matrix)
        return f"BEGIN {title} {{xx yy zz yz zx xy}} ({unit})\n{rows}\nEND {title}\n"

    text = "".join(
        [
            f"BEGIN header\nUnit cell vectors (A)\n{joined(np.eye(3).tolist(), ' ')}\nEND header\n",
            block("Elastic Constants", "GPa", MATRIX),
            block("Compliance Matrix", "GPa^-1", MATRIX / 8),
            block("Elastic Constants [Frozen Ion]", "GPa", 3 * MATRIX),
            block("Relaxed Ion Contribution", "GPa", -2 * MATRIX),
            block("Piezoelectric", "C/m^2", MATRIX[:3]),
            "BEGIN Unfolded K-point Set\n" + "1 0.250000 0.250000 0.250000\n" * points,
        ]
    )
    for options, factor, kind in [
        ({}, 1, "stiffness"),
        (dict(kind="compliance"), 1 / 8, "compliance"),
        (dict(block=3), 3, "stiffness"),
    ]:
        matrix, reading = reading_of(text, **options)
        assert matrix.tolist() == (factor * MATRIX).tolist() and not reading.doubts
        assert reading.conventions == [("voigt", kind, "GPa")]


@pytest.mark.parametrize("head", ["    i j=", "  Indices"])
def test_numbered_rows_as_thermo_pw_and_gulp_print_them(head):
    numbers = [*"123456"]
    stiffness = f"Elastic constants C_ij (kbar)\n{table(MATRIX, numbers, numbers, head)}\n"
    compliance = f"Elastic compliances S_ij (1/Mbar)\n{table(-MATRIX, numbers, numbers, head)}\n"
    text = f"{stiffness}\n 1 bar = 10^5 Pa; 10 kbar = 1 GPa\n{compliance}"
    matrix, reading = reading_of(text)
    assert matrix.tolist() == MATRIX.tolist() and reading.conventions[0].units == "kbar"
    assert "--block" in reading_of(text * 2)[1].doubts[0]


def test_two_crystals_need_a_choice():
    text = f"quartz\n{joined(FILLS['full'], ' ')}\nstiffness of salt\n{joined(-MATRIX, ' ')}"
    with pytest.raises(ValueError, match="1: 'quartz' on line 2; 2: .*--block N"):
        read(text)
    assert reading_of(text, block=2)[0].tolist() == (-MATRIX).tolist()


def test_the_matrix_of_a_plane():
    plane, order = MATRIX[:3, :3], [2, 0, 1]
    moved = plane[np.ix_(order, order)]
    for text in [
        joined(plane.tolist(), " "),
        joined([row[i:] for i, row in enumerate(plane.tolist())], ","),
        table(moved, ["xy", "xx", "yy"], []),
        table(moved, [*"612"], [*"612"]),
        json.dumps({"a": plane.tolist()}),
    ]:
        assert read(text)[1].tolist() == [plane.tolist()]
    assert "truncated" in reading_of(joined(FILLS["lower"][:3], " "))[1].doubts[0]
    with pytest.raises(ValueError, match="xx yy zz give no order"):
        read(table(plane, AXES[:3], []))


@pytest.mark.parametrize("bad", ["5B.25", "#N/A", "n.d."])
@pytest.mark.parametrize("fill", ["full", "upper", "lower"])
def test_a_bad_cell_is_named_wherever_it_is(bad, fill):
    for i, row in enumerate(FILLS[fill]):
        for j in range(len(row)):
            rows = [list(each) for each in FILLS[fill]]
            rows[i][j] = bad
            with pytest.raises(ValueError, match=re.escape(f"line {i + 2}: '{bad}' is not a")):
                read(f"quartz\n{joined(rows, ',')}")
