"""Sphinx's settings. The pages are Markdown, and the reference is made of the docstrings."""

import mtot

project, author, release = "mtot", "The mtot developers", mtot.__version__
copyright = author
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
html_theme, html_title = "furo", f"mtot {release}"

myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give types and shapes
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
