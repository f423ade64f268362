"""The jobs against exhaustive search, DIPY and TensorLy, in float64."""

import functools
import statistics
import time
import warnings

import jax
import numpy as np

import jaxeig
from benchmarks import common, exhaustive

SLOTS = 16


def numpy(result):
    return jax.tree.map(np.asarray, result)


def completeness(quick):
    """Half of the forms have independent entries, and half a rotation-invariant distribution."""
    count, rows = 40 if quick else 3_400, []
    for order in (4,) if quick else (4, 6, 8):
        forms = np.random.default_rng(order).normal(size=(count, len(exhaustive.exponents(order))))
        forms[::2] /= exhaustive.multiplicities(order) ** 0.5
        ours = numpy(jaxeig.local_maxima(jaxeig.Packed(forms, order), SLOTS))
        total = found = 0
        for entries, vectors in zip(forms, ours.vectors, strict=True):
            points = exhaustive.maxima(entries, order)[1]
            total += len(points)
            found += np.sum(np.abs(points @ vectors.T).max(axis=1) > 1 - 1e-10)
        share = f"{100 * found / total:.3f}%"
        rows.append([order, f"{count:,}", f"{total:,}", share, ours.valid.sum() - found])
    return common.table(["d", "forms", "maxima", "found", "reported but not among them"], rows)


def fibre_forms():
    """The fibre distribution of every voxel of DIPY's `small_64D`, as packed forms of order 8."""
    from dipy.core.gradients import gradient_table
    from dipy.data import default_sphere, get_fnames
    from dipy.io import read_bvals_bvecs
    from dipy.io.image import load_nifti_data
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, auto_response_ssst

    image, *tables = get_fnames(name="small_64D")
    data, (bvals, bvecs) = load_nifti_data(image), read_bvals_bvecs(*tables)
    gradients = gradient_table(bvals, bvecs=bvecs)
    response, _ = auto_response_ssst(gradients, data, roi_radii=10, fa_thr=0.7)
    model = ConstrainedSphericalDeconvModel(gradients, response, sh_order_max=8)
    samples = model.fit(data).odf(default_sphere).reshape(-1, len(default_sphere.vertices))
    basis = exhaustive.monomials(default_sphere.vertices.T, 8).T * exhaustive.multiplicities(8)
    return np.linalg.lstsq(basis, samples.T)[0].T


def angles(a, b):
    return np.degrees(np.arccos(np.minimum(np.abs(a @ b.T), 1)))


def diffusion(quick):
    from dipy.data import default_sphere
    from dipy.direction.peaks import peak_directions_nl

    forms = fibre_forms()[:: 100 if quick else 1]
    ours, seconds, compiling = common.timed(
        lambda: jaxeig.local_maxima(jaxeig.Packed(forms, 8), SLOTS), repeats=5
    )
    ours, powers = numpy(ours), exhaustive.exponents(8)
    on_grid = exhaustive.monomials(default_sphere.vertices.T, 8)

    # The polynomial is the quickest function to give DIPY: its harmonics take far longer.
    def height(coefficients, sphere):
        if sphere is default_sphere:
            return coefficients @ on_grid
        return (sphere.vertices[:, None] ** powers).prod(axis=2) @ coefficients

    rows = []
    for name, xtol in (("default", 1e-7), ("loose", 1e-2)):
        start = time.perf_counter()
        theirs = [
            peak_directions_nl(functools.partial(height, coefficients), xtol=xtol)[0]
            for coefficients in forms * exhaustive.multiplicities(8)
        ]
        taken = time.perf_counter() - start
        errors, extra = [], 0
        for peaks, values, vectors, valid in zip(theirs, *ours, strict=True):
            errors += angles(peaks, vectors).min(axis=1).tolist()
            strong = vectors[valid & (values >= 0.25 * values[0])]
            extra += np.sum(angles(strong, peaks).min(axis=1, initial=90) > 25)
        rows.append(
            [
                f"{name} (`xtol={xtol:g}`)",
                f"{np.sum(np.array(errors) <= 0.5):,} of {len(errors):,}",
                f"{max(errors):.2g}°",
                extra,
                common.seconds(taken),
                common.seconds(seconds),
                f"{taken / seconds:.0f}×",
            ]
        )
    header = ["DIPY's setting", "its peaks within 0.5° of ours", "largest angle", "ours alone"]
    table = common.table([*header, "its time", "our time", "ratio"], rows)
    return f"{table}\n\n{len(forms):,} voxels. Compiling took {common.seconds(compiling)} more."


