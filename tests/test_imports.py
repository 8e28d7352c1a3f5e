"""Imports run downward, with no cycle."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import torchsketch

ROOT = Path(torchsketch.__file__).parent
FLOORS = {
    **dict.fromkeys(["lightning", "plot", "sklearn"], 5),
    **dict.fromkeys(
        ["__init__", "heads", "online", "monitors", "metrics", "distributed", "_loading"], 4
    ),
    "sketches": 3,
    **dict.fromkeys(["stream", "capture"], 2),
}


def source_of(dotted):
    path = ROOT.parent.joinpath(*dotted.split("."))
    return next((p for p in (path.with_suffix(".py"), path / "__init__.py") if p.is_file()), None)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsketch"):
            for alias in node.names:
                yield source_of(f"{node.module}.{alias.name}") or source_of(node.module)
        elif isinstance(node, ast.Import):
            yield from (source_of(a.name) for a in node.names if a.name.startswith("torchsketch"))


def floor(path):
    return FLOORS.get(path.relative_to(ROOT).parts[0].removesuffix(".py"), 1)


def test_imports_run_downward_with_no_cycle():
    graph = {path: set(imports(path)) for path in ROOT.rglob("*.py")}
    assert [(a, b) for a, used in graph.items() for b in used if floor(b) > floor(a)] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph) > 50


def test_capture_knows_no_sketch():
    used = {other for path in (ROOT / "capture").glob("*.py") for other in imports(path)}
    assert [path for path in used if floor(path) == 2 and path.parent.name != "capture"] == []


def test_no_file_reaches_into_the_private_members_of_another():
    def foreign(path):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        members = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in members if ast.unparse(node.value) in ("self", "cls")}
        own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {"_replace", "_base"}  # of a NamedTuple and of a Tensor
        private = (node for node in members if re.match("_[a-z]", node.attr))
        libraries = ("sys.", "torch.")
        used = (ast.unparse(node) for node in private if node.attr not in own)
        return [name for name in used if not name.startswith(("super()", *libraries))]

    assert [(path.name, name) for path in ROOT.rglob("*.py") for name in foreign(path)] == []


def test_the_package_loads_no_optional_library():
    optional = {"lightning", "pytorch_lightning", "matplotlib", "scipy", "sklearn", "pandas"}
    check = f"import sys, torchsketch; assert not {optional} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
