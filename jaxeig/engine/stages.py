"""Control flow for one member of a batch, which runs traced or, on a CPU, stage by stage.

A solve is plain Python that calls *stages* and decides with `when`, `repeat` and `choose`. Traced,
it is one program. On known arrays each stage is a program of its own, compiled when a member first
needs it. Code between stages sees placeholders for the members then, so it may read shapes and
pass records on, but leaves all arithmetic to a `stage` or a `scalarwise` function.
"""

import contextlib
import contextvars
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control
from jaxeig.engine import compiling, progress

P = ParamSpec("P")
T = TypeVar("T")

_STRAGGLERS = 16  # up to this many members take a branch one by one
_GROUP = 64  # and any more in groups of this size, unless they fill half a chunk
_WIDE_GROUPS = 8  # on an accelerator, for a loop that many members enter
_LARGE_BYTES = 2**16  # a larger array is put on the device once, and not by each stage


class Rows:
    """A leaf with a row for each of `members`, and perhaps padding. It has one member's shape."""

    def __init__(self, rows: Any, members: np.ndarray) -> None:
        self.rows, self.members = rows, members
        self.shape, self.dtype = rows.shape[1:], rows.dtype
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    def __len__(self) -> int:
        return int(self.shape[0])


class _Scope(NamedTuple):
    members: np.ndarray  # ascending
    width: int  # how many rows a program takes; with 1 it has no batch axis
    optimised: bool


_scope: contextvars.ContextVar[_Scope | None] = contextvars.ContextVar("scope", default=None)


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """A pure function of one member's arrays. Its keyword-only parameters are static."""
    parameters = inspect.signature(function).parameters.values()
    static = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    traced: Any = jax.jit(function, static_argnames=static)

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        if (scope := _scope.get()) is None:
            return traced(*args, **options)
        progress.report(function.__name__)
        leaves, layout = jax.tree.flatten(args)
        leaves = [_picked(leaf, scope) for leaf in leaves]
        axes = tuple(0 if isinstance(leaf, Rows) else None for leaf in leaves)
        arrays = [leaf.rows if isinstance(leaf, Rows) else leaf for leaf in leaves]
        with _within(None):
            program = compiling.program(function, scope.optimised)
            new, (structure, places) = program(arrays, layout, axes, tuple(options.items()))
        pool = leaves + [Rows(x, scope.members) if 0 in axes else x for x in new]
        return jax.tree.unflatten(structure, [pool[place] for place in places])

    return call


def scalarwise(function: Callable[P, Array]) -> Callable[P, Array]:
    """A little arithmetic on scalars, in operators or `num.namespace`. NumPy does it if it can."""

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> Any:
        if (scope := _scope.get()) is None:
            return function(*args, **options)
        known = jax.tree.map(lambda leaf: _on_host(leaf, scope.members), args)
        with np.errstate(all="ignore"):
            result = np.asarray(function(*known, **options))
        return Rows(result, scope.members) if result.ndim else result

    return call


@scalarwise
def unless(flag: Array) -> Array:
    return ~flag


