"""Builds the manual as a site that works offline: `make docs`.

The source folder is the repository's root, so that a link which works there also works in the site.
"""

import re
import shutil
from importlib.metadata import version as installed_version
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pydantic import BaseModel
from pydantic_core import PydanticUndefined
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
autodoc_typehints = "none"  # Aliases would be spelt out, and the docstrings say what to pass.
autodoc_member_order = "bysource"
python_maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"freqclear {release}"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # A page that is opened as a file may not fetch the others.


def write_mathml(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    """Browsers draw MathML themselves, whereas MathJax would be fetched from the internet."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def list_fields(
    app: Sphinx, what: str, name: str, model: object, options: object, lines: list[str]
) -> None:
    """Add a document's fields to its docstring, with their descriptions and defaults."""
    if not (isinstance(model, type) and issubclass(model, BaseModel)):
        return
    lines.append("")
    for field_name, field in model.model_fields.items():
        text = " ".join((field.description or "").split())
        if field.is_required():
            text += " Required."
        elif field.default not in (None, PydanticUndefined):
            text += f" Default: `{field.default!r}`."
        lines.append(f":param {field_name}: {text}")


def shorten_signature(
    app: Sphinx, what: str, name: str, model: object, *_: object
) -> tuple[str, None] | None:
    is_document = isinstance(model, type) and issubclass(model, BaseModel)
    return ("(**fields)", None) if is_document else None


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
    app.connect("autodoc-process-docstring", list_fields)
    app.connect("autodoc-process-signature", shorten_signature)
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", copy_front_page)
