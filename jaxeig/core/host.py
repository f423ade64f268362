"""Run stages on arrays that are known: read each test here, and compile only what it lets pass."""

import concurrent.futures
import math
from typing import Any

import jax
import numpy as np

from jaxeig._support.stages import Branch, Stage, State, Steps, inputs, reads
from jaxeig.core import programs
from jaxeig.core.programs import Many

_ALONE = 4  # up to this many members go one by one, through the programs of a single call
_NARROW = 256  # the width of a chunk, unless the batch fills several of the widest
_STRAGGLERS, _GROUP = 16, 64  # the same two numbers, for the members that take a branch
_LARGE_BYTES = 2**16  # a larger array is put on the device once, and not by each stage


def run(steps: Steps, state: State, shape: tuple[int, ...], chunk: int, heavy: bool) -> Any:
    """The field `result`. Each leaf with batch axes is a `Many`, with those axes flattened."""
    if not shape:
        return _run(steps, jax.tree.map(_placed, state), 1, heavy)["result"]
    count = math.prod(shape)
    width = 1 if count <= _ALONE else chunk if count > 2 * chunk else min(chunk, _NARROW)
    state = jax.tree.map(_placed, state)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve(first: int) -> Any:
        with jax.enable_x64(x64):  # it may be set for the calling thread alone
            members = np.arange(first, min(first + width, count))
            return _run(steps, _gather(state, members, width), width, heavy)["result"]

    firsts = range(0, count, width)
    results: list[np.ndarray] = []
    pool = concurrent.futures.ThreadPoolExecutor(_workers(state), "jaxeig-chunk")
    try:
        parts = pool.map(solve, firsts) if count > width else [solve(0)]
        for first, part in zip(firsts, parts, strict=True):
            leaves, layout = jax.tree.flatten(part)
            rows = [_rows(leaf, min(width, count - first)) for leaf in leaves]
            results = results or [np.empty((count, *x.shape[1:]), x.dtype) for x in rows]
            for whole, some in zip(results, rows, strict=True):
                whole[first : first + width] = some
    finally:
        pool.shutdown(cancel_futures=True)
    results = [whole.reshape(*shape, *whole.shape[1:]) for whole in results]
    return jax.tree.unflatten(layout, jax.device_put(results))


def _workers(state: State) -> int:
    """XLA runs a small operation on one core. A large one takes them all, and much memory."""
    rows = (x.rows[0] for x in jax.tree.leaves(state) if isinstance(x, Many))
    if jax.default_backend() != "cpu" or sum(row.size for row in rows) > 2**22:
        return 1
    return min(programs.CORES, 8)


def _run(steps: Steps, state: State, width: int, heavy: bool) -> State:
    for at, step in enumerate(steps):
        if isinstance(step, Branch):
            state = _branch(step, state, width, heavy)
            continue
        program, leaves = programs.find(step, state, width, heavy)
        if not program.is_ready():
            _look_ahead(steps[at + 1 :], state | program.outline(leaves), width, heavy)
        state = state | program(leaves)
    return state


def _look_ahead(steps: Steps, state: State, width: int, heavy: bool) -> None:
    """Trace the stages that are sure to come, while those before them compile."""
    for step in steps:
        if isinstance(step, Stage):  # a branch changes no shape
            program, leaves = programs.find(step, state, width, heavy)
            state = state | program.outline(leaves)


def _branch(branch: Branch, state: State, width: int, heavy: bool) -> State:
    while (members := _passing(branch, state, width)).size:
        if len(members) > max(width // 2, _GROUP) or len(members) == width:
            inner = _run(branch.steps, _only(state, branch, members, width), width, heavy)
            parts = [(members, inner)]
        else:
            # Members of the widest chunks are so cheap that a call costs more than a group.
            alone = len(members) <= (_STRAGGLERS if width <= _NARROW else 1)
            group = 1 if alone else min(width, _GROUP)
            groups = np.split(members, range(group, len(members), group))
            parts = [
                (some, _run(branch.steps, _only(state, branch, some, group), group, False))
                for some in groups
            ]
        state = state | {name: _merged(name, state, parts, width) for name in branch.writes}
        if not branch.repeats:
            break
    return state


def _passing(branch: Branch, state: State, width: int) -> np.ndarray:
    read = jax.tree.map(lambda x: _rows(x, width), inputs(branch.test, state))
    with np.errstate(all="ignore"):
        return np.flatnonzero(np.broadcast_to(branch.test(**read), (width,)))


def _only(state: State, branch: Branch, members: np.ndarray, group: int) -> State:
    """What a branch reads, for some of the members."""
    part = {name: state[name] for name in reads(branch) if name in state}
    whole = len(members) == group > _GROUP and members[-1] == group - 1
    return part if whole else _gather(part, members, group)


def _gather(state: State, members: np.ndarray, width: int) -> State:
    """A chunk. It is filled with repeats: any other member might be a slow one."""
    first = members[0]
    if width == 1:
        index: Any = first
    elif len(members) == width == members[-1] + 1 - first:
        index = slice(first, first + width)
    else:
        index = np.resize(members, width)

    def pick(leaf: Any) -> Any:
        if not isinstance(leaf, Many):
            return leaf
        rows = np.asarray(leaf.rows)[index]
        return _placed(np.asarray(rows)) if width == 1 else Many(rows)

    return jax.tree.map(pick, state)


def _merged(name: str, state: State, parts: list[tuple[np.ndarray, State]], width: int) -> Any:
    if len(parts[0][0]) == width:
        return parts[0][1][name]

    def merge(old: Any, *new: Any) -> Many:
        rows = _rows(old, width)
        rows = np.array(np.broadcast_to(rows, (width, *rows.shape[1:])))
        for (members, _), leaf in zip(parts, new, strict=True):
            rows[members] = _rows(leaf, len(members))
        return Many(rows)

    return jax.tree.map(merge, state[name], *(inner[name] for _, inner in parts))


def _rows(leaf: Any, count: int) -> np.ndarray:
    """The first rows on the host, or the one row of a shared leaf."""
    return np.asarray(leaf.rows)[:count] if isinstance(leaf, Many) else np.asarray(leaf)[None]


def _placed(leaf: Any) -> Any:
    large = isinstance(leaf, np.ndarray) and leaf.nbytes > _LARGE_BYTES
    return jax.device_put(leaf) if large else leaf
