"""Part of `make lint`: the public interface documents its arguments, results, errors and source.

Ruff can't tell a public name from an inner one, and doesn't match a class's docstring with its
``__init__``. This follows ``__all__`` and the signatures.
"""

import inspect
import re
import sys
from functools import cached_property
from importlib import import_module
from pathlib import Path

MODULES = ("torch_specrank", *(f"torch_specrank.{name}" for name in ("sklearn", "hf", "plot")))
#: Only the library makes these.
RESULTS = {"RankEstimate", "SpectralDensity"}
#: These implement no published method.
WITHOUT_A_SOURCE = re.compile(
    r"plot_.*|load_.*|LowRank.*|.*Callback|Operator|gram|find_boxes|to_sequential"
)
#: What torch, scikit-learn and transformers call or make, and what one part lends another.
NOT_FOR_USERS = re.compile(
    r"_.*|extra_repr|train|on_.*|state|set_.*_request|add_state|convolve|weight_gradient"
    r"|goes_in_steps|decay_rate"
)


def section(text, title):
    found = re.search(rf"^{title}:\n((?: .*\n?)+)", text, re.MULTILINE)
    return found[1] if found else ""


def faults_of(function, text, returns=True):
    """What the docstring ``text`` lacks."""
    if not text:
        yield "has no docstring"
        return
    signature = inspect.signature(function)
    entries = re.findall(r"^ {4}([*\w][*\w, ]*):", section(text, "Args"), re.MULTILINE)
    named = set(re.findall(r"\w+", " ".join(entries)))
    arguments = set(list(signature.parameters)[int("." in function.__qualname__) :])  # less self
    yield from (f"doesn't document the argument {name}" for name in sorted(arguments - named))
    yield from (f"documents {name}, which it doesn't take" for name in sorted(named - arguments))
    if returns and signature.return_annotation is not None and not section(text, "Returns"):
        yield "doesn't say what it returns"
    for error in sorted(set(re.findall(r"raise (\w+Error)\(", inspect.getsource(function)))):
        if error not in section(text, "Raises") and error != "NotImplementedError":
            yield f"doesn't say when it raises {error}"


def faults_of_members(kind, listed):
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        is_property = isinstance(member, property | cached_property)
        getters = (getattr(member, each, None) for each in ("fget", "func", "__func__"))
        function = next(filter(None, getters), member)
        is_ours = inspect.isfunction(function) and function.__module__.startswith(MODULES[0])
        if is_ours and not NOT_FOR_USERS.fullmatch(name):
            text = inspect.getdoc(getattr(kind, name))
            is_torchs = not function.__doc__ and name == "forward"
            faults = faults_of(function, None if is_torchs else text, returns=not is_property)
            yield from (f".{name} {fault}" for fault in faults)
            if listed and name not in listed and name != "reset_parameters":
                yield f".{name} is not in docs/reference.rst"


def faults():
    page = Path(__file__).with_name("reference.rst").read_text("utf-8")
    for module in map(import_module, MODULES):
        for name in module.__all__:
            public = getattr(module, name)
            text, found = inspect.cleandoc(public.__doc__ or ""), []
            entry = re.search(rf":: (?:[\w.]+\.)?{name}\b.*\n((?: .*\n)*)", page)
            if not entry and f"automodule:: {module.__name__}\n" not in page:
                found.append(" is not in docs/reference.rst")
            if name not in RESULTS:
                function = public.__init__ if inspect.isclass(public) else public
                found += [f" {fault}" for fault in faults_of(function, text)]
                if not section(text, "References") and not WITHOUT_A_SOURCE.fullmatch(name):
                    found.append(" names no source, under References")
            if inspect.isclass(public):
                listed = re.search(r":members: ([^:]*)", entry[1] if entry else "")
                found += faults_of_members(public, listed and re.findall(r"\w+", listed[1]))
            yield from (name + fault for fault in found)


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or 0)
