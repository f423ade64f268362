"""Pictures of forms, crystals and convergence. They need matplotlib: the `plot` extra."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxeig._support import modes
from jaxeig.applications.maxima import local_maxima, objective
from jaxeig.engine import driver
from jaxeig.engine.solution import Status
from jaxeig.engine.stages import stage
from jaxeig.problems.elastic import elastic_extremes
from jaxeig.solvers.regimes import Chunks
from jaxeig.tensors import ops
from jaxeig.tensors.base import AbstractTensor
from jaxeig.tensors.conversions import voigt
from jaxeig.tensors.polynomial import Homogenised

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection, PolyCollection
except ImportError as error:
    raise ImportError(
        "jaxeig.plot needs matplotlib; run `pip install matplotlib`, or install jaxeig[plot]"
    ) from error

__all__ = ["convergence", "glyphs", "sphere", "young"]

_MARKED, _LABELLED = 32, 4  # the most maxima that get a dot, and a number
_LABEL_BOX = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
_MAX_GLYPHS = 1024
_LIGHT = np.array([-0.3, 0.4, 0.87])

Heights = Callable[[np.ndarray], np.ndarray]  # from unit vectors (n, ...) to values (...)
Place = Callable[[np.ndarray], tuple[float, float]]  # from a unit vector to its place in the axes


@modes.standard
def sphere(tensor: Any, *, maxima: bool = True, ax: Axes | None = None) -> Axes:
    """Draw f on the unit circle (n = 2) or on the unit sphere (n = 3), and return the axes.

    The circle is unrolled. The sphere is drawn as two discs of equal-area projection: the half
    x₃ ≥ 0 seen from above, and the half x₃ ≤ 0 seen from below.

    Args:
        tensor: one array of shape (n, …, n), any `AbstractTensor`, or a `Polynomial`.
        maxima: whether to mark the local maxima. The highest gets a star, and four their values.
        ax: where to draw; by default in a new figure.

    Example:
        >>> import jaxeig.plot
        >>> ax = jaxeig.plot.sphere([[2.0, 1.0], [1.0, 0.0]], maxima=False)
        >>> ax.get_ylabel()
        'f(x)'
    """
    form = objective(tensor, None)
    if form.dim not in (2, 3):
        raise ValueError(f"the tensor has dimension {form.dim}; only 2 and 3 can be drawn")
    if ops.batch_shape(form):
        raise ValueError("the tensor has batch axes; pass one member, or use jaxeig.plot.glyphs")
    heights = functools.partial(_heights, form)
    if not np.isfinite(heights(np.full((form.dim, 1), form.dim**-0.5))):
        raise ValueError("the tensor holds NaN or infinity; remove those entries")
    ax = ax or plt.subplots(figsize=(8, 3.7), layout="constrained")[1]
    place = _circle(heights, ax) if form.dim == 2 else _discs(heights, ax, "f(x)")
    if maxima:
        values, vectors, valid = map(np.asarray, local_maxima(tensor, _MARKED))
        for rank, (value, x) in enumerate(zip(values[valid], vectors[valid], strict=True)):
            top = bool(np.isclose(value, values[0], rtol=1e-5, atol=0))
            for point in map(place, [x, -x] if _is_even(form) else [x]):
                _mark(ax, point, "*" if top else "o", f"{value:.4g}" if rank < _LABELLED else "")
    return ax


@modes.standard
def young(stiffness: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a crystal's Young's modulus in every direction, as `sphere` does, and return the axes.

    A star marks the greatest value and a triangle the least, from `elastic_extremes`. Where
    symmetry repeats an extreme, one pair of opposite directions is marked.

    Args:
        stiffness: one Voigt matrix of shape (6, 6), full or one triangle, or a stiffness or
            compliance of pymatgen or Elasticipy.
        ax: where to draw; by default in a new figure.

    Example:
        >>> import numpy as np, jaxeig.plot
        >>> ax = jaxeig.plot.young(np.diag([3.0, 2, 1, 2, 2, 2]))
        >>> sorted({text.get_text() for text in ax.texts if text.get_text().startswith("min")})
        ['min 1']
    """
    matrix, notation, kind = voigt.elastic(stiffness, "voigt", "stiffness")
    if matrix.shape != (6, 6):
        raise ValueError(f"the stiffness has shape {matrix.shape}; pass one crystal, as 6 x 6")
    least, greatest = elastic_extremes(matrix, notation, kind).young
    if not np.isfinite(greatest.value):
        definite = greatest.status != Status.NOT_DEFINITE
        fault = "holds NaN or infinity" if definite else "is not positive definite"
        raise ValueError(f"the stiffness {fault}, so it has no modulus to draw; check its entries")
    inverse = np.linalg.inv(np.asarray(matrix, float)) if kind == "stiffness" else matrix
    inverse = inverse * voigt.to_voigt_compliance(6) if notation == "mandel" else inverse
    compliance = objective(voigt.from_voigt(inverse, "compliance"), None)
    ax = ax or plt.subplots(figsize=(8, 3.7), layout="constrained")[1]
    place = _discs(lambda x: 1 / _heights(compliance, x), ax, "Young's modulus")
    for extreme, marker, word in (greatest, "*", "max"), (least, "v", "min"):
        x = np.asarray(extreme.vectors[0])
        for point in place(x), place(-x):
            _mark(ax, point, marker, f"{word} {extreme.value:.4g}")
    return ax


