"""Derivatives that leave out what has failed, since zero times NaN would spoil a whole gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxeig._support import modes


def constant_if_failed[T](function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with derivatives of zero where no number of its first result is finite.

    It must not close over tracers. Under `shard_map`, an argument that the devices share is masked
    only after `varying_like`.
    """
    wrapped = jax.custom_jvp(lambda *args: function(*args))

    @modes.standard
    def rule(args: Any, tangents: Any) -> Any:
        leaves, layout = jax.tree.flatten(args)
        changes = dict(enumerate(jax.tree.leaves(tangents)))
        changes = {at: t for at, t in changes.items() if not isinstance(t, SymbolicZero)}

        def of_moving(moving: dict[int, Any]) -> T:
            every = (moving.get(at, leaf) for at, leaf in enumerate(leaves))
            return function(*jax.tree.unflatten(layout, every))

        results, push = jax.linearize(of_moving, {at: leaves[at] for at in changes})
        sound = jnp.any(jnp.isfinite(jax.tree.leaves(results)[0]))

        def masked(tangent: Any) -> Any:
            if tangent.dtype == jax.dtypes.float0 or not _axes(sound) <= _axes(tangent):
                return tangent
            # The products give either direction the batch's sharding, which `where` insists on.
            share = sound.astype(tangent.dtype)
            return jnp.where(sound, tangent * share, 0) * share

        # The inner mask serves the transpose, and the outer one the forward mode.
        return results, jax.tree.map(masked, push(jax.tree.map(masked, changes)))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def varying_like[T](models: Any, tree: T) -> T:
    """Under `shard_map`, mark each leaf as varying over every mesh axis that some model does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree

    every = frozenset().union(*map(_axes, jax.tree.leaves(models)))
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(every - _axes(x)), to="varying"), tree)


def _axes(x: Any) -> frozenset[Any]:
    return jax.typeof(x).manual_axis_type.varying
