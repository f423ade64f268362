"""Draw the pictures of the docs: a form on the sphere, and the example of docs/diffusion.md."""

import contextlib
import re
import tempfile

from PIL import Image

import jaxeig.plot
from benchmarks import common


def keep(name):
    # A palette makes the file several times smaller.
    picture = Image.open(name).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(common.DOCS / "images" / name, optimize=True)


def main():
    page = (common.DOCS / "diffusion.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        ax = jaxeig.plot.sphere(jaxeig.gallery.example("kofidis-regalia"))
        ax.figure.savefig("sphere.png", dpi=110)
        keep("sphere.png")
        exec("".join(blocks[:2]), {})
        keep("diffusion.png")


if __name__ == "__main__":
    main()
