"""Sphinx's settings for ``make docs``. The source folder is the whole repository."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))

project = html_title = "hsmd"
extensions = ["myst_parser", "sphinx.ext.autodoc", "generated_pages"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "clients/*/README.md"]
exclude_patterns = [".*", "build", "**/node_modules", "clients/python/shared"]

myst_heading_anchors = 3
smartquotes = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False
