"""Jobs built on the solver."""

from jaxeig.applications.centrality import hypergraph_centrality
from jaxeig.applications.copositive import Copositivity, copositivity
from jaxeig.applications.decomposition import Decomposition, decompose
from jaxeig.applications.maxima import LocalMaxima, local_maxima
from jaxeig.applications.norm import RankOne, rank_one, spectral_norm
from jaxeig.applications.spectrum import Eigenpairs, eigenpairs

__all__ = [
    "Copositivity",
    "Decomposition",
    "Eigenpairs",
    "LocalMaxima",
    "RankOne",
    "copositivity",
    "decompose",
    "eigenpairs",
    "hypergraph_centrality",
    "local_maxima",
    "rank_one",
    "spectral_norm",
]
