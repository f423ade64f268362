"""`jaxeig elastic`."""

import argparse
import dataclasses
import functools
import sys
from typing import Any

import jax
import numpy as np

from jaxeig.cli import options, report
from jaxeig.cli.output import spreadsheet_text
from jaxeig.cli.report import Result, Rows
from jaxeig.cli.source import Source
from jaxeig.engine.status import Status
from jaxeig.formats import loading, voigt
from jaxeig.problems.elastic import elastic_extremes

_TITLES = dict(
    young="Young's modulus, in {units}",
    shear="shear modulus, in {units}",
    poisson="Poisson's ratio, for a load along the first direction",
    compressibility="linear compressibility, in the inverse units",
)


@dataclasses.dataclass
class _Crystals(Source):
    names: list[str] = dataclasses.field(default_factory=list)
    conventions: list[Any] = dataclasses.field(default_factory=list)

    def size(self) -> str:
        kinds = " or ".join(dict.fromkeys(each.kind for each in self.conventions))
        if self.shape[0] == 2:
            return f"{kinds} of a two-dimensional material, in the order 11, 22, 12"
        return f"{kinds} in Voigt's order 11, 22, 33, 23, 13, 12"


def describe(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"example: {parser.prog} copper.txt"
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a 6 x 6 or 3 x 3 stiffness matrix, full or one triangle; the output of VASP, CASTEP, "
        "GULP or thermo_pw; or a JSON object of many by name; - is standard input",
    )
    add = parser.add_argument_group("reading").add_argument
    add(
        "--notation",
        choices=("voigt", "mandel"),
        type=str.lower,
        help="of the matrix (default: as its title says, or else voigt)",
    )
    add(
        "--kind",
        choices=("stiffness", "compliance"),
        type=str.lower,
        help="of the matrix (default: as its title says, or else stiffness)",
    )
    add(
        "--block",
        type=options.count,
        metavar="N",
        help="which of several matrices to take, from 1 (default: the total stiffness)",
    )
    options.add_tolerances(parser.add_argument_group("solving").add_argument)


def read(args: argparse.Namespace) -> Source:
    stream = sys.stdin.buffer if args.file == "-" else args.file
    reading = voigt.ElasticReading(notation=args.notation, kind=args.kind, block=args.block)
    names, matrices = voigt.read(stream, reading)
    stiffness = matrices if len(names) > 1 else matrices[0]
    shape = (3 if matrices.shape[-1] == 6 else 2,) * 4
    return _Crystals(
        loading.name_of(stream),
        reading,
        stiffness,
        shape,
        names=names,
        conventions=reading.conventions,
    )


def prepare(source: Source) -> Source:
    return source


def run(source: Any, args: argparse.Namespace) -> Result:
    found = _extremes(source, rtol=args.rtol, atol=args.atol)
    extremes = {
        f"{name}_{end}": extreme
        for name, pair in found._asdict().items()
        for end, extreme in pair._asdict().items()
    }
    status = np.max([extreme.status for extreme in extremes.values()], axis=0)
    unstable = np.asarray(status == Status.NOT_DEFINITE)
    if unstable.all():
        slab = "; for a slab, pass the 3 x 3 matrix of its plane" * (source.shape[0] == 3)
        raise ValueError(
            f"the {source.conventions[0].kind} is not positive definite, so the crystal is "
            f"unstable and has no extremes; check the order of the rows{slab}"
            + "".join(f" ({note})" for note in source.reading.notes if note.startswith("block"))
        )
    fields: dict[str, Any] = {"names": np.array(source.names), "status": status}
    for name, extreme in extremes.items():
        fields |= {name: extreme.value, f"{name}_vectors": np.stack(extreme.vectors, axis=-2)}
        fields |= {f"{name}_{part}": getattr(extreme, part) for part in ("bound", "certified")}

    def column(part: Any) -> np.ndarray:
        return np.stack([part(extreme) for extreme in extremes.values()], axis=-1)

    columns = dict(
        name=np.array([*map(spreadsheet_text, source.names)], object).reshape(*status.shape, 1),
        label=list(extremes),
        value=column(lambda extreme: extreme.value),
        bound=column(lambda extreme: extreme.bound),
        certified=column(lambda extreme: extreme.certified),
    )
    axes, units = "xyz"[: source.shape[0]], [each.units for each in source.conventions]
    for which, letter in enumerate("ab"):
        for axis, coordinate in enumerate(axes):
            columns[f"{letter}_{coordinate}"] = column(
                lambda e, at=which, i=axis: (*e.vectors, e.vectors[0] * np.nan)[at][..., i]
            )
    rows = (
        _many(source.names, extremes, unstable)
        if status.ndim
        else _single(found, source.conventions[0])
    )
    names = np.array([each.name for each in sorted(Status)])[status]
    failed = np.asarray(status == Status.NONFINITE)
    extras = dict(status=names.tolist(), units=units)
    return Result(source, failed, rows, fields, axes, columns, extras=extras)


def _extremes(source: _Crystals, **tolerances: Any) -> Any:
    """Of each matrix, in its own notation and kind."""
    found, stated = None, [each[:2] for each in source.conventions]
    for convention in dict.fromkeys(stated):
        part = jax.device_get(elastic_extremes(source.tensor, *convention, **tolerances))
        own = np.array([each == convention for each in stated])
        merge = functools.partial(lambda own, new, old: np.where(own, new.T, old.T).T, own)
        found = part if found is None else jax.tree.map(merge, part, found)
    return found


def _single(found: Any, convention: Any) -> Rows:
    rows: Rows = []
    inverse = "the inverse of " * (convention.kind == "compliance")
    units = convention.units or f"{inverse}the units of the matrix"
    for name, pair in found._asdict().items():
        rows.append(("property", _TITLES[name].format(units=units)))
        for word, extreme in zip(("least", "greatest"), pair, strict=True):
            directions = " and ".join(f"({report.brief(u)})" for u in extreme.vectors)
            verdict = report.verdict(extreme.certified)
            within = f"to within {extreme.gap:.1g}"
            rows.append((word, f"{extreme.value:<12.7g} along {directions}  {verdict}, {within}"))
    return rows


def _many(names: list[str], extremes: dict[str, Any], unstable: np.ndarray) -> Rows:
    def line(at: Any) -> str:
        if unstable[at]:
            return f"{names[at[0]]:<12}not positive definite"
        return f"{names[at[0]]:<12}" + "".join(f"{e.value[at]:>11.5g}" for e in extremes.values())

    header = f"{'name':<12}" + "".join(f"{s + end:>11}" for s in "EGνβ" for end in (" min", " max"))
    proved = np.all([extreme.certified for extreme in extremes.values()], axis=0)
    gap = max(np.max(e.gap[proved], initial=0) for e in extremes.values())
    counts = dict(proved_global=proved, not_proved=~proved & ~unstable)
    return [
        *report.members("extremes", unstable.shape, header, line),
        ("", "E: Young's modulus; G: shear modulus; ν: Poisson's ratio; β: linear compressibility"),
        *report.counts(**counts, not_positive_definite=unstable),
        *[("gap", f"each proved extreme is right to within {gap:.1g}")] * bool(proved.any()),
    ]
