"""Sphinx's settings. `make docs` builds the site."""

import re

project = "cem-pipeline"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # copies MathJax and its fonts into the site, so that equations need no network
]
exclude_patterns = ["benchmarks"]  # fragments that another page includes
html_title = project
html_theme = "furo"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_show_sourcelink = False
smartquotes = False
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
default_role = "literal"
highlight_language = "none"

add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say what each argument takes
autodoc_preserve_defaults = True
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

napoleon_google_docstring = False
napoleon_numpy_docstring = True
napoleon_use_ivar = True  # so that an attribute is not described twice


def name_repository_files(app, page, source):
    """The site holds only the manual, so a link to a file beside it becomes that file's name."""
    source[0] = re.sub(r"\[[^\]]*\]\(\.\./([^)]*)\)", r"`\1`", source[0])


def setup(app):
    app.connect("source-read", name_repository_files)
