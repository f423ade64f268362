"""The leading eigenpair of a symmetric tensor, in JAX: global, proved, batched and differentiable.

Example:
    >>> import jaxeig
    >>> solution = jaxeig.solve(jaxeig.from_polynomial("x*y*z"))
    >>> print(f"{solution.value:.4f}")
    0.1925
"""

import importlib
from types import ModuleType

from jaxeig import gallery
from jaxeig._certificate import Certificate, certificate
from jaxeig._solution import Solution, Status
from jaxeig._solve import solve
from jaxeig.applications import (
    copositivity,
    decompose,
    hypergraph_centrality,
    local_maxima,
    rank_one,
    spectral_norm,
)
from jaxeig.bounds.verify import verify
from jaxeig.formats import from_hypergraph, from_polynomial, load, save
from jaxeig.solvers.admm import ADMM
from jaxeig.solvers.ascent import Ascent
from jaxeig.solvers.auto import Auto
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.cp import CP
from jaxeig.tensors.dense import Dense, symmetrize
from jaxeig.tensors.hankel import Hankel
from jaxeig.tensors.moments import cumulant, moment
from jaxeig.tensors.packed import Packed
from jaxeig.tensors.sparse import Sparse

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "CP",
    "AbstractTensor",
    "Ascent",
    "Auto",
    "Certificate",
    "Dense",
    "Hankel",
    "Packed",
    "Solution",
    "Sparse",
    "Status",
    "certificate",
    "copositivity",
    "cumulant",
    "decompose",
    "from_hypergraph",
    "from_polynomial",
    "gallery",
    "hypergraph_centrality",
    "load",
    "local_maxima",
    "moment",
    "rank_one",
    "save",
    "solve",
    "spectral_norm",
    "symmetrize",
    "verify",
]


def __getattr__(name: str) -> ModuleType:
    # `plot` needs matplotlib, so it is imported on first use.
    if name == "plot":
        return importlib.import_module("jaxeig.plot")
    raise AttributeError(f"module 'jaxeig' has no attribute {name!r}")
