"""Stiffness matrices as people paste them."""

import io
import json
import re

import numpy as np
import pytest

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
