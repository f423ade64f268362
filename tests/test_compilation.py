"""What is compiled and when, and that known and traced input give the same answers."""

import collections
import concurrent.futures
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from storages import example, maximum

import jaxeig
from jaxeig._support import programs

NAMES = ["dense", "packed", "sparse", "cp", "hankel", "cumulant", "user", "sum", "scaled"]
SOLVERS = {"auto": jaxeig.Auto(), "admm": jaxeig.ADMM(), "ascent": jaxeig.Ascent(32)}
KOFIDIS_REGALIA = np.asarray(jaxeig.gallery.example("kofidis-regalia"))


@pytest.fixture
def compiled(monkeypatch):
    """A function that makes a call, and returns the names of all that JAX lowered for it."""
    names = []

    def hear(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    def compiled(call):
        names.clear()
        jax.block_until_ready(call())
        return list(names)

    jax.monitoring.register_event_duration_secs_listener(hear)
    yield compiled
    jax.monitoring.unregister_event_duration_listener(hear)


def hypergraph(edges, nodes, order=3):
    rng = np.random.default_rng(edges)
    return [rng.choice(nodes, order, replace=False) for _ in range(edges)]


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_only_the_stages_that_a_tensor_needs_are_compiled(compiled):
    jax.clear_caches()
    first = compiled(lambda: jaxeig.solve(np.ones((5,) * 4), certify="full"))
    assert "prove" in first and "least_bound" not in first
    hard = np.random.default_rng(1).normal(size=(5,) * 4)
    assert compiled(lambda: jaxeig.solve(hard, certify="full")) == []
    for options in (dict(which="smallest"), dict(certify=False), dict(key=jax.random.key(5))):
        assert compiled(lambda o=options: jaxeig.solve(hard, **o)) == []


VARYING = {
    "batch": lambda k: jaxeig.solve(normal(900 + k, 3, 3, 3, 3), order=4),
    "edges": lambda k: jaxeig.solve(jaxeig.from_hypergraph(hypergraph(300 + 9 * k, 100 + k))),
    "entries": lambda k: jaxeig.solve(jaxeig.Sparse(hypergraph(70 + k, 4), normal(70 + k), 4)),
    "samples": lambda k: jaxeig.solve(jaxeig.cumulant(normal(300 + k, 3), 4)),
    "moments": lambda k: jaxeig.solve(jaxeig.moment(normal(300 + k, 3), 4)),
    "terms": lambda k: jaxeig.solve(jaxeig.CP(normal(70 + k), normal(70 + k, 3), 4)),
    "centrality": lambda k: jaxeig.hypergraph_centrality(hypergraph(300 + k, 100 + k)),
    "maxima": lambda k: jaxeig.local_maxima(normal(20 + k, 3, 3, 3, 3), 2, order=4),
}


@pytest.mark.parametrize("name", VARYING)
def test_a_size_that_varies_does_not_recompile(name, compiled):
    VARYING[name](0)
    for k in (1, 37, 101):
        assert compiled(lambda k=k: VARYING[name](k)) == []


def test_a_plain_gradient_takes_the_programs_of_the_solve(compiled):
    jaxeig.solve(KOFIDIS_REGALIA)
    names = compiled(lambda: jax.grad(lambda a: jaxeig.solve(a).value)(KOFIDIS_REGALIA))
    assert not {"optimise", "climb"} & set(names)


def test_the_same_call_gives_the_same_bits_whatever_ran_before():
    batch = normal(64, 8, 8, 8)
    first = jaxeig.solve(batch, order=3)
    for _ in range(20):
        jaxeig.solve(batch, order=3)
    jaxeig.solve(normal(5000, 8, 8, 8), order=3, certify=False)  # heavy, so compiled with care
    assert jax.tree.all(jax.tree.map(np.array_equal, first, jaxeig.solve(batch, order=3)))


def test_clearing_the_caches_frees_the_programs(compiled):
    jaxeig.solve([3.0, 4.0])
    assert compiled(lambda: jaxeig.solve([3.0, 4.0])) == []
    jax.clear_caches()
    assert "closed_form" in compiled(lambda: jaxeig.solve([3.0, 4.0]))


def test_the_programs_that_are_held_are_bounded(compiled, monkeypatch):
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    monkeypatch.setattr(programs, "_MAX_PROGRAMS", 3)
    double = programs.jit(lambda x: 2 * x)
    for size in (1, 2, 3, 1, 4):
        assert_allclose(double(np.ones(size)), 2)
    assert compiled(lambda: double(np.ones(1))) == [] and compiled(lambda: double(np.ones(2)))


def test_a_concrete_batch_is_the_traced_program_and_full_takes_only_what_is_open(compiled):
    arrays = normal(70, 4, 4, 4, 4)
    assert compiled(lambda: jaxeig.solve(arrays, order=4)) in ([], ["optimise"])
    assert compiled(lambda: jaxeig.solve(arrays, order=4, certify="full")) == []


def test_a_failed_compilation_is_not_remembered():
    class Flaky(jaxeig.AbstractTensor):
        order, dim, broken = 1, 2, True

        def __init__(self):
            self.vector = np.array([3.0, 4.0])

        def contract(self, x):
            if Flaky.broken:
                raise KeyboardInterrupt
            return self.vector + 0 * x

    with pytest.raises(KeyboardInterrupt):
        jaxeig.solve(Flaky())
    Flaky.broken = False
    assert jaxeig.solve(Flaky()).value == pytest.approx(5)


def test_an_option_that_the_compiler_does_not_know_is_left_out(monkeypatch):
    assert programs._quick_options()
    monkeypatch.setattr(programs, "_UNOPTIMISED", {"xla_no_such_option": True})
    assert programs._quick_options.__wrapped__() is None


@pytest.mark.parametrize(("dim", "solver"), [(14, "auto"), (70, "auto"), (70, "ascent")])
def test_padding_does_not_show_where_the_maximum_is_negative(dim, solver):
    # −Σ wᵢxᵢ⁴ is highest where xᵢ² is in proportion to 1/wᵢ.
    weights = np.linspace(1, 2, dim)
    tensor = jaxeig.Sparse(np.arange(dim).repeat(4).reshape(dim, 4), -weights, dim)
    solution = jaxeig.solve(tensor, solver=SOLVERS[solver], x0=np.ones(dim))
    assert solution.value == pytest.approx(-1 / np.sum(1 / weights)) and solution.converged
    assert_allclose(solution.vector**2, 1 / weights / np.sum(1 / weights), atol=1e-9)
    assert solution.bound >= solution.value


def test_padding_does_not_show_where_the_maximum_is_zero():
    tensor = jaxeig.Sparse([[i, i, i, i] for i in range(13)], -np.ones(13), 14)
    solution = jaxeig.solve(tensor)
    assert abs(solution.value) < 1e-9 and solution.vector[13] == pytest.approx(1, abs=1e-3)


def agree(tensor, **options):
    known = jaxeig.solve(tensor, **options)
    traced = jax.jit(lambda tensor: jaxeig.solve(tensor, **options))(tensor)
    assert jax.tree.map(jax.typeof, known) == jax.tree.map(jax.typeof, traced)
    assert_allclose(known.value, traced.value, rtol=1e-10)
    assert_allclose(known.vector, traced.vector, atol=1e-7)
    assert_allclose(known.bound, traced.bound, rtol=1e-4)
    assert np.all(known.certified == traced.certified) and np.all(known.status == traced.status)
    return known


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        pytest.param(name, solver, marks=() if at == NAMES.index(name) else pytest.mark.slow)
        for at, solver in enumerate(SOLVERS, 1)
        for name in NAMES
    ],
)
def test_known_and_traced_input_agree(name, solver):
    tensor, array = example(name, 4, 4)
    solution = agree(tensor, solver=SOLVERS[solver])
    assert solution.bound >= maximum(array)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tensor", "options"),
    [
        (lambda: jaxeig.from_hypergraph(hypergraph(300, 100), np.exp(normal(300))), {}),
        (lambda: jaxeig.from_hypergraph(hypergraph(90, 13, 4), normal(90)), {}),
        (lambda: jaxeig.cumulant(normal(100, 60) ** 3, 4), {}),
        (lambda: jaxeig.gallery.hilbert(3, 175), {}),
        (lambda: normal(300, 3, 3, 3, 3), dict(order=4, which="magnitude", certify="full")),
    ],
)
def test_they_agree_in_every_regime(tensor, options):
    agree(tensor(), **options)


def test_calls_from_several_threads_at_once():
    jobs = [
        (normal(*batch, *(3,) * d) + k, d)
        for k in range(4)
        for d in (3, 4)
        for batch in ((), (600,))
    ]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda job: jaxeig.solve(job[0], order=job[1]), jobs))
    for (array, order), solution in zip(jobs, together, strict=True):
        alone = jaxeig.solve(array, order=order)
        assert_allclose(solution.value, alone.value, rtol=1e-12)
        assert_allclose(solution.bound, alone.bound, rtol=1e-9)


def test_a_plain_solve_loads_nothing_else():
    program = """if True:
        import sys, jaxeig
        assert "jax" not in sys.modules
        import jax
        settings = dict(jax.config.values)
        jaxeig.solve([[1.0, 2.0], [2.0, 1.0]])
        assert settings.items() <= jax.config.values.items()
        unwanted = "jaxeig.formats jaxeig.applications jaxeig.cli jaxeig.gallery optax scipy.sparse"
        print([name for name in unwanted.split() if name in sys.modules])"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"
