"""Draw the README's picture: the Kofidis–Regalia form on the sphere, with its maxima."""

import io

from PIL import Image

import jaxeig.plot
from benchmarks import common


def main():
    ax = jaxeig.plot.sphere(jaxeig.gallery.example("kofidis-regalia"))
    buffer = io.BytesIO()
    ax.figure.savefig(buffer, dpi=110)
    # A palette makes the file several times smaller.
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(common.DOCS / "images" / "sphere.png", optimize=True)


if __name__ == "__main__":
    main()
