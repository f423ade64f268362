"""Run a function of one member over batch axes.

| input | how it runs |
| --- | --- |
| traced, sharded or on an accelerator | as one program |
| a concrete batch on a CPU | as that program, on one chunk after another |
| one concrete tensor on a CPU, or a few, or large ones | each stage by stage |
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeig._support import masking, programs
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node
from jaxeig.engine import batch, padding, progress, stages
from jaxeig.solvers import regimes
from jaxeig.solvers.regimes import Chunks
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor

_ONE_BY_ONE = 4  # so few members are solved sooner than a program for a batch is compiled
_ONE_BY_ONE_AGAIN = 32  # the same, for the far larger program of a second attempt
# Chunks have few widths, so that batches of any length share their programs. Heavy work may take a
# wider one: at most so many members, in so many of the program's own chunks, if it fills so many.
_NARROW, _WIDER = 64, ((1024, 8, 2), (8192, 64, 16))
_LARGE_BYTES = 2**16  # a larger array is put on the device once, and not by each stage


def run[T](
    function: Callable[..., T],
    *inputs: Any,
    chunks: Chunks | None = None,
    again: tuple[np.ndarray, T] | None = None,
    **static: Any,
) -> T:
    """`function(*inputs, **static)` for each member. No derivative passes: see `attach`.

    The function is written as `stages.py` says. Batch axes are those of `ranks`, and broadcast.
    `chunks` says how many members go side by side, by default what suits the first tensor.
    `again` is for a concrete batch: flags of the members to run, and results for the others.
    """
    inputs = without_derivatives(inputs)
    tensor = ops.outline(next(filter(_is_tensor, jax.tree.leaves(inputs, is_leaf=_is_tensor))))
    chunks, shape = chunks or regimes.chunks(tensor), batch_shape(inputs)
    whole = dict(static, function=function, chunks=chunks, dtype=tensor.dtype)
    programs.begin_call()
    if not is_on_host(inputs) or 0 in shape:
        return programs.run(_as_one_program, (inputs,), whole)

    inputs = jax.tree.map(_with_counts, inputs, is_leaf=_is_tensor)
    members = np.flatnonzero(again[0]) if again else np.arange(math.prod(shape))
    heavy = regimes.is_heavy(tensor, len(members))
    width = min(_NARROW, chunks.cpu)
    for widest, parts, least in _WIDER if heavy else ():
        wider = min(widest, parts * chunks.cpu)
        width = wider if len(members) > least * wider else width
    if chunks.cpu == 1 or len(members) <= (_ONE_BY_ONE_AGAIN if again else _ONE_BY_ONE):
        width = 1

    def solved(part: Any) -> Any:
        if width == 1:
            return stages.run(functools.partial(function, *part, **static), heavy)
        progress.report("batch")
        return programs.run(_as_one_program, (part,), whole, heavy)

    # Under a plain `grad` too, the programs are called directly.
    with jax.core.eval_context(), progress.of_members(len(members)):
        results = again and jax.tree.map(np.array, again[1])
        for some, part in _in_chunks(inputs, shape, members, width):
            found = solved(part)
            results = _filled_in(results, found, shape, some, width) if shape else found
            progress.report(done=len(some))
        return jax.tree.map(num.on_device, results)


def is_chunked(inputs: Any, chunks: Chunks) -> bool:
    """Whether `run` takes these inputs as a concrete batch, chunk by chunk."""
    return is_on_host(inputs) and chunks.cpu > 1 and math.prod(batch_shape(inputs)) > _ONE_BY_ONE


def batch_shape(inputs: Any) -> tuple[int, ...]:
    return batch.shape_of(jax.tree.leaves(inputs), ranks(inputs))


def attach[T](rule: Callable[..., T], inputs: Any, results: T, **static: Any) -> T:
    """Give results their derivatives: `rule(inputs, results)` of one member, as they move."""
    if not num.is_traced(inputs):
        return results
    return _attach(inputs, results, rule=rule, **static)


@programs.jit
def _attach[T](inputs: Any, results: T, *, rule: Callable[..., T], **static: Any) -> T:
    axes = len(batch_shape(inputs))
    trailing = ranks(inputs) + [leaf.ndim - axes for leaf in jax.tree.leaves(results)]
    stacked, shape = batch.stack((inputs, results), trailing)
    member = masking.constant_if_failed(lambda pair: rule(*pair, **static))
    stacked = masking.varying_like(stacked, stacked)
    each = batch.partitioned(functools.partial(batch.each, member), stacked)
    return batch.unstack(each(stacked), shape)


def ranks(tree: Any) -> list[int]:
    """For each leaf, how many trailing axes belong to one member. The rest are batch axes.

    A tensor knows its own. Any other leaf has batch axes only if its `Node` names it in `ranks`.
    """
    if _is_tensor(tree):
        return ops.ranks(tree)
    children = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)[0]
    if len(children) == 1 and children[0][1] is tree:
        return [np.ndim(tree)]
    named = getattr(tree, "ranks", {}) if isinstance(tree, Node) else {}
    found: list[int] = []
    for (key,), child in children:
        rank = named.get(getattr(key, "name", None))
        found += ranks(child) if rank is None else [rank] * len(jax.tree.leaves(child))
    return found


def without_derivatives[T](tree: T) -> T:
    """Under a plain `grad` or `jvp`, this leaves concrete arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if num.is_traced(x) else x, tree)


