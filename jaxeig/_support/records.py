"""Results: pytrees that `jax.export` can serialise, their members, and tuples that gain fields."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxeig._support import modes
from jaxeig._support import numerics as num


def serialisable[T: type](cls: T) -> T:
    """Let an exported function return this named tuple or registered dataclass."""
    name = f"jaxeig.{cls.__name__}"
    if issubclass(cls, tuple) and not issubclass(cls, Record):
        jax.export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            cls, serialized_name=name, serialize_auxdata=_nothing, deserialize_auxdata=tuple
        )
    return cls


def _nothing(_: Any) -> bytes:
    return b""


def default_gap(value: Any, bound: Any) -> Any:
    """For a result built by hand without one. A shape or an axis, for `vmap`, is the bound's."""
    if not all(isinstance(x, jax.Array | np.ndarray | np.generic | float) for x in (value, bound)):
        return bound
    xp = num.namespace(value, bound)
    finite = xp.isfinite(value) & xp.isfinite(bound)
    return abs(xp.where(finite, bound, np.inf) - xp.where(finite, value, 0))


def _default_status(given: dict[str, Any]) -> Any:
    """Zero, which is CONVERGED, for each member."""
    listed = "bound" not in given
    like = given["valid" if listed else "bound"]
    if not hasattr(like, "shape") and not isinstance(like, float):
        return like
    shape = np.shape(like)[: -1 if listed else None]
    if isinstance(like, jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(shape, np.int32)
    return num.namespace(like).zeros(shape, np.int32)


@modes.standard
def member[R](result: R, index: Any) -> R:
    """The members at a NumPy index of the batch axes, which are all that some field has."""
    shape = min(map(np.shape, jax.tree.leaves(result)), key=len)
    if not shape:
        raise TypeError("this is one solution, and only a batch has members to pick")
    # NumPy refuses an index out of range, where JAX would take the last member.
    traced, count = num.is_traced(index), math.prod(shape)
    places = (jnp if traced else np).arange(count).reshape(shape)
    chosen = places[index if traced else jax.device_get(index)]
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :])[chosen], result)


class Record(tuple):  # type: ignore[type-arg]
    """A named tuple whose later fields are attributes alone, so that it unpacks as it always has.

    A subclass annotates its fields, and says how many unpack: `class Fit(Record, unpacks=4)`.
    All are children of the pytree, and all are in `_asdict()`. Left out, `gap` and `status` get
    the shape and type that a solve gives them, so that the record matches one in `lax.cond` and
    `lax.scan`. The others default to None.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    _names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, unpacks: int | None = None) -> None:
        if unpacks is not None:
            cls._names = tuple(cls.__annotations__)
            cls._fields = cls.__match_args__ = cls._names[:unpacks]  # type: ignore[misc,attr-defined]
        keys = [jax.tree_util.GetAttrKey(name) for name in cls._names]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda record: (list(zip(keys, record._asdict().values(), strict=True)), ()),
            lambda _, children: cls(*children),
        )
        if unpacks is not None:
            serialisable(cls)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        given = dict(zip(cls._names, args, strict=False), **kwargs)
        known = len(given) == len(args) + len(kwargs) and given.keys() <= set(cls._names)
        if not known or not given.keys() >= set(cls._fields):
            raise TypeError(f"{cls.__name__} takes the fields {', '.join(cls._names)}")
        if "gap" in cls._names and "gap" not in given:
            given["gap"] = default_gap(given.get("value", given.get("weight")), given["bound"])
        if "status" in cls._names and "status" not in given:
            given["status"] = _default_status(given)
        record = super().__new__(cls, (given[name] for name in cls._fields))
        vars(record).update({name: given.get(name) for name in cls._names})
        return record

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; use _replace({name}=...)")

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self._asdict().values())

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={field!r}" for name, field in self._asdict().items())
        return f"{type(self).__name__}({shown})"

    def member(self, index: Any) -> Self:
        """The members at a NumPy index of the batch axes. A plain index picks a field."""
        return member(self, index)

    @classmethod
    def _make(cls, fields: Any) -> Self:
        return cls(*fields)

    def _asdict(self) -> dict[str, Any]:
        return dict(vars(self))

    def _replace(self, **fields: Any) -> Self:
        return type(self)(**(self._asdict() | fields))
