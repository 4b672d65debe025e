"""Sphinx's settings for the manual's site, which `./run docs` builds."""

import re

import ssdsl

project, release = "ssdsl", ssdsl.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"ssdsl {release}"
myst_heading_anchors = 3
default_role = "code"  # docstrings put names in single backticks

autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
napoleon_use_rtype = False


def allow_plurals(app, what, name, member, options, lines):
    """reStructuredText ends a name in backticks only before a blank, and not as in `Param`s."""
    lines[:] = [re.sub(r"(?<=\w`)s\b", r"\\ s", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", allow_plurals)
