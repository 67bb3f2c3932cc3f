"""Read NumPy and MATLAB files, without unpickling anything."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse


def read_npy(content: bytes) -> np.ndarray:
    """Read the array of a ``.npy`` file."""
    stream = io.BytesIO(content)
    with _reading(".npy"):
        array = np.lib.format.read_array(stream, allow_pickle=False)
    if stream.read(1):
        raise ValueError("more data follow the first array; save several arrays with numpy.savez")
    return _as_real(array)


def read_npz(content: bytes, key: str | None) -> np.ndarray | sparse.csr_array:
    """Read one array of a ``.npz`` file, or the matrix that `scipy.sparse.save_npz` wrote."""
    with _reading(".npz"):
        archive = np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False)
    with archive:
        is_sparse = {"format", "shape", "data"} <= set(archive.files)
        if is_sparse and key is not None:
            raise ValueError("the file holds one sparse matrix; remove the option key")
        name = None if is_sparse else _choose_variable(archive.files, key)
        with _reading(".npz"):
            array = sparse.load_npz(io.BytesIO(content)) if name is None else archive[name]
    return _as_real(array)


def read_mat(content: bytes, key: str | None) -> np.ndarray | sparse.csr_array:
    """Read one variable of a MATLAB file up to version 7."""
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("MATLAB v7.3 (HDF5) files are not supported; save it with save('name.mat', '-v7')")
    if b"\0" not in content[:512] and not content.startswith(b"MATLAB"):
        raise ValueError("this is text, not a MAT-file; name it .txt, or save it with save('name.mat', '-v7')")
    with _reading(".mat"):
        variables = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
    names = [name for name in variables if not name.startswith("__")]
    return _as_real(variables[_choose_variable(names, key)])


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """Unify the many exceptions and warnings with which the readers meet a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
            yield
    except Exception as error:
        if "allow_pickle" in str(error):
            raise ValueError("the array holds Python objects; save it as an array of floats") from error
        raise ValueError(f"the file is cut short, damaged or not a {kind} file ({error})") from error


def _choose_variable(names: Sequence[str], key: str | None) -> str:
    if not names:
        raise ValueError("the file holds no variables")
    if key is None and len(names) == 1:
        return names[0]
    if key is not None and key in names:
        return key
    cause = "there are several variables" if key is None else f"there is no variable {key!r}"
    raise ValueError(f'{cause}; choose from {", ".join(names)}, such as key = "{names[0]}"')


def _as_real(array: Any) -> np.ndarray | sparse.csr_array:
    """Convert to float64, refusing what the conversion would change or hide."""
    array = _checked_sparse(array) if sparse.issparse(array) else np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise ValueError("the variable holds text, dates, cells or a structure; save a plain numeric array")
    if 0 in array.shape:
        raise ValueError(f"the array is empty, with shape {array.shape}")
    values = array.data if sparse.issparse(array) else array
    if np.isnan(values).any():
        raise ValueError(f"the array has a missing value (NaN) at {_first_nan(array)}, counting from 1")
    if array.dtype.kind == "c":
        if values.imag.any():
            raise ValueError("the array is complex; save the real and imaginary parts as separate real numbers")
        array = array.real
    return array.astype(np.float64)


def _checked_sparse(matrix: Any) -> sparse.csr_array:
    if matrix.ndim != 2:
        raise ValueError("the sparse array is not a matrix; save it as a dense array")
    with _reading("sparse matrix"):
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return sparse.csr_array(matrix)


def _first_nan(array: Any) -> list[int]:
    if not sparse.issparse(array):
        return (np.argwhere(np.isnan(np.atleast_1d(array)))[0] + 1).tolist()
    entries = array.tocoo()
    first = np.argmax(np.isnan(entries.data))
    return [int(entries.row[first]) + 1, int(entries.col[first]) + 1]
