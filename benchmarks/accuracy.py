"""What `rtol` gives in a float32 program: stiff fits, six digits, and large relaxations."""

import functools

import jax
import numpy as np
from scipy.spatial.transform import Rotation

import jaxeig
from benchmarks import common


def rotation_fits(ratio, count):
    """The costs of fitting a rotation to four vectors, as quartics in its quaternion, in float32.

    One coordinate of one vector is measured `ratio` times as precisely as the rest. Also returns
    the true quaternions.
    """
    rng = np.random.default_rng(ratio)
    truth, points = Rotation.random(count, rng=rng), rng.normal(size=(count, 4, 3))
    weights = np.ones((4, 3))
    weights[0, 0] = ratio
    seen = points @ truth.as_matrix().swapaxes(1, 2) + rng.normal(0, 0.01, points.shape) / weights
    # Each residual is a quadratic form in the quaternion, which ten of its values determine.
    probes = Rotation.random(10, rng=rng)
    squares = np.einsum("pi,pj->pij", probes.as_quat(), probes.as_quat()).reshape(10, 16)
    values = (np.einsum("pij,bkj->bkip", probes.as_matrix(), points) - seen[..., None]).T
    forms = np.einsum("mp,pikb,ki->bkim", np.linalg.pinv(squares), values, weights)
    costs = np.einsum("bkim,bkin->bmn", forms, forms)
    return costs.reshape(count, 4, 4, 4, 4).astype(np.float32), truth.as_quat()


def degrees_apart(first, second):
    turns = Rotation.from_quat(np.asarray(first, float)), Rotation.from_quat(np.asarray(second))
    return np.degrees((turns[0].inv() * turns[1]).magnitude())


def jitted(order, **options):
    return jax.jit(functools.partial(jaxeig.solve, order=order, **options))


def gaussian(order, dim, count):
    return np.random.default_rng(0).normal(size=(count, *(dim,) * order)).astype(np.float32)


def fits(options):
    count, rows = 50 if options.quick else 500, []
    calls = {
        "the default": jitted(4, which="smallest"),
        "`Ascent()`": jitted(4, which="smallest", solver=jaxeig.Ascent(), certify=False),
        "`rtol=1e-2`": jitted(4, which="smallest", rtol=1e-2),
    }
    in_float64 = jitted(4, which="smallest", rtol=1e-4)
    for ratio in (10, 100, 1000):
        arrays = rotation_fits(ratio, count)[0]
        exact = in_float64(arrays.astype(float)).vector
        for name, call in calls.items():
            with jax.enable_x64(False):
                found = jax.device_get(call(arrays))
            angles = degrees_apart(found.vector, exact)
            flags = found.certified, angles > 1, found.certified & (angles > 1)
            counts = (*flags, found.converged & (angles > 10))
            rows.append([f"{ratio:,}", name, *(int(np.sum(each)) for each in counts)])
    header = ["weight", "call", "certified", "over 1° off", "both", "converged and over 10° off"]
    return common.table(header, rows)


def digits(options):
    rows = []
    for order, dim, count in [(4, 3, 20_000), (8, 3, 2000), (4, 5, 2000)]:
        arrays = jaxeig.Packed.from_dense(
            gaussian(order, dim, count // (1 + 9 * options.quick)), order
        )
        wide = jaxeig.Packed(arrays.entries.astype(float), order)
        _, reference, _ = common.timed(functools.partial(jitted(None), wide), 7)
        with jax.enable_x64(False):
            found, warm, first = common.timed(functools.partial(jitted(None, rtol=1e-6), arrays), 7)
        share = f"{np.mean(np.asarray(found.certified)):.2%}"
        times = common.seconds(first), common.seconds(warm), f"{warm / reference:.2f}"
        rows.append([f"{len(found.value):,} × ({order}, {dim})", share, *times])
    return common.table(["work", "certified", "first call", "warm", "against float64"], rows)


def large(options):
    rows, count = [], 2 if options.quick else 20
    for order, dim in [(3, 20), (4, 20), (6, 10)]:
        with jax.enable_x64(False):
            solve = jitted(order, certify="full")
            runs = [common.once(functools.partial(solve, a)) for a in gaussian(order, dim, count)]
        proved = sum(bool(found.certified) for found, _ in runs)
        times = runs[0][1], np.median([seconds for _, seconds in runs[1:]])
        rows.append([f"({order}, {dim})", f"{proved} of {count}", *map(common.seconds, times)])
    return common.table(["size", "proved", "first call", "median, warm"], rows)


if __name__ == "__main__":
    common.run_parts(
        common.parser(__doc__), "accuracy", dict(fits=fits, digits=digits, large=large)
    )
