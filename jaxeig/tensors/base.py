"""The base class of every storage, and the sums and multiples that its operators make."""

import abc
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeig._support import modes, programs
from jaxeig._support import numerics as num
from jaxeig._support.pytree import Node, replace
from jaxeig.tensors import batches, parameters
from jaxeig.tensors.kernels import monomials

MAX_EXPANDED = 2**27


def batched[T: "AbstractTensor"](method: Callable[[T, Array], Array]) -> Callable[[T, Any], Array]:
    """The public form of a contraction that is written for one tensor and one x."""

    @functools.wraps(method)
    @modes.standard
    def wrapped(tensor: T, x: Any) -> Array:
        return batches.at_points(method, plain(tensor), x)

    return wrapped


def _at_full_precision(method: Callable[..., Array]) -> Callable[..., Array]:
    """On an accelerator, a plain `@` in a user's contraction would be too rough for a residual."""

    @functools.wraps(method)
    def wrapped(*args: Any, **kwargs: Any) -> Array:
        with jax.default_matmul_precision("highest"):
            return method(*args, **kwargs)

    return wrapped


class AbstractTensor(Node, abc.ABC):
    """A symmetric tensor of order d in n dimensions, known by its contraction.

    `tensor(x)` is its form f(x) = ⟨A, x^⊗d⟩, and `tensor[i]` picks members of a batch. Tensors
    can be added, subtracted, and multiplied or divided by a scalar.

    A subclass sets `order` and `dim` and defines `contract` for one x. It is a pytree already:
    instance attributes are its children, except `order`, `dim` and those named in `static_fields`.

    Example:
        >>> import jax.numpy as jnp, jaxeig
        >>> class Diagonal(jaxeig.AbstractTensor):
        ...     def __init__(self, weights, order):
        ...         self.weights, self.order, self.dim = weights, order, len(weights)
        ...     def contract(self, x):
        ...         return self.weights * x ** (self.order - 1)
        >>> round(float(jaxeig.solve(Diagonal(jnp.array([1.0, 3.0, 2.0]), 4)).value), 4)
        3.0
        >>> Diagonal(jnp.array([1.0, 3.0]), 4)([[1.0, 0.0], [1.0, 1.0]]).tolist()
        [1.0, 4.0]
    """

    order: int
    dim: int
    labels: tuple[Hashable, ...] | None = None
    """Names of the coordinates (variables or nodes), where the source had them."""

    static_fields: ClassVar[tuple[str, ...]] = ("order", "dim", "labels", "_was_single")
    _was_single = False  # see `digits.py`
    _trainable: ClassVar[tuple[str, ...]] = ()  # the attributes that may hold a parameter
    __array_ufunc__ = None  # so that `numpy_scalar * tensor` reaches `__rmul__`
    __iter__ = None  # so that `__getitem__` does not make it a sequence

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if inspect.isfunction(contract := vars(cls).get("contract")):
            # Ours are `batched` where they are public. Some of the others take columns.
            contract = contract if cls.__module__.startswith("jaxeig.") else batched(contract)
            cls.contract = _at_full_precision(contract)  # type: ignore[method-assign]

    @abc.abstractmethod
    def contract(self, x: Array) -> Array:
        """A x^(d−1), which is ∇f(x)/d, for any x, unit or not: (..., n) → (..., n).

        The leading axes of x broadcast with `batch_shape`.
        """

    @modes.standard
    def __call__(self, x: Any) -> Array:
        """f(x), for any x: (..., n) → (...). Its leading axes broadcast with `batch_shape`."""
        return batches.at_points(value, plain(self), x)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch that this holds, which is () for one tensor."""
        return batches.batch_shape(self)

    @modes.standard
    def __getitem__(self, index: Any) -> Self:
        """The members at a NumPy index of the batch axes."""
        return batches.pick(plain(self), index)

    @modes.standard
    def to_dense(self) -> Array:
        """The full symmetric array, of shape (..., n, …, n). It may have up to 2²⁷ entries."""
        check_expansion(self, self.dim**self.order)
        return _expanded(plain(self))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype is None or np.dtype(dtype) != object:
            warnings.warn(
                f"NumPy holds {self!r} as one object; for its entries call .to_dense()",
                stacklevel=2,
            )
        holder = np.empty((), object)
        holder[()] = self
        return holder

    @property
    def dtype(self) -> np.dtype:
        """The floating-point type that the tensor is solved in."""
        types = {jnp.result_type(leaf) for leaf in jax.tree.leaves(self)}
        sizes = [t.itemsize for t in types if jnp.issubdtype(t, jnp.floating)]
        return np.dtype(f"f{max(4, *sizes)}") if sizes else jnp.result_type(float)

    def __add__(self, other: AbstractTensor) -> AbstractTensor:
        return Sum(self, other) if isinstance(other, AbstractTensor) else NotImplemented

    def __mul__(self, factor: Any) -> AbstractTensor:
        return NotImplemented if isinstance(factor, AbstractTensor) else _multiple(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> AbstractTensor:
        return self * -1

    def __sub__(self, other: AbstractTensor) -> AbstractTensor:
        return self + -other if isinstance(other, AbstractTensor) else NotImplemented

    @modes.standard
    def __truediv__(self, divisor: Any) -> AbstractTensor:
        if isinstance(divisor, int | float):
            return self * (1 / divisor)
        parameters.warn_if_dropped(divisor, "a quotient")
        divisor = num.on_host(num.unwrapped(divisor))
        if isinstance(divisor, np.ndarray):
            return self * (np.ones(1) / divisor[..., None])[..., 0]
        # The reciprocal of one of the largest numbers is subnormal, and would be flushed.
        divisor = num.as_real(divisor, "the divisor")
        spare = jnp.where(jnp.abs(divisor) > 4, 4, 1).astype(divisor.dtype)
        return Scaled(self, 1 / spare) * (spare / divisor)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(order={self.order}, dim={self.dim}{batches.describe(self)})"


@functools.singledispatch
def value(tensor: AbstractTensor, x: Array) -> Array:
    """f(x), for one tensor and one x."""
    return jnp.sum(x * tensor.contract(x))


@functools.singledispatch
def distinct_entries(tensor: Any) -> Array:
    """The entries that `Packed` would hold, for one tensor. `convert.py` registers the rule."""
    raise NotImplementedError


def check_expansion(tensor: AbstractTensor, entries: int) -> None:
    """Refuse to make so many entries of each member."""
    total = entries * math.prod(size for size in tensor.batch_shape if isinstance(size, int))
    if total > MAX_EXPANDED:
        raise ValueError(
            f"{tensor!r} would expand to {total:,} entries, past the limit of {MAX_EXPANDED:,}; "
            "pass the storage itself, or expand a few members at a time"
        )


@programs.jit
def _expanded(tensor: AbstractTensor) -> Array:
    entries = batches.for_members(distinct_entries, tensor)
    return monomials.to_full(entries, tensor.dim, tensor.order)


class Sum(AbstractTensor):
    """`left + right`."""

    @modes.standard
    def __init__(self, left: AbstractTensor, right: AbstractTensor) -> None:
        if (left.order, left.dim) != (right.order, right.dim):
            raise ValueError(f"cannot add {left!r} and {right!r}; order and dim must be equal")
        if left.labels and right.labels and left.labels != right.labels:
            raise ValueError(
                "cannot add tensors whose labels differ; build both on the same variables or "
                "nodes, in the same order"
            )
        # Each term allows for rounding in its own dtype, so they must share one.
        dtype = jnp.result_type(left.dtype, right.dtype)
        self.left, self.right = promoted(left, dtype), promoted(right, dtype)
        self.order, self.dim = left.order, left.dim
        if left.labels or right.labels:
            self.labels = left.labels or right.labels

    @batched
    def contract(self, x: Array) -> Array:
        return self.left.contract(x) + self.right.contract(x)


class Scaled(AbstractTensor):
    """`factor * tensor`. The axes of `factor`, if it has any, are batch axes."""

    _trainable = ("factor",)

    @modes.standard
    def __init__(self, tensor: AbstractTensor, factor: Any) -> None:
        self.tensor, self.order, self.dim = tensor, tensor.order, tensor.dim
        array = num.as_real(factor, "the factor").astype(tensor.dtype)
        self.factor = parameters.held(factor, array)
        if self.dtype != tensor.dtype:  # a parameter keeps its own type
            self.tensor = promoted(tensor, self.dtype)
        if tensor.labels:
            self.labels = tensor.labels

    @batched
    def contract(self, x: Array) -> Array:
        return self.factor * self.tensor.contract(x)


@modes.standard
def _multiple(tensor: AbstractTensor, factor: Any) -> Scaled:
    """A factor beyond the range of the tensor's type is held as several."""
    if parameters.is_parameter(factor):
        return Scaled(tensor, factor)
    parameters.warn_if_dropped(factor, "a list of numbers")
    factor, info = num.unwrapped(factor), jnp.finfo(tensor.dtype)
    known = isinstance(factor, np.ndarray)
    if not jnp.issubdtype(factor.dtype, jnp.floating) or factor.itemsize <= tensor.dtype.itemsize:
        return Scaled(tensor, factor)
    xp, size, least = num.namespace(factor), abs(factor), float(info.tiny)
    beyond = (size > float(info.max)) & (size < np.inf)
    power = xp.where((size > 0) & (size < least), least, xp.where(beyond, 1 / least, 1.0))
    if known and np.all(power == 1):
        return Scaled(tensor, factor)
    return (_multiple if known else Scaled)(Scaled(tensor, power), factor / power)


def plain[T: "AbstractTensor"](tensor: T) -> T:
    """The same tensor, with an array in place of each parameter that a storage of ours holds."""
    fields: dict[str, Any] = {}
    for name, field in vars(tensor).items():
        if isinstance(field, AbstractTensor) and (bare := plain(field)) is not field:
            fields[name] = bare
        elif name in tensor._trainable and num.is_wrapper(field):
            fields[name] = num.as_real(field).astype(tensor.dtype)
    return replace(tensor, **fields) if fields else tensor


def each_term(function: Callable[[AbstractTensor], AbstractTensor], tensor: Any) -> Any:
    """The same sums and multiples, of `function(storage)` for each storage in them."""
    if isinstance(tensor, Sum):
        left, right = each_term(function, tensor.left), each_term(function, tensor.right)
        return replace(tensor, left=left, right=right)
    if isinstance(tensor, Scaled):
        return replace(tensor, tensor=each_term(function, tensor.tensor))
    return function(tensor)


def promoted(tensor: AbstractTensor, dtype: Any) -> AbstractTensor:
    """The same tensor in a wider floating-point type."""

    def widen(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return tensor if tensor.dtype == dtype else jax.tree.map(widen, tensor)
