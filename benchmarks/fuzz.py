"""Fuzz the text readers: any input must give a tensor or a ValueError, within a second.

python -m benchmarks.fuzz polynomials --seconds 600
python -m benchmarks.fuzz tables --seconds 600
"""

import argparse
import io
import itertools
import random
import time
import traceback
import warnings

import jax
import numpy as np

import jaxeig
from jaxeig.formats.names import FORMATS

POLYNOMIALS = [
    "3x^2y - y**3 + 1/2 x y^2",
    "f(x, y) = (x + 2y)^3 / 4 - [x - y]{x}y;",
    "x(1)^4 + x(2).^2.*x(3).^2 ...\n + 1.0D+01 x(1)^4",
    "Sqrt[2] x[[1]] x[[2]] - 1.5*^-3 Pi Subscript[x, 3]^2 (* note *)",
    r"$\frac{1}{2}\alpha^{2} y + \sqrt[3]{2} \left(x_{1} - y\right)^3 \cdot 1{,}5$",
    "√2xy − 1½α² + 0,5x₁·x₂",
    "H(px, py, e) = px**2 + 4py+5e+6px",
    "(a + b + c + d)^4 (x y - z^2)^3",
]
ALGEBRA = [
    *"xyzabfeEIi0129 .,+-*/^()[]{}_\\$=#;@`\n√²½π−",
    *("**", ".^", "^9", "^30", "1e9", "1e-400", "(x+y+z)", "(a b+c^2+d e)", "x(1)", "[[", "]]"),
    *(r"\frac", r"\sqrt", r"\root", r"\left", "sqrt", "Sqrt", "Pi", "sin", "alpha", "(*", "*)"),
]
TABLES = [
    "1 1 2 1500.5\n1 2 3 -2.25\n3 3 3 4\n",
    "Title\ni;j;k;value\n1;1;2;1,5\n1;2;3;-2,25\n",
    "3 2\n3 3 3\n1 1 2 0.5\n3 3 3 4\n",
    ",0,1,2\n0,1,1,2.5\n1,1,2,3.0\n",
    "2,1,0\n1,2,1\n0,1,2\n",
    ",a,b\na,0,1\nb,1,0\n",
    'source,target,weight\nweb,Room # 1,2\n#ai,"two\nlines",0.5\n',
    "id;gene_a;gene_b;gene_c;score;year\n1;10;20;;1,5;2019\n2;20;30;40;250;2020\n",
    "# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n",
    "3 2\n2\n1 3\n2\n",
    "a b c 2.5\nb c d 3 # remark\n",
    '"from" "to"\n"1" 4 5\n"2" 5 6\n',
    "3 3 2\n2 1 1\n3 2 1\n",
    "[2, 1, 0]\n[1, 2, 1]\n[0, 1, 2]\n",
    "(1, 2, 3)\n(2, 3, 4)\n",
    "edge,node\ne1,a\ne1,b\ne2,b\ne2,c\n",
    "0 1 {}\n1 2 {'weight': np.float64(2.0), 'color': 'red'}\n",
    "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.0\n3 2 1.0\n",
    "%%MatrixMarket matrix array integer skew-symmetric\n3 3\n1\n2\n3\n",
    "c note\np edge 3 2\nn 1 5\ne 1 2\ne 2 3\n",
    "2 4 11\n5 1 2 3\n7 2 3 4\n1\n1\n1\n1\n",
    "matrix\n2 \n2 2 \n1\n2\n3\n4\n",
    "sptensor\n2\n2 2\n1\n1 2 7\n",
    "ktensor\n2\n2 2\n1\n3\nmatrix\n2\n2 1\n1\n2\nmatrix\n2\n2 1\n1\n0\n",
    "# name: A\n# type: matrix\n# ndims: 3\n 2 1 2\n 1\n 2\n 3\n 4\n",
    "# name: S\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n1 2 3\n",
    "# name: T\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 2\n"
    "# name: data\n# type: matrix\n# rows: 1\n# columns: 2\n 1 2\n"
    "# name: size\n# type: scalar\n2\n",
    '{"network-type": "asc", "incidences": [{"edge": 1, "node": 1}, {"edge": 1, "node": "b"}]}',
    '{"edge-dict": {"0": ["1", "2"]}, "edge-data": {"0": {"weight": 2}}, "node-data": {}}',
]
TABULAR = [
    *"0123 \n\n,;|\t\"'#%.-+{}[]()ea\xa0\x0b²\r",
    *(" 1", " 0", "1.5", "1e9", "99999", "9" * 30, "nan", "inf", " # ", "//", '""', ",,", "\n\n"),
    *("value", "node1", "weight", "edge", "source", "tensor\n", "matrix\n", "pattern", " {}"),
    *("NA", " -> ", ": ", "1E+00", "1,000", "source,target\n"),
]
TEXT_FORMATS = [f for f in FORMATS if f not in ("npy", "npz", "mat", "hdf5", "xlsx", "benson")]
SUFFIXES = ["", "", ".csv", ".tns", ".edges", ".hgr", ".mat"]


