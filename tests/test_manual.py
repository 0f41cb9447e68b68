"""The manual's programs print what it shows, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    page: page.read_text("utf-8") for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
}
PROGRAMS = [
    pytest.param(*pair, id=page.stem)
    for page, text in PAGES.items()
    for pair in re.findall(r"```python\n((?:(?!```).)*)```\n\n```text\n(.*?)```", text, re.DOTALL)
]
NUMBER = re.compile(r"(\d+\.\d+)")


@pytest.mark.parametrize(("code", "shown"), PROGRAMS)
def test_a_program_prints_what_is_shown(code, shown, request, monkeypatch, capsys):
    if "faces/orl" in code:
        monkeypatch.chdir(request.getfixturevalue("data"))
    exec(code, {})
    printed, shown = NUMBER.split(capsys.readouterr().out), NUMBER.split(shown)
    assert printed[::2] == shown[::2]
    # Training rounds differently from one processor to the next.
    assert list(map(float, printed[1::2])) == pytest.approx(
        list(map(float, shown[1::2])), abs=0.021
    )


def test_every_link_leads_to_a_file_and_its_heading():
    for page, text in PAGES.items():
        for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            if name.startswith("https://"):
                continue
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"^#+ (.*)", PAGES.get(target, ""), re.MULTILINE)
            anchors = {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}
            assert not anchor or anchor in anchors, (page, name, anchor)
