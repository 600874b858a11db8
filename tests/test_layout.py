"""Imports point down the layers, and never go round in a circle."""

import ast
import graphlib

from tests.helpers import ROOT

LAYERS = ["released", "inference", "results", "storage", "ensemble", "kernels", "frames", "density"]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in (ROOT / "rcadjax").rglob("*.py")
    if path.name != "__init__.py"
}


def imported(path):
    """Those under TYPE_CHECKING and inside functions too."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names & FILES.keys()


IMPORTS = {module: imported(path) for module, path in FILES.items()}


def depth(module):
    layer = module.split(".")[1]
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


def test_imports_point_down():
    edges = [(module, other) for module, others in IMPORTS.items() for other in others]
    assert len(edges) > len(FILES)
    assert not [edge for edge in edges if depth(edge[1]) < depth(edge[0])]


def test_there_is_no_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)
