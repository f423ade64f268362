import bz2
import gzip
import itertools
import lzma
import pickle
import struct
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from format_references import full, read, symmetric, written

import jaxeig

ARRAY = np.arange(24.0).reshape(2, 3, 4)
SYMMETRIC = symmetric(0, 3, 3)
SUBS = np.argwhere(SYMMETRIC)
DISTINCT = [SYMMETRIC[i] for i in itertools.combinations_with_replacement(range(3), 3)]
OBJECTS = {
    "tensor": {"data": SYMMETRIC, "size": [3.0, 3, 3]},
    "sptensor": {  # each entry in two halves, which the Toolbox adds up
        "subs": np.tile(SUBS + 1.0, (2, 1)),
        "vals": np.tile(SYMMETRIC[tuple(SUBS.T)] / 2, 2)[:, None],
        "size": [3.0, 3, 3],
    },
    "symtensor": {"val": np.array(DISTINCT)[:, None], "m": 3.0, "n": 3.0},
}


def as_array(tensor):
    return np.asarray(tensor.to_dense()) if isinstance(tensor, jaxeig.Packed) else full(tensor)


def write_v73(path, variables):
    """MATLAB's layout: a header before the HDF5 data, reversed axes, and objects as groups."""

    def fill(group, items):
        for name, value in items.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
            else:
                group[name] = np.atleast_2d(value).T
                group[name].attrs["MATLAB_class"] = np.bytes_("double")

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


ARRAYS = {
    "a.npy": written(np.save, ARRAY),
    "fortran-big-endian.NPY": written(np.save, np.asfortranarray(ARRAY.astype(">f4"))),
    "a.npy.gz": gzip.compress(written(np.save, ARRAY)),
    "a.npy.bz2": bz2.compress(written(np.save, ARRAY)),
    "a.npy.xz": lzma.compress(written(np.save, ARRAY)),
    "a.npz": written(np.savez_compressed, ARRAY),
    "misnamed.txt": written(np.savez, A=ARRAY),
    "a.mat": written(scipy.io.savemat, {"A": ARRAY, "n": 3, "title": "text"}, do_compression=True),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_load_as_they_are(tmp_path, name):
    array, _ = read(tmp_path, name, ARRAYS[name])
    assert type(array) is np.ndarray and array.dtype.isnative
    np.testing.assert_array_equal(array, ARRAY)


@pytest.mark.parametrize("name", ARRAYS)
def test_a_file_cut_anywhere_is_refused(tmp_path, name):
    for length in range(1, len(ARRAYS[name]) - (120 if name == "a.mat" else 0), 23):
        with pytest.raises(ValueError, match=name):
            read(tmp_path, name, ARRAYS[name][: max(length, 7)])


def test_order_makes_a_batch(tmp_path):
    tensor, _ = read(tmp_path, "a.npy", written(np.save, np.ones((5, 3, 3))), order=2)
    assert (tensor.order, tensor.array.shape) == (2, (5, 3, 3))


def test_several_variables_need_a_name(tmp_path):
    variables = {"A": ARRAY, "B": SYMMETRIC}
    for content in (written(np.savez, **variables), written(scipy.io.savemat, variables)):
        with pytest.raises(ValueError, match=r"\['A', 'B'\] with --variable"):
            read(tmp_path, "a", content)
        np.testing.assert_array_equal(read(tmp_path, "a", content, variable="B")[0], SYMMETRIC)


@pytest.mark.parametrize("kind", OBJECTS)
def test_tensor_toolbox_objects(tmp_path, kind):
    record = np.empty((1, 1), [(field, object) for field in OBJECTS[kind]])
    record[0, 0] = tuple(OBJECTS[kind].values())
    content = written(scipy.io.savemat, {"T": scipy.io.matlab.MatlabObject(record, kind)})
    np.testing.assert_array_equal(as_array(read(tmp_path, "a.mat", content)[0]), SYMMETRIC)
    modern = jaxeig.load(write_v73(tmp_path / "b.mat", {"T": OBJECTS[kind]}))
    np.testing.assert_array_equal(as_array(modern), SYMMETRIC)


def test_version_73_arrays_need_h5py(tmp_path, monkeypatch):
    path = write_v73(tmp_path / "a.mat", {"A": ARRAY, "n": 3.0})
    np.testing.assert_array_equal(jaxeig.load(path), ARRAY)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match="pip install h5py"):
        jaxeig.load(path)


