"""The factorisations agree with NumPy, and a CPU never gets a batch of them in one call."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxeig
from jaxeig.linalg import lapack

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
MATRICES = ROOTS @ ROOTS.swapaxes(-1, -2) + np.eye(5)


def batched_calls(function, *arguments):
    """The shapes of the LAPACK calls in a program whose first operand has batch axes."""
    text = jax.jit(function).lower(*arguments).as_text()
    shapes = re.findall(r"custom_call @lapack\w+.*? : \(tensor<((?:\d+x)+)", text)
    assert shapes
    return [shape for shape in shapes if shape.count("x") > 2]


@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (lapack.eigvalsh, np.linalg.eigvalsh),
        (lapack.cholesky, np.linalg.cholesky),
        (lambda m: lapack.svd(m)[1], np.linalg.svdvals),
        (lambda m: abs(lapack.qr(m)[1]), lambda m: abs(np.linalg.qr(m)[1])),
        (lambda m: lapack.lower_inverse(jax.numpy.tril(m)), lambda m: np.linalg.inv(np.tril(m))),
        (lambda m: lapack.solve(m, np.ones(5)), lambda m: np.linalg.solve(m, np.ones(5))),
    ],
)
def test_under_nested_vmaps(ours, reference):
    nested = jax.vmap(jax.vmap(ours))
    assert_allclose(jax.jit(nested)(MATRICES), reference(MATRICES), atol=1e-12)
    assert batched_calls(nested, MATRICES) == []


def test_a_plain_batched_call_would_be_seen():
    assert batched_calls(jax.numpy.linalg.eigh, MATRICES) == ["2x3x5x5x"]


def test_derivatives():
    def both(matrix):
        return lapack.eigh(matrix)[1][:, -1] ** 2 + lapack.solve(matrix, matrix[0] ** 2)

    check_grads(jax.jit(jax.vmap(both)), (MATRICES[0],), order=1)


def test_no_other_module_calls_lapack():
    call = re.compile(r"(jnp|lax)\.linalg\.(?!norm)\w+\(|jax\.scipy")
    files = Path(jaxeig.__file__).parent.rglob("*.py")
    calling = {f.name for f in files if call.search(re.sub(">>>.*", "", f.read_text("utf-8")))}
    assert calling == {"lapack.py"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "shape"),
    [
        (lambda a: jaxeig.rank_one(a, order=3).weight, (4, 12, 14, 16)),
        (lambda a: jaxeig.solve(a, order=4, certify="full").bound, (4, 12, 12, 12, 12)),
        (lambda a: jaxeig.solve_product_state(a, (2, 3), certify="full").bound, (4, 6, 6)),
        (jax.vmap(jax.grad(lambda a: jaxeig.decompose(a, 2).weights[0])), (4, 5, 5, 5)),
        (jax.vmap(jax.grad(lambda a: jaxeig.solve(a, metric=a[0]).vector[0])), (4, 9, 9, 9)),
    ],
)
def test_no_job_makes_a_batched_call(job, shape):
    assert batched_calls(job, np.zeros(shape)) == []
