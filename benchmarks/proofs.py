"""What gets a proof: the paper's families by default, and the rest with `certify="full"`."""

import itertools
import json
import math
import time
from pathlib import Path

import jax
import numpy as np

import jaxeig
from benchmarks import common, paper_figures
from jaxeig import gallery
from jaxeig.bounds import lifts
from jaxeig.tensors.kernels import monomials

SPARSE = [(3, 20), (3, 40), (3, 60), (3, 80), (4, 10), (4, 20), (4, 40)]
GAUSSIAN = [(3, 10), (3, 20), (4, 10), (4, 15), (6, 5)]


def resumable_parser(description):
    parser = common.parser(description)
    parser.add_argument("--resume", type=Path, help="a JSON file that keeps the finished rows")
    parser.add_argument("--seconds", type=float, default=math.inf, help="start no row after this")
    return parser


def resumable(options):
    """A function that runs `job(*arguments)`, unless an earlier run has its result."""
    path, end = options.resume, time.monotonic() + options.seconds
    known = json.loads(path.read_text()) if path and path.exists() else {}

    def run(job, *arguments):
        name = f"{job.__name__}{arguments}"
        if name not in known:
            if time.monotonic() > end:
                raise SystemExit(f"stopped before {name}; run again with --resume to go on")
            known[name] = job(*arguments)
            if path:
                path.write_text(json.dumps(known, indent=0))
        return known[name]

    return run


def motzkin_straus(dim, seed):
    """Σ a_ij x_i² x_j² for a random graph, and its maximum 1 − 1/ω."""
    edges = np.triu(np.random.default_rng(seed).random((dim, dim)) < 0.5, 1)
    sets = itertools.chain(*(itertools.combinations(range(dim), k + 1) for k in range(dim)))
    clique = max(len(s) for s in sets if all(edges[e] for e in itertools.combinations(s, 2)))
    i, j, k, m = monomials.tuples(dim, 4).T
    return jaxeig.Packed(edges[i, k] * (i == j) * (k == m) / 3, 4), 1 - 1 / clique


def dicke(order, excited):
    """The Dicke state of `order` qubits, and its largest overlap with a product state."""
    count, p = math.comb(order, excited), excited / order
    overlap = math.sqrt(count * p**excited * (1 - p) ** (order - excited))
    return jaxeig.Packed(np.eye(order + 1)[excited] / math.sqrt(count), order), overlap


def orthogonal(order, dim, seed):
    """Σ w_i q_i^⊗d for orthonormal q_i, and the largest weight. Odd seeds make all weights 1."""
    rng = np.random.default_rng(seed)
    weights = np.ones(dim) if seed % 2 else rng.uniform(0.5, 1, dim)
    vectors = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    entries = weights @ vectors[:, monomials.tuples(dim, order)].prod(axis=2)
    return jaxeig.Packed(entries, order), weights.max()


def chebyshev(order):
    """Re (x + iy)^d, which reaches 1 at d points."""
    return jaxeig.Packed(np.array([(1j**k).real for k in range(order + 1)]), order), 1.0


CLOSED_FORMS = {
    "Motzkin–Straus, random graphs on 8 nodes": lambda: [motzkin_straus(8, s) for s in range(20)],
    "Dicke states of 3, 6 and 9 qubits": lambda: [
        dicke(d, k) for d in (3, 6, 9) for k in range(d + 1)
    ],
    "binary Chebyshev forms of order 3, 6 and 9": lambda: [chebyshev(d) for d in (3, 6, 9)],
    "orthogonally decomposable, (3, 10) and (4, 8)": lambda: [
        orthogonal(*shape, s) for shape in ((3, 10), (4, 8)) for s in range(10)
    ],
}


def structured_row(order, dim):
    """For each family: whether it is certified, and whether the value is the published one."""
    published = paper_figures.STRUCTURED[order, dim]
    results = []
    for family, (value, *_) in zip(paper_figures.FAMILIES, published, strict=True):
        solution = jaxeig.solve(getattr(gallery, family)(order, dim))
        results.append([bool(solution.certified), round(float(solution.value), 2) == value])
    return results


def sparse_row(order, dim, count):
    arrays = (gallery.sparse_nonnegative(jax.random.key(s), order, dim) for s in range(count))
    return sum(bool(jaxeig.solve(array).certified) for array in arrays)


