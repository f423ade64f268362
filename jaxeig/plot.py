"""Pictures of forms and of convergence. They need matplotlib, which the `plot` extra installs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxeig.applications import local_maxima
from jaxeig.tensors import arguments, ops
from jaxeig.tensors.base import AbstractTensor

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError(
        "jaxeig.plot needs matplotlib; run `pip install matplotlib`, or install jaxeig[plot]"
    ) from error

__all__ = ["convergence", "sphere"]

_MARKED, _LABELLED = 32, 4  # the most maxima that get a dot, and a number
_LABEL_BOX = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}


def sphere(tensor: Any, *, maxima: bool = True, ax: Axes | None = None) -> Axes:
    """Draw f on the unit circle (n = 2) or on the unit sphere (n = 3), and return the axes.

    The circle is unrolled. The sphere is drawn as two discs of equal-area projection: the half
    x₃ ≥ 0 seen from above, and the half x₃ ≤ 0 seen from below.

    Args:
        tensor: one array of shape (n, …, n), or any `AbstractTensor`.
        maxima: whether to mark the local maxima. The highest gets a star, and four their values.
        ax: where to draw; by default in a new figure.

    Example:
        >>> import jaxeig.plot
        >>> ax = jaxeig.plot.sphere([[2.0, 1.0], [1.0, 0.0]], maxima=False)
        >>> ax.get_ylabel()
        'f(x)'
    """
    tensor = arguments.as_tensor(tensor, None)
    if tensor.dim not in (2, 3):
        raise ValueError(f"the tensor has dimension {tensor.dim}; only 2 and 3 can be drawn")
    if ops.batch_shape(tensor):
        raise ValueError("the tensor has batch axes; pass one member")
    if not jnp.isfinite(ops.magnitude(tensor)):
        raise ValueError("the tensor holds NaN or infinity; remove those entries")
    if ax is None:
        ax = plt.subplots(figsize=(8, 3.7), layout="constrained")[1]
    place = (_circle if tensor.dim == 2 else _discs)(tensor, ax)
    if maxima:
        values, vectors, valid = map(np.asarray, local_maxima(tensor, _MARKED))
        for rank, (value, x) in enumerate(zip(values[valid], vectors[valid], strict=True)):
            top = bool(np.isclose(value, values[0], rtol=1e-5, atol=0))
            for point in map(place, [x] if tensor.order % 2 else [x, -x]):
                ax.plot(*point, "*" if top else "o", ms=15 if top else 7, mfc="red", mec="black")
                if rank < _LABELLED:
                    offset: Any = {"xytext": (0, 11), "textcoords": "offset points", "ha": "center"}
                    ax.annotate(f"{value:.4g}", point, fontsize=9, bbox=_LABEL_BOX, **offset)
    return ax


@jax.jit
def _heights(tensor: AbstractTensor, points: jax.Array) -> jax.Array:
    """f at points of shape (n, ...)."""
    columns = points.reshape(tensor.dim, -1).astype(tensor.dtype)
    return jnp.sum(columns * ops.contract_block(tensor, columns), axis=0).reshape(points.shape[1:])


def _circle(tensor: AbstractTensor, ax: Axes) -> Any:
    """Draw f, and return the map from a unit vector to its place."""
    degrees = np.linspace(-180, 180, 721)
    points = np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    heights = np.asarray(_heights(tensor, points))
    ax.plot(degrees, heights)
    ax.set(xlabel="angle of x (degrees)", ylabel="f(x)", xticks=range(-180, 181, 45))
    ax.margins(y=0.15)

    def place(x: np.ndarray) -> tuple[float, float]:
        angle = np.degrees(np.arctan2(x[1], x[0]))
        return angle, float(np.interp(angle, degrees, heights))

    return place


def _discs(tensor: AbstractTensor, ax: Axes) -> Any:
    """Draw f, and return the map from a unit vector to its place."""
    centre = 1.15
    radius, angle = np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, 2 * np.pi, 181))
    u, v, stretch = radius * np.cos(angle), radius * np.sin(angle), np.sqrt(2 - radius**2)
    halves = {
        side: np.asarray(
            _heights(tensor, np.stack([side * u * stretch, v * stretch, side * (1 - radius**2)]))
        )
        for side in (1, -1)
    }
    low, high = float(np.min([*halves.values()])), float(np.max([*halves.values()]))
    # A form that is constant to rounding would otherwise be drawn as noise.
    pad = 1e-5 * (max(abs(low), abs(high)) or 1)
    levels = plt.MaxNLocator(20).tick_values(low - pad, high + pad)
    for side, heights in halves.items():
        filled = ax.contourf(u - side * centre, v, heights, levels, cmap="viridis")
        ax.plot(u[:, -1] - side * centre, v[:, -1], color="black", linewidth=0.8)
        caption = "x₃ ≥ 0, from above" if side > 0 else "x₃ ≤ 0, from below"
        ax.text(-side * centre, -1.08, caption, ha="center", va="top")
    ax.figure.colorbar(filled, ax=ax, label="f(x)", shrink=0.75, ticks=plt.MaxNLocator(5))
    ax.set(aspect="equal", xlim=(-2.25, 2.25), ylim=(-1.25, 1.15))
    ax.set_axis_off()

    def place(x: np.ndarray) -> tuple[float, float]:
        side, shrink = 1 if x[2] >= 0 else -1, 1 / np.sqrt(1 + abs(x[2]))
        return side * (x[0] * shrink - centre), x[1] * shrink

    return place


def convergence(history: Any, *, axes: Any = None) -> tuple[Axes, Axes]:
    """Draw value and bound, and beside them their gap and the residual on a logarithmic scale.

    Args:
        history: what `ADMM.history` returns, or any object whose `value`, `bound` and `residual`
            have shape (num_steps,).
        axes: a pair of axes to draw in; by default a new figure's. They are returned.

    Example:
        >>> import types, jaxeig.plot
        >>> history = types.SimpleNamespace(value=[1, 2], bound=[3, 2.1], residual=[1, 0.1])
        >>> [len(ax.lines) for ax in jaxeig.plot.convergence(history)]
        [2, 2]
    """
    names = "value", "bound", "residual"
    if not all(np.ndim(getattr(history, name, 0)) == 1 for name in names):
        raise TypeError("history must hold the steps of one run, as jaxeig.ADMM().history gives")
    value, bound, residual = (np.asarray(getattr(history, name), float) for name in names)
    left, right = (
        plt.subplots(1, 2, figsize=(8, 3), layout="constrained")[1] if axes is None else axes
    )
    steps = np.arange(1, len(value) + 1)
    left.plot(steps, bound, label="bound", color="C1")
    left.plot(steps, value, label="value", color="C0")
    right.plot(steps, bound - value, label="bound − value", color="C1")
    right.plot(steps, residual, label="residual", color="C2")
    right.set_yscale("log", nonpositive="mask")
    for ax in (left, right):
        ax.set_xlabel("step")
        ax.legend()
    return left, right
