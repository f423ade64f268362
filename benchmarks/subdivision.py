"""The default proof in three dimensions: how much it proves, and what it costs, under `jit`."""

import warnings

import jax
import numpy as np

import jaxeig
from benchmarks import common
from jaxeig.tensors.kernels import monomials

ORDERS = 3, 4, 6, 8, 12


def timed(entries, order, dtype, **options):
    """The solution, the warm seconds for each member, and the seconds of the first call."""
    solve = jax.jit(lambda entries: jaxeig.solve(jaxeig.Packed(entries, order), **options))
    with jax.enable_x64(dtype == "float64"):
        entries = jax.numpy.asarray(entries, dtype)
        solution, warm, extra = common.timed(lambda: solve(entries))
    return solution, warm / len(entries), warm + extra


def row(entries, order, dtype):
    solution, warm, first = timed(entries, order, dtype)
    proved = f"{int(np.sum(solution.certified)):,} of {len(entries):,}"
    return [dtype, proved, common.seconds(warm), common.seconds(first)]


def shares(options):
    rows = []
    for order in (4, 8) if options.quick else ORDERS:
        weights = monomials.weights(3, order)
        count = 200 if options.quick else 10_000
        entries = np.random.default_rng(order).normal(size=(count, len(weights))) / weights
        rows += [[order, *row(entries, order, dtype)] for dtype in ("float32", "float64")]
        if order == 8:
            _, warm, first = timed(entries, order, "float32", certify=False)
            times = map(common.seconds, (warm, first))
            rows.append([order, "float32, `certify=False`", "", *times])
    return common.table(["order", "dtype", "proved", "time for each", "first call"], rows)


def scan_entries():
    """The fibre orientation distribution of each voxel, by constrained spherical deconvolution."""
    import nibabel
    from dipy.core.gradients import gradient_table
    from dipy.data import get_fnames
    from dipy.io import read_bvals_bvecs
    from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, auto_response_ssst

    image, *tables = get_fnames(name="small_64D")
    data, (bvals, bvecs) = nibabel.load(image).get_fdata(), read_bvals_bvecs(*tables)
    gradients = gradient_table(bvals, bvecs=bvecs)
    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        response, _ = auto_response_ssst(gradients, data, roi_radii=10, fa_thr=0.7)
        fit = ConstrainedSphericalDeconvModel(gradients, response, sh_order_max=8).fit(data)
    forms = jaxeig.from_harmonics(fit.shm_coeff.reshape(-1, 45), "descoteaux07-legacy")
    return np.asarray(forms.entries)


def scan(options):
    entries = scan_entries()
    rows = [row(entries, 8, dtype) for dtype in ("float32", "float64")]
    return common.table(["dtype", "voxels proved", "time for each", "first call"], rows)


if __name__ == "__main__":
    common.run_parts(common.parser(__doc__), "subdivision", dict(shares=shares, scan=scan))