@modes.standard
def glyphs(
    tensor: Any,
    peaks: Any = None,
    *,
    order: int | None = None,
    normalize: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw a batch of forms in three dimensions as glyphs on a grid, and return the axes.

    A glyph is the surface at the distance max(f(x), 0) in each direction x, seen from above. Red,
    green and blue stand for x₁, x₂ and x₃. A member with NaN leaves its place empty.

    Args:
        tensor: an array of shape (..., 3, …, 3), any `AbstractTensor` or a `Polynomial`, with up to
            two batch axes and 1,024 members. The first runs to the right, with x₁, and the second
            upwards, with x₂.
        peaks: what `local_maxima` returns for the tensor. Each is drawn as a white line.
        order: how many trailing axes of an array belong to the tensor; by default all of them.
        normalize: whether each glyph fills its place. Otherwise all have one scale.
        ax: where to draw; by default in a new figure.

    Example:
        >>> import numpy as np, jaxeig.plot
        >>> ax = jaxeig.plot.glyphs(np.stack([np.eye(3), np.diag([3.0, 1, 0])]), order=2)
        >>> [float(end) for end in ax.get_xlim()]
        [-0.5, 1.5]
    """
    form = objective(tensor, order)
    shape = ops.batch_shape(form)
    if form.dim != 3:
        raise ValueError(f"the tensor has dimension {form.dim}; a glyph needs 3")
    if len(shape) > 2 or not 0 < math.prod(shape) <= _MAX_GLYPHS:
        raise ValueError(
            f"the batch has shape {shape}; pass a slice with at most two axes and from 1 to "
            f"{_MAX_GLYPHS:,} members, such as tensor[:32, :32, 5]"
        )
    if peaks is not None and np.shape(peaks[1])[:-2] != shape:
        raise ValueError(
            f"the peaks have batch shape {np.shape(peaks[1])[:-2]}, and the tensor {shape}; "
            "pass the result of local_maxima for this tensor"
        )
    columns, rows = (*shape, 1, 1)[:2]
    centres = np.indices((columns, rows)).reshape(2, -1).T[:, None]
    steps = 48 if len(centres) <= 36 else 28 if len(centres) <= 256 else 16
    polar, azimuth = np.mgrid[0 : np.pi : (steps + 1) * 1j, 0 : 2 * np.pi : (2 * steps + 1) * 1j]
    x = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    radii = _heights(form, x).reshape(-1, *polar.shape)
    radii = np.where(np.isfinite(radii), np.maximum(radii, 0), 0)
    sizes = radii.max(axis=(1, 2) if normalize else None, keepdims=True)
    sizes = np.where(sizes > 0, sizes, np.inf) / 0.44

    inches = min(1.6, 7 / max(columns, rows))
    size = inches * columns + 0.5, inches * rows + 0.4
    ax = ax or plt.subplots(figsize=size, layout="constrained")[1]
    ax.add_collection(_surfaces((radii / sizes)[..., None] * np.moveaxis(x, 0, -1), centres))
    if peaks is not None:
        values, vectors, valid = (np.asarray(field) for field in peaks[:3])
        lengths = 1.1 * np.maximum(values, 0).reshape(len(centres), -1, 1) / sizes
        tips = lengths * vectors.reshape(len(centres), -1, 3)[..., :2]
        lines = np.stack([centres - tips * _is_even(form), centres + tips], axis=2)
        ax.add_collection(
            LineCollection(list(lines[valid.reshape(len(centres), -1)]), color="white", linewidth=1)
        )
    ax.set(aspect="equal", facecolor="black", xlim=(-0.5, columns - 0.5), ylim=(-0.5, rows - 0.5))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(plt.MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def _surfaces(meshes: np.ndarray, centres: np.ndarray) -> PolyCollection:
    """The lit faces of meshes (count, polar, azimuth, 3) that look upwards, the lowest first."""
    corners = meshes[:, :-1, :-1], meshes[:, 1:, :-1], meshes[:, 1:, 1:], meshes[:, :-1, 1:]
    faces = np.stack(corners, axis=-2).reshape(len(meshes), -1, 4, 3)
    normals = np.cross(faces[:, :, 2] - faces[:, :, 0], faces[:, :, 3] - faces[:, :, 1])
    seen = normals[..., 2] > 0
    outlines, middles = (faces[..., :2] + centres[:, None])[seen], faces[seen].mean(axis=1)
    light = normals[seen] @ _LIGHT / np.linalg.norm(normals[seen], axis=1)
    colours = np.abs(middles) / np.abs(middles).max(axis=1, keepdims=True)
    colours = (0.15 + 0.85 * colours) * np.clip(0.4 + 0.6 * light, 0.25, 1)[:, None]
    depth = np.argsort(middles[:, 2])
    style: Any = {"color": colours[depth], "linewidth": 0.3, "rasterized": True}
    return PolyCollection(outlines[depth], **style)  # type: ignore[arg-type]


def _is_even(form: AbstractTensor) -> bool:
    terms = form.terms if isinstance(form, Homogenised) else (form,)
    return not any(term.order % 2 for term in terms)


def _heights(form: AbstractTensor, points: np.ndarray) -> np.ndarray:
    """f at unit vectors of shape (n, ...), after any batch axes."""
    columns = points.reshape(form.dim, -1).astype(form.dtype)
    values = np.asarray(driver.run(_values, form, columns, chunks=Chunks(16, 16)), float)
    return values.reshape(*values.shape[:-1], *points.shape[1:])


@stage
def _values(form: AbstractTensor, columns: jax.Array) -> jax.Array:
    constant = form.constant if isinstance(form, Homogenised) else 0
    return constant + jnp.sum(columns * ops.contract_block(ops.ready(form), columns), axis=0)


def _mark(ax: Axes, point: tuple[float, float], marker: str, label: str) -> None:
    colour = "white" if marker == "v" else "red"
    ax.plot(*point, marker, ms={"*": 15, "v": 9, "o": 7}[marker], mfc=colour, mec="black")
    if label:
        offset: Any = {"xytext": (0, 11), "textcoords": "offset points", "ha": "center"}
        ax.annotate(label, point, fontsize=9, bbox=_LABEL_BOX, **offset)


def _circle(function: Heights, ax: Axes) -> Place:
    degrees = np.linspace(-180, 180, 721)
    points = np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    heights = function(points)
    ax.plot(degrees, heights)
    ax.set(
        xlabel="angle of x from x₁ towards x₂ (degrees)", ylabel="f(x)", xticks=range(-180, 181, 45)
    )
    ax.margins(y=0.15)

    def place(x: np.ndarray) -> tuple[float, float]:
        angle = np.degrees(np.arctan2(x[1], x[0]))
        return angle, float(np.interp(angle, degrees, heights))

    return place


def _discs(function: Heights, ax: Axes, label: str) -> Place:
    centre = 1.35
    radius, angle = np.meshgrid(np.linspace(0, 1, 60), np.linspace(0, 2 * np.pi, 181))
    u, v, stretch = radius * np.cos(angle), radius * np.sin(angle), np.sqrt(2 - radius**2)
    halves = {
        side: function(np.stack([side * u * stretch, v * stretch, side * (1 - radius**2)]))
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
        ax.text(-side * centre, -1.3, caption, ha="center", va="top")
        faint: Any = {"color": "white", "linewidth": 0.5, "alpha": 0.6}
        ax.plot([-side * centre - 1, -side * centre + 1], [0, 0], **faint)
        ax.plot([-side * centre] * 2, [-1, 1], **faint)
        for sign, prefix in (1, "+"), (-1, "−"):
            middle: Any = {"ha": "center", "va": "center", "fontsize": 9}
            ax.text(-side * centre, 1.14 * sign, f"{prefix}x₂", **middle)
            ax.text(side * (1.17 * sign - centre), 0, f"{prefix}x₁", **middle)
    ax.figure.colorbar(filled, ax=ax, label=label, shrink=0.75, ticks=plt.MaxNLocator(5))
    ax.set(aspect="equal", xlim=(-2.7, 2.7), ylim=(-1.45, 1.3))
    ax.set_axis_off()

    def place(x: np.ndarray) -> tuple[float, float]:
        side, shrink = 1 if x[2] >= 0 else -1, 1 / np.sqrt(1 + abs(x[2]))
        return side * (x[0] * shrink - centre), x[1] * shrink

    return place


class _Pair(NamedTuple):
    left: Axes
    right: Axes

    @property
    def figure(self) -> Any:
        return self.left.figure


def convergence(history: Any, *, axes: Any = None) -> _Pair:
    """Draw value and bound, and beside them their gap and the residual on a logarithmic scale.

    Args:
        history: what `ADMM.history` returns, or any object whose `value`, `bound` and `residual`
            have shape (num_steps,).
        axes: a pair of axes to draw in; by default a new figure's. They are returned, as a
            tuple that has their `figure`.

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
    return _Pair(left, right)