@pytest.mark.parametrize("matrix", [[[1.0, 2], [2, 0]], [[1.0, 2], [0, 0]]])
def test_scipy_sparse_matrices(tmp_path, matrix):
    sparse = scipy.sparse.csr_array(matrix)
    for content in (
        written(scipy.sparse.save_npz, sparse),
        written(scipy.io.savemat, {"S": sparse}),
    ):
        assert full(read(tmp_path, "a", content)[0]).tolist() == matrix


def test_matlab_doubles_stored_as_bytes_are_doubles(tmp_path):
    content = written(scipy.io.savemat, {"A": np.array([[200, 1], [1, 200]], np.uint8)})
    flags = struct.pack("<III", 6, 8, 9)  # the class of the array is uint8, and 6 is double
    assert content.count(flags) == 1
    assert read(tmp_path, "a.mat", content)[0].dtype == np.uint8
    array, _ = read(tmp_path, "a.mat", content.replace(flags, struct.pack("<III", 6, 8, 6)))
    np.testing.assert_array_equal(array, np.array([[200.0, 1], [1, 200]]), strict=True)


def test_complex_arrays_keep_their_imaginary_parts(tmp_path):
    array = np.array([[1, 2j, 3], [4 - 5j, 6, 7]])
    files = {"a.mat": written(scipy.io.savemat, {"A": array}), "a.npy": written(np.save, array)}
    pairs = array.view([("real", float), ("imag", float)])
    files["b.mat"] = write_v73(tmp_path / "b.mat", {"A": pairs}).read_bytes()
    for name, content in files.items():
        np.testing.assert_array_equal(read(tmp_path, name, content)[0], array, strict=True)
    with pytest.raises(ValueError, match="only as a full array"):
        read(tmp_path, "a.npz", written(scipy.sparse.save_npz, scipy.sparse.coo_array(array)))


def test_only_matlabs_hdf5_is_transposed(tmp_path):
    for name in ("a.h5", "a.mat"):
        with h5py.File(tmp_path / name, "w") as file:
            file["A"] = ARRAY
        np.testing.assert_array_equal(jaxeig.load(tmp_path / name), ARRAY, strict=True)
        np.testing.assert_array_equal(jaxeig.load(write_v73(tmp_path / name, {"A": ARRAY})), ARRAY)
    with h5py.File(tmp_path / "octave.h5", "w") as file:
        file["A/value"] = ARRAY.T
        file["A"].attrs["OCTAVE_NEW_FORMAT"] = 1
    with pytest.raises(ValueError, match="Octave.*-v7"):
        jaxeig.load(tmp_path / "octave.h5")


def test_a_header_that_claims_too_much(tmp_path):
    for side, message in ((5000, "past the limit"), (1000, "truncated")):
        header = {"descr": "<f8", "fortran_order": False, "shape": (side,) * 3}
        content = written(np.lib.format.write_array_header_1_0, header)
        with zipfile.ZipFile(tmp_path / "a.npz", "w") as folder:
            folder.writestr("A.npy", content)
        for name, data in (("a.npy", content), ("b.npz", (tmp_path / "a.npz").read_bytes())):
            with pytest.raises(ValueError, match=message):
                read(tmp_path, name, data)
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("A", (5000,) * 3, float, chunks=(10, 10, 10))
    with pytest.raises(ValueError, match="past the limit"):
        jaxeig.load(tmp_path / "a.mat")


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    objects = np.array([Marker()])
    for content in (written(np.save, objects), written(np.savez, objects), pickle.dumps(objects)):
        with pytest.raises(ValueError, match="never loaded"):
            read(tmp_path, "a.npy", content)
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array(["a"]), "only numbers"),
        (np.ones((0, 0)), "empty"),
    ],
)
def test_arrays_that_are_not_tensors(tmp_path, array, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "a.npy", written(np.save, array))