def gaussian_instance(order, dim, seed, dtype):
    """Whether it is certified, and the gap relative to the value."""
    tensor = gallery.gaussian(jax.random.key(seed), order, dim).astype(dtype)
    solution = jaxeig.solve(tensor, certify="full")
    return bool(solution.certified), float(solution.bound / solution.value - 1)


def example_row(name):
    array, row = gallery.example(name), [name]
    for which in ("largest", "smallest"):
        solution = jaxeig.solve(array, which=which, certify="full")
        checked = jaxeig.verify(array, jaxeig.certificate(array, solution.vector, which=which))
        row += [f"{solution.value:.7f}", f"{_word(solution.certified)}, {_word(checked)}"]
    return row


def closed_form_row(name):
    runs = [(jaxeig.solve(tensor, certify="full"), exact) for tensor, exact in CLOSED_FORMS[name]()]
    error = max(abs(float(solution.value) - exact) for solution, exact in runs)
    return [name, f"{error:.0e}", f"{sum(bool(s.certified) for s, _ in runs)} of {len(runs)}"]


def default_table(run, quick):
    shapes = [(3, 20)] if quick else list(paper_figures.STRUCTURED)
    results = np.array([run(structured_row, *shape) for shape in shapes])
    rows = [
        [family, f"{proved} of {len(shapes)}", f"{equal} of {len(shapes)}"]
        for family, (proved, equal) in zip(paper_figures.FAMILIES, results.sum(0), strict=True)
    ]
    count = 3 if quick else 50
    for shape in SPARSE[:1] if quick else SPARSE:
        proved = run(sparse_row, *shape, count)
        rows.append([f"sparse nonnegative {shape}", f"{proved} of {count}", ""])
    return common.table(["family", "certified", "equal to the paper's value"], rows)


def gaussian_table(run, quick):
    others = [shape for shape in paper_figures.GAUSSIAN if shape not in GAUSSIAN]
    rows = []
    for shape in GAUSSIAN[:1] if quick else GAUSSIAN + sorted(others, key=lambda s: lifts.side(*s)):
        side = lifts.side(*shape)
        if side > 500:  # twenty of them would take too long
            break
        count = 3 if quick else 50 if side <= 231 else 20
        results = [run(gaussian_instance, *shape, seed, "float64") for seed in range(count)]
        tries = min(count, 20) if side <= 400 else 0
        narrow = [run(gaussian_instance, *shape, s, "float32")[0] for s in range(tries)]
        gaps = [gap for proved, gap in results if not proved]
        worst = f"{max(gaps):.0e}" if gaps else ""
        rows.append([shape, side, f"{count - len(gaps)} of {count}", worst])
        rows[-1].append(f"{sum(narrow)} of {tries}" if tries else "")
    return common.table(["(d, n)", "rows", "certified", "largest gap left", "in float32"], rows)


def small_table(run, quick):
    count, rows = 200 if quick else 10_000, []
    for order, dim in [(3, 4), (3, 5), (4, 4), (4, 5), (4, 6), (6, 4)]:
        rng, weights = np.random.default_rng(0), monomials.weights(dim, order)
        entries = rng.normal(size=(count, len(weights))) / weights
        rows.append([(order, dim), lifts.side(order, dim)])
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype == np.float64):
                found = jax.jit(jaxeig.solve)(jaxeig.Packed(entries.astype(dtype), order))
            rows[-1].append(f"{np.mean(np.asarray(found.certified)):.2%}")
    return common.table(["(d, n)", "rows", "in float32", "in float64"], rows)


def examples_table(run, quick):
    rows = [run(example_row, name) for name in gallery.EXAMPLES[: 1 if quick else None]]
    verdict = "certified, verified"
    return common.table(["example", "largest", verdict, "smallest", verdict], rows)


def closed_forms_table(run, quick):
    rows = [run(closed_form_row, name) for name in list(CLOSED_FORMS)[: 1 if quick else None]]
    return common.table(["tensors", "largest error", "certified"], rows)


def _word(truth):
    return "yes" if truth else "no"


TABLES = {
    "default": default_table,
    "examples": examples_table,
    "closed-forms": closed_forms_table,
    "small": small_table,
    "gaussian": gaussian_table,
}


def main():
    parser = resumable_parser(__doc__)
    parser.add_argument("--only", choices=TABLES, help="one table")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    run = resumable(options)
    for name in [options.only] if options.only else TABLES:
        common.report(f"proofs-{name}", TABLES[name](run, options.quick), options)


if __name__ == "__main__":
    main()
