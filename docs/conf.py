"""Sphinx's settings. The pages are Markdown, and the reference is made of the docstrings."""

import mtot

project, author, release = "mtot", "The mtot developers", mtot.__version__
copyright = author
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx_gallery.gen_gallery"]
html_theme, html_title = "furo", f"mtot {release}"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "ExampleTitleSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "capture_repr": (),
}
html_static_path, html_css_files = ["static"], ["wide.css"]
smartquotes = False  # it would curl the quotes of arguments

myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseException"}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings give types and shapes
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
