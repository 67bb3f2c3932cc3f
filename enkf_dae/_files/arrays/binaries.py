"""Read NumPy and MATLAB files, without unpickling anything."""

import io
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np
from scipy import sparse

from ..limits import DIMENSION, require_room

#: The bytes of a MAT-file's header.
_MAT_HEADER = 128
_NUMERIC = re.compile(r"double|single|logical|u?int\d+")


def read_npy(content: bytes) -> np.ndarray:
    """Read the array of a ``.npy`` file."""
    stream = io.BytesIO(content)
    with reading(".npy"):
        array = np.lib.format.read_array(stream, allow_pickle=False)
    if stream.read(1):
        raise ValueError("more data follow the first array; save several arrays with numpy.savez")
    return _as_numbers(array)


def read_npz(content: bytes, key: str | None) -> np.ndarray | sparse.csr_array:
    """Read one array of a ``.npz`` file, or the matrix that `scipy.sparse.save_npz` wrote."""
    with reading(".npz"):
        archive = np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False)
    with archive:
        is_sparse = {"format", "shape", "data"} <= set(archive.files)
        if is_sparse and key is not None:
            raise ValueError("the file holds one sparse matrix; remove the option key")
        name = None if is_sparse else _choose_variable(archive.files, key)
        assert archive.zip is not None
        require_room(sum(entry.file_size for entry in archive.zip.infolist()), "unpacking the archive")
        with reading(".npz"):
            # NumPy alone skips the checksum of an entry whose damaged shape says that it is shorter.
            if (broken := archive.zip.testzip()) is not None:
                raise ValueError(f"the checksum of {broken} is wrong")
            array = sparse.load_npz(io.BytesIO(content)) if name is None else archive[name]
    return _as_numbers(array)


def read_mat(content: bytes, key: str | None) -> np.ndarray | sparse.csr_array:
    """Read one variable of a MATLAB file."""
    from scipy.io import matlab

    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        return _read_hdf5(content, key)
    if b"\0" not in content[:512] and not content.startswith(b"MATLAB"):
        raise ValueError("this is text, not a MAT-file; name it .txt, or save it with save('name.mat', '-v7')")
    with reading(".mat"), warnings.catch_warnings(action="error", category=matlab.MatReadWarning):
        listed = [(name, shape, kind) for name, shape, kind in _variables(content) if not name.startswith("__")]
    name = _choose_variable([name for name, _, _ in listed], key)
    require_room(sum(8 * math.prod(shape) for other, shape, kind in listed if other == name and kind != "sparse"))
    with reading(".mat"):
        array = matlab.loadmat(io.BytesIO(content), spmatrix=False, variable_names=[name])[name]
    return _as_numbers(array)


def _variables(content: bytes) -> list[tuple[str, tuple[int, ...], str]]:
    """List them one by one, since SciPy fails on the objects in which MATLAB keeps strings, tables and dates."""
    from scipy.io import matlab

    stream = io.BytesIO(content)
    if matlab.matfile_version(stream)[0] == 0:
        return list(matlab.whosmat(stream))
    found, at, order = [], _MAT_HEADER, "little" if content[126:128] == b"IM" else "big"
    while at < len(content):
        end = at + 8 + int.from_bytes(content[at + 4 : at + 8], order)  # type: ignore[arg-type]
        if end > len(content):
            raise ValueError("a variable is incomplete")
        with suppress(TypeError):
            found += matlab.whosmat(io.BytesIO(content[:_MAT_HEADER] + content[at:end]))
        at = end
    return [entry for entry in found if entry[2] != "opaque"]


def _read_hdf5(content: bytes, key: str | None) -> np.ndarray | sparse.csr_array:
    """MATLAB's version 7.3 stores each array transposed. A plain HDF5 file, which lacks its marks, does not."""
    h5py = needing("h5py", "a MATLAB v7.3 file")
    with reading("MATLAB v7.3", "; save it again, perhaps with '-v7'"):
        file = h5py.File(io.BytesIO(content))
    with file:
        with reading("MATLAB v7.3"):
            names = [
                name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink) and name[0] != "#"
            ]
        name = _choose_variable(names, key)
        with reading("MATLAB v7.3"):
            item = file[name]
            kind, rows = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode(), item.attrs.get("MATLAB_sparse")
            by_columns = content.startswith(b"MATLAB") or "MATLAB_class" in item.attrs or rows is not None
            parts = [item] if rows is None else [item.get(part) for part in ("data", "ir", "jc") if part in item]
            plain = all(isinstance(p, h5py.Dataset) and not (p.external or p.is_virtual) for p in parts)
        if not (plain and _NUMERIC.fullmatch(kind)) or "MATLAB_empty" in item.attrs:
            raise ValueError("the variable is empty, or holds text, dates, cells or a structure; save a numeric array")
        require_room(sum(8.0 * part.size for part in parts))
        with reading("MATLAB v7.3"):
            arrays = [np.asarray(part[()]) for part in parts]
            if arrays[0].dtype.names:
                arrays[0] = arrays[0]["real"] + 1j * arrays[0]["imag"]
            if rows is not None:
                entries = arrays if len(arrays) == 3 else [np.zeros(0), np.zeros(0, int), arrays[-1]]
                arrays = [sparse.csc_array(tuple(entries), (int(rows), len(arrays[-1]) - 1)).T]
    return _as_numbers(arrays[0].T if by_columns else arrays[0])


def needing(module: str, kind: str) -> Any:
    """Import a library of the extra `files`."""
    try:
        return import_module(module)
    except ImportError:
        raise ValueError(
            f'reading {kind} needs the extra files; in the clone of enkf-dae, run: pip install ".[files]"'
        ) from None


@contextmanager
def reading(kind: str, cure: str = "") -> Iterator[None]:
    """Unify the many exceptions with which the readers meet a damaged file."""
    try:
        yield
    except Exception as error:
        if "allow_pickle" in str(error):
            raise ValueError("the array holds Python objects; save it as an array of floats") from error
        raise ValueError(f"the file is cut short, damaged or not a {kind} file ({error}){cure}") from error


def _choose_variable(names: Sequence[str], key: str | None) -> str:
    if not names:
        raise ValueError("the file holds no variables")
    if key is None and len(names) == 1:
        return names[0]
    if key is not None and key in names:
        return key
    cause = "there are several variables" if key is None else f"there is no variable {key!r}"
    raise ValueError(f'{cause}; choose from {", ".join(names)}, such as key = "{names[0]}"')


def _as_numbers(array: Any) -> np.ndarray | sparse.csr_array:
    """Convert to double precision, refusing what the conversion would change or hide."""
    array = _checked_sparse(array) if sparse.issparse(array) else np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise ValueError("the variable holds text, dates, cells or a structure; save a plain numeric array")
    if 0 in array.shape:
        raise ValueError(f"the array is empty, with shape {array.shape}")
    values = array.data if sparse.issparse(array) else array
    return array.astype(np.complex128) if array.dtype.kind == "c" and values.imag.any() else array.real.astype(float)


def _checked_sparse(matrix: Any) -> sparse.csr_array:
    if matrix.ndim != 2:
        raise ValueError("the sparse array is not a matrix; save it as a dense array")
    if max(matrix.shape) > DIMENSION:
        raise ValueError(f"the matrix has shape {matrix.shape}, beyond the limit of {DIMENSION:,} rows or columns")
    with reading("sparse matrix"):
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return sparse.csr_array(matrix)
