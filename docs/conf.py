"""Sphinx settings for the manual."""

from enkf_dae import __version__ as release  # noqa: F401

project = "enkf_dae"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
# Code lines of 120 characters fit.
html_theme_options = {"page_width": "1240px", "body_max_width": "none", "code_font_size": "0.75em"}
html_show_copyright = False
default_role = "py:obj"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
