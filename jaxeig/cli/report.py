"""A result as text for people, or as JSON for programs."""

import dataclasses
import json
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeig.cli.source import Source
from jaxeig.engine import printing

SHOWN = 12  # coordinates of a vector, or members of a batch
_BRIEF = 4  # coordinates of a vector that shares its line

Rows = list[tuple[str, str]]


class Modes(NamedTuple):
    """A field with one part for each mode of a tensor."""

    parts: Sequence[Any]


@dataclasses.dataclass
class Result:
    """What a command found, in NumPy arrays whose batch axes lead.

    Attributes:
        failed: which members hold NaN or infinity. Its shape is the batch's.
        rows: the report, after the rows on the input.
        fields: for JSON and `.npz`.
        columns: for CSV. They broadcast to the batch axes and then those of the rows, of which
            the last is that of the column "label".
        kept: which of those rows are written.
        extras: for JSON alone, where they replace a field of the same name.
    """

    source: Source
    failed: np.ndarray
    rows: Rows
    fields: dict[str, Any]
    labels: Sequence[Hashable] | Modes
    columns: dict[str, Any]
    kept: Any = True
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)


def as_json(result: Result) -> str:
    """Strict JSON: NaN and infinity become null."""
    source = result.source
    fields = {name: _plain(field) for name, field in as_real(result.fields).items()}
    fields |= {"labels": _names(result.labels), **result.extras, "order": source.order}
    if isinstance(result.labels, Modes):
        fields["shape"] = source.shape
    else:
        fields |= {"dim": source.shape[0], "symmetrized": source.symmetrized}
    return json.dumps(fields | {"reading": source.reading.summary()}, allow_nan=False)


def as_real(fields: dict[str, Any]) -> dict[str, Any]:
    """A complex field becomes its real part, and `name_imag`."""
    real = {}
    for name, field in fields.items():
        parts = field.parts if isinstance(field, Modes) else [field]
        if getattr(parts[0], "dtype", None) != np.complex128:
            real[name] = field
            continue
        for suffix, take in (("", np.real), ("_imag", np.imag)):
            taken = [take(part) for part in parts]
            real[name + suffix] = Modes(taken) if isinstance(field, Modes) else taken[0]
    return real


def as_text(result: Result) -> str:
    source, batch = result.source, result.failed.shape
    rows = [
        ("input", f"{source.name}: {source.size()}" + f", batch of shape {batch}" * bool(batch))
    ]
    notes = list(source.reading.notes)
    if source.reading.format:
        notes.insert(0, f"format {source.reading.format}")
    if source.symmetrized:
        notes.append("symmetrised: the input is not symmetric; its symmetric part has the same f")
    rows += block("reading", notes) + result.rows
    return "\n".join(f"{name:<9} {printable(text)}".rstrip() for name, text in rows)


def printable(text: str) -> str:
    """Text with escapes in place of control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def block(name: str, lines: list[str]) -> Rows:
    return [(name * (at == 0), line) for at, line in enumerate(lines)]


def coordinates(vector: np.ndarray, labels: Sequence[Hashable], ranked: bool = False) -> list[str]:
    """A line for each, or for the largest of a long vector."""
    long = len(vector) > SHOWN
    shown = (
        np.argsort(-np.abs(vector), kind="stable")[:SHOWN] if long or ranked else range(len(vector))
    )
    names = [printable(str(labels[int(index)])) for index in shown]
    width = min(40, max(map(len, names)))
    lines = [f"{name:<{width}}  {vector[at]: z.7f}" for name, at in zip(names, shown, strict=True)]
    if long:
        lines.append(f"(the {SHOWN} largest of {len(vector):,}; --json and --output give them all)")
    return lines


def brief(numbers: np.ndarray, style: str = " z.4f") -> str:
    return " ".join(f"{x:{style}}" for x in numbers[:_BRIEF]) + " ..." * (len(numbers) > _BRIEF)


def terms(name: str, values: np.ndarray, vectors: np.ndarray, labels: Sequence[Hashable]) -> Rows:
    """Numbered values, each with its vector."""
    rows: Rows = []
    for number, (value, vector) in enumerate(zip(values[:SHOWN], vectors, strict=False), 1):
        lines = [f"  {line}" for line in coordinates(vector, labels)]
        rows += block(f"{name} {number}", [f"{value:.10g}", *lines])
    return rows + block("", _more(len(values)))


def members(name: str, batch: tuple[int, ...], header: str, line: Callable[[Any], str]) -> Rows:
    """A table with `line(index)` for each of the first members of a batch."""
    places = (np.unravel_index(flat, batch) for flat in range(min(math.prod(batch), SHOWN)))
    lines = [f"{','.join(map(str, at)):<10}{line(at)}" for at in places]
    return block(name, [f"{'member':<10}{header}", *lines, *_more(math.prod(batch))])


def counts(**flags: np.ndarray) -> Rows:
    """The row that sums a batch up."""
    said = (
        f"{flag.sum():,} {name.replace('_', ' ')}" for name, flag in flags.items() if flag.any()
    )
    return [("result", ", ".join(said))]


def verdict(certified: Any) -> str:
    return "proved global" if certified else "not proved"


def open_digit(value: Any, gap: Any, certified: Any) -> Rows:
    """A proof is relative to the tensor's size, so it may say little of a value far below that."""
    vague = np.any(certified & printing.leaves_first_digit_open(value, gap))
    return [
        ("note", printing.first_digit_advice(np.float64).replace("pass rtol", "pass --rtol"))
    ] * bool(vague)


def bound_and_gap(bound: float, gap: float, meaning: str) -> Rows:
    if not math.isfinite(bound):
        return [("bound", "none"), ("gap", "unknown")]
    return [("bound", f"{bound:.10g}  ({meaning} this)"), ("gap", f"{gap:.2g}")]


def advice(certify: str, full_fits: bool, settled: bool, first: Sequence[str] = ()) -> Rows:
    """Whether the relaxation could not run, and what may help where there is no proof."""
    rows, lines = [], list(first)
    if certify == "full" and not full_fits:
        rows = [
            ("proof", "past the size limit of --certify full; this is the best bound that fits")
        ]
    if certify == "none":
        lines.append("--certify fast, for a bound at about the cost of the search")
    elif certify == "fast" and full_fits:
        lines.append("--certify full, which solves the semidefinite relaxation for a tighter bound")
    else:
        cause = "the relaxation left a gap" if full_fits else "too large for the relaxation"
        lines.append(f"another --seed, to look for a better value ({cause})")
    return rows if settled else rows + block("try next", lines)


def _more(total: int) -> list[str]:
    return [f"(the first {SHOWN} of {total:,}; --json and --output give them all)"] * (
        total > SHOWN
    )


def _names(labels: Any) -> Any:
    if isinstance(labels, Modes):
        return [_names(part) for part in labels.parts]
    return [label if isinstance(label, int | str) else str(label) for label in labels]


def _plain(field: Any) -> Any:
    if isinstance(field, Modes):
        return [_plain(part) for part in field.parts]
    array = np.asarray(field)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()
