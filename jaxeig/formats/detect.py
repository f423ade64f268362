"""Which format a file has. Its content decides, and its name only what the content leaves open."""

import re
from typing import IO

from jaxeig.formats.arrays import hdf5, market, octave, toolbox
from jaxeig.formats.checks import InputError, choice
from jaxeig.formats.graphs import benson, dimacs, hmetis, nx_edges
from jaxeig.formats.polynomials import polynomial
from jaxeig.formats.reading import Reading
from jaxeig.formats.tables import cells, frostt, kinds
from jaxeig.formats.tables.table import TextTable
from jaxeig.formats.text import Text

_MAGIC = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"PK\x05\x06": "npz"}
_SUFFIXES = {
    ".json": "hif",
    ".hif": "hif",
    ".poly": "polynomial",
    ".edges": "edges",
    ".edgelist": "edges",
    ".tns": "tns",
    ".hgr": "hmetis",
    ".mtx": "matrix-market",
    ".mat": "matrix",  # from `save -ascii`
}
_UNREAD_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook; save it as .xlsx or CSV",
    b"PAR1\x15": "Parquet; read it with pandas and pass the table to from_hypergraph",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    **dict.fromkeys(
        (b"\x5c\1\0\0", b"\0\0\1\x5c", b"\x1c\2\0\0n+2", b"\0\0\2\x1cn+2"),
        "a NIfTI image; run `jaxeig peaks` on it, or read it with nibabel and call from_harmonics",
    ),
    b"Octave-1-": "Octave's binary format; save it with -v7 or -text",
}
_VIA_NETWORKX = "read it with NetworkX and pass the graph to from_hypergraph"
_UNREAD_TEXT = {
    r"\A\s*<(\?xml|graphml|gexf)": f"XML, such as GraphML or GEXF; {_VIA_NETWORKX}",
    r"^\s*graph\s*\[\s*$|\A\s*graph\s*\[\s*(node|directed)": f"GML; {_VIA_NETWORKX}",
    r"(?i:^\*vertices\s+\d)": f"Pajek; {_VIA_NETWORKX}",
    r"^(strict )?(di)?graph\b[^{\n]*\{\s*$": f"Graphviz DOT; {_VIA_NETWORKX}",
    r"\A>>(graph|sparse)6<<|^LEDA\.GRAPH": f"graph6, sparse6 or LEDA; {_VIA_NETWORKX}",
    r"\A#.*\n# GMT \w{3} \w{3} ": f"NetworkX's adjacency list; {_VIA_NETWORKX}",
    r"(?i:\A\s*dl[\s,]+(n|nr|nc|nm|format)\s*[= ]\s*\w+)": (
        "UCINET's DL; keep the lines below 'data:', and give their format"
    ),
    r"\A% bip \w+$": (
        f"KONECT's bipartite network, with two sets of numbers; pass {choice('bipartite')}"
    ),
    r"\A% a?sym \w+\n(%.*\n)*+(\S++[ \t]++){3}\S": (
        "KONECT's network with times; add the header 'source target weight time' at the top"
    ),
    r"(?i:\A.*\n[ \d]+\n[rcpi][suhzr][ae] [ \d]+\n *\()": (
        "Harwell-Boeing; read it with scipy.io.hb_read and pass the matrix to solve"
    ),
}
_UNREAD_SUFFIXES = {
    ".graph": "a METIS graph",
    ".metis": "a METIS graph",
    ".adjlist": "an adjacency list",
}


def binary_format(stream: IO[bytes], suffix: str) -> str | None:
    """The format of a file, or None for text."""
    stream.seek(0)
    head = stream.read(128)
    for magic, name in _MAGIC.items():
        if head.startswith(magic):
            return name
    if re.match(rb"MATLAB \d\.\d MAT", head) or head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "mat"
    if hdf5.has_signature(stream):
        return "hdf5"
    for magic, cause in _UNREAD_BINARY.items():
        if head.startswith(magic):
            raise InputError(f"this seems to be {cause}")
    if suffix in (".npy", ".npz", ".xlsx", ".h5", ".hdf5"):
        raise InputError(
            f"this is not a {suffix} file, or it is truncated; pickles are never loaded"
        )
    # Version 4 has no mark, but unlike text in any encoding it has four zero bytes in a row.
    return "mat" if suffix == ".mat" and b"\0\0\0\0" in head else None


