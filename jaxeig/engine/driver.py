"""Run a function of one member over batch axes: stage by stage, or as one program."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node
from jaxeig.engine import batch, padding, stages
from jaxeig.solvers import regimes
from jaxeig.solvers.regimes import Chunks
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor

T = TypeVar("T")

_ALONE = 4  # up to this many members go one by one, through the programs of a single call
_WIDTHS = 256, 2048  # of a chunk of known arrays: the wider one for a batch that fills two


def run(function: Callable[..., T], *inputs: Any, chunks: Chunks | None = None, **static: Any) -> T:
    """`function(*inputs, **static)` for each member. No derivative passes: see `attach`.

    The function is written as `stages.py` says. Batch axes are those of `ranks`, and broadcast.
    `chunks` says how many members go side by side, by default what suits the first tensor.
    """
    inputs = without_derivatives(inputs)
    tensor = ops.outline(next(filter(_is_tensor, jax.tree.leaves(inputs, is_leaf=_is_tensor))))
    chunks = chunks or regimes.chunks(tensor)
    shape = batch.shape_of(jax.tree.leaves(inputs), ranks(inputs))
    if not is_on_host(inputs) or 0 in shape:
        return _as_one_program(function, tuple(static.items()), chunks, tensor.dtype, inputs)

    inputs = jax.tree.map(_with_counts, inputs, is_leaf=_is_tensor)
    count = math.prod(shape)
    members = np.arange(count) if shape else None
    leaves, layout = jax.tree.flatten(inputs)
    pairs = zip(leaves, ranks(inputs), strict=True)
    inputs = jax.tree.unflatten(layout, [_spread(x, rank, shape, members) for x, rank in pairs])
    narrow, wide = (min(chunks.cpu, chunks.staged, width) for width in _WIDTHS)
    width = 1 if count <= _ALONE else wide if count > 2 * wide else narrow
    with jax.core.eval_context():  # under a plain `grad` too, the stages are called directly
        body = functools.partial(function, *inputs, **static)
        results = stages.run(body, members, width, regimes.is_heavy(tensor, count))
        return jax.tree.map(num.on_device, batch.unstack(results, shape) if shape else results)


def attach(rule: Callable[..., T], inputs: Any, results: T, **static: Any) -> T:
    """Give results their derivatives: `rule(inputs, results)` of one member, as they move."""
    if not num.is_traced(inputs):
        return results
    return _attach(rule, tuple(static.items()), inputs, results)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _attach(rule: Callable[..., T], static: Any, inputs: Any, results: T) -> T:
    axes = len(batch.shape_of(jax.tree.leaves(inputs), ranks(inputs)))
    trailing = ranks(inputs) + [leaf.ndim - axes for leaf in jax.tree.leaves(results)]
    stacked, shape = batch.stack((inputs, results), trailing)
    each = functools.partial(batch.each, lambda pair: rule(*pair, **dict(static)))
    return batch.unstack(batch.partitioned(each, stacked), shape)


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


def without_derivatives(tree: T) -> T:
    """Under a plain `grad` or `jvp`, this leaves known arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if num.is_traced(x) else x, tree)


def is_on_host(tree: Any) -> bool:
    """Whether the arrays are known and lie on the default CPU, and no `jit` is recording."""
    if num.is_traced(tree, lax.stop_gradient(np.zeros(()))):
        return False
    if not jax.sharding.get_abstract_mesh().empty or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return False
    default = jax.local_devices()[0]
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return default.platform == "cpu" and all(
        x.device == default and not isinstance(x.sharding, jax.NamedSharding) for x in arrays
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _as_one_program(
    function: Callable[..., T], static: Any, chunks: Chunks, dtype: Any, inputs: Any
) -> T:
    member = jax.jit(lambda inputs: function(*inputs, **dict(static)))  # traced once for all uses
    stacked, shape = batch.stack(inputs, ranks(inputs))
    in_chunks = functools.partial(batch.in_chunks, member, chunks=chunks, dtype=dtype)
    return batch.unstack(batch.absorbing_vmap(lambda whole: in_chunks(whole))(stacked), shape)


def _is_tensor(node: Any) -> bool:
    return isinstance(node, AbstractTensor)


def _with_counts(node: Any) -> Any:
    return padding.with_counts(node) if _is_tensor(node) else node


def _spread(leaf: Any, rank: int, shape: tuple[int, ...], members: Any) -> Any:
    """A leaf as `stages.run` takes it. NumPy reshapes it, which compiles nothing."""
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf, jnp.result_type(leaf))
    core = leaf.shape[leaf.ndim - rank :]
    if math.prod(leaf.shape[: leaf.ndim - rank]) == 1:
        return stages.placed(leaf if leaf.ndim == rank else np.asarray(leaf).reshape(core))
    rows = np.broadcast_to(np.asarray(leaf), shape + core).reshape(len(members), *core)
    return stages.Rows(rows, members)
