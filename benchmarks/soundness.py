"""Never a false bound or proof: every problem, on input out to the ends of each type.

The reference is NumPy alone. It writes out the stored numbers as an array in extended precision,
and evaluates that at the best point of a random search and at every vector that jaxeig returns.
The highest is a value that is attained, so no valid bound is below it.

There are three modes: float32, float64, and float64 input that JAX rounds since float64 is off.
"""

import collections
import functools
import itertools
import math
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import jaxeig
from benchmarks import common

WIDE = np.longdouble
TOLERANCE = {np.float32: 5e-4, np.float64: 1e-7}
COLUMNS = [
    "cases",
    "certified",
    "short from one start",
    'with `"full"`',
    "with a tolerance",
    "certificates",
]
FAULTS = ["false bounds", "false proofs", "wrong verdicts of `verify`"]
STORAGES = ["dense", "packed", "sparse", "cp", "hankel", "sum"]


def outer(vectors):
    return functools.reduce(lambda a, b: np.einsum("c...,ci->c...i", a, b), vectors)


def symmetric(arrays):
    for last in range(2, arrays.ndim):
        arrays = sum(arrays.swapaxes(axis, last) for axis in range(1, last + 1)) / last
    return arrays


def norm(arrays):
    return np.sqrt(np.sum(np.abs(arrays.reshape(len(arrays), -1)) ** 2, axis=1))


def unit(points):
    return points / np.sqrt(np.sum(np.abs(points) ** 2, axis=-1, keepdims=True))


def form(arrays, vectors):
    """Each case's array at its own points, given as (cases, points, size) for each axis."""
    image = vectors[0] @ arrays.reshape(*arrays.shape[:2], -1)
    for vector in vectors[1:]:
        image = np.einsum("csi,csij->csj", vector, image.reshape(*vector.shape, -1))
    return image[..., 0]


