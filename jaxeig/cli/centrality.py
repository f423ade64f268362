"""`jaxeig centrality`."""

import argparse
import dataclasses
import warnings
from typing import Any

import numpy as np

from jaxeig.applications.centrality import hypergraph_centrality
from jaxeig.cli import options, report
from jaxeig.cli.report import Result
from jaxeig.cli.source import Source, as_symmetric
from jaxeig.formats.arrays.coordinates import Unsymmetric
from jaxeig.tensors.mixed import Mixed
from jaxeig.tensors.sparse import Sparse

_NOT_EDGES = (
    "this is neither a hypergraph nor one symmetric adjacency tensor; "
    "if each row lists the nodes of an edge, pass --format edges"
)


def describe(parser: argparse.ArgumentParser) -> None:
    add = options.solving(parser, "hypergraph.json --kind H --output scores.csv")
    add(
        "--kind",
        choices=("Z", "H"),
        type=str.upper,
        default="Z",
        help="Z gathers on the densest group; H is positive on a whole component (default: Z)",
    )
    parser.set_defaults(settle=_settle)


def _settle(args: argparse.Namespace) -> None:
    args.mixed = args.order is None


def prepare(source: Source) -> Source:
    tensor = source.tensor
    if isinstance(tensor, Unsymmetric) or len(set(getattr(tensor, "shape", ()))) > 1:
        raise ValueError(_NOT_EDGES)
    source = as_symmetric(source)
    tensor = source.tensor
    if isinstance(tensor, np.ndarray) and tensor.ndim == source.order and not source.symmetrized:
        rows = np.argwhere(tensor)
        rows = rows[np.all(np.diff(rows) >= 0, axis=1)]
        tensor = Sparse(rows, tensor[tuple(rows.T)], len(tensor))
    if not isinstance(tensor, Sparse | Mixed):
        raise ValueError(_NOT_EDGES)
    return dataclasses.replace(source, tensor=tensor)


def run(source: Source, args: argparse.Namespace) -> Result:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        found = hypergraph_centrality(source.tensor, kind=args.kind, key=options.key(args))
    notes = [str(warning.message) for warning in caught if warning.category is RuntimeWarning]
    scores, labels = np.stack(list(found.values()), axis=-1), source.labels()

    def line(at: Any) -> str:
        return "  ".join(str(labels[int(node)]) for node in np.argsort(-scores[at])[:4])

    rows = [("kind", f"{args.kind}-eigenvector centrality; the squares of the scores add up to 1")]
    if scores.ndim > 1:
        rows += report.members("scores", scores.shape[:-1], "highest first", line)
    else:
        rows += report.block("scores", report.coordinates(scores, labels, ranked=True))
    return Result(
        source,
        np.asarray(np.isnan(scores).any(axis=-1)),
        rows + report.block("warning", notes),
        dict(scores=scores),
        labels,
        dict(label=labels, score=scores),
        extras=dict(kind=args.kind, warnings=notes),
    )
