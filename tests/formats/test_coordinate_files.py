import bz2
import codecs
import gzip
import io
import lzma
import re

import jax
import numpy as np
import pytest
import scipy.sparse
from format_references import full, read, symmetric, write
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxeig

CLEAN = "1 1 2 1500.5\n1 2 3 -2.25\n3 3 3 4\n"
CSV = CLEAN.replace(" ", ",")
EXPECTED = full(jaxeig.Sparse([[0, 0, 1], [0, 1, 2], [2, 2, 2]], [1500.5, -2.25, 4], 3))

SAME = {
    "clean.tns": CLEAN,
    "UPPER.TNS": CLEAN,
    "no-extension": CLEAN,
    "bom.csv": codecs.BOM_UTF8 + CSV.encode(),
    "utf16.tsv": CLEAN.replace(" ", "\t").encode("utf-16"),
    "utf16-unmarked.tns": CLEAN.encode("utf-16-be"),
    "utf32.tns": CLEAN.encode("utf-32"),
    "latin1-comment.tns": b"# donn\xe9es\n" + CLEAN.encode(),
    "crlf.tns": CLEAN.replace("\n", "\r\n"),
    "cr.tns": CLEAN.replace("\n", "\r"),
    "zipped.CSV.GZ": gzip.compress(CSV.encode()),
    "comments.tns": "% a\n\n# b\n1 1 2 1500.5 # c\n  \n1\t2  3 -2.25 #d\n3 3 3 4",
    "semicolons.csv": "sep=;\ni;j;k;Wert\n1;1;2;1500,5\n1;2;3;-2,25\n3;3;3;4\n;;;\n",
    "decimal-commas.tns": CLEAN.replace(".", ","),
    "quoted.csv": '"1","1","2","1500,5"\n"1","2","3","-2,25"\n"3","3","3","4"\n',
    "title.csv": "Run 7,,,\n,,,\ni,j,k,value\n" + CSV,
    "title.txt": "Order 3 - my tensor\n" + CLEAN,
    "value-first.csv": "Value,k,j,i\n1500.5,2,1,1\n-2.25,3,2,1\n4,3,3,3\n",
    "extra-columns.csv": "i,j,k,value,error,note\n" + CSV.replace("\n", ",0.1,ok\n"),
    "pandas.csv": ",0,1,2,3\n0,1,1,2,1500.5\n1,1,2,3,-2.25\n2,3,3,3,4.0\n",
    "pandas-no-index.csv": "0,1,2,3\n1,1,2,1500.5\n1,2,3,-2.25\n3,3,3,4.0\n",
    "trailing.csv": CSV.replace(",", ", ").replace("\n", ",\n"),
    "fortran.tns": "1 1 2 1.5005D+03\n1 2 3 −2.25d0\n3 3 3 0.4+001\n",
    "savetxt.txt": "1.0e+00 1.0e+00 2.0e+00 1.5005e+03\n1.0 2.0 3.0 -2.25\n3.0 3.0 3.0 4.0e+00\n",
    "order-header.tns": "3\n3 3 3\n" + CLEAN,
    "count-header.tns": "A title\n3 3\n3 3 3\n" + CLEAN,
    "count-last.tns": "3\n3 3 3\n3\n" + CLEAN,
    "count-second.tns": "3\n3\n3 3 3\n" + CLEAN,
    "sptensor.txt": "sptensor\n3 \n3 3 3 \n3 \n" + CLEAN,
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(tmp_path, name):
    tensor, reading = read(tmp_path, name, SAME[name])
    np.testing.assert_array_equal(full(tensor), EXPECTED)
    assert (reading["listing"], reading["base"]) == ("once", 1)


@given(
    st.integers(0, 999),
    st.integers(2, 4),
    st.integers(2, 3),
    st.sampled_from(["all", "once"]),
    st.integers(0, 1),
    st.sampled_from([" ", "\t", ",", ";"]),
)
def test_both_listings_and_bases_give_the_same_tensor(seed, order, dim, listing, base, separator):
    array = symmetric(seed, order, dim) + 2
    rows = [i for i in np.ndindex(array.shape) if listing == "all" or list(i) == sorted(i)]
    lines = [separator.join([*(str(k + base) for k in i), str(array[i])]) for i in rows]
    np.random.default_rng(seed).shuffle(lines)
    tensor, reading = jaxeig.load(io.StringIO("\n".join(lines)), return_reading=True)
    np.testing.assert_array_equal(full(tensor), array)
    assert (reading["listing"], reading["base"]) == (listing, base)


def test_keywords_override_the_reading(tmp_path):
    array, _ = read(tmp_path, "a.tns", "1 2 5.0\n", listing="all")
    assert array.tolist() == [[0, 5], [0, 0]]
    tensor, _ = read(tmp_path, "a.tns", "1 2 5.0\n", base=0)
    assert full(tensor).tolist() == [[0, 0, 0], [0, 0, 5], [0, 5, 0]]
    tensor, _ = read(tmp_path, "a.tns", "1 1 2 5.0\n1 2 1 5.0\n", listing="once")
    assert full(tensor)[1, 0, 0] == full(tensor)[0, 0, 1] == 5


@pytest.mark.parametrize("shape", [(3, 3, 3), (2, 3, 4)])
def test_a_tensor_that_is_not_symmetric_loads_as_it_is(tmp_path, shape):
    array = np.random.default_rng(0).normal(size=shape)
    text = "".join(f"{i + 1} {j + 1} {k + 1} {array[i, j, k]}\n" for i, j, k in np.ndindex(shape))
    np.testing.assert_array_equal(read(tmp_path, "a.tns", text)[0], array)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("2 1 3 1.5\n1 2 2 1.5\n", "another of its permutations"),
        ("1 1 2 1.5\n1 1 2 1.5\n", "count once"),
        ("1 1 2 1.5\n2 1 1 2.5\n2 1 2 1\n", "fits neither"),
    ],
)
def test_an_open_choice_warns(tmp_path, text, warning):
    with pytest.warns(UserWarning, match=warning):
        jaxeig.load(write(tmp_path, "a.tns", text))


