"""`jaxeig eigenpairs`."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxeig.applications import eigenpairs
from jaxeig.cli import report
from jaxeig.cli.report import Result
from jaxeig.cli.source import Source, as_symmetric

prepare = as_symmetric


def describe(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"example: {parser.prog} --example kofidis-regalia"


def run(source: Source, args: argparse.Namespace) -> Result:
    found: Any = jax.device_get(eigenpairs(source.tensor, order=args.order))
    values, vectors, valid, complete = found.values, found.vectors, found.valid, found.complete
    labels, failed = source.labels(), np.asarray(~np.isfinite(values).all(axis=-1))

    def line(at: Any) -> str:
        whole = "complete" if complete[at] else "incomplete"
        return f"{valid[at].sum():>5}  {whole:<12}{report.brief(values[at][valid[at]], '.9g')}"

    if failed.ndim:
        rows = report.members("pairs", failed.shape, f"found  {'list':<12}values", line)
        rows += report.counts(complete=complete, incomplete=~complete)
    else:
        kinds = {0: "maximum", source.shape[0] - 1: "minimum"}
        lines = [
            f"{value:>16.9g}  {index:>5}  {kinds.get(index, 'saddle'):<9}{report.brief(x)}"
            for value, index, x in zip(
                values[valid], found.index[valid], vectors[valid], strict=True
            )
        ]
        header = f"{'value':>16}  index  {'kind':<9}vector ({', '.join(map(str, labels))})"
        rows = report.block("pairs", [header, *lines])
        ending = "there is no other" if complete else "there may be more, or infinitely many"
        rows.append(("result", f"{valid.sum()} real eigenpairs; {ending}"))
    columns = dict(
        pair=np.arange(1, values.shape[-1] + 1)[:, None],
        label=labels,
        vector=vectors,
        value=values[..., None],
        index=found.index[..., None],
        complete=np.asarray(complete)[..., None, None],
    )
    return Result(source, failed, rows, found._asdict(), labels, columns, valid[..., None])
