"""No name has two meanings, and every module says what it holds."""

import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("cphd", "gm_cphd", "smc_cphd", "comparisons", "cphd_cli")


def modules():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    return {str(path.relative_to(ROOT)): ast.parse(path.read_text(encoding="utf-8")) for path in paths}


def test_no_two_classes_share_a_name():
    places = defaultdict(list)
    for path, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(path)
    assert len(places) > 100
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_every_module_opens_with_a_docstring():
    assert [
        path for path, tree in modules().items() if not ast.get_docstring(tree) and "__main__" not in path
    ] == []
