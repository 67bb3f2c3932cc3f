"""The file format of a solution: a versioned .npz archive of a header and arrays, with no pickled data."""

import json
import os
from collections.abc import Collection
from typing import Any

import numpy as np

from .._basics.machine.replacing import replacing
from .._problem.data.layout import Layout

FORMAT = "enkf_dae.solution"
FORMAT_VERSION = 1
#: Every array and its axes: n outputs, J members, d unknowns, m equalities, i inequalities, s history rows and K data.
_AXES = {
    "t": "n",
    "ensemble": "nJd",
    "multipliers": "nJm",
    "misfit": "n",
    "constraint_at_mean": "nm",
    **{f"history_{name}": "s" for name in ("t", "misfit", "spread", "drift", "multiplier_spread")},
    **{f"history_{name}": "sm" for name in ("constraint_at_mean", "multiplier_min", "multiplier_max")},
    **{f"prediction_{name}": "K" for name in ("data", "mean", "low", "high")},
}
#: Groups of arrays that a file has whole or not at all. A dense path has p pieces, with e ends and c terms.
_OPTIONAL = [
    {"dense_t": "e", "dense_pieces": "p2", "dense_terms": "cJr", "dense_origin": "d", "dense_basis": "rd"},
    {"estimate": "d"},
    {"prediction_noise_std": "K"},
    {"prediction_index": "Ka"},
    {"prediction_places": "K"},
    {
        "posterior_factor": "fd",
        "posterior_undetermined": "d",
        "posterior_chi_square": "",
        "posterior_degrees_of_freedom": "",
    },
    {"filter_start": "Jd", "filter_asked": "Jd"},
    {"filter_localization": "z3"},
    {"filter_first_outputs": "JK", "filter_state": "Jx", "filter_outputs": "JK"},
    {"error": "nd", "multiplier_error": "nm"},
    {"inequality_multipliers": "nJi"},
    {"bounds": "2d", "bound_multipliers": "nJd"},
    {"inequality_multiplier_error": "ni"},
    {"bound_multiplier_error": "nd"},
    {
        "history_inequality_multiplier_max": "si",
        "history_bound_multiplier_max": "s",
        "history_active_inequalities": "s",
    },
]
_KNOWN = {"header", *_AXES, *(name for group in _OPTIONAL for name in group)}
_HEADER = {
    "status": str,
    "message": str,
    "stats": dict,
    "options": dict,
    "versions": dict,
    "identity": dict,
    "converged": bool,
    "warnings": list,
    "notes": dict,
    "names": list,
}


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a file atomically."""
    text = json.dumps({"format": FORMAT, "format_version": FORMAT_VERSION, **header})
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read(path: str | os.PathLike[str], unstarted: bool = False) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays, whose types and shapes agree. Raises ValueError.

    With `unstarted`, it may be the file of a filter that has no solution yet.
    """
    arrays = _read_archive(path)
    # The first files lack these.
    header = {"converged": False, "warnings": [], "notes": {}, "names": []} | _header(arrays, path)
    if "filter" in header and arrays.keys() - {"filter_localization"} == {"header", "filter_start", "filter_asked"}:
        if unstarted:
            return header, arrays
        raise ValueError(f"{path} is a Filter that has been told nothing yet. Read it with Filter.load.")
    try:
        _check_entries(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or malformed ({error}).") from None
    return header, arrays


def read_kind(path: str | os.PathLike[str], kind: str) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """Return the header and all the arrays of a file of another format, or None if it is not of that."""
    header = _read_archive(path, {"header"})
    try:
        if json.loads(header["header"].tobytes())["format"] != kind:
            return None
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    return _header(header, path, kind), _read_archive(path, None)


def _read_archive(path: str | os.PathLike[str], names: Collection[str] | None = _KNOWN) -> dict[str, Any]:
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a solution saved by enkf_dae: it is not an .npz archive.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                # NumPy alone skips the checksum of an entry whose damaged shape says that it is shorter.
                if (broken := archive.zip.testzip()) is not None:
                    raise ValueError(f"the checksum of {broken} is wrong")
                return {name: archive[name] for name in archive if names is None or name in names}
        except MemoryError:
            raise
        except Exception as error:
            # Damage can steer zipfile into any of its decompressors, and each has its own exceptions.
            raise ValueError(f"{path} is truncated or damaged ({error}). Restore it from a copy.") from None


def _header(arrays: dict[str, Any], path: str | os.PathLike[str], kind: str = FORMAT) -> dict[str, Any]:
    try:
        header = json.loads(arrays["header"].tobytes())
        version = int(header["format_version"]) if header["format"] == kind else 0
    except (KeyError, TypeError, ValueError, AttributeError):
        version = 0
    if version < 1:
        raise ValueError(f"{path} is not a solution saved by enkf_dae: its header is missing or damaged.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade enkf-dae."
        )
    return header


def _check_entries(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    for name, kind in _HEADER.items():
        if not isinstance(header[name], kind):
            raise TypeError(f"{name} in the header")
    sizes, present = {"2": 2, "3": 3}, [group for group in _OPTIONAL if group.keys() & arrays.keys()]
    for name, axes in (entry for group in (_AXES, *present) for entry in group.items()):
        array = np.asarray(arrays[name])
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=False))
        if (
            array.dtype.kind != "f"
            or array.ndim != len(axes)
            or array.shape != expected
            or 0 in array.shape[: axes[:1] != "f"]
        ):
            raise ValueError(f"{name} has shape {array.shape} and type {array.dtype}")
    if "layout" in header and sum(part.entries for part in Layout.read(header["layout"]).parts) != sizes["K"]:
        raise ValueError("the data sets do not add up")
    if "prediction_places" in arrays and len({len(part) for part in header["places"]}) != 1:
        raise ValueError("the names of the places do not add up")
    if "p" in sizes and (sizes["e"] != sizes["p"] + 1 or arrays["dense_pieces"][:, 0].sum() != sizes["c"]):
        raise ValueError("the pieces of the dense path do not add up")
