"""A result as text for people, or as JSON for programs."""

import json
import math
from typing import Any

import numpy as np

from jaxeig.cli.job import Result
from jaxeig.core.solution import Status

_SHOWN = 12  # coordinates of a vector, or members of a batch
_WHAT = {"largest": "largest f", "smallest": "smallest f", "magnitude": "f at the largest |f|"}
_BOUNDS = {
    "largest": "max f is at most",
    "smallest": "min f is at least",
    "magnitude": "max |f| is at most",
}


def as_json(result: Result) -> str:
    """Strict JSON: NaN and infinity become null."""
    fields = {name: _plain(array) for name, array in arrays(result).items()}
    fields["status"] = status_names(result).tolist()
    fields |= {
        "labels": [
            label if isinstance(label, int | str) else str(label) for label in result.labels
        ],
        "which": result.args.which,
        "order": result.order,
        "dim": len(result.labels),
        "symmetrized": result.symmetrized,
        "reading": result.reading.summary(),
    }
    return json.dumps(fields, allow_nan=False)


def arrays(result: Result) -> dict[str, np.ndarray]:
    """The fields of the solution, and the gap."""
    return {
        name: np.asarray(x) for name, x in (vars(result.solution) | {"gap": result.gap}).items()
    }


def status_names(result: Result) -> np.ndarray:
    return np.asarray(np.array([status.name for status in sorted(Status)])[result.solution.status])


def as_text(result: Result) -> str:
    solution = result.solution
    batch = solution.value.shape
    size = f"order {result.order}, dimension {len(result.labels):,}"
    rows = [("input", f"{result.source}: {size}" + f", batch of shape {batch}" * bool(batch))]
    notes = list(result.reading.notes)
    if result.reading.format:
        notes.insert(0, f"format {result.reading.format}")
    if result.symmetrized:
        notes.append("symmetrised: the input is not symmetric; its symmetric part has the same f")
    rows += _block("reading", notes)
    rows += _batch(result) if batch else _single(result)
    if not np.all(solution.certified):
        rows += _block("try next", _advice(result))
    return "\n".join(f"{name:<10}{printable(text)}".rstrip() for name, text in rows)


def printable(text: str) -> str:
    """Text with escapes in place of control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _single(result: Result) -> list[tuple[str, str]]:
    solution, which = result.solution, result.args.which
    bounded = math.isfinite(solution.bound)
    ending = "converged" if solution.converged else "not converged"
    return [
        ("value", f"{solution.value:.10g}  ({_WHAT[which]} found on the unit sphere)"),
        *_block("vector", _coordinates(solution.vector, result)),
        ("bound", f"{solution.bound:.10g}  ({_BOUNDS[which]} this)" if bounded else "none"),
        ("gap", f"{result.gap:.2g}" if bounded else "unknown"),
        ("residual", f"{solution.residual:.2g}  ({ending}; steps: {solution.num_steps})"),
        ("result", "proved global" if solution.certified else "not proved"),
    ]


def _coordinates(vector: np.ndarray, result: Result) -> list[str]:
    long = len(vector) > _SHOWN
    shown = np.argsort(-np.abs(vector), kind="stable")[:_SHOWN] if long else np.arange(len(vector))
    names = [printable(str(result.labels[index])) for index in shown.tolist()]
    width = min(40, max(map(len, names)))
    lines = [f"{name:<{width}}  {x: z.7f}" for name, x in zip(names, vector[shown], strict=True)]
    if long:
        lines.append(
            f"(the {_SHOWN} largest of {len(vector):,}; --json and --output give them all)"
        )
    return lines


def _batch(result: Result) -> list[tuple[str, str]]:
    solution, gap = result.solution, result.gap
    lines = [f"{'member':<10}{'value':>16}{'bound':>16}{'gap':>10}  {'result':<15}vector"]
    total = solution.value.size
    for flat in range(min(total, _SHOWN)):
        at = np.unravel_index(flat, solution.value.shape)
        verdict = "proved global" if solution.certified[at] else "not proved"
        vector = " ".join(f"{x: z.4f}" for x in solution.vector[at][:4]) + " ..." * (
            len(result.labels) > 4
        )
        lines.append(
            f"{','.join(map(str, at)):<10}{solution.value[at]:>16.9g}{solution.bound[at]:>16.9g}"
            f"{gap[at]:>10.2g}  {verdict:<15}{vector}"
        )
    if total > _SHOWN:
        lines.append(f"(the first {_SHOWN} of {total:,}; --json and --output give them all)")
    proved, converged = solution.certified.sum(), solution.converged.sum()
    counts = (
        (proved, "proved global"),
        (total - proved, "not proved"),
        (total - converged, "not converged"),
    )
    summary = ", ".join(f"{count:,} {what}" for count, what in counts if count)
    return [*_block(result.args.which, lines), ("result", summary)]


def _advice(result: Result) -> list[str]:
    args, advice = result.args, []
    if args.solver == "admm":
        advice.append("--solver auto, or another --tau: the ADMM alone can end at a local optimum")
    if args.certify == "none":
        advice.append("--certify fast, for a bound at about the cost of the search")
    elif args.certify == "fast" and result.full_fits:
        advice.append(
            "--certify full, which solves the semidefinite relaxation for a tighter bound"
        )
    else:
        cause = (
            "the relaxation left a gap"
            if args.certify == "full"
            else "too large for a tighter bound"
        )
        advice.append(f"another --seed, to look for a better value ({cause})")
    return advice


def _block(name: str, lines: list[str]) -> list[tuple[str, str]]:
    return [(name * (at == 0), line) for at, line in enumerate(lines)]


def _plain(array: np.ndarray) -> Any:
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()