def when(flag: Array, body: Callable[[], T], otherwise: T, *, alone: bool = False) -> T:
    """`body()` for the members with the flag, and `otherwise` for the rest, who pay nothing.

    None, in either or in any part of it, stands for whatever the other has there: a member that
    skips the body gets zeros, and one that takes it keeps what it had. `alone` is that of
    `control.run_if`.
    """
    if (scope := _scope.get()) is None:
        if any(x is None for x in jax.tree.leaves(otherwise, is_leaf=lambda x: x is None)):
            otherwise = _zipped(_or_zeros, otherwise, jax.eval_shape(body))
        return control.run_if(flag, lambda old: _zipped(_last, old, body()), otherwise, alone=alone)
    passing = _passing(flag, scope)
    if len(passing) in (0, len(scope.members)):
        return _zipped(_last, otherwise, body()) if len(passing) else otherwise
    if len(passing) <= max(scope.width // 2, _GROUP):
        few = len(passing) <= _STRAGGLERS * 256 // max(scope.width, 256)
        scope = scope._replace(width=1 if few else min(scope.width, _GROUP))
    parts = list(_in_groups(body, scope._replace(members=passing)))
    return _merged(otherwise, parts, scope.members)


def choose(flag: Array, first: T, second: T) -> T:
    """`first` for the members with the flag, and `second` for the rest."""
    if (scope := _scope.get()) is None:
        return control.select(flag, first, second)
    passing = _passing(flag, scope)
    if len(passing) in (0, len(scope.members)):
        return first if len(passing) else second
    return _merged(second, [(passing, first)], scope.members)


def repeat(
    test: Callable[[T], Array], body: Callable[[T], T], state: T, *, alone: bool = False
) -> T:
    """Apply `body` for as long as `test` holds.

    With `alone`, each turn gathers the members that go on, and a CPU takes them one by one.
    """
    if (scope := _scope.get()) is None:

        def gathered(state: T) -> T:
            return control.run_if(test(state), body, state, _WIDE_GROUPS, alone)

        return control.while_loop(test, gathered if alone else body, state)
    while len(_passing(flag := test(state), scope)):
        state = when(flag, functools.partial(body, state), state)
    return state


def each(function: Callable[[Any], T], values: Sequence[np.ndarray]) -> list[T]:
    """`function` of each value in turn. A traced program holds it once."""
    if _scope.get() is not None or len(values) == 1:
        return [function(value) for value in values]
    stacked = control.scan(lambda _, value: (None, function(value)), None, np.stack(values))[1]
    return [jax.tree.map(lambda leaf, at=at: leaf[at], stacked) for at in range(len(values))]


def optimised(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """For stages that run long enough, even on small input, to repay optimised code."""
    scope = _scope.get()
    return _within(scope._replace(optimised=True) if scope and wanted else scope)


def run(body: Callable[[], T], members: np.ndarray | None, width: int, optimised: bool) -> T:
    """Run on known arrays, `width` members at a time. A batch gives NumPy arrays of its rows."""
    scope = _Scope(np.arange(1) if members is None else members, width, optimised)
    with progress.of_members(len(scope.members)):
        parts = []
        for part in _in_groups(body, scope):
            parts.append(part)
            progress.report(done=len(part[0]))
    if members is None:
        return parts[0][1]
    return jax.tree.map(lambda leaf: leaf.rows, _merged(None, parts, members))


def placed(leaf: Any) -> Any:
    large = isinstance(leaf, np.ndarray) and leaf.nbytes > _LARGE_BYTES
    return jax.device_put(leaf) if large else leaf


@contextlib.contextmanager
def _within(scope: _Scope | None) -> Iterator[None]:
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


def _passing(flag: Array, scope: _Scope) -> np.ndarray:
    return scope.members[np.broadcast_to(_on_host(flag, scope.members), scope.members.shape)]


def _in_groups(body: Callable[[], T], scope: _Scope) -> Iterator[tuple[np.ndarray, T]]:
    for first in range(0, len(scope.members), scope.width):
        members = scope.members[first : first + scope.width]
        with _within(scope._replace(members=members)):
            result = body()
        yield members, result


def _places(members: np.ndarray, among: np.ndarray) -> Any:
    first = int(np.searchsorted(among, members[0]))
    last = first + len(members) - 1
    adjacent = last < len(among) and among[last] == members[-1]
    return slice(first, last + 1) if adjacent else np.searchsorted(among, members)


def _on_host(leaf: Any, members: np.ndarray) -> np.ndarray:
    """The rows of these members, or a leaf that they share."""
    if not isinstance(leaf, Rows):
        return np.asarray(leaf)
    return np.asarray(leaf.rows)[_places(members, leaf.members)]


def _picked(leaf: Any, scope: _Scope) -> Any:
    """A leaf as a program takes it. Repeats fill a chunk: any other member might be a slow one."""
    if not isinstance(leaf, Rows):
        return leaf
    if leaf.members is scope.members and len(leaf.rows) == scope.width > 1:
        return leaf
    rows = _on_host(leaf, scope.members)
    if scope.width == 1:
        return placed(np.asarray(rows[0]))
    short = len(rows) < scope.width
    return Rows(rows[np.arange(scope.width) % len(rows)] if short else rows, scope.members)


def _merged(old: Any, parts: list[tuple[np.ndarray, Any]], members: np.ndarray) -> Any:
    """A tree for all of `members`, from one for each part of them, and `old` for the rest."""

    def merge(old: Any, *new: Any) -> Rows:
        like = _last(old, *new)
        rows = np.zeros((len(members), *np.shape(like)), like.dtype)
        if old is not None:
            rows[:] = _on_host(old, members)
        for (some, _), leaf in zip(parts, new, strict=True):
            if leaf is not None:
                rows[_places(some, members)] = _on_host(leaf, some)
        return Rows(rows, members)

    return _zipped(merge, old, *(tree for _, tree in parts))


def _zipped(function: Callable[..., Any], *trees: Any) -> Any:
    """`jax.tree.map`, where None in place of any subtree gives None for each of its leaves."""
    if (whole := _last(*trees)) is None:
        return None
    children, layout = jax.tree.flatten(whole, is_leaf=lambda node: node is not whole)
    if len(children) == 1 and children[0] is whole:
        return function(*trees)
    split = layout.flatten_up_to  # type: ignore[attr-defined]
    rows = ([None] * len(children) if tree is None else split(tree) for tree in trees)
    return jax.tree.unflatten(layout, [_zipped(function, *c) for c in zip(*rows, strict=True)])


def _last(*items: Any) -> Any:
    return next((item for item in reversed(items) if item is not None), None)


def _or_zeros(leaf: Any, like: Any) -> Any:
    return jnp.zeros(like.shape, like.dtype) if leaf is None else leaf
