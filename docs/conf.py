"""The site of `make docs`. Its source is the repository, so links work there and on GitHub."""

import re

import torch_specrank

project, release = "torch-specrank", torch_specrank.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["*.md", "docs", "docs/*.md", "docs/*.rst", "torch_specrank/video/NOTICE.md"]
exclude_patterns = [".*", "out", "build"]
myst_heading_anchors = 3

html_theme, html_title = "furo", f"{project} {release}"
html_show_copyright = False

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the shapes, which say more
napoleon_use_ivar = True
# Inner classes have no page, and the inventories of Python and torch would need a network.
nitpick_ignore_regex = [("py:(class|exc)", r"\w+Error|torch\..*|[a-z]+|.*\.Levels")]


def _add_contents(app, name, source):
    """The sidebar has the pages of the README's last table, in its order."""
    if name == root_doc:
        pages = re.findall(r"^\| \[.*?\]\(([\w/-]+)\.(?:md|rst)\)", source[0], re.MULTILINE)
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"
    elif name.endswith("NOTICE"):
        source[0] = "---\norphan: true\n---\n" + source[0]


def setup(app):
    app.connect("source-read", _add_contents)
