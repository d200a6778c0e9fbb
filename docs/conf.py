"""Sphinx settings for the manual."""

from sklearn_otr import __version__

project = "sklearn_otr"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_typehints = "none"
# Sphinx's own styles garble an entry that lists several attributes.
napoleon_custom_sections = [("Attributes", "params_style")]
# Without this, coef_ is shown as coef.
strip_signature_backslash = True
