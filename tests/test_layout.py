"""Imports point one way, and what is private to a package stays in it."""

import ast
import graphlib
from pathlib import Path

import jaxeig

ROOT = Path(jaxeig.__file__).parent
LAYERS = """__main__ cli plot gallery applications formats problems
    engine solvers bounds checking tensors linalg _support"""
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def package(module):
    return module.split(".")[1]


def imports(tree):
    """Each (module, name) taken from the package. The name is None for a whole module."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxeig"):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield (whole, None) if whole in MODULES else (node.module, alias.name)


def test_imports_point_down_and_never_round():
    graph = {name: {module for module, _ in imports(tree)} for name, tree in MODULES.items()}
    height = LAYERS.split().index
    pairs = [(name, used) for name in graph for used in graph[name]]
    assert [pair for pair in pairs if height(package(pair[0])) > height(package(pair[1]))] == []
    graphlib.TopologicalSorter(graph).prepare()


def test_no_function_imports_from_the_package():
    functions = (
        (name, node)
        for name, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef)
    )
    assert [(name, node.name) for name, node in functions if any(imports(node))] == []


def test_no_private_member_is_used_from_another_package():
    owned = {}
    for name, tree in MODULES.items():
        own = owned.setdefault(package(name), {"_replace", "_asdict", "_make", "_fields", "_exit"})
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                own.add(node.name)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                own.add(getattr(node, "attr", getattr(node, "id", "")))
    used = [
        (name, member)
        for name, tree in MODULES.items()
        for member in [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        + [item or module.split(".")[-1] for module, item in imports(tree)]
        if member[0] == "_" != member[1:2] and member not in owned[package(name)]
    ]
    assert used == []
