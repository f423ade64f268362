"""How often the default finds the best known value of a Gaussian tensor, beside the ADMM alone."""

import jax
import numpy as np

import jaxeig
from benchmarks import best_known, common
from benchmarks.paper_figures import GAUSSIAN


def row(order, dim, count):
    values = {"auto": [], "admm": []}
    for seed in range(count):
        tensor = best_known.instance(order, dim, seed)
        values["auto"].append(jaxeig.solve(tensor, certify=False).value)
        bare = jaxeig.ADMM(polish=False)
        values["admm"].append(jaxeig.solve(tensor, solver=bare, certify=False).value)
    best = np.max([best_known.values(order, dim)[:count], *values.values()], axis=0)
    # Without polish the ADMM stops a little short of its maximum, so it is judged by its own tol.
    limits = {"auto": 1e-6, "admm": 1e-4}
    found = [np.sum(np.array(values[name]) >= best * (1 - limits[name])) for name in values]
    paper = "{3} of {4}".format(*GAUSSIAN[order, dim])
    return f"{order}, {dim}", f"{best.mean():.2f}", *(f"{k} of {count}" for k in found), paper


def main():
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    sizes = [(3, 20), (4, 10), (6, 5)] if options.quick else GAUSSIAN
    rows = []
    for order, dim in sizes:
        rows.append(row(order, dim, 10 if options.quick else best_known.INSTANCES))
        print(*rows[-1], sep="  ", flush=True)
    header = ["d, n", "mean best value", "default", "bare ADMM", "the paper's ADMM"]
    common.report("gaussian-global", common.table(header, rows), options)


if __name__ == "__main__":
    main()
