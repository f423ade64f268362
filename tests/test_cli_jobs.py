"""The commands beside `solve`: a known answer, in the report and in each kind of output."""

import csv
import json

import numpy as np
import pytest
from format_references import write

from jaxeig import cli


@pytest.fixture
def job(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def job(*words):
        """The report, the JSON, the arrays and the rows of the table."""
        for more in (["--output", "a.csv"], ["--output", "a.npz", "--json"]):
            assert cli.main([*words, "--quiet", *more]) == 0
        report, _, last = capsys.readouterr().out.rstrip().rpartition("\n")
        with open("a.csv", encoding="utf-8-sig", newline="") as stream:
            rows = list(csv.DictReader(stream))
        return report, json.loads(last, parse_constant=pytest.fail), dict(np.load("a.npz")), rows

    return job


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def test_centrality_takes_edges_of_all_sizes(job, tmp_path):
    write(tmp_path, "a.edges", "a b\nb c d\n")
    report, found, arrays, rows = job("centrality", "a.edges", "--kind", "h")
    expected = np.array([0.244584, 0.301404, 0.227006, 0.227006])
    for scores in (found["scores"], arrays["scores"], column(rows, "score")):
        np.testing.assert_allclose(scores, expected / np.linalg.norm(expected), atol=2e-6)
    assert found["labels"] == [row["label"] for row in rows] == list("abcd")
    assert "scores    b" in report


def test_centrality_of_an_adjacency_matrix(job):
    np.save("path.npy", np.eye(3, k=1) + np.eye(3, k=-1))
    assert job("centrality", "path.npy")[1]["scores"] == pytest.approx([0.5, 0.5**0.5, 0.5])


def test_rank_one_of_a_complex_state(job):
    state = np.zeros((2, 2, 2), complex)
    state[0, 0, 1], state[0, 1, 0], state[1, 0, 0] = np.array([1, 1j, -1]) / 3**0.5
    np.save("w.npy", state)
    report, found, arrays, rows = job("rank-one", "w.npy", "--certify", "full")
    assert found["weight"] == pytest.approx(2 / 3) and "proved global" in report
    for factors in (
        np.array(found["factors"]) + 1j * np.array(found["factors_imag"]),
        np.array([arrays[f"factors_{mode}"] for mode in range(3)]),
        (column(rows, "factor") + 1j * column(rows, "factor_imag")).reshape(3, 2),
    ):
        assert np.einsum("ijk,i,j,k", state, *factors.conj()) == pytest.approx(2 / 3)


def test_rank_one_of_coordinates_that_are_never_dense(job, tmp_path):
    write(tmp_path, "a.tns", "1 1 1 5\n7 2 3 4\n20000 1 2 3\n")
    _, found, _, rows = job("rank-one", "a.tns")
    assert found["shape"] == [20000, 2, 3] and len(rows) == 20005
    assert found["weight"] == pytest.approx(5) and found["bound"] >= 5


def test_maxima(job):
    report, found, _, rows = job("maxima", "--example", "kofidis-regalia")
    assert found["values"] == pytest.approx([0.8893, 0.8169, 0.3633, 0, 0], abs=5e-5)
    assert "3 found" in report and len(rows) == 9


def test_decompose(job):
    report, found, _, rows = job("decompose", "--polynomial", "(x + y)^3 + 2x^3", "--rank", "2")
    assert found["weights"] == pytest.approx([8**0.5, 2]) and "converged to" in report
    assert column(rows, "factor") == pytest.approx([0.5**0.5, 0.5**0.5, 1, 0], abs=1e-9)


def test_copositive(job):
    report, found, arrays, _ = job("copositive", "--polynomial", "x^2 - 4x y + y^2")
    assert found["verdict"] == arrays["verdict"] == "refuted" and "refuted" in report
    assert [found["value"], *found["vector"]] == pytest.approx([-0.5, 0.5, 0.5])
    assert job("copositive", "--polynomial", "x^2 - x y + y^2")[1]["verdict"] == "proved"


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        (["decompose", "--example", "motzkin"], 2, "--rank"),
        (["maxima", "--example", "motzkin", "--count", "0"], 2, "from 1 up"),
        (["copositive", "--polynomial", "x^2 + y"], 1, "only `solve` and `maxima`"),
        (["solve", "--polynomial", "px^2 + py^2"], 1, "--variables"),
        (["centrality", "box.npy"], 1, "neither a hypergraph"),
        (["copositive", "box.npy"], 1, "use `jaxeig rank-one`"),
        (["solve", "complex.npy"], 1, "rank-one"),
        (["rank-one", "complex.npy", "--field", "real"], 1, "--field complex"),
    ],
)
def test_an_error_names_the_cure(job, capsys, words, code, message):
    np.save("box.npy", np.ones((2, 3, 4)))
    np.save("complex.npy", 1j * np.eye(2))
    assert cli.main([*words, "--quiet"]) == code
    out, err = capsys.readouterr()
    assert not out and message in err and err.count("\n") == 1


