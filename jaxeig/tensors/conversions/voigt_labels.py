"""The order that the labels of a Voigt matrix state."""

import re
from collections.abc import Sequence
from typing import Any

# Any symbol may stand in front, as in σxx, eps_12 and C4j.
_LABEL = re.compile(r"(?i)\W*+[^\W\d]{0,8}?_?\{?([xyz]{2}|[1-6ij]{1,2})[\W_]*+")
_PAIRS = {"11": 1, "22": 2, "33": 3, "23": 4, "13": 5, "12": 6}
_DIGITS = str.maketrans("xyz₁₂₃₄₅₆", "123123456")
_ORDERS = {6: [1, 2, 3, 4, 5, 6], 3: [1, 2, 6]}


def core(label: Any) -> str | None:
    """The indices in a label, such as "xy" or "4", or None if it is none."""
    text = str(label).lower()
    found = len(text) < 20 and _LABEL.fullmatch(re.sub("[₁-₆]", _digit, text))
    return found[1] if found else None


def _digit(match: re.Match[str]) -> str:
    return match[0].translate(_DIGITS)


def order_of(labels: Sequence[Any]) -> list[int] | None:
    """Which row holds each of 11, 22, 33, 23, 13, 12, or of 11, 22, 12 in a plane.

    None if these are no labels. Axes that are not each of those once are an error.
    """
    found = [found for label in labels if (found := core(label))]
    if len(found) != len(labels) or len(found) not in _ORDERS:
        return None
    digits = [text.translate(_DIGITS) for text in found]
    readings: list[list[Any]] = [[_PAIRS.get("".join(sorted(text))) for text in digits]]
    axes = all(text[0] in "xyz" for text in found)
    if not axes:  # Voigt's own numbers, alone or as the index that varies in C11, C12, …, C16
        readings += [[int(t[end]) if t[end].isdigit() else None for t in digits] for end in (0, -1)]
        if len(found) == 3 and all(len(text) == 1 for text in found):  # rows that are only counted
            readings.append([{"1": 1, "2": 2, "3": 6}.get(text) for text in found])
    wanted = _ORDERS[len(found)]
    for places in readings:
        if set(places) == set(wanted):
            return [places.index(place) for place in wanted]
    if axes:
        names = "xx, yy, zz, yz, xz and xy" if len(found) == 6 else "xx, yy and xy"
        raise ValueError(f"the labels {' '.join(found)} give no order; they must be {names}")
    return None