def test_toolbox_text(tmp_path):
    values = "\n".join(f"{v:.16e} " for v in range(6))
    assert read(tmp_path, "a.tns", f"tensor\n2\n2 3\n{values}")[0].tolist() == [
        [0, 2, 4],
        [1, 3, 5],
    ]
    assert read(tmp_path, "a.tns", f"matrix\n2\n2 3\n{values}")[0].tolist() == [
        [0, 1, 2],
        [3, 4, 5],
    ]
    array, _ = read(tmp_path, "a.tns", "sptensor\n3\n2 2 2\n1\n1 2 1 7\n")
    assert array[0, 1, 0] == array.sum() == 7
    u, v = "matrix\n2\n2 2\n1 2\n3 4\n", "matrix\n2\n2 2\n1 0\n1 1\n"
    array, _ = read(tmp_path, "a.tns", f"ktensor\n2\n2 2\n2\n2 -1\n{u}{v}")
    assert array.tolist() == [[2, 0], [6, 2]]
    tensor, _ = read(tmp_path, "a.tns", f"ktensor\n3\n2 2 2\n2\n2 -1\n{u * 3}")
    assert (tensor.order, tensor.factors.tolist()) == (3, [[1, 3], [2, 4]])


BAD = [
    ("", ": the file is empty"),
    ("# nothing\n\n", "only comments"),
    ("i j value\n", "no rows of indices"),
    ("1 1 1.0\n\n1 2\n2 2 1.0\n", "line 3: ragged row: 2 fields where 3"),
    (
        "1 1 1 1.0\n1 2 2 1.0\n2 2",
        "line 3: ragged row: 2 fields where 4 are expected; the file may",
    ),
    ("1 x 1 1.0\n1 2 2 1.0\n", "line 1: 'x' is not a number"),
    ("1 1 1.0\n1 2 nan\n", "line 2: 'nan' is not a finite"),
    ("1 1 1.0\n1 2 1e999\n", "line 2: '1e999' is not a finite"),
    ("1 1 1.0\n1 2.5 1\n", "line 2: index 2.5 is not a whole"),
    ("1 1 1.0\n1 -2 1\n", "line 2: index -2 is out of range"),
    ("1 1 1.0\n1 1000000000000 1\n", "line 2: index 1000000000000 is past the limit"),
    ("2\n2 2\n1 1 1.0\n1 3 1.0\n", "line 4: index 3 is out of range: this axis runs from 1 to 2"),
    ("1 2 1.0\n1 2 3.0\n", "line 2: conflicting duplicates: (1, 2) is 3.0, but (1, 2) on line 1"),
    ("1 1 2 1.0\n1 2 2 5\n2 1 1 3.0\n", "line 3: conflicting duplicates: (2, 1, 1) is 3.0"),
    ("1 1 2 1.0\n1 2 1 1.0\n", "line 1: the file lists neither"),
    ("1\t1\t1,234\n", "may mark decimals or thousands"),
    ("1;1;1.234\n1;2;0,5\n", "line 2: '0,5' has a comma but '1.234' on line 1"),
    ("1;1;1.234,5\n", "line 1: '1.234,5' is not a number; remove its thousands"),
    ("sptensor\n2\n2 2\n3\n1 1 1.0\n", "line 5: the file is truncated"),
    ("tensor\n2\n2 2\n1\n2\n3\n", "line 6: the file is truncated"),
    ("tensor\n1\n2\n1\n2\n3\n", "line 6: there is more data"),
    ("tensor\n2\n2 2 1\n1\n", "line 3: expected 2 sizes"),
    ("list\n2\n2 1\n1.0\n2.0\n", "line 1: expected tensor or"),
    (
        "tensor\n3\n5000 5000 5000\n1\n",
        "line 3: a dense 5000 x 5000 x 5000 array is past the limit",
    ),
    ("1 " * 100 + "1.5", "the order is 100"),
    (gzip.compress(CLEAN.encode())[:-9], "truncated"),
    (CLEAN.encode("utf-16")[:-1], "truncated"),
    (b"\x80\x04\x95\0\0\0\0\0", "binary data"),
]


