"""The order of names."""

import re
from collections.abc import Hashable, Iterable
from typing import Any


def natural(name: str) -> tuple[list[Any], str]:
    """A sort key under which x2 comes before x10."""
    parts: list[Any] = re.split("([0-9]+)", name)
    parts[1::2] = [(len(digits), digits) for digits in (p.lstrip("0") for p in parts[1::2])]
    return parts, name


def arrange(labels: Iterable[Any]) -> list[Hashable]:
    """Labels in natural order, or as they come if they cannot be compared."""
    labels = list(labels)
    try:
        return sorted(labels, key=natural if all(isinstance(x, str) for x in labels) else None)
    except TypeError:
        return labels
