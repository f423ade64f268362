"""The bound of Collatz and Wielandt on Σ|xᵢ|^d = 1: the largest (|A| u^(d−1))ᵢ / uᵢ^(d−1)."""

from collections.abc import Iterator

import numpy as np

from jaxeig.checking.rounding import SUBNORMAL, Numbers, gamma
from jaxeig.checking.storages import Mixed
from jaxeig.checking.terms import Form, joined


def bound(forms: list[Form], logs: Numbers) -> float:
    """At u = e^logs, which may range further than the type does."""
    d, n = forms[0].order, forms[0].dim
    ratios, counts = np.zeros(n), np.zeros(n)
    for nodes, weights in _edges(forms, logs):
        drops = logs[nodes] - logs[nodes].max(axis=1, keepdims=True)
        depth = drops.sum(axis=1, keepdims=True)
        exponents = depth - d * drops - gamma(2 * d) * (2 * d + 2) * depth
        exponents = exponents + np.log(weights) + 2.0**-50 * np.abs(np.log(weights))
        sizes = np.where(weights > 0, np.exp(exponents), 0)
        ratios += np.bincount(nodes.ravel(), sizes.ravel(), n)
        counts += np.bincount(nodes.ravel(), minlength=n)
    return float(np.max(ratios * (1 + gamma(counts + 4 * d * d))))


def _edges(forms: list[Form], logs: Numbers) -> Iterator[tuple[Numbers, Numbers]]:
    """Nodes, and for each the factor of Π u/uᵥ^d in its ratio, with u scaled to 1 on the edge."""
    if others := [form for form in forms if not isinstance(form, Mixed)]:
        listed = joined(others)
        yield listed.rows, listed.sizes()[:, None] / listed.order
    for form in forms:
        for nodes, weights in form.chunks() if isinstance(form, Mixed) else ():
            x = np.exp(logs[nodes] - logs[nodes].max(axis=1, keepdims=True))
            sizes = np.abs(weights)[:, None]
            yield nodes, sizes * form.slopes(x) + SUBNORMAL * (sizes > 0)  # type: ignore[attr-defined]
