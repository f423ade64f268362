"""Three peaks a voxel from the harmonics of DIPY's scan, beside MRtrix's and DIPY's own finders.

MRtrix's `sh2peaks` comes with Debian's package mrtrix3. Without it, its rows are left out.
"""

import functools
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import nibabel
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere, get_fnames
from dipy.direction import peak_directions
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from dipy.reconst import shm
from dipy.reconst.csdeconv import ConstrainedSphericalDeconvModel, auto_response_ssst
from scipy.spatial.transform import Rotation

import jaxeig
from benchmarks import common, exhaustive

ORDER, PEAKS = 8, 3
FILTERS = {"relative_peak_threshold": 0.25, "min_separation_angle": 25}


def scan():
    """The fibre distribution of each voxel of `small_64D`, in MRtrix's basis: (1000, 45)."""
    image, *tables = get_fnames(name="small_64D")
    data, (bvals, bvecs) = load_nifti_data(image), read_bvals_bvecs(*tables)
    gradients = gradient_table(bvals, bvecs=bvecs)
    response, _ = auto_response_ssst(gradients, data, roi_radii=10, fa_thr=0.7)
    fit = ConstrainedSphericalDeconvModel(gradients, response, sh_order_max=ORDER).fit(data)
    return shm.convert_sh_descoteaux_tournier(fit.shm_coeff).reshape(-1, 45).astype(np.float32)


def median_seconds(call, repeats):
    return statistics.median(common.once(call)[1] for _ in range(repeats))


def ours(coefficients, count, **filters):
    """The peaks, the warm seconds and the first call's."""

    @jax.jit
    def find(coefficients):
        tensor = jaxeig.from_harmonics(coefficients, "tournier07")
        return jaxeig.local_maxima(tensor, count, **filters)

    call = functools.partial(find, jax.device_put(coefficients))
    found, first = common.once(call)
    return jax.device_get(found), median_seconds(call, 5), first