def misfit(tensor, weights, factors):
    """The relative error of a sum of terms, given one matrix (rank, nᵢ) for each mode."""
    terms = (functools.reduce(np.multiply.outer, vectors) for vectors in zip(*factors, strict=True))
    fit = sum(weight * term for weight, term in zip(weights, terms, strict=True))
    return np.linalg.norm(tensor - fit) / np.linalg.norm(tensor)


def compared(job, tensors, peer, ours, theirs):
    gaps = np.array(theirs) - np.array(ours)
    counts = np.sum(gaps > 1e-9), np.sum(np.abs(gaps) <= 1e-9), np.sum(~(gaps >= -1e-9))
    medians = (f"{statistics.median(errors):.4f}" for errors in (ours, theirs))
    return [job, tensors, peer, *counts, *medians]


def fits(quick):
    from tensorly import decomposition as peers

    count, rng, rows = 3 if quick else 100, np.random.default_rng(0), []
    np.random.seed(0)  # TensorLy draws its starts from here

    def alternating(tensor):
        starts = [("svd", 0), *(("random", seed) for seed in range(4))]
        options = {"n_iter_max": 500, "tol": 1e-12}
        found = (peers.parafac(tensor, 1, init=i, random_state=s, **options) for i, s in starts)
        return min(misfit(tensor, w, [f.T for f in factors]) for w, factors in found)

    def power(tensor, rank):
        weights, factors = peers.symmetric_parafac_power_iteration(tensor, rank, n_iteration=20)
        return misfit(tensor, weights, [factors.T] * tensor.ndim)

    def symmetric(order, dim):
        return np.asarray(jaxeig.symmetrize(rng.normal(size=(count, *[dim] * order)), order))

    cases = [
        ("8 × 10 × 12", rng.normal(size=(count, 8, 10, 12)), "`parafac`", alternating),
        ("4 × 5 × 6 × 7", rng.normal(size=(count, 4, 5, 6, 7)), "`parafac`", alternating),
        ("symmetric, 10³", symmetric(3, 10), "power iteration", lambda a: power(a, 1)),
    ]
    for name, tensors, peer, call in cases[: 1 if quick else None]:
        found = [numpy(jaxeig.rank_one(a, certify=False)) for a in tensors]
        ours = [
            misfit(a, [fit.weight], [[u] for u in fit.factors])
            for a, fit in zip(tensors, found, strict=True)
        ]
        rows.append(compared("`rank_one`", name, peer, ours, [call(a) for a in tensors]))

    for order, dim, rank in ((3, 8, 4), (4, 5, 3))[: 1 if quick else None]:
        tensors = symmetric(order, dim)
        weights, factors, _ = numpy(jaxeig.decompose(tensors, rank, order=order))
        ours = [
            misfit(a, w, [f] * order) for a, w, f in zip(tensors, weights, factors, strict=True)
        ]
        name = f"symmetric, {dim}{'³⁴'[order - 3]}, rank {rank}"
        theirs = [power(a, rank) for a in tensors]
        rows.append(compared("`decompose`", name, "power iteration", ours, theirs))
    header = ["job", "Gaussian tensors", "TensorLy", "better", "equal", "worse"]
    return common.table([*header, "our median error", "its median error"], rows)


def recovery(quick):
    count, rng, rows = 3 if quick else 100, np.random.default_rng(0), []
    for order, dim, rank in ((3, 3, 3), (3, 10, 10), (4, 6, 6), (5, 8, 4))[: 1 if quick else None]:
        for shift in (0, 1):
            factors = rng.normal(size=(count, rank, dim)) + shift
            factors /= np.linalg.norm(factors, axis=2, keepdims=True)
            weights = rng.uniform(0.5, 2, (count, rank)) * rng.choice([-1, 1], (count, rank))
            found = np.asarray(jaxeig.decompose(jaxeig.CP(weights, factors, order), rank).factors)
            pairs = np.stack([factors[:, :, None] - sign * found[:, None] for sign in (1, -1)])
            errors = np.linalg.norm(pairs, axis=-1).min(axis=(0, 3)).max(axis=1)
            cosines = np.abs(factors @ factors.swapaxes(1, 2) - np.eye(rank)).max(axis=(1, 2))
            counted = f"{np.sum(errors <= 1e-6)} of {count}"
            figures = f"{np.median(cosines):.2f}", counted, f"{np.median(errors):.0e}"
            rows.append([order, dim, rank, *figures, f"{errors.max():.0e}"])
    header = ["d", "n", "rank", "closest pair's cosine (median)", "within 1e-6"]
    return common.table([*header, "median error", "largest error"], rows)


PARTS = {part.__name__: part for part in (completeness, diffusion, fits, recovery)}


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", PendingDeprecationWarning)
    for name in options.only:
        common.report(f"applications-{name}", PARTS[name](options.quick), options)


if __name__ == "__main__":
    main()
