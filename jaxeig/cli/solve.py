"""`jaxeig solve`."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxeig.bounds import lifts, majorant
from jaxeig.cli import options, report
from jaxeig.cli.report import Result, Rows
from jaxeig.cli.source import Source, as_symmetric
from jaxeig.engine.solution import Status
from jaxeig.problems.front import solve
from jaxeig.problems.polynomial import provers
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.ascent import Ascent
from jaxeig.solvers.auto import Auto
from jaxeig.tensors.polynomial import Polynomial
from jaxeig.tensors.sparse import Sparse

_SOLVERS: dict[str, Any] = {"auto": Auto, "admm": ADMM, "ascent": Ascent}
_WORDS = {
    "largest": ("largest f", "max f is at most"),
    "smallest": ("smallest f", "min f is at least"),
    "magnitude": ("f at the largest |f|", "max |f| is at most"),
}


def describe(parser: argparse.ArgumentParser) -> None:
    add = options.solving(parser, "--polynomial '3x^2y - y^3' --certify full")
    add("--which", choices=_WORDS, default="largest", help="default: largest")
    add("--solver", choices=_SOLVERS, type=str.lower, help="default: auto")
    options.add_certify(add, "fast")
    options.add_tolerances(add)
    add("--tau", type=options.positive, help="the ADMM's step size; implies --solver admm")
    parser.set_defaults(settle=_settle)


def _settle(args: argparse.Namespace) -> None:
    if args.tau is not None and args.solver not in (None, "admm"):
        raise options.UsageError("--tau belongs to --solver admm")
    args.solver = args.solver or ("auto" if args.tau is None else "admm")


def prepare(source: Source) -> Source:
    return as_symmetric(source, mixed_degree=True)


def run(source: Source, args: argparse.Namespace) -> Result:
    if args.solver == "admm" and isinstance(source.tensor, Polynomial):
        raise ValueError("the ADMM takes no mixed degrees; use --solver auto or ascent")
    solution: Any = solve(
        source.tensor,
        order=args.order,
        which=args.which,
        solver=_SOLVERS[args.solver](**({} if args.tau is None else {"tau": args.tau})),
        certify=options.certify(args),
        key=options.key(args),
        rtol=args.rtol,
        atol=args.atol,
    )
    solution = jax.device_get(solution)
    gap, fits, labels = solution.gap, _full_fits(source), source.labels()
    fields = {name: np.asarray(x) for name, x in vars(solution).items()}
    status = np.asarray(np.array([status.name for status in sorted(Status)])[solution.status])
    shared = {k: x[..., None] for k, x in (fields | {"status": status}).items() if k != "vector"}

    rows = (_batch if gap.ndim else _single)(solution, gap, labels, args.which)
    rows += report.open_digit(solution.value, gap, solution.certified)
    hints = []
    if args.solver == "admm":
        hints.append("--solver auto, or another --tau: the ADMM alone can end at a local optimum")
    if args.certify == "fast" and not fits and isinstance(source.tensor, Sparse):
        hints.append("--certify full, for a tighter bound")
    rows += report.advice(args.certify, fits, solution.certified.all(), hints)
    return Result(
        source,
        np.asarray(solution.status == Status.NONFINITE),
        rows,
        fields,
        labels,
        dict(label=labels, vector=solution.vector, **shared),
        extras=dict(status=status.tolist(), which=args.which, full_fits=fits),
    )


def _full_fits(source: Source) -> bool:
    if not isinstance(source.tensor, Polynomial):
        return lifts.fits(source.order, source.shape[0])
    check = majorant.can_factor if source.order <= 2 else provers.fits
    return check(source.tensor.terms)


def _single(solution: Any, gap: Any, labels: Any, which: str) -> Rows:
    ending = "converged" if solution.converged else "not converged"
    return [
        ("value", f"{solution.value:.10g}  ({_WORDS[which][0]} found on the unit sphere)"),
        *report.block("vector", report.coordinates(solution.vector, labels)),
        *report.bound_and_gap(solution.bound, gap, _WORDS[which][1]),
        ("residual", f"{solution.residual:.2g}  ({ending}; steps: {solution.num_steps})"),
        ("result", report.verdict(solution.certified)),
    ]


def _batch(solution: Any, gap: Any, _: Any, which: str) -> Rows:
    def line(at: Any) -> str:
        return (
            f"{solution.value[at]:>16.9g}{solution.bound[at]:>16.9g}{gap[at]:>10.2g}  "
            f"{report.verdict(solution.certified[at]):<15}{report.brief(solution.vector[at])}"
        )

    header, proved = (
        f"{'value':>16}{'bound':>16}{'gap':>10}  {'result':<15}vector",
        solution.certified,
    )
    return report.members(which, gap.shape, header, line) + report.counts(
        proved_global=proved, not_proved=~proved, not_converged=~solution.converged
    )
