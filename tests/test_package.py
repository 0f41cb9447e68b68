import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import torch_specrank as sr
from torch_specrank.legacy import paths

PACKAGE = Path(sr.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
#: Each floor imports only from those below it.
FLOORS = [
    "__init__ __main__",
    "legacy",
    "cli",
    "sklearn hf plot",
    "io",
    "video faces anomalies monitor compression scheduling",
    "frames layers kernels",
    "streaming",
    "rank",
    "rules",
    "density",
    "operators figures",
    "arguments extras",
]
HEIGHTS = {part: -floor for floor, parts in enumerate(FLOORS) for part in parts.split()}


@pytest.mark.parametrize("name", sr.__all__)
def test_each_public_name_has_an_example(name):
    assert ">>>" in getattr(sr, name).__doc__


def imports():
    """Each module's own name, and those of the modules that it imports, in functions too."""
    names = {path: path.relative_to(PACKAGE).with_suffix("").parts for path in FILES}
    known, graph = set(names.values()), defaultdict(set)
    for path, own in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = (*own[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    choices = ((*source, alias.name), source, (*source, "__init__"))
                    graph[own].add(next(each for each in choices if each in known))
    return graph


def test_imports_point_down():
    free = {("legacy", "__init__"), ("__init__",)}  # the hook, and the version
    edges = [(own[0], other[0]) for own, all_ in imports().items() for other in all_ - free]
    assert len(edges) > 300
    assert {(a, b) for a, b in edges if a != b and HEIGHTS[a] <= HEIGHTS[b]} == set()


def test_no_import_circle():
    graph = imports()
    del graph["__init__",]  # its imports are for type checkers; the names load on use
    assert len(list(TopologicalSorter(graph).static_order())) > 100


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in FILES]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


def test_old_module_paths_lead_to_the_members_of_today():
    for old, new in paths.MODULES.items():
        before, now = (import_module(f"torch_specrank.{name}") for name in (old, new))
        for name, member in vars(now).items():
            assert not callable(member) or name[0] == "_" or getattr(before, name) is member
    for old in paths.MEMBERS:
        module, _, name = old.rpartition(".")
        assert isinstance(getattr(import_module(f"torch_specrank.{module}"), name), type)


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
    for path in FILES:
        part = path.relative_to(PACKAGE).parts[0]
        own, others = private_names(ast.parse(path.read_text()))
        defined[part] |= own
        used[part] |= others
    ours = set().union(*defined.values())
    assert len(ours) > 100
    assert {part: names for part in used if (names := used[part] & ours - defined[part])} == {}
