import ast
from collections import defaultdict
from pathlib import Path

import pytest

import torch_specrank as sr

PACKAGE = Path(sr.__file__).parent
ORDER = [
    "__main__",
    "cli",
    "spectral",
    "sklearn",
    "hf",
    "io",
    "plot",
    "figures",
    "vision",
    "layers",
    "streaming",
    "rank",
    "rules",
    "density",
    "operators",
    "arguments",
    "extras",
]


@pytest.mark.parametrize("name", sr.__all__)
def test_each_public_name_has_an_example(name):
    assert ">>>" in getattr(sr, name).__doc__


def test_imports_point_one_way():
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        # Imports inside functions are the plot() methods, which load matplotlib on use.
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert ORDER.index(node.module.split(".")[0]) > ORDER.index(parts[0]), path
                checked += 1
    assert checked > 50


def private_names(tree):
    """The private names that a module defines or assigns, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    return [{n for n in names if n[0] == "_" and n[-2:] != "__"} for names in (defined, used)]


def test_no_part_uses_a_private_member_of_another():
    defined, used = defaultdict(set), defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0]
        own, others = private_names(ast.parse(path.read_text()))
        defined[part] |= own
        used[part] |= others
    ours = set().union(*defined.values())
    assert len(ours) > 100
    assert {part: names for part in used if (names := used[part] & ours - defined[part])} == {}