@pytest.mark.parametrize(("content", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_files_name_the_file_line_and_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=r"bad\.tns.*" + re.escape(message)) as caught:
        read(tmp_path, "bad.tns", content)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_a_bomb_stops_at_the_limit(tmp_path, codec):
    np.testing.assert_array_equal(
        full(read(tmp_path, "a", codec.compress(CSV.encode()))[0]), EXPECTED
    )
    with pytest.raises(ValueError, match="unzips to more than"):
        read(tmp_path, "a.tns", codec.compress(b" " * 2**21) * 40)


@pytest.mark.parametrize("listing", [None, "all"])
def test_a_general_tensor_keeps_its_shape(tmp_path, listing):
    array, _ = read(tmp_path, "a.tns", "1 1 1 5\n7 2 3 4\n20000 1 2 3\n", listing=listing)
    assert array.shape == (20000, 2, 3)
    assert (array[0, 0, 0], array[6, 1, 2], array[19999, 0, 1], array.sum()) == (5, 4, 3, 12)
    # Equal values at two permutations are no sign of symmetry here.
    array, _ = read(tmp_path, "a.tns", "1 1 2 1\n1 2 1 1\n90 1 3 1\n", listing=listing)
    assert (array.shape, array.sum()) == ((90, 2, 3), 3)
    array, _ = read(tmp_path, "a.tns", "3\n9 2 4\n1 1 1 5\n", listing=listing)
    assert array.shape == (9, 2, 4)
    rows = [(i, 4 - i % 4, 7 - i % 2) for i in range(1, 13)] + [(i, 1, 9) for i in range(2, 9)]
    text = "".join(f"{i} {j} {k} 0.5\n" for i, j, k in rows)
    assert read(tmp_path, "a.tns", text, listing=listing)[0].shape == (12, 4, 9)


def test_a_general_tensor_too_large_to_be_dense_stays_sparse(tmp_path):
    for text, shape in [
        ("sptensor\n3\n9000 9000 9000\n1\n1 2 1 7\n", (9000,) * 3),
        ("1 2 1 7\n20000 3000 400 0\n", (20000, 3000, 400)),
    ]:
        array, _ = read(tmp_path, "a.tns", text)
        assert type(array) is scipy.sparse.coo_array and array.shape == shape
        assert (np.transpose(array.coords)[0].tolist(), array.data[0]) == ([0, 1, 0], 7)
        with pytest.raises(ValueError, match="rank_one"):
            jaxeig.solve(array)


def test_the_two_toolboxes_list_a_matrix_differently(tmp_path):
    by_columns, by_rows = "1\n4\n2\n5\n3\n6\n", "1\n2\n3\n4\n5\n6\n"
    for text, options in [
        ("matrix\n2 \n2 3 \n" + by_columns, {}),
        ("matrix\n2\n2 3\n" + by_rows, {}),
        ("matrix\n2 \n2 3 \n1 2 3 \n4 5 6 \n", {}),
        ("matrix\n2\n2 3\n" + by_columns, {"format": "toolbox-matlab"}),
        ("matrix\n2 \n2 3 \n" + by_rows, {"format": "toolbox-python"}),
    ]:
        array = jaxeig.load(write(tmp_path, "a.tns", text), **options)
        assert array.tolist() == [[1, 2, 3], [4, 5, 6]]
    with pytest.warns(UserWarning, match="toolbox-matlab"):  # as neither writes it
        jaxeig.load(write(tmp_path, "a.tns", "matrix\n2\n2 3 \n" + by_rows))


def test_bad_options(tmp_path):
    for options, message in [
        ({"format": "xls"}, "format must be"),
        ({"listing": "both"}, "listing must be"),
        ({"base": 2}, "base must be"),
        ({"order": 4}, "has order 3, not 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path, "a.tns", CLEAN, **options)


@pytest.mark.parametrize("value", ["1e300", "1e-300"])
def test_values_outside_float32_are_refused_without_x64(tmp_path, value):
    assert read(tmp_path, "a.tns", f"1 1 {value}\n")[0].values[0] == float(value)
    with jax.enable_x64(False), pytest.raises(ValueError, match="range of float32"):
        read(tmp_path, "a.tns", f"1 1 {value}\n")


PIECES = [*'0123 \n\n,;\t"#.-{}[]^xe', " 1", " 2", "1.5", "tensor\n", "sptensor\n", "ktensor\n"]
PIECES += ["value", "node1", "weight", "matrix\n", "\xa0", "\x0b", "²"]


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(PIECES), max_size=16).map("".join),
    st.sampled_from([None, None, "tns", "csv", "toolbox", "edges", "weighted-edges", "hif"]),
)
def test_any_text_gives_a_tensor_or_one_line(text, format):
    try:
        tensor, _ = jaxeig.load(io.StringIO(text), format=format, return_reading=True)
    except ValueError as error:
        assert str(error).startswith("<stream>") and "\n" not in str(error)
    else:
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tensor))


def test_an_empty_value_column_is_not_dropped_in_silence(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("1,1,1,\n1,2,2,\n2,2,2,\n")
    with pytest.warns(UserWarning, match="last column is empty"):
        assert jaxeig.load(path).order == 2
