"""The one driver: the only code that knows about batches, compilation and sharding."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeig._support import control
from jaxeig._support import numerics as num
from jaxeig._support.stages import Branch, Stage, State, Steps, inputs
from jaxeig.core import batch, host, padding
from jaxeig.core.programs import Many
from jaxeig.solvers import regimes
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor


def run(steps: Steps, state: State, ranks: dict[str, int] | None = None, chunk: int = 0) -> Any:
    """Take each member of a batch through the steps, and return the field `result`.

    The field `tensor` may have batch axes, and so may each field for which `ranks` gives the
    number of trailing axes of one member. No derivative passes: see `attach`.
    `chunk` is the most members that go side by side, by default what suits the tensor.
    """
    tensor = ops.outline(state["tensor"])
    chunk, trailing = chunk or regimes.chunk_size(tensor), _ranks(state, ranks)
    state = without_derivatives(state)
    shape = batch.shape_of(jax.tree.leaves(state), trailing)
    if not is_concrete(state) or 0 in shape:
        return _as_one_program(steps, trailing, chunk, state)
    state["tensor"] = padding.with_counts(state["tensor"])
    leaves, layout = jax.tree.flatten(state)
    spread = (_spread(x, rank, shape) for x, rank in zip(leaves, _ranks(state, ranks), strict=True))
    heavy = regimes.is_heavy(tensor, math.prod(shape))
    return host.run(steps, jax.tree.unflatten(layout, spread), shape, chunk, heavy)


def attach(rule: Callable[[Any, Any], Any], tensor: AbstractTensor, results: Any) -> Any:
    """Give results their derivatives: `rule(member, result)` returns them as they move with it."""
    return _attach(rule, tensor, results) if num.is_traced(tensor) else results


@functools.partial(jax.jit, static_argnums=0)
def _attach(rule: Callable[[Any, Any], Any], tensor: AbstractTensor, results: Any) -> Any:
    axes = len(ops.batch_shape(tensor))
    ranks = ops.ranks(tensor) + [leaf.ndim - axes for leaf in jax.tree.leaves(results)]
    stacked, shape = batch.stack((tensor, results), ranks)
    each = functools.partial(batch.each, lambda pair: rule(*pair))
    return batch.unstack(batch.partitioned(each, stacked), shape)


def without_derivatives(tree: Any) -> Any:
    """Under a plain `grad` or `jvp`, this leaves known arrays."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if num.is_traced(x) else x, tree)


def is_concrete(tree: Any) -> bool:
    """Whether the arrays are known, lie on the default device, and no `jit` is recording."""
    if num.is_traced(tree, lax.stop_gradient(np.zeros(()))):
        return False
    if not jax.sharding.get_abstract_mesh().empty or jax.config.jax_default_device is not None:  # type: ignore[attr-defined]
        return False
    default = jax.local_devices()[0]
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    return all(
        x.device == default and not isinstance(x.sharding, jax.NamedSharding) for x in arrays
    )


def compose(steps: Steps, state: State) -> State:
    """The steps as one traced function of one member. A branch that is skipped costs nothing."""
    for step in steps:
        state = state | (step(state) if isinstance(step, Stage) else _branch(step, state))
    return state


def _branch(branch: Branch, state: State) -> State:
    def test(written: State) -> Any:
        return branch.test(**inputs(branch.test, state | written))

    def body(written: State) -> State:
        inner = compose(branch.steps, state | written)
        return {name: inner[name] for name in branch.writes}

    written = {name: state[name] for name in branch.writes}
    if branch.repeats:
        return control.while_loop(test, body, written)
    return control.run_if(test(written), body, written)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _as_one_program(steps: Steps, ranks: tuple[int, ...], chunk: int, state: State) -> Any:
    def member(state: State) -> Any:
        return compose(steps, state)["result"]

    stacked, shape = batch.stack(state, ranks)
    results = batch.absorbing_vmap(lambda s: batch.in_chunks(member, s, chunk))(stacked)
    return batch.unstack(results, shape)


def _ranks(state: State, given: dict[str, int] | None) -> tuple[int, ...]:
    ranks: list[int] = []
    for name, field in sorted(state.items()):
        if name == "tensor":
            ranks += ops.ranks(field)
        else:
            ranks += [(given or {}).get(name, np.ndim(x)) for x in jax.tree.leaves(field)]
    return tuple(ranks)


def _spread(leaf: Any, rank: int, shape: tuple[int, ...]) -> Any:
    """A leaf as `host.run` takes it. NumPy reshapes it, which compiles nothing."""
    if not isinstance(leaf, jax.Array):
        leaf = np.asarray(leaf, jnp.result_type(leaf))
    if leaf.ndim == rank:
        return leaf
    core = leaf.shape[leaf.ndim - rank :]
    if math.prod(leaf.shape[: leaf.ndim - rank]) == 1:
        return np.asarray(leaf).reshape(core)
    return Many(np.broadcast_to(np.asarray(leaf), shape + core).reshape(math.prod(shape), *core))
