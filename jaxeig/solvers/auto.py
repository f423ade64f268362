"""The default solver: the best answer, and a proof where one is cheap."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxeig import _control as control
from jaxeig import _numerics as num
from jaxeig.solvers import finish, options, regimes, search, spike, tiny
from jaxeig.solvers.base import AbstractSolver, Outcome
from jaxeig.tensors import compress
from jaxeig.tensors.base import AbstractTensor


class Auto(AbstractSolver):
    """Compress if possible, race many starts, polish the winner with Newton steps, and bound it.

    The search goes on until the best maximum has been reached from many random starts, so it is
    short on easy tensors and long on hard ones.

    Args:
        num_starts: the most starts. The default is 4096, and less for large tensors.
            With 0 the search is off, and only `x0` is polished.

    Example:
        >>> import jaxeig
        >>> solution = jaxeig.solve(jaxeig.gallery.hilbert(4, 10), solver=jaxeig.Auto())
        >>> round(float(solution.value), 2), bool(solution.certified)
        (6.53, True)
    """

    static_fields = ("num_starts",)

    def __init__(self, num_starts: int | None = None) -> None:
        self.num_starts = None if num_starts is None else options.count(num_starts, "num_starts")

    def _needs_start(self) -> bool:
        return self.num_starts == 0

    def _maximise(
        self, tensor: AbstractTensor, x0: Array | None, key: Array, certify: bool
    ) -> Outcome:
        small = tensor._small()
        if x0 is not None and self.num_starts == 0:
            return finish.finish(tensor, x0, jnp.int32(0), certify)
        if small and tensor.order == 2:
            top = jnp.linalg.eigh(small.matrix)[1][:, -1]
            return finish.finish(tensor, top, jnp.int32(0), certify)
        if small and regimes.is_tiny(tensor.order, tensor.dim):
            return finish.conclude(tensor, tiny.search(small, x0), certify)
        if not small and regimes.core_rank(tensor):
            return self._compressed(tensor, x0, key, certify)
        return finish.finish(tensor, *self._search(tensor, x0, key), certify)

    def _search(self, tensor: AbstractTensor, x0: Array | None, key: Array) -> tuple[Array, Array]:
        return search.search(tensor, x0, key, self.num_starts or regimes.max_starts(tensor))

    def _compressed(
        self, tensor: AbstractTensor, x0: Array | None, key: Array, certify: bool
    ) -> Outcome:
        """Solve the core if the rank is low, and search the whole tensor unless that settles it."""
        basis, low = compress.sketch(tensor, jax.random.fold_in(key, 1), regimes.core_rank(tensor))

        def through_core(_: tuple[Array, ...]) -> tuple[Array, ...]:
            core, remainder = tensor._project(basis)
            scale = num.power_of_two(core._magnitude())
            start = None if x0 is None else num.unit(num.dot(x0, basis))
            inner = self._maximise(core._times(1 / scale), start, key, certify)
            value = inner.value * scale
            bound = compress.extend_bound(inner.bound * scale, basis, remainder, tensor.order)
            # With a remainder this small, the whole tensor has nothing that the core lacks.
            settled = ~finish.unproved(value, jnp.maximum(value, 0) + remainder, inner.norm * scale)
            return num.dot(basis, inner.vector), inner.num_steps, bound, settled

        nothing = jnp.zeros(tensor.dim, tensor.dtype), jnp.int32(0)
        start: tuple[Array, ...] = *nothing, jnp.asarray(jnp.inf, tensor.dtype), jnp.asarray(False)
        x, steps, bound, settled = control.run_if(low, through_core, start)
        starts = jnp.stack([x] if x0 is None else [x, x0], axis=1)

        whole, gram = tensor._with_gram(~settled)
        if gram is not None:
            spikes, alone = spike.survey(whole, gram, x0, ~settled)
            x, settled = jnp.where(alone, spikes[:, 0], x), settled | alone
            starts = jnp.column_stack([starts, spikes])

        def on_whole(found: tuple[Array, Array]) -> tuple[Array, Array]:
            x, steps = self._search(whole, starts, key)
            return x, found[1] + steps

        x, steps = control.run_if(~settled, on_whole, (x, steps))
        return finish.finish(whole, x, steps, certify, bound=bound)
