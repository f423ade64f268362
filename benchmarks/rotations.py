"""Camera poses beside OpenCV's SQPnP, and a linear cost beside the SVD: float32 under `jax.jit`."""

import functools
import statistics

import cv2
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation as JaxRotation
from scipy.spatial.transform import Rotation

import jaxeig
from benchmarks import common

NOISE = 2e-3  # in units of the focal length
RIGHT = 10  # degrees


def scenes(count, points, planar=False):
    """Points in a cube five units from the camera, their noisy images, and the true rotations."""
    rng, truth = np.random.default_rng(points + planar), Rotation.random(count, rng=5).as_matrix()
    world = rng.uniform(-1, 1, (count, points, 3)) * [1, 1, not planar]
    seen = world @ truth.mT + [0, 0, 5]
    image = seen[..., :2] / seen[..., 2:] + NOISE * rng.normal(size=(count, points, 2))
    return np.float32(world), np.float32(image), truth


def linear_maps(world, image, xp=jnp):
    """From the entries of R to the residuals, and to the best translation."""
    rows = xp.concatenate([xp.tile(xp.eye(2), (len(image), 1, 1)), -image[..., None]], axis=2)
    a, b = (rows[..., None] * world[:, None, None]).reshape(-1, 9), rows.reshape(-1, 3)
    shift = -xp.linalg.solve(b.T @ b, b.T @ a)
    return a + b @ shift, shift


def pose(world, image):
    residuals, _ = linear_maps(world, image)
    return jaxeig.solve_rotation(lambda R: jnp.sum((residuals @ R.ravel()) ** 2))


def pose_of_a_plane(world, image):
    residuals, shift = linear_maps(world, image)
    R = jaxeig.solve_rotation(lambda R: jnp.sum((residuals @ R.ravel()) ** 2)).rotation
    in_front = R[2] @ world[0] + shift[2] @ R.ravel() > 0
    return jnp.where(in_front, R, R * jnp.array([-1, -1, 1]))


def pose_in_front(world, image):
    residuals, shift = linear_maps(world, image)

    def cost(q):
        return jnp.sum((residuals @ JaxRotation.from_quat(q).as_matrix().ravel()) ** 2)

    minima = jaxeig.local_maxima(jaxeig.from_function(cost, 4, 4), 8, "smallest", num_starts=64)
    rotations = JaxRotation.from_quat(minima.vectors).as_matrix()
    depths = rotations[:, 2] @ world.T + (rotations.reshape(-1, 9) @ shift[2])[:, None]
    return rotations[jnp.argmax(minima.valid & jnp.all(depths > 0, axis=1))]


def sqpnp(world, image):
    """Rotation vectors, and NaN where it gives up."""
    found, camera = np.full((len(world), 3), np.nan), np.eye(3)
    for at, pair in enumerate(zip(world, image, strict=True)):
        try:
            solved, vector, _ = cv2.solvePnP(*pair, camera, None, flags=cv2.SOLVEPNP_SQPNP)
        except cv2.error:
            continue
        found[at] = vector[:, 0] if solved else np.nan
    return found


def matrices(vectors):
    return Rotation.from_rotvec(np.nan_to_num(vectors)).as_matrix()


def right(rotations, truth):
    cosines = (np.einsum("bij,bij->b", np.asarray(rotations), truth) - 1) / 2
    return f"{np.mean(cosines > np.cos(np.radians(RIGHT))):.2%}"


def costs(world, image, *rotations):
    """In float64, of the nearest exact rotations."""
    pairs = zip(np.float64(world), np.float64(image), strict=True)
    maps = np.stack([linear_maps(*pair, np)[0] for pair in pairs])
    exact = (Rotation.from_matrix(np.float64(each)).as_matrix() for each in rotations)
    return [np.sum((maps @ each.reshape(-1, 9, 1)) ** 2, axis=(1, 2)) for each in exact]


def higher(ours, theirs):
    return [np.sum(ours > theirs * (1 + 1e-4)), np.sum(theirs > ours * (1 + 1e-4))]


def in_turns(method, world, image, repeats):
    """Our result and SQPnP's, and the cells of both times, their ratio and our first call."""
    ours = functools.partial(jax.jit(jax.vmap(method)), *jax.device_put((world, image)))
    theirs = functools.partial(sqpnp, np.float64(world), np.float64(image))
    (found, first), peer = common.once(ours), matrices(theirs())
    pairs = [[common.once(call)[1] for call in (ours, theirs)] for _ in range(repeats)]
    times = [statistics.median(column) / len(world) for column in zip(*pairs, strict=True)]
    cells = [*map(common.seconds, times), f"{times[0] / times[1]:.2f}", common.seconds(first)]
    return found, peer, cells


COLUMNS = ["our cost higher", "SQPnP's higher", "ours right", "SQPnP right"]
COLUMNS += ["our time each", "SQPnP's", "ratio", "our first call"]


def proved(options):
    world, image, truth = scenes(200 if options.quick else 2000, 10)
    found, peer, cells = in_turns(pose, world, image, 21)
    tight = np.mean(np.asarray(found.certified & (found.gap < 0.01 * found.value)))
    row = [f"{len(world):,}", f"{tight:.2%}", *higher(*costs(world, image, found.rotation, peer))]
    row += [right(found.rotation, truth), right(peer, truth), *cells]
    return common.table(["poses", "proved, with a gap under 1% of the cost", *COLUMNS], [row])


def in_front(options):
    rows = []
    for points, planar in [(10, True), (4, True), (4, False)]:
        world, image, truth = scenes(200 if options.quick else 2000, points, planar)
        found, peer, cells = in_turns(pose_of_a_plane if planar else pose_in_front, world, image, 3)
        row = [f"{points}{', in a plane' * planar}", *higher(*costs(world, image, found, peer))]
        rows.append([*row, right(found, truth), right(peer, truth), *cells])
    return common.table(["points", *COLUMNS], rows)


def linear(options):
    given = np.float32(np.random.default_rng(0).normal(size=(200 if options.quick else 2000, 3, 3)))

    def ours(matrix):
        best = jaxeig.solve_rotation(lambda R: jnp.sum(matrix * R), 1, "largest").rotation
        return best, best

    def by_svd(matrix):
        u, _, vt = jnp.linalg.svd(matrix)
        best = (u * jnp.array([1, 1, jnp.linalg.det(u @ vt)])) @ vt
        return best, best

    found = jax.device_get(jax.jit(jax.vmap(jax.jacrev(ours, has_aux=True)))(given))
    with jax.enable_x64(True):
        exact = jax.device_get(jax.lax.map(jax.jacfwd(by_svd, has_aux=True), np.float64(given)))
    cells = []
    for a, b in zip(found[::-1], exact[::-1], strict=True):
        a, b = a.reshape(len(given), -1), b.reshape(len(given), -1)
        cells.append(f"{np.max(np.abs(a - b).max(axis=1) / np.abs(b).max(axis=1)):.1e}")
    header = ["matrices", "largest relative error of the rotation", "of its Jacobian"]
    return common.table(header, [[f"{len(given):,}", *cells]])


def main():
    parts = {"poses": proved, "front": in_front, "linear": linear}
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="some tables")
    options = parser.parse_args()
    for name in options.only:
        common.report(f"rotations-{name}", parts[name](options), options)


if __name__ == "__main__":
    main()
