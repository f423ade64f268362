"""Small files that would unfold into large ones are refused before the work is done."""

import gzip
import lzma
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from format_references import read, written

import jaxeig


def test_a_sheet_with_cells_in_its_first_and_last_columns(tmp_path):
    book = openpyxl.Workbook()
    for row in range(1, 400):
        book.active[f"A{row}"] = book.active[f"XFD{row}"] = row
    with pytest.raises(ValueError, match="limit of 4,194,304 cells"):
        read(tmp_path, "a.xlsx", written(book.save))


def test_a_large_workbook(tmp_path):
    for name, content, packing in [
        ("a.xlsx", bytes(2**25), zipfile.ZIP_STORED),
        ("b.xlsx", b"<c/" * (21 * 2**20), zipfile.ZIP_DEFLATED),
    ]:
        openpyxl.Workbook().save(tmp_path / name)
        with zipfile.ZipFile(tmp_path / name, "a", packing) as folder:
            folder.writestr("xl/worksheets/sheet2.xml", content)
        with pytest.raises(ValueError, match="workbook is past the limit"):
            jaxeig.load(tmp_path / name)


@pytest.mark.parametrize("term", [b"x^2+", b"x^2+\n"])
def test_a_long_polynomial(tmp_path, term):
    with pytest.raises(ValueError, match="limit of 16 MiB"):
        read(tmp_path, "a.xz", lzma.compress(term * 2**18) * 17)
    with pytest.raises(ValueError, match="limit of 16 MiB"):
        jaxeig.from_polynomial(term.decode() * (2**22 + 1))


def test_an_array_that_would_unpack_past_a_gibibyte(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("A", (1024,) * 3, float)
    with pytest.raises(ValueError, match="more than 1024 MiB, the limit"):
        jaxeig.load(tmp_path / "a.h5")


@pytest.mark.slow
def test_large_arrays_of_zeros_open_however_they_are_packed(tmp_path):
    array = np.zeros((4100, 4100), np.float32)
    array[7, 7] = 1.5
    assert array.nbytes > 2**26
    jaxeig.save(tmp_path / "a.npz", jaxeig.Dense(array, 2))
    with np.load(tmp_path / "a.npz") as parts:
        np.savez_compressed(tmp_path / "b.npz", **parts)
    for name in ("a.npz", "b.npz"):
        assert np.array_equal(jaxeig.load(tmp_path / name).array, array)
    packed = gzip.compress(written(np.save, array))
    assert np.array_equal(read(tmp_path, "a.npy.gz", packed)[0], array)
    flags = np.eye(2**13 + 1, dtype=np.uint8)
    scipy.io.savemat(tmp_path / "a.mat", {"A": flags}, do_compression=True)
    assert np.array_equal(jaxeig.load(tmp_path / "a.mat"), flags)