class Draw:
    """Input for `count` cases. A storage comes with its array, written out from what it holds."""

    def __init__(self, count, dtype, seed, working=None):
        self.count, self.dtype, self.info = count, dtype, np.finfo(working or dtype)
        self.rng = np.random.default_rng(seed)

    def normal(self, *shape, is_complex=False):
        real, imaginary = self.rng.normal(size=(2, self.count, *shape))
        return real + 1j * imaginary if is_complex else real

    def either(self, *choices):
        picks = self.rng.integers(len(choices), size=self.count)
        return np.stack(np.broadcast_arrays(*choices))[picks, np.arange(self.count)]

    def exponent(self):
        """Of an ordinary number, of any, or of one near an end of the type."""
        low, high, near = self.info.minexp, self.info.maxexp, self.uniform(-20, 20)
        end = self.either(low + near, high - abs(near))
        return self.either(near, self.uniform(low, high), end)

    def uniform(self, low, high):
        return self.rng.uniform(low, high, self.count)

    def cancelled(self):
        """The size of terms that cancel, relative to what they leave."""
        return self.either(0, 0, 2 ** self.uniform(0, 2 * self.info.nmant))

    def times(self, arrays, factors):
        return arrays * np.reshape(factors, (-1, *[1] * (np.ndim(arrays) - 1)))

    def stored(self, arrays, exponent):
        """arrays·2^exponent, as near as the type can hold it."""
        arrays, top = self.times(arrays, WIDE(2) ** exponent), self.info.max
        real, imaginary = (
            np.clip(a, -top, top).astype(self.dtype) for a in (arrays.real, arrays.imag)
        )
        return real + 1j * imaginary if np.iscomplexobj(arrays) else real

    def shapes(self, *shape, is_complex=False):
        """Gaussian, tied, nearly tied, nearly of rank one, nearly constant, graded or negative."""
        frames = {n: np.linalg.qr(self.normal(n, n, is_complex=is_complex))[0] for n in shape}
        first, second = (outer([frames[n][..., k] for n in shape]) for k in (0, 1))
        noise = self.normal(*shape, is_complex=is_complex)
        faint = self.times(noise, 10 ** self.uniform(-9, -1))
        near = self.times(second, 1 - 10 ** self.uniform(-8, -2))
        graded = noise * self.info.tiny ** self.rng.uniform(size=noise.shape).round(1)
        kinds = first + second, first + near, first + faint, 1 + faint, faint - first - second
        return self.either(noise, noise, graded, *kinds)

    def definite(self, n):
        rows = np.linalg.qr(self.normal(n, n))[0] * self.info.eps ** self.rng.uniform(
            0, 0.25, (self.count, 1, n)
        )
        return rows @ rows.swapaxes(1, 2)

    def tensor(self, kind, d, n, exponent=None, terms=4, positive=False, dim=None):
        """`terms` is how many equal parts an entry may have. With `dim`, most indices are idle."""
        exponent = self.exponent() if exponent is None else exponent
        if kind.startswith("c·"):
            factor = self.stored(self.either(1, self.normal()), self.exponent())
            factor = abs(factor) if positive else factor
            rest = exponent - np.log2(np.maximum(abs(factor), self.info.smallest_subnormal))
            tensor, array = self.tensor(kind[2:], d, n, rest, terms, positive, dim)
            return factor * tensor, self.times(array, factor.astype(WIDE))
        sign, large = (abs, np.zeros(self.count)) if positive else (np.positive, self.cancelled())
        rows = np.array(list(itertools.combinations_with_replacement(range(n), d)))
        indices = np.moveaxis(np.indices((n,) * d), 0, -1)
        numbers = np.argmax(np.all(np.sort(indices)[..., None, :] == rows, axis=-1), axis=-1)
        array = sign(symmetric(self.shapes(*(n,) * d)))
        entries, idle = array[:, *rows.T], ((0, 0), (0, 0), (0, (dim or n) - n))
        shares = np.arange(terms) < np.ceil(terms ** self.uniform(0, 1.2))[:, None]
        shares = shares / shares.sum(axis=1, keepdims=True)
        if kind in ("dense", "array"):
            noise = self.times(self.normal(*(n,) * d), large)
            array = self.stored(array + (noise - noise.swapaxes(1, 2)), exponent)
            tensor = array if kind == "array" else jaxeig.Dense(array, d)
            return tensor, symmetric(array.astype(WIDE))
        if kind == "packed":
            entries = self.stored(entries, exponent)
            return jaxeig.Packed(entries, d), entries.astype(WIDE)[:, numbers]
        if kind == "hankel":
            values = self.stored(sign(self.normal(d * (n - 1) + 1)), exponent)
            return jaxeig.Hankel(values, d), values.astype(WIDE)[:, indices.sum(axis=-1)]
        if kind == "sum":
            part = self.stored(self.times(self.normal(1), large), exponent)
            values = np.c_[self.stored(entries[:, 1:], exponent), -part]
            left = jaxeig.Sparse(rows[:1], part, dim or n)
            right = jaxeig.Sparse(np.roll(rows, -1, axis=0), values, dim or n)
            return left + right, np.c_[0 * part, values[:, :-1]].astype(WIDE)[:, numbers]
        if kind == "sparse":
            pair = self.times(
                self.normal(len(rows), 1) * (np.arange(len(rows)) < 2)[:, None], large
            )
            values = np.concatenate([pair, entries[..., None] * shares[:, None], -pair], axis=2)
            values = self.stored(values, exponent)
            tensor = jaxeig.Sparse(
                np.repeat(rows, terms + 2, 0), values.reshape(self.count, -1), dim or n
            )
            return tensor, values[..., 1:-1].sum(axis=2, dtype=WIDE)[:, numbers]
        if kind == "mixed":
            edges = [e for size in range(d) for e in itertools.combinations(range(n), size + 1)]
            uses = np.array([[{*row} == {*e} for row in indices.reshape(-1, d)] for e in edges])
            spread = uses * np.array([*map(len, edges)], WIDE)[:, None] / uses.sum(1, keepdims=True)
            weights = self.stored(sign(self.normal(len(edges))) ** 5, exponent)
            tensor = jaxeig.from_hypergraph(edges, weights, mixed=True)
            return tensor, (weights @ spread).reshape(array.shape)
        weight = self.exponent() if kind == "cp" else np.zeros(self.count)
        factors = self.stored(sign(self.normal(4, n)), (exponent - weight) / d)
        many = np.pad(np.repeat(factors, terms, axis=1), idle)
        if kind == "cumulant":
            tensor = jaxeig.cumulant(many, 4)
            factors = np.asarray(tensor.data)[:, ::terms, :n]  # the centring is part of the input
            weights = np.full((self.count, 4), 1 / WIDE(4))
        elif kind == "moment":
            tensor = jaxeig.moment(many, d)
            weights = np.full((self.count, 4), terms * WIDE(self.dtype(1 / (4 * terms))))
        else:
            factors[:, 1], many[:, terms : 2 * terms] = factors[:, 0], many[:, :terms]
            weights = sign(self.normal(4)) + large[:, None] * [1, -1, 0, 0]
            weights = self.stored(weights[..., None] * shares[:, None], weight)
            tensor = jaxeig.CP(weights.reshape(self.count, -1), many, d)
            weights = weights.sum(axis=2, dtype=WIDE)

        def moment(order):
            return sum(
                self.times(outer([factors[:, k].astype(WIDE)] * order), weights[:, k])
                for k in range(4)
            )

        if kind == "cumulant":
            return tensor, moment(4) - 3 * symmetric(np.einsum("cij,ckl->cijkl", *[moment(2)] * 2))
        return tensor, moment(d)


