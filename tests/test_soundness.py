"""A small run of the sweep for false bounds, and a check that it can find one."""

import numpy as np
import pytest

from benchmarks import soundness


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "arguments", "dtype"),
    [
        (soundness.sphere, ("c·cp", 3, 4), np.float32),
        (soundness.sphere, ("c·sum", 3, 4), np.float32),
        (soundness.sphere, ("c·dense", 3, 4), np.float64),
        (soundness.ellipsoid, ("packed", 3, 3), np.float32),
        (soundness.h_norm, ("c·sparse", 3, 4), np.float32),
        (soundness.polynomial, ({2: "dense", 1: "hankel"}, 4), np.float32),
        (soundness.several_vectors, ("blocks", "xyxy", (3, 2)), np.float64),
    ],
)
def test_no_claim_is_false(make, arguments, dtype):
    tally = soundness.audit(make, arguments, 256, dtype, 0, False)
    assert [tally[name] for name in soundness.FAULTS] == [0, 0, 0] and tally["certified"] > 10


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_claim_is_false_with_a_tolerance_and_float64_off(dtype):
    tally = soundness.audit(
        soundness.sphere, ("array", 3, 4), 256, dtype, 0, False, np.float32, True
    )
    assert [tally[name] for name in soundness.FAULTS] == [0, 0, 0] and tally["with a tolerance"]


def test_a_false_claim_is_noticed():
    def boastful(draw):
        array = soundness.symmetric(draw.normal(3, 3, 3, 3)).astype(soundness.WIDE)

        def objective(array, x):
            return soundness.form(array, [soundness.unit(x)] * 4)

        def solve(rows, x0, certify):
            x = np.ones((len(rows), 3))
            value = objective(array[rows], x[:, None])[:, 0]
            return x, value, value, np.ones(len(rows), bool)

        return soundness.Cases((array,), 3, objective, solve, soundness.norm(array))

    tally = soundness.audit(boastful, (), 8, np.float64, 0, False)
    assert tally["false bounds"] == tally["false proofs"] == 10
