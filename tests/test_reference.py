"""The linter of the reference finds what a docstring lacks."""

import inspect
import runpy
from pathlib import Path

import pytest
import yaml

import torch_specrank as sr

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("public", "cut", "fault"),
    [
        (sr.estimate_rank, "probes:", "estimate_rank doesn't document the argument probes"),
        (sr.StreamingPCA, "half_life:", "StreamingPCA doesn't document the argument half_life"),
        (sr.Eigenfaces.predict, "Returns:", "Eigenfaces.predict doesn't say what it returns"),
        (sr.find_boxes, "ValueError", "find_boxes doesn't say when it raises ValueError"),
        (sr.compress, "References:", "compress names no source, under References"),
    ],
)
def test_it_finds_what_is_cut(monkeypatch, public, cut, fault):
    faults = runpy.run_path(str(ROOT / "docs/lint_reference.py"))["faults"]
    monkeypatch.setattr(public, "__doc__", public.__doc__.replace(cut, ""))
    assert list(faults()) == [fault]


def test_the_pca_shows_every_argument_of_a_stream():
    own, streams = (
        inspect.signature(kind).parameters for kind in (sr.StreamingPCA, sr.AdaptiveRank)
    )
    assert {name for name, each in streams.items() if each.default != own[name].default} == {"rule"}


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == sr.__version__
