"""Sphinx's settings, for `make docs`."""

project = html_title = "rcadjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = html_copy_source = False
highlight_language = "none"
default_role = "code"  # as in Markdown, so that docstrings read the same
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
smartquotes = False
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # to fit 100 columns
