"""Control flow for one tensor, which is traced into one program or, on a CPU, run stage by stage.

A solve is plain Python that calls *stages*, and decides with `when`, `choose` and `repeat`. For one
concrete tensor each stage is a program of its own, compiled when it is first needed, and those
three are Python's `if` and `while`. A stage's scalars are NumPy's then, so the code between stages
may compute with scalars, in operators or `num.namespace`. All other arithmetic belongs in a stage.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import control, programs
from jaxeig.engine import progress

# None while a program is traced. Stage by stage, it is whether XLA optimises the code.
_optimised: contextvars.ContextVar[bool | None] = contextvars.ContextVar("optimised", default=None)
_latest: contextvars.ContextVar[Any] = contextvars.ContextVar("latest results", default=())


def stage[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """A pure function of one tensor's arrays. Arguments that are passed by keyword are static."""

    @functools.wraps(function)
    def call(*args: P.args, **static: P.kwargs) -> T:
        if (level := _optimised.get()) is None:
            return programs.run(function, args, static)
        progress.report(function.__name__)
        with _within(None):
            new, outputs = programs.run(_new_arrays, args, dict(static, function=function), level)
        read = [x if x.ndim else np.asarray(x) for x in new]
        _latest.set(list(zip(read, new, strict=True)))
        pool = jax.tree.leaves(args) + read
        structure, places = outputs
        return jax.tree.unflatten(structure, [pool[place] for place in places])

    return call


def when[T](
    flag: Array, body: Callable[[], T], otherwise: T, *, width: int | None = control.FEW
) -> T:
    """`body()` for the members of a batch with the flag, and `otherwise` for the rest.

    None, in either or in any part of it, stands for whatever the other has there: a member that
    skips the body gets zeros, and one that takes it keeps what it had. A CPU takes the members
    `width` at a time, and the rest pay nothing. With no width, all members compute the body.
    """
    if _optimised.get() is not None:
        return zipped(_last, otherwise, body()) if flag else otherwise
    if any(x is None for x in jax.tree.leaves(otherwise, is_leaf=lambda x: x is None)):
        otherwise = zipped(_last, blank(body), otherwise)
    if width is None:
        return control.select(flag, zipped(_last, otherwise, body()), otherwise)
    return control.run_if(flag, lambda old: zipped(_last, old, body()), otherwise, width)


def blank[T](body: Callable[[], T]) -> T | None:
    """Zeros in the shapes of `body()`, where a traced loop needs them. Stage by stage, None."""
    if _optimised.get() is not None:
        return None
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(body))


def choose[T](flag: Array, first: T, second: T) -> T:
    """`first` for the members with the flag, and `second` for the rest."""
    if _optimised.get() is None:
        return control.select(flag, first, second)
    return first if flag else second


def repeat[T](test: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """Apply `body` for as long as `test` holds."""
    if _optimised.get() is None:
        return control.while_loop(test, body, state)
    while test(state):
        state = body(state)
    return state


def each[T](function: Callable[[Any], T], values: Sequence[np.ndarray]) -> list[T]:
    """`function` of each value in turn. A traced program holds it once."""
    if _optimised.get() is not None or len(values) == 1:
        return [function(value) for value in values]
    stacked = control.scan(lambda _, value: (None, function(value)), None, np.stack(values))[1]
    return [jax.tree.map(lambda leaf, at=at: leaf[at], stacked) for at in range(len(values))]


def optimised(wanted: bool = True) -> contextlib.AbstractContextManager[None]:
    """For stages that run long enough, even on one tensor, to repay optimised code."""
    level = _optimised.get()
    return _within(level if level is None else level or wanted)


def run[T](body: Callable[[], T], optimised: bool) -> T:
    """Run stage by stage, on concrete arrays."""
    with _within(optimised), np.errstate(all="ignore"):
        results = body()
    # The last stage's scalars need not go back to the device.
    arrays = {id(read): array for read, array in _latest.get()}
    _latest.set(())
    return jax.tree.map(lambda leaf: arrays.get(id(leaf), leaf), results)


@contextlib.contextmanager
def _within(level: bool | None) -> Iterator[None]:
    token = _optimised.set(level)
    try:
        yield
    finally:
        _optimised.reset(token)


@jax.tree_util.register_static
class _Outputs(tuple):  # type: ignore[type-arg]
    """The structure of a result, and each leaf's place among the arguments and the new arrays."""


def _new_arrays(*args: Any, function: Callable[..., Any], **static: Any) -> Any:
    """What a stage only hands on stays outside its program, which would copy it."""
    leaves = jax.tree.leaves(args)
    outputs, structure = jax.tree.flatten(function(*args, **static))
    pool = {id(leaf): place for place, leaf in enumerate(leaves)}
    new = list({id(leaf): leaf for leaf in outputs if id(leaf) not in pool}.values())
    pool |= {id(leaf): place for place, leaf in enumerate(new, len(leaves))}
    places = tuple(pool[id(leaf)] for leaf in outputs)
    return [jnp.asarray(leaf) for leaf in new], _Outputs((structure, places))


def zipped(function: Callable[..., Any], *trees: Any) -> Any:
    """`jax.tree.map`, where None in place of any subtree gives None for each of its leaves."""
    if (whole := _last(*trees)) is None:
        return None
    children, layout = jax.tree.flatten(whole, is_leaf=lambda node: node is not whole)
    if len(children) == 1 and children[0] is whole:
        return function(*trees)
    split = layout.flatten_up_to  # type: ignore[attr-defined]
    rows = ([None] * len(children) if tree is None else split(tree) for tree in trees)
    return jax.tree.unflatten(layout, [zipped(function, *c) for c in zip(*rows, strict=True)])


def _last(*items: Any) -> Any:
    return next((item for item in reversed(items) if item is not None), None)
