"""Hypergraphs in JSON: the Hypergraph Interchange Format, and the format that XGI had before."""

import json
import math
import re
from typing import Any

import numpy as np

from jaxeig.formats.checks import InputError, quote
from jaxeig.formats.graphs import hypergraph
from jaxeig.formats.graphs.edgelist import Edges
from jaxeig.formats.labels import arrange, from_cells
from jaxeig.formats.reading import Reading
from jaxeig.formats.text import Text
from jaxeig.tensors.kernels.orbits import group
from jaxeig.tensors.sparse import Sparse


def read(text: Text, reading: Reading) -> Sparse:
    text.require_unicode()
    document = _parse(text.content)
    reading.format = "hif"
    if isinstance(document, dict) and "edge-dict" in document:
        reading.format, document = "xgi", _from_xgi(document)
    if not isinstance(document, dict) or "incidences" not in document:
        linked = isinstance(document, dict) and "multigraph" in document
        raise InputError(
            "this JSON is not HIF, which is an object with a list of 'incidences'"
            + "; it seems to be from NetworkX, so pass the graph to from_hypergraph" * linked
        )
    if (kind := document.get("network-type")) not in (None, "undirected", "directed", "asc"):
        raise InputError(f"'network-type' is {quote(kind)}, not undirected, directed or asc")
    edges, members = (_identifiers(document, "incidences", key) for key in ("edge", "node"))
    nodes = arrange(dict.fromkeys(_identifiers(document, "nodes", "node") + members))
    edge_place = {edge: index for index, edge in enumerate(dict.fromkeys(edges))}
    node_place = {node: index for index, node in enumerate(nodes)}
    columns = map(edge_place.__getitem__, edges), map(node_place.__getitem__, members)
    pairs = np.stack([np.fromiter(column, int) for column in columns], axis=1)
    pairs = pairs[group(pairs)[0]]  # sorted by edge; a node is in an edge once

    weights = np.ones(len(edge_place))
    seen: dict[Any, float] = {}
    for index, edge in enumerate(_identifiers(document, "edges", "edge")):
        weight = _weight(document["edges"][index], edge)
        if seen.setdefault(edge, weight) != weight:
            raise InputError(
                f"conflicting duplicates: edge {quote(edge)} has weights {seen[edge]} and {weight}"
            )
        if edge in edge_place:
            weights[edge_place[edge]] = weight
    if (weights != 1).any():
        reading.notes.append("the weights of the edges are used")
    if any(item.get("weight", 1) != 1 for item in document["incidences"]):
        reading.notes.append("the weights of single incidences are ignored")
    if kind == "directed":
        reading.doubt("the hypergraph is directed; the head and tail of each edge are merged")
    flat, sizes = pairs[:, 1], np.bincount(pairs[:, 0])
    if kind == "asc":
        flat, sizes, weights = hypergraph.with_faces(flat, sizes, weights, reading)
    return hypergraph.build(Edges(flat, sizes, weights, nodes, nodes=nodes), reading)


def _from_xgi(document: dict[str, Any]) -> dict[str, Any]:
    """The same hypergraph as HIF. XGI writes every label as a string."""
    members, nodes, edges = (document.get(k, {}) for k in ("edge-dict", "node-data", "edge-data"))
    if not all(isinstance(part, dict) for part in (members, nodes, edges)) or not all(
        isinstance(edge, list) and all(type(node) in (str, int) for node in edge)
        for edge in members.values()
    ):
        raise InputError("XGI's JSON needs an 'edge-dict' that gives a list of nodes for each edge")
    names = list({*nodes, *(str(node) for edge in members.values() for node in edge)})
    labels = from_cells(names)
    label = dict(zip(names, labels if len(set(labels)) == len(names) else names, strict=True))
    return {
        "network-type": "asc" if document.get("type") == "simplicialcomplex" else None,
        "nodes": [{"node": label[node]} for node in nodes],
        "edges": [{"edge": edge, "attrs": attributes} for edge, attributes in edges.items()],
        "incidences": [
            {"edge": name, "node": label[str(node)]}
            for name, edge in members.items()
            for node in edge
        ],
    }


def _parse(content: str) -> Any:
    if "```" in content[:100]:
        content = re.sub(r"(?m)^```.*", "", content)
    try:
        return json.loads(content)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(content.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the JSON is truncated" if cut else f"invalid JSON at column {error.colno}"
        raise InputError(f"{cause} ({error.msg})", error.lineno) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None


def _identifiers(document: dict[str, Any], section: str, key: str) -> list[Any]:
    """The `key` of every item of a section."""
    items = document.get(section, [])
    if not isinstance(items, list):
        raise InputError(f"'{section}' must be a list, not {quote(items)}")
    found = [item.get(key) if type(item) is dict else None for item in items]
    if not set(map(type, found)) <= {str, int}:
        for index, value in enumerate(found):
            if type(value) is float and value.is_integer():
                found[index] = int(value)
            elif type(value) not in (str, int):
                raise InputError(
                    f"{section}[{index}] needs a string or an integer as its '{key}': "
                    f"{quote(items[index])}"
                )
    return found


def _weight(item: dict[str, Any], edge: Any) -> float:
    attributes = item.get("attrs")  # where XGI puts it
    weight: Any = item.get(
        "weight", attributes.get("weight", 1) if isinstance(attributes, dict) else 1
    )
    try:
        if math.isfinite(value := float(weight)):
            return value
    except TypeError, ValueError, OverflowError:
        pass
    raise InputError(
        f"edge {quote(edge)} has the weight {quote(weight)}, which is not a finite number"
    )