class Cases(NamedTuple):
    """A batch of maximisations. A point is one real vector, of any length but zero."""

    arrays: tuple  # in extended precision. The scale of each leaves the maximiser where it is
    size: int  # of a point
    objective: Callable  # (*arrays, points of shape (cases, s, size)) → (cases, s)
    solve: Callable  # (rows, starts, certify, **tolerances) → points, values, bounds, certified
    norm: np.ndarray  # no less than the one in the tolerance
    claim: Callable | None = None  # (row, point) → tensor, x, options; for `certificate`


def polishing(x0):
    return {} if x0 is None else dict(x0=x0, solver=jaxeig.Auto(num_starts=0))


def one_vector(tensor, arrays, objective, size, metric=None):
    n = arrays[0].shape[1] - isinstance(tensor, jaxeig.Polynomial)

    dim, order = (n, tensor.ndim - 1) if isinstance(tensor, np.ndarray) else (tensor.dim, None)

    def options(rows):
        return dict(metric=metric if isinstance(metric, str | None) else metric[rows])

    def padded(x):
        return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, dim - n)])

    def solve(rows, x0, certify, **asked):
        start = asked | polishing(padded(x0) if x0 is not None else None)
        found = jaxeig.solve(tensor[rows], order=order, certify=certify, **options(rows), **start)
        return np.asarray(found.vector)[:, :n], found.value, found.bound, found.certified

    claim = None if order or dim > n else lambda row, x: (tensor[row], x, options(row))
    return Cases(arrays, n, objective, solve, size, claim)


def sphere(draw, kind, d, n, **options):
    tensor, array = draw.tensor(kind, d, n, **options)
    return one_vector(tensor, (array,), lambda a, x: form(a, [unit(x)] * d), norm(array))


def ellipsoid(draw, kind, d, n):
    (tensor, array), matrix = draw.tensor(kind, d, n), draw.definite(n)
    exponent = draw.exponent() / draw.either(np.ones(draw.count), d)
    size = norm(array) / (np.linalg.eigvalsh(matrix)[:, 0] * WIDE(2) ** exponent) ** (d / 2)
    matrix = draw.stored(matrix, exponent)

    def objective(a, b, x):
        return form(a, [x] * d) / form(b, [x] * 2) ** (d / 2)

    return one_vector(tensor, (array, matrix.astype(WIDE)), objective, size, matrix)


def ratio(draw, kind):
    (tensor, array), large = draw.tensor(kind, 4, 3), draw.cancelled()[:, None] ** 0.5
    weights = draw.stored(np.c_[np.exp(draw.normal(4)), large, -large], draw.exponent())
    factors = draw.stored(draw.normal(5, 3), np.zeros(draw.count))[:, [0, 1, 2, 3, 4, 4]]
    metric = sum(
        draw.times(outer([factors[:, k].astype(WIDE)] * 4), weights[:, k]) for k in range(4)
    )

    def objective(a, b, x):
        return form(a, [x] * 4) / form(b, [x] * 4)

    size = norm(array) / norm(metric)
    return one_vector(tensor, (array, metric), objective, size, jaxeig.CP(weights, factors, 4))


