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
    **dict.fromkeys(["lightning", "plot", "sklearn", "torchmetrics"], 6),
    **dict.fromkeys(
        [
            "__init__",
            "heads",
            "online",
            "monitors",
            "tracking",
            "metrics",
            "distributed",
            "_loading",
        ],
        5,
    ),
    "sketches": 4,
    "accumulators": 3,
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
    parts = path.relative_to(ROOT).with_suffix("").parts
    return FLOORS.get(parts[0], 1)


def test_imports_run_downward_with_no_cycle():
    graph = {path: set(imports(path)) for path in ROOT.rglob("*.py")}
    assert [(a, b) for a, used in graph.items() for b in used if floor(b) > floor(a)] == []
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_capture_knows_no_sketch():
    used = {other for path in (ROOT / "capture").rglob("*.py") for other in imports(path)}
    assert [
        path for path in used if floor(path) == 2 and "capture" not in path.relative_to(ROOT).parts
    ] == []


def test_the_stream_knows_no_accumulator_by_name():
    """So a new summary of the rows needs no edit in stream/."""
    names = re.compile(r"[\"'](tail|norms|layers)[\"']|\.(tail|norms|layers)\b")
    texts = {path.name: path.read_text("utf-8") for path in (ROOT / "stream").glob("*.py")}
    assert [name for name, text in texts.items() if names.search(text)] == []


def test_the_package_loads_no_optional_library():
    optional = {"lightning", "pytorch_lightning", "matplotlib", "scipy", "sklearn", "pandas"}
    check = f"import sys, torchsketch; assert not {optional} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