def mutated(rng, samples, pieces):
    text = rng.choice(samples) if rng.random() < 0.9 else ""
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        a = rng.randint(0, len(text))
        b = min(len(text), a + rng.choice([0, 0, 1, 1, 3, 20]))
        other = rng.choice(samples)
        middle = rng.choices(
            [rng.choice(pieces), "", text[a:b] * rng.choice([2, 5, 300]), other[a : a + 20]],
            [6, 2, 1, 1],
        )[0]
        text = text[:a] + middle + text[b:]
    return text


def polynomial_case(rng):
    return mutated(rng, POLYNOMIALS, ALGEBRA), rng.choice([None, None, None, ["x", "y", "alpha"]])


def table_case(rng):
    text = mutated(rng, TABLES, TABULAR)
    if rng.random() < 0.01:  # long enough for the readers to decide by a sample
        count = rng.choice([1300, 9000]) * (len(text) < 200)
        text += (text.rstrip().rpartition("\n")[2] + "\n") * count
    choices = {"format": TEXT_FORMATS, "order": [1, 2, 3], "header": [True, False]}
    choices |= {"listing": ["all", "once"], "base": [0, 1]}
    options = {key: rng.choice(values) for key, values in choices.items() if rng.random() < 0.15}
    return text, rng.choice(SUFFIXES), options


def read_table(text, suffix, options):
    stream = io.StringIO(text)
    stream.name = f"file{suffix}"
    return jaxeig.load(stream, return_reading=True, **options)[0]


TARGETS = {
    "polynomials": (polynomial_case, jaxeig.from_polynomial),
    "tables": (table_case, read_table),
}


def attempt(read, case):
    """Whether the case was read. Raises unless it gives finite numbers or a one-line refusal."""
    try:
        with warnings.catch_warnings(action="error"):
            warnings.filterwarnings("ignore", ".* may be (one variable|a number)", UserWarning)
            tensor = read(*case)
    except ValueError as error:
        assert "\n" not in str(error)
        return False
    leaves = [tensor.data] if hasattr(tensor, "tocoo") else jax.tree.leaves(tensor)
    assert all(np.isfinite(leaf).all() for leaf in leaves)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=float, default=10, help="of processor time")
    parser.add_argument("--deadline", type=float, default=np.inf, help="in seconds by the clock")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    make, read = TARGETS[options.target]
    for sample in TABLES:  # imports are no part of the time
        attempt(read_table, (sample, "", {}))
    rng, end = random.Random(options.seed), time.process_time() + options.seconds
    deadline = time.monotonic() + options.deadline
    accepted, slowest, failures = 0, 0.0, 0
    for count in itertools.count(1):
        case, start = make(rng), time.process_time()  # other work on the machine does not count
        try:
            accepted += attempt(read, case)
            slowest = max(slowest, spent := time.process_time() - start)
            assert spent < 1, f"{spent:.1f} s"
        except Exception:
            failures += 1
            print(f"case {count}: {case!r:.600}\n{traceback.format_exc(-2)}")
        if time.process_time() > end or time.monotonic() > deadline or failures == 20:
            break
    print(f"{count} cases, {accepted} read, {failures} failures, slowest {slowest:.2f} s")
    print(f"{time.process_time() - end + options.seconds:.0f} s of processor time")
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