def h_norm(draw, kind, d, n, positive=True):
    tensor, array = draw.tensor(kind, d, n, positive=positive)

    def objective(a, x):
        x = abs(x) if positive else x
        return form(a, [x] * d) / np.sum(x**d, axis=-1)

    return one_vector(tensor, (array,), objective, norm(array), "H")


def polynomial(draw, kinds, n):
    top, common = max(kinds), draw.exponent()
    exponents = [
        draw.either(common + draw.uniform(-3, 3), common, draw.exponent()) for _ in range(top + 1)
    ]
    terms = {d: draw.tensor(kind, d, n, exponents[d]) for d, kind in kinds.items()}
    constant = draw.stored(draw.either(0, draw.normal()), exponents[0])
    whole = np.zeros((draw.count, *(n + 1,) * top), WIDE)  # a form in (x, 1)
    for d, array in [(0, constant), *((d, array) for d, (_, array) in terms.items())]:
        whole[:, *[slice(n)] * d, *[n] * (top - d)] = array

    def objective(a, x):
        return form(a, [np.concatenate([unit(x), np.ones_like(x[..., :1])], axis=-1)] * top)

    size = np.max([norm(array) for _, array in terms.values()], axis=0)
    return one_vector(
        jaxeig.Polynomial([t for t, _ in terms.values()], constant), (whole,), objective, size
    )


def several_vectors(draw, job, pattern, dims, is_complex=False):
    """`job` is "blocks", "rank_one" or "states"."""
    blocks = [sorted(set(pattern)).index(letter) for letter in pattern]
    array = draw.shapes(*(dims[b] for b in blocks), is_complex=is_complex)
    if job == "states":
        array = array + array.transpose(0, 3, 4, 1, 2).conj()
    array = draw.stored(array, draw.exponent())

    def split(x):
        x = x[..., : sum(dims)] + 1j * x[..., sum(dims) :] if is_complex else x
        return np.split(x, np.cumsum(dims[:-1]), axis=-1)

    def objective(a, x):
        vectors = [unit(split(x)[b]) for b in blocks]
        kept = 2 if job == "states" else 0
        value = form(
            a, [u.conj() for u in vectors[: len(blocks) - kept]] + vectors[len(blocks) - kept :]
        )
        return abs(value) if job == "rank_one" else value.real

    def solve(rows, x0, certify, **asked):
        start = None if x0 is None else split(x0)
        if job == "rank_one":
            few = None if x0 is None else 0
            found = jaxeig.rank_one(
                array[rows], order=len(dims), certify=certify, x0=start, num_starts=few, **asked
            )
        elif job == "states":
            matrices = array[rows].reshape(-1, math.prod(dims), math.prod(dims))
            found = jaxeig.solve_product_state(
                matrices, dims, certify=certify, **polishing(start), **asked
            )
        else:
            found = jaxeig.solve_blocks(
                array[rows], pattern, certify=certify, **polishing(start), **asked
            )
        value, vectors = (
            (found.weight, found.factors) if job == "rank_one" else (found.value, found.vectors)
        )
        x = np.concatenate(vectors, axis=-1)
        return np.c_[x.real, x.imag] if is_complex else x, value, found.bound, found.certified

    wide = array.astype(np.result_type(array, WIDE))
    claim = (
        None if job == "states" else lambda row, x: (array[row], split(x), dict(pattern=pattern))
    )
    return Cases((wide,), sum(dims) * (1 + is_complex), objective, solve, norm(wide), claim)


def simplex(draw, kind, d, n):
    """The maximum of −f. A proof claims that it is at most 0, and nothing of the value."""
    tensor, array = draw.tensor(kind, d, n)

    def solve(rows, x0, certify):
        found = jaxeig.copositivity(tensor[rows], certify=certify)
        bound = np.where(found.proved, np.minimum(-found.bound, 0), -found.bound)
        return np.sqrt(found.vector), np.nan * np.asarray(found.value), bound, found.proved

    def claim(row, x):
        return tensor[row], x**2, dict(metric="simplex")

    return Cases((array,), n, lambda a, x: -form(a, [unit(x) ** 2] * d), solve, norm(array), claim)


