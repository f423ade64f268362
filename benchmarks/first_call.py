"""How long the first answer takes: each figure from a fresh process, with nothing cached.

L is the first call of the jitted `optax.lbfgs` loop on one such tensor. All is in float32.
"""

import functools
import importlib
import os
import statistics
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxeig
from benchmarks import common

COMMAND = ["solve", "--example", "kofidis-regalia", "--certify", "full"]


def lbfgs(tensor):
    import optax

    def loss(x):
        form = tensor
        for _ in range(tensor.ndim):
            form = form @ x
        return -form / (x @ x) ** (tensor.ndim / 2)

    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 200) & (jnp.linalg.norm(grad) > 1e-5))

    x = jnp.ones(len(tensor))
    return jax.lax.while_loop(unfinished, step, (x, optimizer.init(x)))[0]


def gaussian(order, dim, *batch, seed=0):
    return np.random.default_rng(seed).normal(size=(*batch, *(dim,) * order)).astype(np.float32)


def hypergraph(edges, nodes):
    rng = np.random.default_rng(edges)
    return jaxeig.from_hypergraph([rng.choice(nodes, 3, replace=False) for _ in range(edges)])


def solving(tensors, **options):
    return lambda: [jaxeig.solve(tensor, **options) for tensor in tensors]


def random_batches(count):
    lengths = np.random.default_rng(0).integers(1, 2001, 50)[:count]
    return solving([gaussian(4, 3, length, seed=length) for length in lengths], order=4)


def random_hypergraphs(count):
    """Each has from a tenth to half as many nodes as edges."""
    rng = np.random.default_rng(0)
    sizes = zip(rng.integers(100, 2001, 50), rng.uniform(0.1, 0.5, 50), strict=True)
    return solving([hypergraph(edges, int(share * edges)) for edges, share in sizes][:count])


def jitted(order, dim, count, certify):
    batch = jax.block_until_ready(jnp.asarray(gaussian(order, dim, count)))
    return lambda: jax.jit(lambda a: jaxeig.solve(a, order=order, certify=certify))(batch)


def smallest_after_largest():
    jaxeig.solve(gaussian(4, 10))
    return solving([gaussian(4, 10)], which="smallest")


def yardstick(order, dim):
    importlib.import_module("optax")
    return lambda: jax.jit(lbfgs)(gaussian(order, dim))


# Each makes its input, and returns the call to be timed.
CALLS = {
    "L (3, 30)": lambda: yardstick(3, 30),
    "Gaussian (4, 3)": lambda: solving([gaussian(4, 3)]),
    "Gaussian (4, 10)": lambda: solving([gaussian(4, 10)]),
    "Gaussian (3, 30)": lambda: solving([gaussian(3, 30)]),
    "a hypergraph of 300 edges on 100 nodes": lambda: solving([hypergraph(300, 100)]),
    'Kofidis–Regalia, `certify="full"`': lambda: solving(
        [jaxeig.gallery.example("kofidis-regalia")], certify="full"
    ),
    "(4, 10) under your own `jit`": lambda: lambda: jax.jit(jaxeig.solve)(gaussian(4, 10)),
    '(4, 10), `"smallest"` after `"largest"`': smallest_after_largest,
    "the first batch": lambda: random_batches(1),
    "50 batches of 1 to 2,000 × (4, 3)": lambda: random_batches(50),
    "the first hypergraph": lambda: random_hypergraphs(1),
    "50 hypergraphs of 100 to 2,000 edges": lambda: random_hypergraphs(50),
}
AGAINST = {
    "Gaussian (4, 3)": "L (4, 3)",
    "Gaussian (4, 10)": "L (4, 10)",
    "Gaussian (3, 30)": "L (3, 30)",
    "a hypergraph of 300 edges on 100 nodes": "L (4, 10)",
    'Kofidis–Regalia, `certify="full"`': "L (4, 3)",
    "(4, 10) under your own `jit`": "L (4, 10)",
    '(4, 10), `"smallest"` after `"largest"`': "L (4, 10)",
    "50 batches of 1 to 2,000 × (4, 3)": "the first batch",
    "50 hypergraphs of 100 to 2,000 edges": "the first hypergraph",
    "the README's command, empty cache": "`import jax`",
    "the README's command, filled cache": "`import jax`",
}
WORDS = {False: ", `certify=False`", "fast": "", "full": ', `certify="full"`'}
for order, dim, count, settings in [
    (4, 3, 100_000, (False, "fast")),
    (4, 5, 1000, WORDS),
    (3, 9, 1000, WORDS),
    (3, 10, 1000, (False, "fast")),
    (4, 10, 1000, (False, "fast")),
]:
    CALLS[f"L ({order}, {dim})"] = functools.partial(yardstick, order, dim)
    for certify in settings:
        name = f"{count:,} × ({order}, {dim}) under `jit`{WORDS[certify]}"
        CALLS[name] = functools.partial(jitted, order, dim, count, certify)
        AGAINST[name] = f"L ({order}, {dim})"


def child(name):
    jax.devices()
    jaxeig.solve  # noqa: B018  (imports are not timed, on either side)
    print(common.once(CALLS[name]())[1], flush=True)
    os._exit(0)


def measure(name, cache):
    environment = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    if name in CALLS:
        words = [sys.executable, "-m", "benchmarks.first_call", "--child", name]
        return float(subprocess.check_output(words, env=environment))
    words = ["-c", "import jax"] if name == "`import jax`" else ["-m", "jaxeig", *COMMAND]
    start = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, *words], env=environment | {"JAX_COMPILATION_CACHE_DIR": cache}
    )
    if "README" in name and not (
        b"0.889322" in printed and b"proved" in printed and b"not proved" not in printed
    ):
        raise SystemExit(f"a wrong answer: {printed.decode()}")
    return time.perf_counter() - start


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", nargs="+", default=[""], metavar="WORD", help="in a row's name")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--child", help="time this one call, in this process")
    options = parser.parse_args()
    if options.child:
        child(options.child)
    pairs = {k: v for k, v in AGAINST.items() if any(word in k for word in options.only)}
    times = {name: [] for pair in pairs.items() for name in pair}
    for _ in range(1 if options.quick else options.runs):
        with tempfile.TemporaryDirectory() as cache:
            for name, runs in times.items():
                runs.append(measure(name, cache))
    middle = {name: statistics.median(runs) for name, runs in times.items()}
    rows = [
        [
            name,
            f"{common.seconds(middle[name])} ({min(times[name]):.2g} to {max(times[name]):.2g})",
            f"{other}, {common.seconds(middle[other])}",
            f"{middle[name] / middle[other]:.2f}",
        ]
        for name, other in pairs.items()
    ]
    text = common.table(["call", "wait", "against", "ratio"], rows)
    common.report("first-call", text, options)


if __name__ == "__main__":
    main()
