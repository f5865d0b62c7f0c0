"""The manual as a site. From the root of a clone: sphinx-build -W -c docs . build/site"""

import os
import sys
from pathlib import Path

import jnzs

sys.path.insert(0, str(Path(__file__).parent / "site"))
os.environ.pop("MPLBACKEND", None)  # The notebooks' kernels would inherit it, and show no figures.
os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # tqdm asks for widgets, which a static page cannot show.

project = "jnzs"
release = jnzs.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline", "reference"]

# The source is the whole clone, so that a link between a page and a notebook is the same here as in the repository.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # An apostrophe in a docstring is often a transpose.

nb_execution_mode = "cache"
nb_execution_timeout = 600  # Seconds per cell, most of which is compilation.
nb_execution_raise_on_error = True
nb_merge_streams = True

default_role = "py:obj"  # A name in backticks becomes a link if the reference has it.
autodoc_typehints = "none"  # The docstrings give the shapes and the forms that an argument may take.
autodoc_member_order = "bysource"
autodoc_use_type_comments = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jnzs {release}"
html_extra_path = ["site/index.html"]
html_static_path = ["site/manual.css"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