def crystal(draw, name, side):
    stiffness = draw.stored(symmetric(draw.definite(6)), draw.exponent())
    relative = np.nan_to_num(stiffness / norm(stiffness.astype(WIDE))[:, None, None])
    stiffness[~(np.linalg.cond(relative.astype(float)) < 1e13)] = np.eye(6)  # it has no reference
    wide = stiffness.astype(WIDE)
    scale = norm(wide)[:, None, None]
    inverse = np.linalg.inv((wide / scale).astype(float)) / scale
    inverse += inverse @ (np.eye(6) - wide @ inverse)
    voigt, halves = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]]), (1 + np.eye(3)) / 2
    compliance = inverse[:, voigt[:, :, None, None], voigt] * np.multiply.outer(halves, halves)
    sign = 1 if side == "max" else -1

    def objective(s, x):
        a = unit(x[..., :3])
        b = unit(x[..., 3:] - a * np.sum(a * x[..., 3:], axis=-1, keepdims=True))
        if name == "compressibility":
            return sign * form(np.einsum("cijkk->cij", s), [a, a])
        if name == "shear":
            return sign / (4 * form(s, [a, b, a, b]))
        return sign * (1 if name == "young" else -form(s, [a, a, b, b])) / form(s, [a] * 4)

    def solve(rows, x0, certify, **asked):
        found = getattr(getattr(jaxeig.elastic_extremes(stiffness[rows], **asked), name), side)
        x = np.c_[
            found.vectors[0],
            found.vectors[-1] if len(found.vectors) > 1 else np.ones((len(rows), 3)),
        ]
        return x, sign * found.value, sign * found.bound, found.certified

    units = dict(poisson=1, compressibility=norm(inverse)).get(name, norm(wide))
    return Cases((compliance,), 6, objective, solve, units * norm(wide) * norm(inverse))


def families():
    """For each problem, its batches: a maker, its arguments and the cases in each type."""
    # A flat maximum, which only an even order has, takes a hundred times the work of any other.
    long, large = functools.partial(sphere, terms=5000), functools.partial(sphere, dim=180)
    scaled = [*(f"c·{kind}" for kind in STORAGES), "moment", "mixed"]
    extremes = itertools.product(["young", "shear", "poisson", "compressibility"], ["min", "max"])

    def each(make, kinds, shape, count):
        return [(make, (kind, *shape), count) for kind in kinds]

    return {
        "one vector, (3, 3)": each(sphere, [*STORAGES, "c·cp", "c·sum"], (3, 3), 10_000),
        "one vector, (4, 3)": each(sphere, ["packed", "c·cumulant"], (4, 3), 256),
        "one vector, (4, 4)": each(sphere, ["array"], (4, 4), 256),
        "one vector, (3, 4)": each(sphere, scaled, (3, 4), 1500),
        "thousands of equal terms": each(long, ["sparse", "cp", "moment"], (3, 3), 32),
        "too large to pack": each(large, ["c·sparse", "c·cp", "sum"], (4, 3), 8),
        "a matrix as metric": each(ellipsoid, ["packed", "c·cp", "array"], (3, 3), 2000),
        "a storage as metric": [(ratio, ("packed",), 64)],
        '`metric="H"`': each(h_norm, ["c·sparse", "mixed"], (3, 4), 256)
        + each(h_norm, ["dense"], (4, 3, False), 64),
        "`Polynomial`": each(polynomial, [{4: "packed", 3: "c·cp", 1: "packed"}], [3], 256)
        + each(polynomial, [{2: "dense", 1: "hankel"}], [4], 1000),
        "`solve_blocks`": [(several_vectors, ("blocks", "xyxy", (3, 2)), 1000)],
        "`rank_one`": [
            (several_vectors, ("rank_one", "xyz", (2, 2, 2), c), 500) for c in (False, True)
        ],
        "`solve_product_state`": [(several_vectors, ("states", "xyxy", (2, 2), True), 256)],
        "`copositivity`": each(simplex, ["packed", "c·sparse"], (2, 3), 128),
        "`elastic_extremes`": [(crystal, pair, 32) for pair in extremes],
    }


