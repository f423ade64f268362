"""`jaxeig copositive`."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxeig.applications.copositive import copositivity
from jaxeig.bounds import lifts
from jaxeig.cli import options, report
from jaxeig.cli.report import Result
from jaxeig.cli.source import Source, as_symmetric

prepare = as_symmetric


def describe(parser: argparse.ArgumentParser) -> None:
    add = options.solving(parser, "--polynomial 'x^2 - 3x y + y^2'")
    add(
        "--tol",
        type=options.not_negative,
        default=0.0,
        help="decide whether f >= -TOL on the simplex (default: 0)",
    )
    options.add_certify(add, "full")
    add("--starts", type=options.count, metavar="N", help="the number of random starts")


def run(source: Source, args: argparse.Namespace) -> Result:
    found: Any = copositivity(
        source.tensor,
        order=args.order,
        tol=args.tol,
        certify=options.certify(args),
        num_starts=args.starts,
        key=options.key(args),
    )
    found = jax.device_get(found)
    value, bound, labels = found.value, found.bound, source.labels()
    verdict, fits = np.asarray(found.verdict), lifts.fits(2 * source.order, source.shape[0])
    unknown = verdict == "unknown"

    def line(at: Any) -> str:
        numbers = f"{value[at]:>16.9g}{bound[at]:>16.9g}"
        return f"{numbers}  {verdict[at]:<9}{report.brief(found.vector[at])}"

    if value.ndim:
        header = f"{'value':>16}{'bound':>16}  {'result':<9}vector"
        rows = report.members("simplex", value.shape, header, line)
        rows += report.counts(proved=found.proved, refuted=found.refuted, unknown=unknown)
    else:
        rows = [
            ("value", f"{value:.10g}  (smallest f found on the simplex)"),
            *report.block("vector", report.coordinates(found.vector, labels)),
            *report.bound_and_gap(bound, found.gap, "min f is at least"),
            ("result", f"{verdict}  (the claim: f >= {-args.tol:zg} on the simplex)"),
        ]
    zero = ["a small --tol: a minimum of exactly 0 can seldom be proved"] * (args.tol == 0)
    shared = found._asdict() | {"verdict": verdict}
    shared = {name: np.asarray(x)[..., None] for name, x in shared.items() if name != "vector"}
    return Result(
        source,
        np.asarray(~np.isfinite(value)),
        rows + report.advice(args.certify, fits, not unknown.any(), zero),
        found._asdict() | {"verdict": verdict},
        labels,
        dict(label=labels, vector=found.vector, **shared),
        extras=dict(tol=args.tol, full_fits=fits),
    )
