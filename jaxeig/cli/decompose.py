"""`jaxeig decompose`."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxeig.applications.decomposition import decompose
from jaxeig.cli import options, report
from jaxeig.cli.report import Result
from jaxeig.cli.source import Source, as_symmetric

prepare = as_symmetric


def describe(parser: argparse.ArgumentParser) -> None:
    add = options.solving(parser, "--polynomial '(x + y)^3 + 2x^3' --rank 2")
    add("--rank", type=options.count, required=True, metavar="R", help="the number of terms")
    options.add_field(parser, add)
    add("--max-steps", type=options.count, default=1000, metavar="N", help="default: 1000")


def run(source: Source, args: argparse.Namespace) -> Result:
    fit: Any = decompose(
        source.tensor,
        args.rank,
        order=args.order,
        field=args.field,
        max_steps=args.max_steps,
        key=options.key(args),
    )
    weights, factors, converged = fit = jax.device_get(fit)
    labels, failed = source.labels(), np.asarray(~np.isfinite(weights).all(axis=-1))

    def ending(at: Any) -> str:
        return "converged" if converged[at] else "not converged"

    def line(at: Any) -> str:
        return f"{ending(at):<15}{report.brief(weights[at], '.9g')}"

    if failed.ndim:
        rows = report.members("fits", failed.shape, f"{'result':<15}weights", line)
        rows += report.counts(converged=converged, not_converged=~converged)
    else:
        rows = report.terms("term", weights, factors, labels)
        rows.append(("result", ending(()) + " to a local optimum of the fit"))
    if not converged.all():
        rows.append(("try next", "more --max-steps, or another --rank: a best fit may not exist"))
    columns = dict(term=np.arange(1, args.rank + 1)[:, None], label=labels, factor=factors)
    columns |= dict(weight=weights[..., None], converged=converged[..., None, None])
    return Result(source, failed, rows, fit._asdict(), labels, columns)