def search(cases, rng):
    """The best of many random points, moved by ever shorter random steps."""
    arrays = [a / np.abs(a).max(tuple(range(1, a.ndim)), keepdims=True) for a in cases.arrays]
    arrays = [a.astype(complex if np.iscomplexobj(a) else float) for a in arrays]
    best = np.zeros((len(arrays[0]), 1, cases.size))
    for reach, count in [(1, 48), *((0.5 * 0.7**k, 4) for k in range(12))]:
        moves = reach * rng.normal(size=(count, cases.size))
        points = np.concatenate([best, best + moves, np.abs(best + moves)[:, :1]], axis=1)
        values = np.nan_to_num(cases.objective(*arrays, points), nan=-np.inf)
        best = unit(np.take_along_axis(points, values.argmax(axis=1)[:, None, None], 1))
    return best[:, 0]


def faults(value, bound, certified, reached, truth, tolerance):
    """The bounds that are below the maximum, and the proofs of a value that is not the maximum."""
    beyond = np.isnan(bound) | (bound < truth - 4 * np.finfo(WIDE).eps * abs(truth))
    wrong = (abs(value - truth) > tolerance) | (value - reached > tolerance)
    return beyond, certified & wrong


def check_certificate(cases, row, point, dtype):
    """Whether `verify` accepts a certificate, and refuses it once the tensor has a higher peak."""
    tensor, x, options = cases.claim(row, point)
    proof, metric = jaxeig.certificate(tensor, x, **options), options.get("metric")
    is_array, is_simplex = isinstance(tensor, np.ndarray), str(metric) == "simplex"
    vectors = [x[i % len(x)] for i in range(tensor.ndim)] if is_array else [x] * tensor.order
    if is_simplex:
        spike = -np.ones((len(x),) * tensor.order)
    elif metric is None or isinstance(metric, str):  # at right angles, so that f(x) stays
        spike = outer([unit(np.r_[-u[1] - 1e-9, u[0], 0 * u[2:]])[None] for u in vectors])[0].conj()
    else:
        spike = outer([unit(u.astype(WIDE))[None] for u in vectors])[0]
    spike = (1e3 * norm(cases.arrays[0])[row] * spike).astype(np.result_type(dtype, x[0]))
    if isinstance(tensor, jaxeig.Polynomial):
        higher = jaxeig.Polynomial([tensor, spike])
    else:
        higher = tensor + (spike if is_array else jaxeig.Dense(spike))
    accepts = functools.partial(jaxeig.verify, metric=metric, require_optimal=not is_simplex)
    return (
        accepts(tensor, proof)
        and not accepts(higher, proof)
        and (proof.bound >= 0 or not is_simplex)
    )


def audit(make, arguments, count, dtype, seed, thorough, working=None, asks=False):
    """The counts for one batch. With `thorough`, some cases get "full" and a certificate.

    `working` is JAX's type, if that is not the input's. With `asks`, some cases get a tolerance.
    """
    draw = Draw(count, dtype, seed, working)
    quiet = warnings.catch_warnings(action="ignore", category=RuntimeWarning)
    with jax.enable_x64(draw.info.bits == 64), np.errstate(all="ignore"), quiet:
        return _audit(make, arguments, draw, thorough, asks)


