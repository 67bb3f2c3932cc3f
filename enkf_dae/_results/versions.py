"""The versions of the libraries that compute a result."""

import platform
from contextlib import suppress
from functools import cache
from importlib import metadata

from .._version import VERSION

_LIBRARIES = ("numpy", "scipy", "scikit-sundae", "assimulo", "assimulo-testing")


@cache
def library_versions() -> dict[str, str]:
    versions = {"enkf-dae": VERSION, "python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
