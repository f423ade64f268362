"""`certify="full"` against CVXPY on the same semidefinite relaxation.

Each CVXPY solve runs in a child process with a limit on time and memory.
"""

import json
import resource
import statistics
import subprocess
import sys
import time

import jax
import numpy as np

import jaxeig
from benchmarks import common
from jaxeig.tensors.kernels import monomials

MEMORY = 8 * 2**30
AGREEMENT = 1e-4
# The same relaxation can be posed over the moments or over the Gram matrix.
PEERS = {
    "SCS, Gram": ("gram", "SCS", {"eps": 1e-7}),
    "SCS, moments": ("moments", "SCS", {"eps": 1e-7}),
    "SCS, Gram, to 1e-4": ("gram", "SCS", {"eps": 1e-4}),
    "Clarabel, Gram": ("gram", "CLARABEL", {}),
}


def instance(dim, seed):
    return jaxeig.gallery.gaussian(jax.random.key(seed), 4, dim)


def relaxation(array, form, solver, settings, clock=time.perf_counter):
    """The optimum of the relaxation of a quartic, and the seconds from the model to the answer."""
    import cvxpy
    import scipy.sparse

    dim = len(array)
    pairs, quads = monomials.tuples(dim, 2), monomials.tuples(dim, 4)
    index = monomials.rank([*pairs.T[:, :, None], *pairs.T[:, None, :]], dim).ravel()
    weights = np.outer(monomials.weights(dim, 2), monomials.weights(dim, 2)).ravel()
    unfold = scipy.sparse.csr_array((weights, (np.arange(len(index)), index)))
    # With unit columns the map is an isometry, which is the scaling that suits SCS.
    roots, side = np.sqrt(monomials.orderings(quads)), len(pairs)
    unfold = unfold @ scipy.sparse.diags_array(1 / roots)
    entries, sphere = roots * array[tuple(quads.T)], roots * monomials.sphere(dim, 4)

    start = clock()
    if form == "gram":
        gram, sigma = cvxpy.Variable((side, side), PSD=True), cvxpy.Variable()
        constraint = unfold.T @ cvxpy.vec(gram, order="C") == sigma * sphere - entries
        problem = cvxpy.Problem(cvxpy.Minimize(sigma), [constraint])
    else:
        moments = cvxpy.Variable(len(quads))
        matrix = cvxpy.reshape(unfold @ moments, (side, side), order="C")
        constraints = [matrix >> 0, sphere @ moments == 1]
        problem = cvxpy.Problem(cvxpy.Maximize(entries @ moments), constraints)
    value = problem.solve(solver=solver, **settings)
    return float(value), clock() - start


def child():
    """Read a job from the standard input, and print one result for each of its tensors."""
    job = json.load(sys.stdin)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    relaxation(np.ones((2,) * 4), *PEERS[job["peer"]])  # imports and first-call costs
    for array in job["arrays"]:
        print(json.dumps(relaxation(np.array(array), *PEERS[job["peer"]])), flush=True)


def run_peer(peer, arrays, limit):
    """(value, seconds) for each tensor, or why there are none."""
    job = json.dumps({"peer": peer, "arrays": [np.asarray(a).tolist() for a in arrays]})
    command = [sys.executable, "-m", "benchmarks.sdp", "--child"]
    try:
        done = subprocess.run(command, input=job, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return f"unfinished after {limit:g} s"
    if done.returncode:
        if "alloc" in done.stderr.lower() or "MemoryError" in done.stderr:
            return f"out of memory ({MEMORY >> 30} GB)"
        raise RuntimeError(done.stderr)
    return [json.loads(line) for line in done.stdout.splitlines()]


def compare(dim, count, limit):
    arrays = [instance(dim, seed) for seed in range(count)]
    runs = [common.timed(lambda a=a: jaxeig.solve(a, certify="full")) for a in arrays]
    ours, size = statistics.fmean(run[1] for run in runs), f"(4, {dim})"
    proved = f"{sum(bool(run[0].certified) for run in runs)} of {count} certified"
    name = f'jaxeig, `"full"`; first call {common.seconds(runs[0][1] + runs[0][2])}'
    yield size, name, common.seconds(ours), "1", proved
    for peer in PEERS:
        results = run_peer(peer, arrays, limit)
        if isinstance(results, str):
            yield size, peer, results, "", ""
            continue
        seconds = statistics.fmean(result[1] for result in results)
        errors = [abs(r[0] / float(run[0].bound) - 1) for r, run in zip(results, runs, strict=True)]
        verdict = f"{max(errors):.0e}" + ("" if max(errors) <= AGREEMENT else " (disagrees)")
        yield size, peer, common.seconds(seconds), f"{seconds / ours:.1f}", verdict


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--count", type=int, default=5, help="instances of each size")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each child")
    parser.add_argument("--child", action="store_true", help="solve one job read from stdin")
    options = parser.parse_args()
    if options.child:
        return child()
    jax.config.update("jax_enable_x64", True)
    dims, count = ([6], 1) if options.quick else ([15, 20], options.count)
    rows = [row for dim in dims for row in compare(dim, count, options.limit)]
    header = ["(d, n)", "solver", "mean time", "ratio", "largest relative difference of bounds"]
    common.report("sdp", common.table(header, rows), options)


if __name__ == "__main__":
    main()
