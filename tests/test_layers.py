"""Imports point one way, and the light ones stay light."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import enkf_dae as ek

ROOT = Path(ek.__file__).parent
LAYERS = [
    {"_version", "_kernels"},
    {"_basics"},
    {"_space"},
    {"_constraints"},
    {"_geometry"},
    {"_problem"},
    {"_optimality"},
    {"_setup"},
    {"_flow"},
    {"integrators"},
    {"_results"},
    {"_run"},
    {"_solve", "_filter", "_minimize"},
    {"_sample"},
    {"problems", "flows"},
    {"studies"},
    {"_cli", "_files", "plots", "__init__", "__main__"},
]
NAMED_TUPLE = {"_replace", "_asdict"}
TREES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def part_of(path):
    return Path(path.relative_to(ROOT).parts[0]).stem


def level(name):
    (index,) = [i for i, layer in enumerate(LAYERS) if name in layer]
    return index


def imports(path):
    """Yield the dotted names within the package that a module imports, at any depth, less the public ones."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(TREES[path]):
        names = [alias.name for alias in getattr(node, "names", []) if isinstance(alias, ast.alias)]
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{name}" for name in names]
        inner = [name.removeprefix("enkf_dae.") for name in names if name.startswith("enkf_dae.")]
        yield from (name for name in inner if not (part_of(path) == "studies" and name in ek.__all__))


EDGES = [(path, name) for path in TREES for name in imports(path)]


def parts_used_by(part, but=""):
    return {name.split(".")[0] for path, name in EDGES if part_of(path) == part and path.stem != but}


def test_no_module_imports_from_a_layer_above_it():
    assert len(EDGES) > 100
    assert not [(path, name) for path, name in EDGES if level(name.split(".")[0]) > level(part_of(path))]


def test_no_modules_import_each_other_in_a_circle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in TREES}
    needs = {
        module: {other for name in imports(path) for other in (name, name.rpartition(".")[0]) if other in modules}
        for module, path in modules.items()
    }
    assert len(list(TopologicalSorter(needs).static_order())) == len(modules)


def test_integrators_know_nothing_of_the_filter():
    assert parts_used_by("integrators") == {"integrators", "_basics"}


def test_no_verb_uses_another():
    verbs = {"_solve", "_filter", "_minimize"}
    assert [parts_used_by(verb) & verbs for verb in verbs] == [{verb} for verb in verbs]


def test_minimize_knows_nothing_of_the_flow():
    assert not {"_flow", "integrators"} & parts_used_by("_minimize")
    assert not [name for path, name in EDGES if part_of(path) == "_minimize" and name.startswith("_run.ensemble")]


def test_studies_reach_the_core_through_one_module():
    assert parts_used_by("studies", but="_core") == {"studies", "_basics"}


def test_no_module_uses_the_private_names_of_another():
    assert not [(path, name) for path, name in EDGES if re.search(r"\._[a-z]\w*$", name) and not is_module(name)]
    foreign = []
    for path, tree in TREES.items():
        nodes = list(ast.walk(tree))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.target.id for node in nodes if isinstance(node, ast.AnnAssign) and hasattr(node.target, "id")}
        own |= {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
        for node in nodes:
            private = isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
            if private and ast.unparse(node.value) not in ("self", "super()") and node.attr not in own | NAMED_TUPLE:
                foreign.append((path, node.attr))
    assert not foreign


def is_module(name):
    return ROOT.joinpath(*name.split(".")).with_suffix(".py").exists()


def test_importing_the_package_loads_no_heavy_optional_library():
    script = "import sys, enkf_dae; enkf_dae.studies; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "numpy" in loaded
    assert not {"matplotlib", "assimulo", "dask", "distributed"} & set(loaded)
