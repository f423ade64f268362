"""The tensor of a hypergraph with mixed sizes, written out from its definition."""

import itertools

import numpy as np


def written_out(edges, weights, dim):
    order = max(map(len, edges))
    array = np.zeros((dim,) * order)
    for edge, weight in zip(edges, weights, strict=True):
        places = itertools.product(range(len(edge)), repeat=order)
        onto = [place for place in places if len(set(place)) == len(edge)]
        for place in onto:
            array[tuple(edge[i] for i in place)] += weight * len(edge) / len(onto)
    return array


def contract(array, x):
    for _ in range(array.ndim - 1):
        array = array @ x
    return array
