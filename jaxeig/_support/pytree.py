"""A base class whose subclasses are pytrees."""

import copy
import functools
from typing import Any, ClassVar

import jax


class Node:
    """Instance attributes are children, except those that a class lists in `static_fields`."""

    static_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        static = {name for base in cls.__mro__ for name in vars(base).get("static_fields", ())}
        jax.tree_util.register_pytree_with_keys(
            cls, functools.partial(_flatten, static), functools.partial(_unflatten, cls)
        )


def replace[T](node: T, **fields: Any) -> T:
    """A copy with other attributes, which are not checked."""
    changed = copy.copy(node)
    vars(changed).update(fields)
    return changed


def _flatten(static: set[str], node: Node) -> tuple[list[tuple[Any, Any]], Any]:
    fields = sorted(vars(node).items(), key=lambda item: item[0])
    children = [(jax.tree_util.GetAttrKey(k), v) for k, v in fields if k not in static]
    names = tuple(key.name for key, _ in children)
    return children, (names, tuple((k, v) for k, v in fields if k in static))


def _unflatten(cls: type, layout: Any, children: Any) -> Any:
    # JAX rebuilds nodes around placeholders, so the checks in `__init__` must not run.
    names, fixed = layout
    node: Any = object.__new__(cls)
    vars(node).update(zip(names, children, strict=True))
    vars(node).update(fixed)
    return node
