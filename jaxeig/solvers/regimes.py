"""Which path a problem takes. The rules on sizes are here, and they read shapes alone.

They take one member, or its `ops.outline`. `problems/sphere/problem.py` gives each regime its
search and its provers.
"""

import enum
import math
from typing import NamedTuple

import jax

from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.blocks import Blocks
from jaxeig.tensors.conversions import convert
from jaxeig.tensors.dense import Dense
from jaxeig.tensors.kernels import monomials
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.sparse import Sparse

_SMALL_ENTRIES = 2_500_000
_CORE_ENTRIES = 2**17
_BLOCK_ENTRIES = 2**24
# A number in a matrix product costs about this much less than one that is gathered.
_MATMUL_SPEEDUP = 100


class Chunks(NamedTuple):
    """How many members of a batch are solved side by side on one device."""

    cpu: int
    accelerator: int


class Regime(enum.Enum):
    CLOSED_FORM = "order 1 or dimension 1"
    MATRIX = "packed, and of order 2"
    GRID = "packed, in 2 or 3 dimensions, and of order 3 to 16"
    STRUCTURED = "packed for its bound, but in a storage that is quicker to search"
    FIXED_STEPS = "packed, in up to 12 dimensions, with up to 4,096 entries in the unfolding"
    PACKED = "up to 2.5 million entries in the unfolding"
    SPIKED = "a larger array of order 3 or more"
    COMPRESSED = "a larger storage that can be projected onto a subspace"
    MATRIX_FREE = "any other"


def regime(tensor: AbstractTensor, relaxed: bool = False) -> Regime:
    """The first that applies. A tensor that is `relaxed` is packed, whatever its storage."""
    d, n, packed = tensor.order, tensor.dim, relaxed or packs(tensor)
    if d == 1 or n == 1:
        return Regime.CLOSED_FORM
    has_core = not packed and core_rank(tensor) > 0
    table = {
        Regime.MATRIX: packed and d == 2,
        Regime.GRID: packed and uses_grid(d, n),
        Regime.STRUCTURED: packed and is_quicker_unpacked(tensor),
        Regime.FIXED_STEPS: packed and _is_tiny(tensor),
        Regime.PACKED: packed,
        Regime.SPIKED: has_core and isinstance(tensor, Dense) and d > 2,
        Regime.COMPRESSED: has_core,
    }
    return next((name for name, applies in table.items() if applies), Regime.MATRIX_FREE)


def uses_grid(order: int, dim: int) -> bool:
    return 2 <= dim <= 3 and 3 <= order <= 16


def takes_fixed_steps(tensor: AbstractTensor) -> bool:
    """Whether one short block of starts will most often do, so that a batch can run in step."""
    return _is_tiny(tensor) and convert.can_pack(tensor)


def _is_tiny(tensor: AbstractTensor) -> bool:
    return tensor.dim <= 12 and _entries(tensor) <= 2**12


def always_splits(rows: int) -> bool:
    """Whether a relaxation is so small that the default runs to a proof."""
    return rows <= 21


def needs_float64(rows: int) -> bool:
    """Whether the rounding of float32 would use up its tolerance, in a relaxation of this size."""
    return rows > 130


def is_screened(tensor: AbstractTensor) -> bool:
    """Whether a cheap test comes before the closed-form multiplier, which would double the time."""
    return tensor.order == 4 and tensor.dim > 6 and takes_fixed_steps(tensor)


def fits_packed(tensor: AbstractTensor) -> bool:
    return _entries(tensor) <= _SMALL_ENTRIES and convert.can_pack(tensor)


def packs(tensor: AbstractTensor) -> bool:
    """Whether `Auto` and `Ascent` work on the packed unfolding."""
    if isinstance(tensor, Sparse) and tensor.order == 3 and tensor.dim > 12:
        # Its own table gives the unfolding's bound for less. What packing adds is the proof for
        # a low rank, which takes a well filled tensor, or one on the nine nodes of a core.
        entries = len(tensor.indices)
        low = 4 * entries >= monomials.count(tensor.dim, 3) or entries <= math.comb(9, 3)
        return low and fits_packed(tensor)
    return isinstance(tensor, Packed) or fits_packed(tensor)


