"""`jaxeig rank-one`."""

import argparse
import dataclasses
import math
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxeig.applications.norm import rank_one
from jaxeig.bounds import lifts, moments
from jaxeig.cli import options, report
from jaxeig.cli.report import Modes, Result, Rows
from jaxeig.cli.source import Source, as_it_is, is_symmetric
from jaxeig.formats.arrays.coordinates import Unsymmetric
from jaxeig.tensors.dense import Dense

_DENSE_ENTRIES = 2**16  # up to here an array is quicker than coordinates


def describe(parser: argparse.ArgumentParser) -> None:
    add = options.solving(parser, "state.npy --field complex --certify full")
    options.add_field(parser, add)
    options.add_certify(add, "fast")
    options.add_tolerances(add)
    add("--starts", type=options.count, metavar="N", help="the most random starts")
    add("--dims", type=_sizes, metavar="2,2,2", help="the parties of a flat quantum state")


def _sizes(text: str) -> tuple[int, ...]:
    return tuple(options.count(word.strip()) for word in text.split(","))


def prepare(source: Source) -> Source:
    source = as_it_is(source)
    tensor = source.tensor
    if isinstance(tensor, Unsymmetric) and math.prod(tensor.shape) <= _DENSE_ENTRIES:
        tensor = tensor.to_dense().astype(float)
    elif isinstance(tensor, Unsymmetric):
        tensor = sparse.coo_array((tensor.values, tuple(tensor.indices.T)), tensor.shape, float)
    elif isinstance(tensor, Dense) and not is_symmetric(np.asarray(tensor.array), tensor.order):
        return dataclasses.replace(source, symmetrized=True)  # as the storage says
    return dataclasses.replace(source, tensor=tensor)


def run(source: Source, args: argparse.Namespace) -> Result:
    if args.dims and (args.order or not isinstance(source.tensor, np.ndarray)):
        raise ValueError("--dims is for a state that is stored as an array, and replaces --order")
    fit: Any = rank_one(
        source.tensor,
        order=args.order,
        dims=args.dims,
        field=args.field,
        certify=options.certify(args),
        num_starts=args.starts,
        key=options.key(args),
        rtol=args.rtol,
        atol=args.atol,
    )
    fit = jax.device_get(fit)
    if args.dims:
        parties = source.tensor.reshape(*fit.weight.shape, *args.dims)
        source = dataclasses.replace(source, tensor=parties, shape=args.dims)
    is_complex, gap = np.iscomplexobj(fit.factors[0]), np.asarray(fit.gap)
    labels, fits = (
        [source.labels(mode) for mode in range(source.order)],
        _full_fits(source, is_complex),
    )
    shared = dict(weight=fit.weight, bound=fit.bound, certified=fit.certified, gap=gap)
    columns = dict(
        mode=np.repeat(np.arange(source.order), source.shape),
        label=[label for mode in labels for label in mode],
        factor=np.concatenate(fit.factors, axis=-1),
    )
    rows = _batch(fit, gap) if gap.ndim else _single(fit, gap, labels)
    return Result(
        source,
        np.asarray(~np.isfinite(fit.weight)),
        rows + report.advice(args.certify, fits, fit.certified.all()),
        dict(shared, factors=Modes(fit.factors)),
        Modes(labels),
        columns | {name: np.asarray(x)[..., None] for name, x in shared.items()},
        extras=dict(field="complex" if is_complex else "real", full_fits=fits),
    )


def _full_fits(source: Source, is_complex: bool) -> bool:
    """A symmetric tensor has a smaller relaxation, and a matrix needs none."""
    shape, order, tensor = source.shape, source.order, source.tensor
    symmetric = len(set(shape)) == 1 and not sparse.issparse(tensor)
    if symmetric and isinstance(tensor, np.ndarray):
        symmetric = is_symmetric(tensor.real, order) and is_symmetric(tensor.imag, order)
    if symmetric and not is_complex:
        return lifts.fits(order, shape[0])
    blocks = (shape[:1], (order,)) if symmetric else (shape, (1,) * order)
    return order <= 2 or moments.Product(*blocks, is_complex).fits


def _single(fit: Any, gap: Any, labels: list[Any]) -> Rows:
    rows = [("weight", f"{fit.weight:.10g}  (of the best fit found; the spectral norm, if proved)")]
    for mode, (factor, names) in enumerate(zip(fit.factors, labels, strict=True)):
        rows += report.block(f"factor {mode}", report.coordinates(factor, names))
    rows += report.bound_and_gap(fit.bound, gap, "the spectral norm is at most")
    return [*rows, ("result", report.verdict(fit.certified))]


def _batch(fit: Any, gap: Any) -> Rows:
    def line(at: Any) -> str:
        numbers = f"{fit.weight[at]:>16.9g}{fit.bound[at]:>16.9g}{gap[at]:>10.2g}"
        return f"{numbers}  {report.verdict(fit.certified[at])}"

    rows = report.members(
        "fits", gap.shape, f"{'weight':>16}{'bound':>16}{'gap':>10}  result", line
    )
    return rows + report.counts(proved_global=fit.certified, not_proved=~fit.certified)
