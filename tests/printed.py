"""Run a script of the manual's examples, and hold each `print` to the comment on its line.

The comment's numbers and truth values, up to any semicolon, must be printed in that order, to the
digits that the comment shows.
"""

import builtins
import re
import sys
from fractions import Fraction
from pathlib import Path

_TOKEN = re.compile(r"True|False|(?<![\w.])-?\d+(?:/\d+|\.?\d*(?:e[-+]?\d+)?)")


def agrees(shown, printed):
    if shown in ("True", "False") or printed in ("True", "False"):
        return shown == printed
    digits = len(shown.partition(".")[2]) or 3  # a whole number or a fraction is meant exactly
    return abs(Fraction(shown) - Fraction(printed)) <= Fraction(6, 10 ** (digits + 1))


def missing(comment, text):
    """The first thing that the comment shows and the text lacks, or None."""
    printed = iter(_TOKEN.findall(text))
    for shown in _TOKEN.findall(comment.partition(";")[0].replace("−", "-")):
        if not any(agrees(shown, token) for token in printed):
            return shown
    return None


def run(path):
    source = Path(path).read_text(encoding="utf-8")

    def checked(*items, **options):
        line = source.splitlines()[sys._getframe(1).f_lineno - 1]
        text = " ".join(map(str, items))
        if lacking := missing(line.partition("  # ")[2], text):
            raise AssertionError(f"{line.strip()}\nprints no {lacking}, but {text}")
        builtins.print(*items, **options)

    exec(compile(source, path, "exec"), {"__name__": "__main__", "print": checked})


if __name__ == "__main__":
    run(sys.argv[1])