def _audit(make, arguments, draw, thorough, asks):
    count, dtype = draw.count, draw.info.dtype.type
    cases, rows, tally = make(draw, *arguments), np.arange(count), collections.Counter(cases=count)
    runs = [(rows, None, "fast", {})]
    if make not in (simplex, crystal):
        few = rows[: -(-count // 4)]
        runs.append((few, draw.normal(cases.size)[few].astype(dtype), "fast", {}))
    if thorough and make is not crystal:
        runs.append((rows[:16], None, "full", {}))
    # A storage that has rounded its numbers stands for those, so only arrays are held to more.
    takes_arrays = make in (several_vectors, crystal) or arguments[:1] == ("array",)
    if asks and make is not simplex and (draw.dtype == dtype or takes_arrays):
        for some in rows[:64], rows[-64:]:
            rtol, atol = 10 ** draw.rng.uniform([-7, -30], [-1, 0])
            runs.append((some, None, "fast", dict(rtol=rtol, atol=atol)))

    def evaluate(rows, points):
        return cases.objective(*(a[rows] for a in cases.arrays), points.astype(WIDE)[:, None])[:, 0]

    results = [[*map(np.asarray, cases.solve(*run[:3], **run[3]))] for run in runs]
    truth = evaluate(rows, search(cases, draw.rng))
    reached = [evaluate(run[0], result[0]) for run, result in zip(runs, results, strict=True)]
    for (some, *_), values in zip(runs, reached, strict=True):
        truth[some] = np.fmax(truth[some], values)
    tolerance = 1.01 * TOLERANCE[dtype] * np.fmax(abs(truth), cases.norm / 10) + draw.info.tiny
    for (some, x0, certify, asked), result, values in zip(runs, results, reached, strict=True):
        allowed = tolerance[some]
        if asked:  # the reference is itself rounded, and the vector too
            allowed = 1.01 * (asked["atol"] + asked["rtol"] * abs(result[1].astype(WIDE)))
            allowed += 1e-17 * cases.norm[some] + draw.info.tiny
            values = values + tolerance[some] * 1e-8
            tally["with a tolerance"] += len(some)
        found = faults(*result[1:], values, truth[some], allowed)
        for name, wrong in zip(FAULTS, found, strict=False):
            tally[name] += int(wrong.sum())
            for row in np.flatnonzero(wrong)[:3]:
                numbers = [*(each[row] for each in result[1:]), values[row], truth[row]]
                print(
                    name,
                    arguments,
                    draw.dtype.__name__,
                    dtype.__name__,
                    certify,
                    asked,
                    row,
                    *map(str, numbers),
                    flush=True,
                )
        short = values < (truth - tolerance)[some]
        tally["short from one start"] += 0 if x0 is None else int(short.sum())
        tally['with `"full"`'] += len(some) * (certify == "full")
    points, _, _, certified = results[0]
    tally["certified"] = int(certified.sum())
    # The higher peak must fit in the type.
    sizes = norm(cases.arrays[0])
    fits = certified & (sizes > draw.info.tiny) & (sizes < draw.info.max / 1e4)
    for row in np.flatnonzero(fits)[: 8 * (thorough and cases.claim is not None)]:
        tally["certificates"] += 1
        if not check_certificate(cases, int(row), points[row], dtype):
            tally[FAULTS[2]] += 1
            print(FAULTS[2], arguments, dtype.__name__, row)
    return tally


def sweep(names, share, seed, mode):
    """The counts of each problem in one mode. The two types take turns to be thorough."""
    dtype, working = mode
    tallies = collections.defaultdict(collections.Counter)
    for number, (name, batches) in enumerate(families().items()):
        for place, (make, arguments, count) in enumerate(batches * (name in names)):
            thorough = place == 0 and (number + seed) % 2 == (dtype == np.float64) and not working
            asks = place == 0 or arguments[:1] == ("array",)
            count = max(int(count * share), min(count, 64))
            tallies[name] += audit(
                make, arguments, count, dtype, [seed, place], thorough, working, asks
            )
    return tallies


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", help="the problems whose names hold this")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = [name for name in families() if (options.only or "") in name]
    if np.finfo(WIDE).nmant <= np.finfo(float).nmant:
        raise SystemExit("the reference needs a long double that is wider than float64")
    job = functools.partial(sweep, names, 0.02 if options.quick else 1, options.seed)
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        modes = [(np.float64, None), (np.float32, None), (np.float64, np.float32)]
        single, double, rounded = pool.map(job, modes)
    tallies = {name: single[name] + double[name] + rounded[name] for name in names}
    tallies["all"] = sum(tallies.values(), collections.Counter())
    rows = [[name, *(f"{t[key]:,}" for key in COLUMNS + FAULTS)] for name, t in tallies.items()]
    options.publish &= not options.only
    common.report("soundness", common.table(["problem", *COLUMNS, *FAULTS], rows), options)
    if any(tallies["all"][name] for name in FAULTS):
        raise SystemExit("a claim was false")


if __name__ == "__main__":
    main()
