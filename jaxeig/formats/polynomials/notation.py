"""The spellings of Unicode, LaTeX, Mathematica and MATLAB, brought to the one that is parsed."""

import re
import unicodedata
from collections.abc import Sequence

from jaxeig.formats.tables.cells import MINUS

_SYMBOLS = MINUS | dict.fromkeys(map(ord, "·⋅×∗∙"), "*") | str.maketrans("÷⁄", "//")
_HEAD = re.compile(  # f(x, y) =, f[x_, y_] :=, f = @(x)
    r"\s*+(?:\\?\w++ *+(?:[(\[]([\w\s,.\[\]{}\\]*)[)\]])? *+:?=)?(?:\s*+@ *+\(([\w\s,]*+)\))?"
)
_RULES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        # MATLAB
        (r"\.(?=[\^*/])", ""),
        (r"\.\.\.\s*$", ""),
        # Mathematica
        (r"\(\*[^*]*+\*\)", " "),
        (r"(?<=[0-9.])`[0-9.]*+", ""),
        (r"(?<=[0-9])\*\^(?=[-+]?[0-9])", "e"),
        (r"\bSubscript\[(\w++), *+([0-9]++)\]", r"\1_{\2}"),
        (r"\\\[([A-Z][a-z]++)\]", lambda match: f"\\{match[1].lower()} "),
        # LaTeX
        (r"\\, ?\. ?\\,|\\(cdot|times)(?![a-zA-Z])", "*"),
        (r"\\\\|\\[,;:! ]|[$&~]|\\(begin|end)\{\w++\*?\}|^\s*+\\[\[(]|\\[\])]\s*+$", " "),
        (r"\\(left|right|[bB]igg?[lr]?|q?quad|displaystyle|nonumber)(?![a-zA-Z])\.?", " "),
        (r"\\([{}])", r"\1"),
        (r"\{,\}", "."),
        (r"\{(\\?[^\W\d_]++)\}_", r" \1_"),
        (r"_\{([^\W\d_]++)\}", r"_\1 "),
        (r"\\[dtc]?frac *+([0-9])", r"\\frac{\1}"),
        (r"(\\[dtc]?frac *+\{[0-9]++\}) *+([0-9])", r"\1{\2}"),
        (r"\\sqrt *+([0-9])", r"\\sqrt{\1}"),
    ]
]


def normalise(lines: Sequence[str]) -> tuple[list[str], list[str]]:
    """The lines less comments, what only sets type, and f(x, y) in front; and its arguments."""
    lines = list(map(_line, lines))
    lines[-1] = lines[-1].rstrip(";")
    head = _HEAD.match(lines[0])
    assert head is not None
    lines[0] = lines[0][head.end() :]
    names = [name.strip(" \t_\\") for name in (head[1] or head[2] or "").split(",")]
    # One argument stands for the whole vector, and x1, ..., xn names only some.
    plain = len(names) > 1 and all(re.fullmatch(r"[^\W\d][\w\[\]{}]*", name) for name in names)
    return lines, names if plain else []


def _line(line: str) -> str:
    if not line.isascii():
        # NFKC turns superscripts into plain digits, and 1½ into 11/2.
        line = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", lambda match: f"^({match[0]})", line)
        line = re.sub("(?<![0-9])([0-9]*+)([¼-¾⅐-⅞])", r"(0\1+\2)", line)
        line = unicodedata.normalize("NFKC", line).translate(_SYMBOLS)
    line = line.partition("#")[0]
    for pattern, replacement in _RULES:
        line = pattern.sub(replacement, line)  # type: ignore[call-overload]
    return line.rstrip(" \t\\")
