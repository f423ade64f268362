"""`elastic_extremes` against Elasticipy, on seeded crystals or on those of a folder."""

import json
import time
from pathlib import Path

import jax
import numpy as np

import jaxeig
from benchmarks import common

# The share of each symmetry among the seeded crystals.
SYMMETRIES = dict(triclinic=1, monoclinic=2, orthorhombic=3, tetragonal=2, hexagonal=2, cubic=2)
PEER_CRYSTALS = 24  # Elasticipy is timed on an even sample of this size


def crystal(rng, symmetry):
    """A stiffness of some tens of GPa."""
    factor = rng.normal(size=(6, 12))
    c = 4 * factor @ factor.T
    c[:3, :3] += rng.uniform(10, 60)
    if symmetry == "triclinic":
        return c
    kept = np.eye(6, dtype=bool)
    kept[:3, :3] = True
    if symmetry == "monoclinic":
        kept[4, :3] = kept[:3, 4] = kept[3, 5] = kept[5, 3] = True
    c = c * kept
    orders = {"tetragonal": [(1, 0, 2)], "hexagonal": [(1, 0, 2)], "cubic": [(1, 0, 2), (0, 2, 1)]}
    for order in orders.get(symmetry, []) * 40:
        index = [*order, *(3 + axis for axis in order)]
        c = (c + c[np.ix_(index, index)]) / 2
    if symmetry == "hexagonal":
        c[5, 5] = (c[0, 0] - c[0, 1]) / 2
    return c


def crystals(options):
    if options.folder:
        files = sorted(Path(options.folder).glob("*.json"))
        given = [m for file in files for m in json.loads(file.read_text("utf-8")).values()]
        if not given:
            raise SystemExit(f"{options.folder} holds no JSON file of matrices by name")
        return np.array([np.triu(m) + np.triu(m, 1).T for m in given])
    rng, repeats = np.random.default_rng(0), 1 if options.quick else 10
    kinds = [kind for kind, share in SYMMETRIES.items() for _ in range(share * repeats)]
    return np.array([crystal(rng, kind) for kind in kinds])


def elasticipy(stiffness):
    from elasticipy.tensors.elasticity import StiffnessTensor

    tensor = StiffnessTensor(stiffness)
    properties = tensor.Young_modulus, tensor.shear_modulus, tensor.Poisson_ratio
    return [found[0] for each in properties for found in (each.min(), each.max())]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("folder", nargs="?", help="of JSON files, with upper triangles by name")
    options = parser.parse_args()
    stiffness = crystals(options)
    count = len(stiffness)

    sample = np.unique(np.linspace(0, count - 1, 2 if options.quick else PEER_CRYSTALS).astype(int))
    elasticipy(stiffness[0])
    start = time.perf_counter()
    theirs = np.array([elasticipy(c) for c in stiffness[sample]], float)
    peer = (time.perf_counter() - start) / len(sample)

    rows = []
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            given, solve = jax.numpy.asarray(stiffness, dtype), jax.jit(jaxeig.elastic_extremes)
            found, warm, extra = common.timed(lambda: solve(given))  # noqa: B023
        extremes = [extreme for both in found for extreme in both]
        proved = np.all([extreme.certified for extreme in extremes], axis=0).sum()
        ours, bounds = (
            np.transpose([getattr(e, name) for e in extremes[:6]])[sample]
            for name in ("value", "bound")
        )
        outwards = np.tile([-1, 1], 3)
        assert np.all(outwards * theirs <= outwards * bounds), "Elasticipy went beyond a bound"
        short = outwards * (ours - theirs) > 1e-3 * np.maximum(abs(ours), 0.1)
        rows.append(
            [
                f"jaxeig, {dtype}",
                f"all eight proved for {proved} of {count}",
                common.seconds(warm / count),
                f"{peer * count / warm:.0f}",
                common.seconds(warm + extra),
                f"{peer * count / (warm + extra):.1f}",
            ]
        )
    missed = f"short of the optimum for {short.any(axis=1).sum()} of a sample of {len(sample)}"
    whole = f"{common.seconds(peer * count)}, from the sample"
    rows.append(["Elasticipy", missed, common.seconds(peer), 1, whole, 1])
    header = ["", "extremes", "warm, for each", "speed-up", "first call, for all", "speed-up"]
    common.report("elastic", common.table(header, rows), options)


if __name__ == "__main__":
    main()
