import csv
import gzip
import io
import json
import os
import re
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from format_references import write
from sklearn.datasets import load_wine

import jaxeig
from jaxeig import cli
from jaxeig.cli import cache, output, progress
from jaxeig.cli import solve as job

EXAMPLE = ("--example", "kofidis-regalia")


@pytest.fixture(autouse=True)
def sandbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture
def run(capsys):
    def run(*words):
        status = cli.main(["solve", "--quiet", *map(str, words)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def solved(run):
    def solved(*words):
        status, out, err = run(*words, "--json")
        assert (status, err) == (0, "")
        return json.loads(out, parse_constant=pytest.fail)

    return solved


@pytest.fixture
def example():
    return np.asarray(jaxeig.gallery.example("kofidis-regalia"))


def test_report_without_a_proof(run):
    array = np.random.default_rng(0).normal(size=(12,) * 3)
    np.save("gaussian.npy", jaxeig.symmetrize(array))
    status, out, _ = run("gaussian.npy")
    rows = dict(line.split(None, 1) for line in out.splitlines())
    value = float(rows["value"].split()[0])
    assert status == 0 and value == pytest.approx(float(jaxeig.solve(array).value))
    bound, gap = (float(rows[name].split()[0]) for name in ("bound", "gap"))
    assert gap == pytest.approx(bound - value, rel=0.05)
    assert rows["result"] == "not proved" and "--certify full" in rows["try"]


def test_a_polynomial_with_a_leading_minus_is_proved_and_named(run):
    status, out, _ = run("--polynomial", "-u^2+3v^2")
    assert status == 0 and "proved global" in out and "try next" not in out
    assert "v   1.0000000" in out


def test_variables_can_be_listed(solved):
    result = solved("--polynomial", "px^2 + 2py^2", "--variables", "py,px")
    assert result["labels"] == ["py", "px"] and result["value"] == pytest.approx(2)


def test_it_runs_in_float64_and_restores_the_settings(solved, example):
    before = dict(jax.config.values)
    np.save("single.npy", example.astype(np.float32))
    with jax.enable_x64(False):
        result = solved("single.npy")
    assert result["residual"] < 1e-9 and result["value"] == pytest.approx(0.8893220, abs=1e-6)
    assert result["status"] == "CONVERGED" and not result["symmetrized"]
    assert jax.config.values == before


def test_options_reach_solve(run, solved, example, monkeypatch):
    calls = []

    def spy(tensor, **options):
        calls.append(options)
        return jaxeig.solve(example)  # compiled already

    monkeypatch.setattr(job, "solve", spy)
    result = solved(
        *EXAMPLE, "--which", "smallest", "--tau", 0.05, "--certify", "none", "--seed", 7
    )
    (options,) = calls
    assert (options["which"], options["certify"]) == ("smallest", False)
    assert options["key"] == jax.random.key(7)
    assert jax.tree.flatten(options["solver"]) == jax.tree.flatten(jaxeig.ADMM(tau=0.05))
    assert result["gap"] == pytest.approx(result["bound"] - result["value"], rel=1e-6)
    monkeypatch.setattr(job, "solve", lambda *_, **__: jaxeig.solve(example, certify=False))
    monkeypatch.setattr(job.lifts, "fits", lambda order, dim: False)
    _, out, _ = run(*EXAMPLE)
    assert "another --seed" in out and "--certify full" not in out


@pytest.mark.slow
def test_other_solvers(solved):
    result = solved(
        *EXAMPLE, "--which", "smallest", "--solver", "ascent", "--certify", "none", "--seed", 7
    )
    assert result["value"] == pytest.approx(-1.0953517, abs=1e-6)
    assert (result["bound"], result["gap"], result["certified"]) == (None, None, False)
    assert solved(*EXAMPLE, "--tau", 0.05)["value"] == pytest.approx(0.8893220, abs=1e-6)


@pytest.mark.slow
def test_the_full_proof(solved):
    result = solved(*EXAMPLE, "--certify", "full")
    assert result["certified"] and 0 <= result["gap"] < 1e-6


def test_it_says_when_it_symmetrised(run, example):
    skew = np.random.default_rng(0).normal(size=example.shape)
    np.save("skew.npy", example + skew - skew.swapaxes(2, 3))
    _, out, _ = run("skew.npy")
    assert "symmetrised" in out and "0.889322" in out


def test_standard_input_and_the_reading(run, solved, monkeypatch):
    text = gzip.compress(b"0,0,-1.0\n1,1,3.0\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    result = solved("-")
    assert (result["value"], result["labels"]) == (pytest.approx(3), [0, 1])
    assert result["reading"]["base"] == 0


def test_coordinates_too_large_to_densify(run, tmp_path):
    write(tmp_path, "big.tns", "sptensor\n3\n600 600 600\n2\n1 600 2 4.0\n600 1 2 2.0\n")
    status, out, _ = run("big.tns", "--solver", "ascent", "--certify", "none")
    assert status == 0 and "symmetrised" in out and "indices start at 1" in out
    assert f"{6 / 27**0.5:.7f}"[:-1] in out  # the maximum of 6xyz
    assert "largest of 600" in out and "--certify fast" in out


def test_past_the_size_of_the_relaxation_it_says_so(run, tmp_path):
    write(tmp_path, "wide.tns", "1 2 500 1.0\n")
    status, out, _ = run("wide.tns", "--certify", "full")
    assert status == 0 and "past the size limit" in out and f"{6 / 27**0.5:.7f}"[:-1] in out


def test_a_large_hypergraph_is_told_of_the_tighter_bound(run, tmp_path):
    write(tmp_path, "ring.txt", "".join(f"n{i} n{i + 1} n{i + 2}\n" for i in range(300)))
    assert "--certify full, for a tighter bound" in run("ring.txt")[1]


def test_mixed_degrees(solved):
    result = solved("--polynomial", "x^2 - y^2 + 2y + 1")
    assert result["value"] == pytest.approx(2.5) and result["certified"]


def test_a_batch_survives_one_bad_member(run, solved, example):
    np.save("batch.npy", [example, 2 * example])
    result = solved("batch.npy", "--order", 4, "--output", "out.npz")
    assert result["value"] == pytest.approx([0.8893220, 1.7786440], abs=1e-6)
    assert np.load("out.npz")["vector"].tolist() == result["vector"]
    np.save("batch.npy", [example * np.nan, example])
    status, out, err = run("batch.npy", "--order", 4, "--output", "out.json")
    assert status == 1 and "0.889322" in out and "1 of 2 tensors, first at [0]" in err
    with open("out.json") as stream:
        assert json.load(stream, parse_constant=pytest.fail)["value"][0] is None


def test_labels_stay_text_in_a_spreadsheet(solved):
    jaxeig.save("a.npz", jaxeig.Sparse([[0, 0], [1, 1]], [-1.0, 3.0], 2, ["=1+1", "007"]))
    assert solved("a.npz", "--output", "OUT.CSV")["labels"] == ["=1+1", "007"]
    with open("OUT.CSV", encoding="utf-8-sig", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["label"] for row in rows] == ["'=1+1", "'007"]
    assert [float(row["vector"]) for row in rows] == pytest.approx([0, 1], abs=1e-8)
    for label in ("@a", "-a", "+a", "\t=a", "1e5", "3/4", "SEPT2", "TRUE", "'a", 10**17):
        assert output.spreadsheet_text(label) == f"'{label}"
    assert [output.spreadsheet_text(label) for label in ("Zoë", "x1", 7)] == ["Zoë", "x1", "7"]


ERRORS = [
    ([], 2, "is required"),
    ([*EXAMPLE, "--which", "best"], 2, "invalid choice"),
    ([*EXAMPLE, "--tau", "nan"], 2, "positive number"),
    ([*EXAMPLE, "--tau", "1", "--solver", "auto"], 2, "--solver admm"),
    ([*EXAMPLE, "--base", "0"], 2, "only to a file"),
    (["missing.npy"], 1, "missing.npy: No such file"),
    (["--polynomial", "x^2 +"], 1, "truncated"),
    (["ragged.csv"], 1, "ragged.csv, line 2: ragged"),
    (["box.npy"], 1, "2 x 3 x 4, not cubical"),
    (["stack.npy"], 1, "pass --order 3 for a batch"),
    (["nan.npy"], 1, "entry [1, 0] is nan"),
    (["ragged.csv", "--output", "./ragged.csv"], 1, "would overwrite the input"),
    (["missing.npy", "--output", "nowhere/a.csv"], 1, "does not exist"),
    (["missing.npy", "--output", "a.xlsx"], 1, "must end in"),
]


@pytest.mark.parametrize(("words", "code", "message"), ERRORS, ids=[case[2] for case in ERRORS])
def test_an_error_is_one_line(run, tmp_path, words, code, message):
    write(tmp_path, "ragged.csv", "1,1,1.0\n1,2\n2,2,1.0\n")
    np.save("box.npy", np.ones((2, 3, 4)))
    np.save("stack.npy", np.ones((100, 3, 3, 3)))
    np.save("nan.npy", [[1, 2], [np.nan, 1]])
    status, out, err = run(*words)
    assert (status, out, err.count("\n")) == (code, "", 1) and message in err


@pytest.mark.parametrize(
    ("error", "code"),
    [(KeyboardInterrupt, 130), (BrokenPipeError, 141), (MemoryError, 1), (KeyError, 1)],
)
def test_no_traceback_whatever_happens(run, monkeypatch, error, code):
    def fail(*_):
        raise error

    monkeypatch.setattr(job, "run", fail)
    status, _, err = run(*EXAMPLE)
    assert (status, err.count("\n")) == (code, 1)


def test_version(capsys):
    assert cli.main(["--version"]) == 0
    assert capsys.readouterr().out == f"jaxeig {jaxeig.__version__}\n"


def test_long_work_shows_progress(monkeypatch):
    shown = threading.Event()

    class Log(io.StringIO):
        def write(self, text):
            if "pondering" in text:
                shown.set()
            return super().write(text)

    monkeypatch.setattr(sys, "stderr", Log())
    monkeypatch.setattr(progress, "_LOG_PACE", (0.01, 0.01))
    assert progress.with_progress(lambda say: say("pondering") or shown.wait(30), quiet=False)


def test_an_unusable_cache_folder_is_no_obstacle(solved, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(write(tmp_path, "file", "") / "cache"))
    assert solved(*EXAMPLE)["converged"]


@pytest.mark.skipif(sys.platform != "linux", reason="uses XDG_CACHE_HOME and a closed pipe")
def test_a_second_process_reuses_the_compilation(tmp_path):
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env |= {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "jaxeig", "solve", "--quiet", "--polynomial", "2x^2 + y^2"]
    reader, writer = os.pipe()
    os.close(reader)
    first = subprocess.run(command, env=env, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (first.returncode, first.stderr.count("\n")) == (141, 1)
    assert any((tmp_path / "jaxeig").iterdir())

    def compiled():
        done = subprocess.run(command, env=logged, capture_output=True, text=True, check=True)
        assert "proved global" in done.stdout
        built = re.findall(r"Finished XLA compilation of jit\((\w+)\)", done.stderr)
        loaded = re.findall(r"Persistent compilation cache hit for 'jit_(\w+)'", done.stderr)
        assert built
        return sorted({*built} - {*loaded})

    logged = env | {"JAX_LOG_COMPILES": "1"}
    assert compiled() == []
    (entry,) = (tmp_path / "jaxeig").glob("jit_polish-*-cache")
    entry.write_bytes(entry.read_bytes()[:-9] + b"a bad bit")
    assert compiled() == ["polish"]


@pytest.mark.skipif(sys.platform != "linux", reason="uses XDG_CACHE_HOME")
@pytest.mark.parametrize("open_to_all", ["home/jaxeig", "home"])
def test_a_default_cache_that_others_can_write_to_is_not_used(open_to_all, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    with cache.in_use():
        assert jax.config.jax_compilation_cache_dir is not None
    (tmp_path / open_to_all).chmod(0o777)
    with cache.in_use():
        assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.skipif(sys.platform != "linux", reason="sends a signal")
def test_ctrl_c_while_jax_starts_ends_quietly():
    program = """if True:
        import os, signal, sys
        def interrupt(event, details):
            if event == "import" and details[0] == "jaxlib":
                os.kill(os.getpid(), signal.SIGINT)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.addaudithook(interrupt)
        from jaxeig.cli import main
        main()"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "jaxeig: error: interrupted\n")


def test_the_fourth_cumulant_of_the_wine_data_agrees_with_a_multistart_search(solved):
    data = load_wine().data
    data = (data - data.mean(0)) / data.std(0)
    c = data.T @ data / len(data)
    cumulant = np.einsum("si,sj,sk,sl->ijkl", data, data, data, data) / len(data)
    cumulant -= sum(np.einsum(f"{pairs}->ijkl", c, c) for pairs in ("ij,kl", "ik,jl", "il,jk"))
    matrix = cumulant.reshape(169, 169)
    shift = np.linalg.norm(matrix, 2)
    x = np.random.default_rng(0).normal(size=(13, 100))
    for _ in range(1500):
        x /= np.linalg.norm(x, axis=0)
        squares = (matrix @ (x[:, None] * x).reshape(169, -1)).reshape(13, 13, -1)
        gradient = (squares * x).sum(1)
        values, best = (gradient * x).sum(0), x
        x = gradient + shift * x
    np.save("wine.npy", cumulant)
    result = solved("wine.npy")
    assert result["value"] == pytest.approx(values.max(), rel=1e-8) and not result["symmetrized"]
    assert abs(best[:, values.argmax()] @ result["vector"]) == pytest.approx(1, abs=1e-6)
