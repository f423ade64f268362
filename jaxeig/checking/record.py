"""The certificate, and the part of it that belongs to one proof."""

import math
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from jaxeig._support.records import Record
from jaxeig.checking.rounding import Numbers

_MAX_ENTRIES = 2**27 + 2**14  # of one field


class Certificate(Record, unpacks=9):
    """A vector, a bound, and for each of `signs` a proof that sign·f stays within the bound.

    Every field is a plain array. The first nine unpack, and hold a proof by a multiplier: a basis U
    and a matrix Λ such that z(y)ᵀ Λ z(y) is a form with the same maximum as y ↦ sign·f(Uy). The
    others are empty unless the proof needs them. The manual's page on certificates has the format.

    Save one with `numpy.savez(path, **proof._asdict())`, and read it back with
    `Certificate(**numpy.load(path))`.

    Attributes:
        vector: of shape (n,), on the constraint. Several vectors stand end to end.
        value: f(vector).
        bound: as in `Solution`. It is valid whether or not it meets the value.
        certified: whether it does, within the tolerance.
        signs: [1] for "largest", [-1] for "smallest" and [1, -1] for "magnitude".
        ranks: the number of columns of each U, or 0 for none.
        degrees: the degree of the form of each Λ, or 0 where `verify` recomputes the bound.
        bases: each U, padded with zeros: (len(signs), n, ·).
        multipliers: each Λ, padded with zeros: (len(signs), ·, ·).
        scales: the unit of f in each Λ. For one vector it is 1, except near the ends of the type.
        subspaces: the basis that a large tensor was first compressed to.
        points: the local maximum that a recomputed bound is built around.
        refined: whether a recomputed bound is one that only "full" gives.
        frame: for a matrix D as metric, the W with WᵀDW = I.
        levels: for a storage B as metric, the λ for which sign·A − λB is bounded.
        logs: for "H", the logarithms of the vector in the bound of Collatz and Wielandt.
        pattern: for several vectors, the number of the vector on each axis.
        layouts: for several vectors, which relaxation each Λ belongs to.
        cones: for complex vectors, its partial transposes.
        dims: for a flat state or an operator, the dimension of each party.

    Example:
        >>> import jaxeig
        >>> proof = jaxeig.certificate([[2.0, 0.0], [0.0, 1.0]], [1.0, 0.0])
        >>> bool(proof.certified), proof.multipliers.tolist()
        (True, [[[2.0, 0.0], [0.0, 1.0]]])
    """

    vector: Array
    value: Array
    bound: Array
    certified: Array
    signs: Array
    ranks: Array
    degrees: Array
    bases: Array
    multipliers: Array
    scales: Array
    subspaces: Array
    points: Array
    refined: Array
    frame: Array
    levels: Array
    logs: Array
    pattern: Array
    layouts: Array
    cones: Array
    dims: Array

    def __new__(cls, *args: Any, **fields: Any) -> Self:
        # An empty array, since NumPy would pickle a None.
        unused = dict.fromkeys(
            [*Certificate.__annotations__][max(len(args), 9) :], np.zeros(0, np.int32)
        )
        return super().__new__(cls, *args, **(unused | fields))


class Witness(NamedTuple):
    """One row of the fields of a certificate. What it does not use is empty, or zero."""

    rank: int
    degree: int
    basis: Numbers
    multiplier: Numbers
    scale: Fraction
    subspace: Numbers
    point: Numbers
    refined: bool
    level: Fraction
    logs: Numbers
    layout: Numbers
    cones: Numbers


class Claim(NamedTuple):
    """A certificate whose fields are finite, in float64, and of the right ranks."""

    vector: Numbers
    value: Fraction
    bound: Fraction
    certified: bool
    relative: Fraction  # the tolerance
    signs: list[int]
    witnesses: list[Witness]
    frame: Numbers
    pattern: list[int]
    dims: list[int]


class RefusedError(Exception):
    """The certificate does not fit the problem."""


def require(condition: Any) -> None:
    if not condition:
        raise RefusedError


_AXES = dict(vector=1, value=0, bound=0, certified=0, signs=1, frame=2, pattern=1, dims=1)
_ROWS = dict(ranks=1, degrees=1, bases=3, multipliers=3, scales=1, subspaces=3, points=2)
_ROWS |= dict(refined=1, levels=1, logs=2, layouts=2, cones=3)
_INTEGERS = {"certified", "signs", "pattern", "dims"}
_INTEGERS |= {"ranks", "degrees", "refined", "layouts", "cones"}


def read(certificate: Any) -> Claim:
    if not all(hasattr(certificate, name) for name in Certificate._fields):
        raise TypeError(
            "certificate must be the result of jaxeig.certificate(tensor, x); "
            "for one that was saved, pass jaxeig.Certificate(**numpy.load(path))"
        )
    fields = {name: _field(certificate, name, axes) for name, axes in (_AXES | _ROWS).items()}
    signs, count = fields["signs"], len(fields["ranks"])
    require(len(signs) <= 2 and signs.tolist() in ([1], [-1], [1, -1]))
    require(len(signs) <= count <= len(signs) + 1)
    require(len(fields["dims"]) <= len(fields["pattern"]) <= 64)

    def row(name: str, number: int) -> Any:
        field = fields[name]
        if len(field) == 0 and name not in Certificate._fields:
            return np.zeros(field.shape[1:]) + (name == "scales")
        require(len(field) == count)
        return field[number]

    witnesses = [Witness(*(row(name, number) for name in _ROWS)) for number in range(count)]
    single = np.asarray(certificate.bound).dtype == np.float32
    return Claim(
        vector=fields["vector"],
        value=Fraction(float(fields["value"])),
        bound=Fraction(float(fields["bound"])),
        certified=bool(fields["certified"]),
        relative=Fraction(5e-4 if single else 1e-7),
        signs=signs.tolist(),
        witnesses=[_exact(witness) for witness in witnesses],
        frame=fields["frame"],
        pattern=fields["pattern"].tolist(),
        dims=fields["dims"].tolist(),
    )


def _exact(witness: Witness) -> Witness:
    scale, level = (Fraction(float(x)) for x in (witness.scale, witness.level))
    rank, degree = int(witness.rank), int(witness.degree)
    require(scale > 0 and rank >= 0 and degree >= 0)
    require(not witness.basis[:, rank:].any() and (degree or not witness.multiplier.any()))
    return witness._replace(rank=rank, degree=degree, scale=scale, level=level)


def _field(certificate: Any, name: str, axes: int) -> Numbers:
    field: Any = getattr(certificate, name, None)
    shape = np.shape(field)
    if name not in Certificate._fields and (field is None or 0 in shape):
        return np.zeros((0,) * axes, int)
    # Before any copy: a view or a lazy array may claim any shape.
    require(len(shape) == axes and math.prod(max(size, 1) for size in shape) <= _MAX_ENTRIES)
    field = np.asarray(field)
    require(field.dtype.kind in ("biufc" if name == "vector" else "biuf"))
    field = field.astype(complex if field.dtype.kind == "c" else float)
    require(np.isfinite(field).all())
    if name not in _INTEGERS:
        return field
    require(np.all((field == np.round(field)) & (np.abs(field) < 2**31)))
    return field.astype(int)
