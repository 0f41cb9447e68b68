import ast
from pathlib import Path

import pytest

import torch_specrank as sr

PACKAGE = Path(sr.__file__).parent
ORDER = [
    "__main__",
    "cli",
    "sklearn",
    "io",
    "plot",
    "vision",
    "layers",
    "streaming",
    "spectral",
    "operators",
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
