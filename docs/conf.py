"""Sphinx's settings. The site fetches nothing, so that it reads offline."""

import re
import shutil
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import itl_jax

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS))
# Sphinx reads only what lies under its own folder.
shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
shutil.copytree(DOCS.parent / "colab", DOCS / "notebooks")

project, release = "itl_jax", itl_jax.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "reference_entries",
]
nitpicky = True
default_role = "code"
smartquotes_action = "D"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
# Without this, `coef_` would lose its underscore.
strip_signature_backslash = True
copybutton_prompt_text = ">>> "

html_theme = "furo"
html_title = f"itl_jax {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
# A page that was opened as a file may not fetch the search results' excerpts.
html_show_search_summary = False
html_show_copyright = html_copy_source = False


def write_mathml(translator: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, where MathJax would need the network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def tidy_docstring(app: Sphinx, kind: str, name: str, thing: Any, _: Any, lines: list) -> None:
    """Leaves out the types of attributes. And |e| is a modulus, not a substitution."""
    kept = (line for line in lines if not line.startswith(":vartype"))
    lines[:] = [line if ">>>" in line else line.replace("|", r"\|") for line in kept]


def tidy_signature(*arguments: Any) -> tuple[str | None, str | None]:
    """A default that is a function or a class shows as its name."""
    signature, result = arguments[-2:]
    return signature and re.sub(r"<(?:function|class) '?(\w+)[^>]*>", r"\1", signature), result


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", tidy_docstring)
    app.connect("autodoc-process-signature", tidy_signature)
