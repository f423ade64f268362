"""Ways in and out: files, polynomials and hypergraphs."""

from jaxeig.formats._load import load
from jaxeig.formats.archive import save
from jaxeig.formats.hypergraph import from_hypergraph
from jaxeig.formats.polynomial import from_polynomial

__all__ = ["from_hypergraph", "from_polynomial", "load", "save"]
