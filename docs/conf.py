"""Builds the manual as a site that works offline: `make docs`.

The source folder is the repository's root, so that a link which works there also works in the site.
"""

import re
import shutil
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

project = "freqclear"
release = installed_version(project)

root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "examples/*/README.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# GitHub renders the same two forms of equation, and makes the same anchors for headings.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
highlight_language = "text"
smartquotes = False  # It would turn the two hyphens of a flag into a dash.

default_role = "literal"
autodoc_default_options = {"members": True, "exclude-members": "model_config, model_post_init"}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"freqclear {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False


def write_mathml(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Browsers draw MathML themselves, whereas MathJax would be fetched from the internet."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def add_sidebar(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the site's sidebar from the README's table of pages."""
    if name != root_doc:
        return
    rows = re.findall(r"^\|(?: \*\*(.+)\*\*)? \| \[(.+?)\]\((.+?)\.md\)", source[0], re.MULTILINE)
    sections: list[str] = []
    for reader, title, page in rows:
        if reader:
            sections.append(f"```{{toctree}}\n:hidden:\n:caption: {reader}\n\n")
        sections[-1] += f"{title} <{page}>\n"
    source[0] += "".join(f"\n{section}```\n" for section in sections)


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", copy_front_page)
