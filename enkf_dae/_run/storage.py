"""Solutions on disk: a versioned .npz archive with no pickled data."""

from __future__ import annotations

import json
import os
import platform
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._problem.work import Stats
from .._version import VERSION
from .solution import History, Prediction, Solution

FORMAT, FORMAT_VERSION = "enkf_dae.solution", 1
#: Every array and its axes: n outputs, J members, d unknowns, m constraints, s history rows and K data.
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
_ARRAYS = ("t", "ensemble", "multipliers", "misfit", "constraint_at_mean")
_HEADER = {"status": str, "message": str, "stats": dict, "options": dict, "versions": dict, "identity": dict}
_GROUPS: dict[str, Any] = {"history": History, "prediction": Prediction}
_LIBRARIES = ("numpy", "scipy", "scikit-sundae", "assimulo", "assimulo-testing")


@cache
def library_versions() -> dict[str, str]:
    versions = {"enkf-dae": VERSION, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a solution atomically."""
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "status": solution.status,
        "message": solution.message,
        "stats": asdict(solution.stats),
        "options": solution.options,
        "versions": solution.versions,
        "identity": solution._identity,
    }
    arrays: dict[str, Any] = {name: getattr(solution, name) for name in _ARRAYS}
    for group in _GROUPS:
        arrays |= {f"{group}_{name}": value for name, value in vars(getattr(solution, group)).items()}
    with _replacing(path) as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a temporary file beside `path`, and rename it once it is on the disk."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: the file or its folder is read-only.")
    temporary = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` or a checkpoint wrote. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a saved solution, or from a newer release.
    """
    arrays = _read_archive(path)
    header = _header(arrays, path)
    try:
        return _solution(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or malformed ({error}).") from None


def _read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a solution saved by enkf_dae: it is not an .npz archive.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                # NumPy alone skips the checksum of an entry whose damaged shape says that it is shorter.
                if (broken := archive.zip.testzip()) is not None:
                    raise ValueError(f"the checksum of {broken} is wrong")
                return {name: archive[name] for name in archive if name == "header" or name in _AXES}
        except MemoryError:
            raise
        except Exception as error:
            # Damage can steer zipfile into any of its decompressors, and each has its own exceptions.
            raise ValueError(f"{path} is truncated or damaged ({error}). Restore it from a copy.") from None


def _header(arrays: dict[str, Any], path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        header = json.loads(arrays["header"].tobytes())
        version = int(header["format_version"]) if header["format"] == FORMAT else 0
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


def _solution(header: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    _check_entries(header, arrays)
    counters = {entry.name for entry in fields(Stats)}
    groups = {
        group: kind(**{entry.name: arrays[f"{group}_{entry.name}"] for entry in fields(kind)})
        for group, kind in _GROUPS.items()
    }
    return Solution(
        **{name: arrays[name] for name in _ARRAYS},
        **{name: header[name] for name in ("status", "message", "options", "versions")},
        **groups,
        stats=Stats(**{name: count for name, count in header["stats"].items() if name in counters}),
        _identity=header["identity"],
    )


def _check_entries(header: dict[str, Any], arrays: dict[str, Any]) -> None:
    for name, kind in _HEADER.items():
        if not isinstance(header[name], kind):
            raise TypeError(f"{name} in the header")
    sizes: dict[str, int] = {}
    for name, axes in _AXES.items():
        array = np.asarray(arrays[name])
        expected = tuple(sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape, strict=False))
        if array.dtype.kind != "f" or array.ndim != len(axes) or array.shape != expected or not len(array):
            raise ValueError(f"{name} has shape {array.shape} and type {array.dtype}")
