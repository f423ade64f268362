"""What the words above an elastic matrix say: its kind, its notation and its units."""

import re
from collections.abc import Sequence

from jaxeig.formats.checks import quote
from jaxeig.formats.reading import Reading

TITLE = re.compile(r"(?i)elastic[ _](?:const|modul|tensor|matri)|stiffness|complian")
# VASP's sum of its other blocks, and the parts that VASP and CASTEP print beside the whole.
TOTAL = re.compile("TOTAL ELASTIC MODULI")
PART = re.compile(r"(?i)frozen|clamped|\bcontr(ibution)?\b")

_UNIT = r"(?:[kMGT]?Pa|[kM]?bar|N/m|J/m(?:\^?2|²)|eV/(?:Å|A|Ang)(?:\^?[23]|[²³]))"
_UNITS = re.compile(
    rf"(?i)(?P<factor>\b10\S*+ |\b1e-?\d++ )?(?P<over>\b1 ?/ ?\(?|/|\bper )?"
    rf"(?<![a-z])(?P<unit>{_UNIT})(?![a-z])"
    r"(?P<inverse>\)?(?:\^|\*\*)?[({]?[-−]1\b|\)?⁻¹)?"
)
_KINDS = {
    "compliance": re.compile(r"(?i)complian|\bS_?\{?ij\b"),
    "stiffness": re.compile(r"(?i)stiffness|\bC_?\{?ij\b"),
}
_MANDEL = re.compile(r"(?i)\bmandel|\bkelvin\W*+(notation|mapping|conv|form|basis|matri)|\(kelvin")


def title(headings: Sequence[str]) -> str:
    """The nearest heading that names an elastic matrix, or else the nearest."""
    named = [line for line in headings if TITLE.search(line)] or headings[-1:] or [""]
    return " ".join(re.sub(r'^[\s#%/"]*+(BEGIN )?', "", named[-1]).strip(' \t,;"').split())


def kind(headings: Sequence[str], reading: Reading) -> str:
    """The nearest heading that states a kind decides. A stiffness is the usual one."""
    for line in reversed(headings):
        said = [name for name, pattern in _KINDS.items() if pattern.search(line)]
        unit = _UNITS.search(line)
        inverse = bool(unit and (unit["over"] or unit["inverse"]))
        if inverse and said != ["stiffness"]:
            return "compliance"
        if len(said) == 1 and not inverse:
            return said[0]
        if inverse or (said and not unit) or re.search(r"^\W*+S\s*+=|\bS_?[1-6]{2}\b", line):
            doubt_kind(line, reading)
        if said or unit:
            break
    return "stiffness"


def doubt_kind(line: str, reading: Reading) -> None:
    reading.doubt(
        f"{quote(line.strip())} may mean a compliance, but the matrix is read as a stiffness; "
        "--kind decides"
    )


def question_kind(others: Sequence[str], reading: Reading) -> None:
    """Words in or below the rows of a lone matrix, which may be about it or about another."""
    pattern = re.compile(r"(?i:complian)|^\W*+S(\s*+=|_?[1-6ij]{1,2}\b)")
    if line := next(filter(pattern.search, others), None):
        doubt_kind(line, reading)


def notation(headings: Sequence[str], reading: Reading) -> str:
    for line in reversed(headings):
        mandel, voigt = _MANDEL.search(line), "voigt" in line.lower()
        if mandel and voigt:
            reading.doubt(
                f"{quote(line.strip())} names two notations, and Voigt's is taken; "
                "--notation decides"
            )
        if mandel or voigt:
            return "voigt" if voigt else "mandel"
    return "voigt"


def units(headings: Sequence[str], kind: str) -> str | None:
    """Those of the moduli, which for a compliance are the inverse of its own."""
    for line in reversed(headings):
        if found := _UNITS.search(line):
            inverse = bool(found["over"] or found["inverse"])
            if inverse != (kind == "compliance") or (inverse and found["factor"]):
                return None
            return (found["factor"] or "") + found["unit"]
    return None