def is_on_host(tree: Any) -> bool:
    """Whether the arrays are concrete and lie on the default CPU, and no `jit` is recording."""
    if num.is_traced(tree, lax.stop_gradient(np.zeros(()))):
        return False
    if not jax.sharding.get_abstract_mesh().empty or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return False
    default = jax.local_devices()[0]
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return default.platform == "cpu" and all(
        x.device == default and not isinstance(x.sharding, jax.NamedSharding) for x in arrays
    )


def _as_one_program[T](
    inputs: Any, *, function: Callable[..., T], chunks: Chunks, dtype: Any, **static: Any
) -> T:
    member = functools.partial(programs.run, function, static=static)  # traced once for all uses
    stacked, shape = batch.stack(inputs, ranks(inputs))
    whole = batch.absorbing_vmap(functools.partial(batch.in_chunks, member, chunks, dtype))
    return batch.unstack(whole(stacked), shape)


def _is_tensor(node: Any) -> bool:
    return isinstance(node, AbstractTensor)


def _with_counts(node: Any) -> Any:
    return padding.with_counts(node) if _is_tensor(node) else node


def _in_chunks(
    inputs: Any, shape: tuple[int, ...], members: np.ndarray, width: int
) -> Iterator[tuple[np.ndarray, Any]]:
    """Some of the members at a time, and their inputs. With a width of 1 those have no batch axis.

    NumPy cuts the arrays, which compiles nothing.
    """
    leaves, layout = jax.tree.flatten(inputs)
    rows = [_as_rows(x, rank, shape) for x, rank in zip(leaves, ranks(inputs), strict=True)]
    for first in range(0, len(members), width):
        some = members[first : first + width]
        # Pad the chunk with copies of its own members, so that padding never adds iterations.
        places: Any = some[0] if width == 1 else some[np.arange(width) % len(some)]
        if width > 1 and len(some) == width == some[-1] + 1 - some[0]:
            places = slice(some[0], some[-1] + 1)
        yield some, jax.tree.unflatten(layout, [x if s else _placed(x[places]) for s, x in rows])


def _as_rows(leaf: Any, rank: int, shape: tuple[int, ...]) -> tuple[bool, Any]:
    """Whether all members share a leaf; and then that leaf, or else a row for each."""
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf, jnp.result_type(leaf))
    core = leaf.shape[leaf.ndim - rank :]
    if math.prod(leaf.shape[: leaf.ndim - rank]) == 1:
        return True, _placed(leaf if leaf.ndim == rank else np.asarray(leaf).reshape(core))
    return False, np.broadcast_to(np.asarray(leaf), shape + core).reshape(math.prod(shape), *core)


def _placed(leaf: Any) -> Any:
    large = isinstance(leaf, np.ndarray) and leaf.nbytes > _LARGE_BYTES
    return jax.device_put(leaf) if large else leaf


def _filled_in(results: Any, found: Any, shape: Any, members: np.ndarray, width: int) -> Any:
    """The results of the whole batch, with these members' written in. The rest start as zeros."""

    def write(whole: Any, part: Any) -> Any:
        if part is None:
            return whole
        rows = np.asarray(part)[None] if width == 1 else np.asarray(part)[: len(members)]
        whole = np.zeros(shape + rows.shape[1:], rows.dtype) if whole is None else whole
        whole.reshape(math.prod(shape), *rows.shape[1:])[members] = rows
        return whole

    return stages.zipped(write, results, found)