def mrtrix(coefficients):
    """Values, directions and seconds, less those that it takes to start on a single voxel."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "harmonics.nii"), Path(folder, "peaks.nii")

        def seconds(voxels):
            nibabel.Nifti1Image(voxels, np.eye(4)).to_filename(source)
            options = "-num", str(PEAKS), "-nthreads", "2", "-quiet", "-force"
            command = ["sh2peaks", source, target, *options]
            return median_seconds(lambda: subprocess.run(command, check=True).returncode, 3)

        start = seconds(coefficients[:1].reshape(1, 1, 1, 45))
        taken = seconds(coefficients.reshape(-1, 10, 10, 45)) - start
        peaks = np.nan_to_num(nibabel.load(target).get_fdata().reshape(-1, PEAKS, 3))
    values = np.linalg.norm(peaks, axis=-1)
    return values, peaks / np.maximum(values, 1e-30)[..., None], taken


def dipy(coefficients):
    """Values, directions and seconds, on its default sphere, with one product for all voxels."""
    options = {"sh_order_max": ORDER, "basis_type": "tournier07", "legacy": False}
    basis = shm.sh_to_sf_matrix(default_sphere, return_inv=False, **options)

    def find():
        return [peak_directions(odf, default_sphere, **FILTERS) for odf in coefficients @ basis]

    values, vectors = np.zeros((len(coefficients), PEAKS)), np.zeros((len(coefficients), PEAKS, 3))
    for voxel, (directions, heights, _) in enumerate(find()):
        count = min(PEAKS, len(heights))
        values[voxel, :count], vectors[voxel, :count] = heights[:count], directions[:count]
    return values, vectors, median_seconds(lambda: len(find()), 3)


def is_peak(coefficients, direction, degrees):
    """Whether an exhaustive search has a maximum there, above a quarter of the highest."""
    entries = np.asarray(jaxeig.from_harmonics(coefficients, "tournier07").entries, float)
    values, points = exhaustive.maxima(entries, ORDER)
    near = np.abs(points @ direction) >= np.cos(np.radians(degrees))
    return np.any(near & (values > 0.25 * values[0]))


def compared(name, coefficients, peer, degrees, **filters):
    values, vectors, their_seconds = peer(coefficients)
    found, seconds, first = ours(coefficients, PEAKS, **filters)
    cosines = np.abs(vectors @ found.vectors.mT).max(axis=-1)
    strong = values > 0.25 * values[:, :1]
    apart = strong & (cosines < np.cos(np.radians(degrees)))
    # A peak that differs is no miss if we have three that are higher.
    lower = apart & (values <= found.values[:, -1:])
    others = np.argwhere(apart & ~lower)
    missed = sum(is_peak(coefficients[i], vectors[i, j], degrees) for i, j in others)
    return [
        name,
        f"{strong.sum():,}",
        f"{(strong & ~apart).sum():,} within {degrees}°",
        lower.sum(),
        len(others) - missed,
        missed,
        *(common.seconds(taken / len(coefficients)) for taken in (their_seconds, seconds)),
        f"{their_seconds / seconds:.1f}×",
        common.seconds(first),
    ]


def write_scan(folder, grid):
    """An ellipsoid of tissue that fills a third of the grid, under a rotated and flipped affine."""
    radii = sum(np.square(axis) for axis in np.ix_(*(np.linspace(-1, 1, size) for size in grid)))
    mask, voxels = radii <= np.quantile(radii, 1 / 3), np.zeros((*grid, 45), np.float32)
    rng, count = np.random.default_rng(0), mask.sum()
    # With a factor for each voxel, the file shrinks no more than a real one.
    voxels[mask] = scan()[rng.integers(1000, size=count)] * rng.uniform(0.5, 1, (count, 1))
    turn = Rotation.from_rotvec([0.3, -0.2, 1.2]).as_matrix() * [-2, 2, 2]
    for name, array in (("fod", voxels), ("mask", np.uint8(mask))):
        image = nibabel.Nifti1Image(array, nibabel.affines.from_matvec(turn, [90, -100, -60]))
        image.to_filename(Path(folder, f"{name}.nii.gz"))
    return count


# A child's `ru_maxrss` would inherit this process's peak.
COMMAND = "from jaxeig.cli import main; assert not main(); print(open('/proc/self/status').read())"


def whole_scan(options):
    grid = (24, 24, 15) if options.quick else (96, 96, 60)
    with tempfile.TemporaryDirectory() as folder:
        count = write_scan(folder, grid)
        settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}

        def run(*words):
            keywords = dict(cwd=folder, env=settings, check=True, capture_output=True, text=True)
            return common.once(lambda: subprocess.run(words, **keywords).stdout)

        def read(name):
            """As MRtrix sees it: it writes both images anew, with their axes in one order."""
            run("mrconvert", name, "-strides", "1,2,3,4", "seen.nii", "-force")
            image = nibabel.load(Path(folder, "seen.nii"), mmap=False)
            return np.nan_to_num(image.get_fdata().reshape(-1, PEAKS, 3)), image.affine

        words = "peaks fod.nii.gz --basis tournier07 --mask mask.nii.gz --output ours.nii.gz"
        (status, first), (_, again) = (
            run(sys.executable, "-c", COMMAND, *words.split()) for _ in range(2)
        )
        words = "sh2peaks fod.nii.gz theirs.nii.gz -mask mask.nii.gz -num 3 -nthreads 2"
        _, peer = run(*words.split())
        (found, affine), (theirs, their_affine) = read("ours.nii.gz"), read("theirs.nii.gz")
    assert np.allclose(affine, their_affine, atol=1e-3)
    heights, own = np.linalg.norm(theirs, axis=-1), np.linalg.norm(found, axis=-1)
    products = np.maximum(heights[..., None] * own[:, None], 1e-30)
    cosines = (np.abs(theirs @ found.mT) / products).max(axis=-1)
    strong = heights > 0.25 * heights[:, :1]
    apart = strong & (cosines < np.cos(np.radians(1)))
    memory = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024
    row = [f"{count:,}", f"{strong.sum():,}", f"{(strong & ~apart).sum():,}"]
    row += [np.sum(apart & (heights <= own[:, -1:])), common.seconds(peer)]
    row += [f"{common.seconds(taken)}: {taken / peer:.2f} of that" for taken in (first, again)]
    header = ["voxels in the mask", "its peaks above a quarter", "ours too, within 1°"]
    header += ["below our third", "`sh2peaks`", "our first run", "a later run", "our memory"]
    return common.table(header, [[*row, f"{memory / 1e9:.2f} GB"]])


def by_voxel(options):
    coefficients = np.tile(scan(), (1 if options.quick else 10, 1))
    rows = [compared("DIPY's `peak_directions`", coefficients, dipy, 8, **FILTERS)]
    if shutil.which("sh2peaks"):
        rows.insert(0, compared("MRtrix's `sh2peaks`, two threads", coefficients, mrtrix, 1))
    header = ["peer", "its peaks above a quarter", "ours too", "below our third"]
    header += ["not a true peak of that height", "missed"]
    header += ["its time a voxel", "ours", "ratio", "our first call"]
    return common.table(header, rows)


def main():
    parts = {"peaks": by_voxel} | ({"scan": whole_scan} if shutil.which("sh2peaks") else {})
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="some tables")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.only:
        common.report(name, parts[name](options), options)


if __name__ == "__main__":
    main()
