"""Jobs built on the solver."""

from jaxeig.applications.centrality import hypergraph_centrality
from jaxeig.applications.copositive import Copositivity, copositivity
from jaxeig.applications.decomposition import Decomposition, decompose
from jaxeig.applications.maxima import LocalMaxima, local_maxima
from jaxeig.applications.norm import RankOne, rank_one, spectral_norm

__all__ = [
    "Copositivity",
    "Decomposition",
    "LocalMaxima",
    "RankOne",
    "copositivity",
    "decompose",
    "hypergraph_centrality",
    "local_maxima",
    "rank_one",
    "spectral_norm",
]
