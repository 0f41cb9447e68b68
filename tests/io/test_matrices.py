import gzip
import pickle
import struct

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import torch

from benchmarks import datasets
from torch_specrank.io.errors import FileError
from torch_specrank.io.matrices import MatrixFile

A = sp.random(60, 60, 0.2, random_state=0).toarray()


def zipped_mtx(path):
    with gzip.open(path, "wb") as file:
        scipy.io.mmwrite(file, sp.coo_array(A))


WRITERS = {
    "a.npy": lambda path: np.save(path, A),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(A.astype(">f8"))),
    "a.npz": lambda path: np.savez_compressed(path, x=A),
    "sparse.npz": lambda path: sp.save_npz(path, sp.csc_array(A)),
    "a.pt": lambda path: torch.save({"weight": torch.tensor(A), "step": 3}, path),
    "sparse.pt": lambda path: torch.save(torch.tensor(A).to_sparse(), path),
    "a.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(A)),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, A),
    "a.mtx.gz": zipped_mtx,
    "a.mat": lambda path: scipy.io.savemat(path, {"X": A, "n": 3, "note": "text"}),
    "problem.mat": lambda path: scipy.io.savemat(
        path, {"Problem": {"A": sp.csc_array(A), "b": A[:, :1]}}
    ),
}


def dense(path, key=None):
    return MatrixFile(path, key).whole().to_dense().numpy()


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_whole_in_pieces_and_truncated(tmp_path, name):
    WRITERS[name](tmp_path / name)
    path = (tmp_path / name).rename(tmp_path / name.upper())
    np.testing.assert_allclose(dense(path), A)
    np.testing.assert_allclose(
        torch.cat([part.to_dense() for part in MatrixFile(path).chunks()]), A
    )
    content = path.read_bytes()
    for length in (0, 9, len(content) // 2):
        path.write_bytes(content[:length])
        with pytest.raises(FileError, match=f"{name.upper()}: [^\n]*$"):
            dense(path)


@pytest.mark.parametrize(
    ("kind", "entries", "expected"),
    [
        ("pattern symmetric", "2 1", [[0, 1], [1, 0]]),
        ("complex hermitian", "2 1 1 2", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("integer skew-symmetric", "2 1 3", [[0, -3], [3, 0]]),
    ],
)
def test_kinds_of_matrix_market(tmp_path, kind, entries, expected):
    (tmp_path / "a.mtx").write_text(f"%%MatrixMarket matrix coordinate {kind}\n2 2 1\n{entries}\n")
    np.testing.assert_array_equal(dense(tmp_path / "a.mtx"), expected)


def test_several_arrays_are_listed(tmp_path):
    np.savez(tmp_path / "two.npz", train=A, test=2 * A)
    with pytest.raises(FileError, match=r"train, test.*--key"):
        dense(tmp_path / "two.npz")
    np.testing.assert_array_equal(dense(tmp_path / "two.npz", "test"), 2 * A)


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([[Touches(tmp_path / "touched")]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", x=objects)
    torch.save(objects[0, 0], tmp_path / "a.pt")
    (tmp_path / "b.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "a.npz", "a.pt", "b.npy"):
        with pytest.raises(FileError):
            dense(tmp_path / name)
    assert not (tmp_path / "touched").exists()


def test_headers_that_claim_too_much(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    start = "%%MatrixMarket matrix"
    (tmp_path / "rows.mtx").write_text(f"{start} coordinate real general\n{10**12} 5 1\n1 1 1\n")
    (tmp_path / "entries.mtx").write_text(f"{start} coordinate real general\n9 9 {10**8}\n1 1 1\n")
    (tmp_path / "dense.mtx").write_text(f"{start} array real general\n{10**6} {10**6}\n1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(FileError, match=r"memory|truncated"):
            dense(path)


@pytest.mark.parametrize("name", ["deter3.mat", "ukerbe1.mat", "Erdos992.mtx"])
def test_suitesparse(name, data):
    matrix, expected = MatrixFile(data / "matrices" / name).whole(), datasets.matrix(name[:-4])
    assert matrix.shape == expected.shape and matrix.values().sum() == pytest.approx(expected.sum())


@pytest.mark.parametrize(
    ("field", "cell", "value"),
    [
        ("real", "1.0D+02", 100),
        ("real", "-2.5d-1 % a note", -0.25),
        ("real", "1.5-101", 1.5e-101),
        ("integer", "2.5", 2.5),
        ("real", "-Infinity", -np.inf),
        ("real", "1,5", None),
        ("real", "1.5kg", None),
    ],
)
def test_a_matrix_market_number_is_read_whole_or_refused(tmp_path, field, cell, value):
    header = f"%%MatrixMarket matrix coordinate {field} general\n% made by hand\n2 2 2\n"
    (tmp_path / "a.mtx").write_text(f"{header}1 1 3\n2 2 {cell}\n")
    if value is None:
        with pytest.raises(FileError, match="line 5"):
            dense(tmp_path / "a.mtx")
    else:
        np.testing.assert_allclose(dense(tmp_path / "a.mtx"), [[3, 0], [0, value]])


def test_matlab_cells_and_struct_arrays_are_numbered_from_one(tmp_path):
    cells = np.empty((2, 2), object)
    cells[0, 0], cells[1, 0], cells[0, 1], cells[1, 1] = "text", A, sp.csc_array(2 * A), 1
    runs = np.array([[(3 * A,), (4 * A,)]], [("X", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"C": cells, "runs": runs})
    for times, key in enumerate(["C.2", "C.3", "runs.1.X", "runs.2.X"], 1):
        np.testing.assert_array_equal(dense(tmp_path / "a.mat", key), times * A)


@pytest.mark.parametrize("end", ["", " ", "\t", "\r", " \n "])
def test_matrix_market_with_plus_signs_and_any_ending(end, tmp_path):
    header = "%%MatrixMarket matrix coordinate real general\n2 2 2\n"
    (tmp_path / "a.mtx").write_text(f"{header}+1 1 +1.0e+01\n+2 2\t+3.0{end}")
    assert MatrixFile(tmp_path / "a.mtx").whole().to_dense().tolist() == [[10, 0], [0, 3]]


def element(kind, *parts):
    data = b"".join(parts)
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_array(name, flags, stored_as, *parts):
    about = (
        element(6, struct.pack("<II", flags, 0)),
        element(5, struct.pack("<2i", *parts[0].shape)),
    )
    return element(
        14, *about, element(1, name), *(element(stored_as, p.tobytes("F")) for p in parts)
    )


@pytest.mark.parametrize(
    ("flags", "dtype"), [(6, torch.float64), (6 + 2**11, torch.complex128), (12, torch.int32)]
)
def test_matlab_packs_whole_doubles_and_keeps_strings_beside_them(flags, dtype, tmp_path):
    whole = np.arange(6, dtype="<i4").reshape(2, 3)
    words = (element(1, word) for word in (b"title", b"MCOS", b"string"))
    handle = matlab_array(b"", 13, 6, np.array([[0xDD000000, 2, 1, 1, 1, 1]], "<u4").T)
    string = element(14, element(6, struct.pack("<II", 17, 0)), *words, handle)
    matrix = matlab_array(b"A", flags, 5, *[whole] * (1 + dtype.is_complex))
    (tmp_path / "a.mat").write_bytes(
        b"MATLAB 5.0".ljust(116) + bytes(8) + b"\0\1IM" + matrix + string
    )
    found = MatrixFile(tmp_path / "a.mat").whole()
    assert found.dtype == dtype
    assert found.tolist() == (whole * (1 + 1j if dtype.is_complex else 1)).tolist()
