"""The leading eigenpair of a symmetric tensor, in JAX: global, proved, batched and differentiable.

Example:
    >>> import jaxeig
    >>> solution = jaxeig.solve(jaxeig.from_polynomial("x*y*z"))
    >>> print(f"{solution.value:.4f}")
    0.1925
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxeig import gallery as gallery
    from jaxeig.applications import Copositivity as Copositivity
    from jaxeig.applications import Decomposition as Decomposition
    from jaxeig.applications import Eigenpairs as Eigenpairs
    from jaxeig.applications import LocalMaxima as LocalMaxima
    from jaxeig.applications import RankOne as RankOne
    from jaxeig.applications import copositivity as copositivity
    from jaxeig.applications import decompose as decompose
    from jaxeig.applications import eigenpairs as eigenpairs
    from jaxeig.applications import hypergraph_centrality as hypergraph_centrality
    from jaxeig.applications import local_maxima as local_maxima
    from jaxeig.applications import rank_one as rank_one
    from jaxeig.applications import spectral_norm as spectral_norm
    from jaxeig.applications.certificate import certificate as certificate
    from jaxeig.applications.rotation import RotationSolution as RotationSolution
    from jaxeig.applications.rotation import solve_rotation as solve_rotation
    from jaxeig.checking.record import Certificate as Certificate
    from jaxeig.checking.verify import verify as verify
    from jaxeig.engine.progress import progress as progress
    from jaxeig.engine.solution import Solution as Solution
    from jaxeig.engine.solution import Status as Status
    from jaxeig.formats.arrays.archive import save as save
    from jaxeig.formats.graphs.hypergraph import from_hypergraph as from_hypergraph
    from jaxeig.formats.loading import load as load
    from jaxeig.formats.polynomials.polynomial import from_polynomial as from_polynomial
    from jaxeig.problems.blocks.front import BlockSolution as BlockSolution
    from jaxeig.problems.blocks.front import solve_blocks as solve_blocks
    from jaxeig.problems.elastic import ElasticExtremes as ElasticExtremes
    from jaxeig.problems.elastic import Extreme as Extreme
    from jaxeig.problems.elastic import Extremes as Extremes
    from jaxeig.problems.elastic import elastic_extremes as elastic_extremes
    from jaxeig.problems.front import solve as solve
    from jaxeig.problems.product_state import solve_product_state as solve_product_state
    from jaxeig.solvers.admm import ADMM as ADMM
    from jaxeig.solvers.ascent import Ascent as Ascent
    from jaxeig.solvers.auto import Auto as Auto
    from jaxeig.tensors.base import AbstractTensor as AbstractTensor
    from jaxeig.tensors.conversions.function import from_function as from_function
    from jaxeig.tensors.conversions.harmonics import from_harmonics as from_harmonics
    from jaxeig.tensors.conversions.voigt import from_voigt as from_voigt
    from jaxeig.tensors.cp import CP as CP
    from jaxeig.tensors.dense import Dense as Dense
    from jaxeig.tensors.dense import symmetrize as symmetrize
    from jaxeig.tensors.hankel import Hankel as Hankel
    from jaxeig.tensors.moments import cumulant as cumulant
    from jaxeig.tensors.moments import moment as moment
    from jaxeig.tensors.packed import Packed as Packed
    from jaxeig.tensors.polynomial import Polynomial as Polynomial
    from jaxeig.tensors.sparse import Sparse as Sparse
    from jaxeig.tensors.substitution import substitute as substitute

__version__ = "0.1.0"

# Each name is imported on first use: a solve then loads no reader, and the command line can
# answer before JAX has started.
_HOMES = {
    "ADMM": "solvers.admm",
    "AbstractTensor": "tensors.base",
    "Ascent": "solvers.ascent",
    "Auto": "solvers.auto",
    "BlockSolution": "problems.blocks.front",
    "CP": "tensors.cp",
    "Certificate": "checking.record",
    "Copositivity": "applications",
    "Decomposition": "applications",
    "Dense": "tensors.dense",
    "Eigenpairs": "applications",
    "ElasticExtremes": "problems.elastic",
    "Extreme": "problems.elastic",
    "Extremes": "problems.elastic",
    "Hankel": "tensors.hankel",
    "LocalMaxima": "applications",
    "Packed": "tensors.packed",
    "Polynomial": "tensors.polynomial",
    "RankOne": "applications",
    "RotationSolution": "applications.rotation",
    "Solution": "engine.solution",
    "Sparse": "tensors.sparse",
    "Status": "engine.solution",
    "certificate": "applications.certificate",
    "copositivity": "applications",
    "cumulant": "tensors.moments",
    "decompose": "applications",
    "eigenpairs": "applications",
    "elastic_extremes": "problems.elastic",
    "from_function": "tensors.conversions.function",
    "from_harmonics": "tensors.conversions.harmonics",
    "from_hypergraph": "formats.graphs.hypergraph",
    "from_polynomial": "formats.polynomials.polynomial",
    "from_voigt": "tensors.conversions.voigt",
    "hypergraph_centrality": "applications",
    "load": "formats.loading",
    "local_maxima": "applications",
    "moment": "tensors.moments",
    "progress": "engine.progress",
    "rank_one": "applications",
    "save": "formats.arrays.archive",
    "solve": "problems.front",
    "solve_blocks": "problems.blocks.front",
    "solve_product_state": "problems.product_state",
    "solve_rotation": "applications.rotation",
    "spectral_norm": "applications",
    "substitute": "tensors.substitution",
    "symmetrize": "tensors.dense",
    "verify": "checking.verify",
}
__all__ = [*_HOMES, "gallery"]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"jaxeig.{_HOMES[name]}"), name)
        return globals()[name]
    if name in ("applications", "gallery", "plot"):
        return importlib.import_module(f"jaxeig.{name}")
    raise AttributeError(f"module 'jaxeig' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
