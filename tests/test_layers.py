"""Imports point one way, and the light ones stay light."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import enkf_dae as ek

LAYERS = [
    {"_version"},
    {"_problem"},
    {"_dynamics"},
    {"_integrators"},
    {"_run"},
    {"studies", "problems"},
    {"_cli", "_files", "plots", "__init__", "__main__"},
]


def level(name):
    (index,) = [i for i, layer in enumerate(LAYERS) if name in layer]
    return index


def imports(path, root):
    """Yield the top-level parts of the package that a module imports."""
    package = ".".join(path.relative_to(root.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in getattr(node, "names", []) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        yield from (name.split(".")[1] for name in names if name.startswith("enkf_dae."))


def test_no_module_imports_from_a_layer_above_it():
    root = Path(ek.__file__).parent
    edges = [(path, part) for path in root.rglob("*.py") for part in imports(path, root)]
    assert len(edges) > 100
    assert not [(path, part) for path, part in edges if level(part) > level(Path(path.relative_to(root).parts[0]).stem)]


def test_importing_the_package_loads_no_heavy_optional_library():
    script = "import sys, enkf_dae; enkf_dae.studies; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "numpy" in loaded
    assert not {"matplotlib", "assimulo", "dask", "distributed"} & set(loaded)
