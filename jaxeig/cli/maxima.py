"""`jaxeig maxima`."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxeig.applications.maxima import local_maxima
from jaxeig.cli import options, report
from jaxeig.cli.report import Result
from jaxeig.cli.source import Source, as_symmetric


def prepare(source: Source) -> Source:
    return as_symmetric(source, mixed_degree=True)


def describe(parser: argparse.ArgumentParser) -> None:
    add = options.solving(parser, "--example kofidis-regalia --count 3")
    add("--count", type=options.count, default=5, metavar="K", help="the most maxima (default: 5)")
    add("--starts", type=options.count, metavar="N", help="the number of random starts")


def run(source: Source, args: argparse.Namespace) -> Result:
    found: Any = local_maxima(
        source.tensor, args.count, order=args.order, num_starts=args.starts, key=options.key(args)
    )
    values, vectors, valid = found = jax.device_get(found)
    labels, failed = source.labels(), np.asarray(~np.isfinite(values).all(axis=-1))

    def line(at: Any) -> str:
        return f"{valid[at].sum():>5}  {report.brief(values[at][valid[at]], '.9g')}"

    if failed.ndim:
        rows = report.members("maxima", failed.shape, "found  values", line)
    else:
        rows = report.terms("peak", values[valid], vectors[valid], labels)
        rows.append(("result", f"{valid.sum()} found; saddles, ridges and flat tops do not count"))
    if valid.all(axis=-1).any():
        rows.append(("try next", "a higher --count: there may be more"))
    numbers = np.arange(1, args.count + 1)[:, None]
    columns = dict(peak=numbers, label=labels, vector=vectors, value=values[..., None])
    return Result(source, failed, rows, found._asdict(), labels, columns, valid[..., None])
