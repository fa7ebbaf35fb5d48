"""Sphinx's settings. The sources are the whole checkout, so that links work on GitHub too."""

import re
import shutil
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import deepcam_jax

project, release = "deepcam_jax", deepcam_jax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "third_party_data/README.md"]
root_doc = "README"
default_role = "literal"
myst_heading_anchors = 3
smartquotes = False
napoleon_use_ivar = True
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
html_theme = "furo"
html_show_copyright = False
html_static_path = html_css_files = ["site.css"]


def _add_contents(app: Sphinx, name: str, source: list[str]) -> None:
    """The README's table of pages is the site's too."""
    if name == root_doc:
        pages = re.findall(r"\((\S+)\.(?:md|rst)\)", source[0].partition("## Manual")[2])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```"])


def _is_noise(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """The fields of a NamedTuple have a docstring that says only their place."""
    return str(member.__doc__).startswith("Alias for field") or None


def _shorten_types(app: Sphinx, kind: str, name: str, *rest: Any) -> None:
    """jaxtyping spells out the modules of an array's type."""
    rest[-1][:] = (re.sub(r"jaxtyping\.|jaxlib\._jax\.", "", line) for line in rest[-1])


def _add_index(app: Sphinx, failure: Exception | None) -> None:
    if not failure:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_contents)
    app.connect("autodoc-skip-member", _is_noise)
    app.connect("autodoc-process-docstring", _shorten_types, priority=900)
    app.connect("build-finished", _add_index)