def has_aligned_bound(tensor: AbstractTensor) -> bool:
    """Whether a tensor that is not packed can have the bound of an aligned multiplier."""
    return isinstance(tensor, Sparse) and tensor.order == 3 and tensor.dim <= 256


def is_quicker_unpacked(tensor: AbstractTensor) -> bool:
    """Whether a storage that is packed for its bound is still the better one to search."""
    structured = not isinstance(tensor, Dense | Packed)
    return structured and _MATMUL_SPEEDUP * ops.column_size(tensor) < _entries(tensor)


def _entries(tensor: AbstractTensor) -> int:
    return monomials.unfolded_size(tensor.dim, tensor.order)


def core_rank(tensor: AbstractTensor) -> int:
    """The rank that a large tensor is compressed to, or 0 if it is not."""
    if not convert.can_project(tensor):
        return 0
    order = tensor.order
    ranks = (r for r in range(2, min(25, tensor.dim)) if r**order <= _BLOCK_ENTRIES)
    return max((r for r in ranks if monomials.unfolded_size(r, order) <= _CORE_ENTRIES), default=0)


def block_size(tensor: AbstractTensor) -> int:
    """How many starts climb side by side."""
    return min(64 if isinstance(tensor, Packed) else 32, widest_block(tensor))


def max_starts(tensor: AbstractTensor, packed: bool) -> int:
    """How many starts the search takes at the most, by default."""
    if packed and not is_quicker_unpacked(tensor):
        return max(32, min(4096, 2**31 // _entries(tensor)))
    return max(32, min(4096, 2**20 // ops.column_size(tensor)))


def searches_long(tensor: AbstractTensor) -> bool:
    """Whether the search of one packed tensor repays optimised code."""
    return _entries(tensor) > 2**14


def estimates_gram(order: int, certify: str | bool) -> bool:
    """A cubic's Gram matrix costs a dozen passes, so where no bound needs it, it is estimated."""
    return order == 3 and not certify


def is_heavy(tensor: AbstractTensor, members: int) -> bool:
    """Whether the work lasts so long that the best code repays its compilation at once."""
    held = sum(leaf.size for leaf in jax.tree.leaves(tensor))
    if isinstance(tensor, Blocks):  # swept from many starts, and never packed
        return members * held > 2**15
    if uses_grid(tensor.order, tensor.dim):
        held = max(held, 8 * tensor.order ** (tensor.dim + 1))
    return members * (max(held, _entries(tensor)) if packs(tensor) else held) > 2**22


def chunks(tensor: AbstractTensor) -> Chunks:
    """A CPU gains little from a batch of long searches. An accelerator wants work for all cores."""
    held = sum(leaf.size for leaf in jax.tree.leaves(tensor))
    if uses_grid(tensor.order, tensor.dim):
        wide = max(1, 2**23 // max(held, 16 * tensor.order**2))
        # The TPU compiler's time and scratch memory grow with the chunk.
        return Chunks(min(wide, 128), max(min(wide, 128), wide // 8))
    work = _entries(tensor) if packs(tensor) else ops.column_size(tensor) * block_size(tensor)
    if takes_fixed_steps(tensor):
        # Its loops take the members of a chunk a few at a time, and gain from a long queue.
        wide = max(1, 2**24 // max(2**13, held + work))
        return Chunks(min(1024, max(8, 2**21 // (held + work))), max(min(wide, 128), wide // 8))
    return Chunks(1, max(1, 2**23 // max(2**12, held, work)))


def widest_block(tensor: AbstractTensor) -> int:
    """The most starts that fit in memory side by side."""
    return max(2, _BLOCK_ENTRIES // ops.column_size(tensor))