def test_eigenpairs_of_a_diagonal_form(job):
    report, found, arrays, rows = job("eigenpairs", "--polynomial", "x^4 + 3y^4")
    assert arrays["values"][arrays["valid"]] == pytest.approx([3, 1, 0.75, 0.75])
    assert found["complete"] and "4 real eigenpairs; there is no other" in report
    assert column(rows, "index").tolist() == [0] * 4 + [1] * 4 and "minimum" in report


COPPER = """copper, GPa
| 168.4 121.4 121.4 0 0 0 |
| 168.4 121.4 0 0 0 |
| 168.4 0 0 0 |
| 75.4 0 0 |
| 75.4 0 |
| 75.4 |
"""


def test_elastic_extremes_of_a_pasted_triangle(job, tmp_path):
    write(tmp_path, "copper.txt", COPPER)
    report, found, arrays, rows = job("elastic", "copper.txt")
    # For a cubic crystal the shear modulus lies between (C11 − C12)/2 and C44.
    assert [found["shear_min"], arrays["shear_max"]] == pytest.approx([23.5, 75.4])
    assert column(rows, "value")[2:4] == pytest.approx([23.5, 75.4])
    assert report.count("proved global, to within") == 8 and rows[0]["b_x"] == ""


@pytest.mark.slow
def test_elastic_extremes_of_many_by_name(job, tmp_path, capsys):
    stable = np.diag([3.0, 2, 1, 2, 2, 2])
    write(tmp_path, "all.json", json.dumps({"=good": stable.tolist(), "bad": (-stable).tolist()}))
    report, found, _, rows = job("elastic", "all.json")
    assert found["young_min"] == [pytest.approx(1), None] and found["names"] == ["=good", "bad"]
    assert found["status"] == ["CONVERGED", "NOT_DEFINITE"] and rows[0]["name"] == "'=good"
    assert "1 proved global, 1 not positive definite" in report
    np.savetxt("bad.txt", -stable)
    assert cli.main(["elastic", "bad.txt"]) == 1 and "unstable" in capsys.readouterr().err


@pytest.mark.slow
def test_elastic_extremes_of_a_plane_by_its_title_or_by_flags(job, tmp_path):
    # Isotropic, with E = C11 − C12²/C11 in every direction.
    stiffness = np.array([[350.0, 70, 0], [70, 350, 0], [0, 0, 140]])
    np.savetxt("s.txt", np.linalg.inv(stiffness), header="Compliance, 1/(N/m)")
    np.savetxt("mandel.txt", stiffness * np.where(np.eye(3)[2], 2, 1), header="C in N/m")
    for words in (["s.txt"], ["mandel.txt", "--notation", "mandel", "--kind", "stiffness"]):
        report, found, _, rows = job("elastic", *words)
        assert [found["young_min"], found["young_max"]] == pytest.approx([336, 336])
        assert found["units"] == ["N/m"] and "modulus, in N/m" in report and "a_z" not in rows[0]
    both = dict(stiffness=stiffness.tolist(), compliance=np.linalg.inv(stiffness).tolist())
    write(tmp_path, "both.json", json.dumps(both))
    assert job("elastic", "both.json")[1]["young_max"] == pytest.approx([336, 336])


def test_rank_one_of_a_flat_state(job):
    np.save("w.npy", np.array([0, 1, 1, 0, 1, 0, 0, 0]) / 3**0.5)
    found = job("rank-one", "w.npy", "--dims", "2,2,2")[1]
    assert found["weight"] == pytest.approx(2 / 3) and found["shape"] == [2, 2, 2]
