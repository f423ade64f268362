import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxeig

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    script = tmp_path / "examples.py"
    script.write_text("\n".join(examples(page)), encoding="utf-8")
    run = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_every_benchmark_has_published_its_table():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert re.findall(r"<!-- ([\w-]+) -->\s*<!-- /\1 -->", text) == []


def test_the_api_page_lists_every_export():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jaxeig.__all__ if f"`{name}" not in text] == []


def test_importing_changes_no_setting_and_loads_no_extra():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxeig
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "h5py", "sympy", "sklearn", "chex"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
