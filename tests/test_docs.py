"""The manual's examples run, its links hold, and it lists every public name.

`mkdocs build --strict` checks the site itself, and the links to headings.
"""

import collections
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import printed
import pytest

import jaxeig

ROOT = Path(__file__).parent.parent
README, DIFFUSION = ROOT / "README.md", ROOT / "docs" / "diffusion.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", read(page), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_print_what_they_say(page, tmp_path):
    scan = examples(DIFFUSION)[:1] if page == README else []
    script = tmp_path / "examples.py"
    script.write_text("\n".join(scan + examples(page)), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, printed.__file__, script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_a_wrong_comment_is_noticed():
    assert printed.missing("0.889 True, and 4/9; not 7", "0.88932 True [0.44444445]") is None
    assert printed.missing("0.888 True", "0.88932 True") == "0.888"
    assert printed.missing("0.889 False", "0.88932 True") == "False"


def test_the_readme_shows_the_lines_that_made_its_picture():
    assert examples(README)[0] == examples(DIFFUSION)[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)#"]+)', read(page)):
        assert (page.parent / target).exists(), target


def test_every_benchmark_has_published_its_table():
    assert re.findall(r"<!-- ([\w-]+) -->\s*<!-- /\1 -->", "".join(map(read, PAGES))) == []


def test_the_reference_lists_every_export_once():
    listed = re.findall(r"^::: jaxeig\.(\w+)$", "".join(map(read, PAGES)), re.M)
    assert collections.Counter(listed) == collections.Counter({*jaxeig.__all__, "plot"})


def test_importing_changes_no_setting_and_loads_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxeig
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "h5py", "sympy", "sklearn", "chex"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_newcomers_slips_are_answered_with_the_cure():
    with pytest.raises(ValueError, match="for harmonics use from_harmonics"):
        jaxeig.local_maxima(np.ones((10, 10, 45)), 3)
    with pytest.raises(ValueError, match=r"for a batch use jax\.vmap"):
        jaxeig.certificate(np.ones((2, 3, 3, 3)), np.ones((2, 3)))
    with pytest.raises(TypeError, match="x is a Solution; pass its `vector`"):
        jaxeig.certificate(np.eye(3), jaxeig.Solution(*[np.ones(3)] * 8))


def test_slips_with_a_saved_proof_are_answered_with_the_cure(tmp_path):
    matrix, path = np.diag([1.7, 1.0]), tmp_path / "proof.npz"
    proof = jaxeig.certificate(matrix, [1.0, 0.0])
    with pytest.raises(TypeError, match=r"numpy\.savez"):
        jaxeig.save(path, proof)
    np.savez(path, **proof._asdict())
    with pytest.raises(ValueError, match=r"Certificate\(\*\*numpy"):
        jaxeig.load(path)
    with np.load(path) as fields, pytest.raises(TypeError, match=r"Certificate\(\*\*numpy"):
        jaxeig.verify(matrix, fields)
    with pytest.raises(TypeError, match="from_polynomial"):
        jaxeig.verify("1.7 x^2 + y^2", proof)
    assert jaxeig.verify(matrix, proof)
    rounded = jaxeig.Polynomial([np.float32(matrix)]), np.float32(matrix)
    for tensor in rounded:
        with pytest.warns(RuntimeWarning, match="jax_enable_x64") as caught:
            assert not jaxeig.verify(tensor, proof)
        assert caught[0].filename == __file__
