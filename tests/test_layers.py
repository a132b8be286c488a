"""Imports point one way: down the list of layers, and without a cycle inside any folder."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "src" / "fkaczmarz"
#: Each module or package may import only from itself and those before it.
LAYERS = [
    "loading", "records", "errors", "checks", "options", "arrays", "machine", "ahead", "watch", "lapack", "compiling",
    "solution", "linalg", "io", "runtime", "design", "packing", "solvers", "factoring", "models", "api", "sklearn",
]  # fmt: skip
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def dependencies(module):
    names = [name.removeprefix("fkaczmarz.") for name in imported(MODULES[module]) if "fkaczmarz." in name]
    if module == "options.commands":
        # It names two classes for type checkers, and takes the families' names from a package that loads nothing.
        names = [name for name in names if name.startswith("options.")]
    return {found for name in names for found in (name, name.rpartition(".")[0]) if found in MODULES}


def test_imports_point_down_the_layers():
    for module in MODULES:
        own = LAYERS.index(module.split(".")[0])
        assert not [name for name in dependencies(module) if LAYERS.index(name.split(".")[0]) > own], module


def test_no_modules_import_each_other_even_inside_a_folder():
    graph = {module: dependencies(module) for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_a_folder_can_be_read_at_a_glance():
    for folder in {path.parent for path in MODULES.values()}:
        assert sum(path.parent == folder for path in MODULES.values()) <= 14, folder


def test_the_command_line_uses_only_the_public_interface_and_the_options():
    for path in (ROOT / "cli").rglob("*.py"):
        private = [name for name in imported(path) if name.startswith("fkaczmarz.")]
        assert all(name.startswith("fkaczmarz.options.") for name in private), path


def test_the_numerics_take_arrays():
    for module in MODULES:
        if module.startswith("linalg.") or module == "solvers.verdict":
            assert {name.split(".")[0] for name in dependencies(module)} <= {
                "linalg",
                "lapack",
                "compiling",
                "arrays",
                "records",
                "solution",
            }, module
