"""Solutions on disk: a versioned .npz archive with no pickled data."""

from __future__ import annotations

import json
import os
import platform
import uuid
import zipfile
import zlib
from contextlib import suppress
from dataclasses import asdict, fields
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from .._problem.work import Stats
from .._version import VERSION
from .solution import History, Prediction, Solution

FORMAT, FORMAT_VERSION = "enkf_dae.solution", 1
_ARRAYS = ("t", "ensemble", "multipliers", "misfit", "constraint_at_mean")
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
    """Write to a temporary file beside `path`, and rename it once it is on the disk."""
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
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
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
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} is not a solution saved by enkf_dae: it is not an .npz archive.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path} is truncated or damaged ({error}). Restore it from a copy.") from None
    header = _header(arrays, path)
    try:
        return _solution(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: an entry is missing or malformed ({error}).") from None


def _header(arrays: dict[str, Any], path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        header = json.loads(arrays["header"].tobytes())
        version = int(header["format_version"]) if header["format"] == FORMAT else 0
    except (KeyError, TypeError, ValueError, AttributeError):
        version = 0
    if version < 1:
        raise ValueError(f"{path} is not a solution saved by enkf_dae: it has no valid header.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade enkf-dae."
        )
    return header


def _solution(header: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    if arrays["ensemble"].ndim != 3 or len({len(arrays[name]) for name in _ARRAYS}) != 1:
        raise ValueError("the arrays do not have one row for each time")
    groups = {
        group: kind(**{entry.name: arrays[f"{group}_{entry.name}"] for entry in fields(kind)})
        for group, kind in _GROUPS.items()
    }
    return Solution(
        **{name: arrays[name] for name in _ARRAYS},
        **{name: header[name] for name in ("status", "message", "options", "versions")},
        **groups,
        stats=Stats(**header["stats"]),
        _identity=header["identity"],
    )