def text_format(text: Text, suffix: str, reading: Reading) -> str:
    if marked := _marked(text):
        return marked
    long = len(text.content) > polynomial.MAX_TEXT  # then even one line may take long to split
    if long and kinds.is_polynomial(text.content[:20_000].split("\n")[-20:], numeric=True):
        return "polynomial"
    if benson.is_named(reading.path) and len(text.sample.lines[-1].strip(' \t,;"').split()) == 1:
        return "benson"
    claimed = _SUFFIXES.get(suffix)
    if claimed in ("hif", "matrix-market"):  # their readers say what is missing
        return claimed
    if claimed == "hmetis" and hmetis.header(text.sample):
        return claimed
    if reading.header is None and claimed in (None, "edges") and hmetis.lists_neighbours(text):
        raise InputError(
            "this seems to be a METIS graph, whose lines list the neighbours of each node; "
            f"write one edge on each line, or if they are edges pass {choice('hmetis', 'edges')}"
        )
    found = _unmarked(text, suffix, reading)
    if suffix in _UNREAD_SUFFIXES and len({len(s.split()) for s in text.sample.lines}) > 1:
        raise InputError(
            f"this seems to be {_UNREAD_SUFFIXES[suffix]}, whose lines list neighbours; "
            f"if they are edges, pass {choice('edges')}"
        )
    best, *others = found.formats
    reading.rivals = found.hints
    if claimed is None or best == "toolbox":
        if found.is_tied:
            raise InputError(f"{found.why}; pass {choice(*found.formats)}", found.line)
        if others:
            reading.doubt(f"{found.why}; otherwise pass {choice(*others)}")
        return best
    others = [name for name in found.formats if name.replace("csv", "tns") != claimed]
    if claimed == "edges" and "weighted-edges" in found.hints:
        raise InputError(
            "the last column repeats nodes, so it may hold weights; "
            f"pass {choice('weighted-edges', 'edges')}",
            found.line,
        )
    if (claimed, others) == ("edges", ["tns"]):
        reading.rivals = ("tns",)  # the two often agree, which the reader finds out
    elif others:
        reading.doubt(f"its name makes it {claimed!r}; otherwise pass {choice(*others)}")
    return claimed


def _marked(text: Text) -> str | None:
    """The format of a file that says what it is."""
    top = text.content[:20_000]
    if market.BANNER.search(top):
        return "matrix-market"
    if octave.SIGNATURE.search(top):
        return "octave"
    if re.match(r'\s*(```\w*\s*)?(\{\s*("[^"]*"\s*:|\}\s*$)|\[\s*[\[{])', top):
        return "hif"
    for pattern, cause in _UNREAD_TEXT.items():
        if re.search(pattern, top, re.MULTILINE):
            raise InputError(f"this seems to be {cause}")
    if dimacs.find_problem(text.sample) is not None:
        return "dimacs"
    return "networkx" if nx_edges.fits(text.sample) else None


def _unmarked(text: Text, suffix: str, reading: Reading) -> kinds.Fit:
    top, table = text.sample, TextTable(text, reading)
    bracketed = re.fullmatch(r"\s*[(\[{][^(\[{^*+,]*+,[^(\[{^*+]*[)\]}],?\s*", top.lines[-1])
    if bracketed or cells.TUPLES.match(top.lines[-1]):
        return kinds.bracketed(table)
    if toolbox.find_header(top) is not None:
        return kinds.Fit(("toolbox",))
    found = kinds.fit(table, "csv" if suffix in (".csv", ".tsv") else "tns")
    if found.formats == ("polynomial",) or reading.header is not None:
        return found
    if suffix != ".tns" and all(len(row) == 1 for row in table.rows):  # a vector has no header
        return found
    counted = hmetis.fits(text)
    # An edge list of mixed sizes can begin like a header, but then `order` is given.
    if (sized := frostt.header(top)) and (reading.order is None or suffix == ".tns"):
        order = len(sized[1])
        whole = sized[2] in (None, len(top.lines) - sized[0]) or top is not text
        if not counted or (whole and len(top.lines[-1].split()) == order + 1):
            return kinds.Fit(("tns",))
    if counted:
        return kinds.with_header(text, found, reading)
    if found.formats[0] != "matrix":
        kinds.question_sizes(table)
    return found
