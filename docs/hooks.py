"""What MkDocs needs beyond these pages: the notebooks, CONTRIBUTING.md, and typeset mathematics.

Links are written to work in the repository, and are turned here into those of the site.
"""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parent.parent
PATHS = sorted(ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
NOTEBOOKS = {f"notebook-{path.stem}": path for path in PATHS}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Bars and slashes would be spaced as operators, and grow to the height of the whole formula.
BARS = re.compile("<mo>(?=&#x02016;|&#x0007C;|&#x0002F;)")


def on_config(config):
    def section(entries, title):
        return next(entry[title] for entry in entries if isinstance(entry, dict) and title in entry)

    section(section(config.nav, "Guides"), "Notebooks").extend(f"{name}.md" for name in NOTEBOOKS)


def on_files(files, config):
    made = {"contributing.md": (ROOT / "CONTRIBUTING.md").read_text(encoding="utf-8")}
    for name, path in NOTEBOOKS.items():
        resources = {"unique_key": name, "output_files_dir": "images"}
        text, resources = MarkdownExporter().from_filename(str(path), resources)
        text = text.replace("![png]", "![The output of the code above]")
        made[f"{name}.md"] = f"{text}\n[Download this notebook](./{path.name})\n"
        made |= {path.name: path.read_bytes(), **resources["outputs"]}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"\]\(\.\./notebooks/(\w+)\.ipynb", r"](notebook-\1.md", markdown)
    markdown = markdown.replace("](../CONTRIBUTING.md", "](contributing.md")
    return re.sub(r"\]\((\.\./)?docs/", "](", markdown)


def on_page_content(content, page, **_):
    """TeX becomes MathML, which browsers typeset with no script and no font to fetch."""

    def typeset(match):
        tag, tex = match[1], html.unescape(match[2])
        formula = convert(tex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r">(\\[A-Za-z]+)<", formula):
            raise PluginError(f"{page.file.src_uri}: cannot typeset {unknown[1]} in {tex}")
        formula = BARS.sub('<mo stretchy="false" lspace="0" rspace="0">', formula)
        return f'<{tag} class="formula">{formula}</{tag}>'

    return FORMULA.sub(typeset, content)
