"""Sphinx settings. Build with ``python3 run.py docs``."""

import shutil
from pathlib import Path

import maximin

project = "maximin"
release = maximin.__version__
author = copyright = "the maximin developers"

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
extensions.append("sphinx-mathjax-offline")  # so that formulas are typeset without a network
exclude_patterns = ["_build", "conf.py", "figures.py"]
html_theme = "furo"
html_title = "maximin"
html_static_path = ["_static"]
html_css_files = ["width.css"]
myst_heading_anchors = 2
myst_enable_extensions = ["dollarmath"]

default_role = "py:obj"
add_module_names = False
autosummary_generate = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "remove"  # progress bars
nb_merge_streams = True

# Sphinx reads only what lies below this folder.
here = Path(__file__).parent
shutil.rmtree(here / "vignettes", ignore_errors=True)
shutil.copytree(here.parent / "vignettes", here / "vignettes")
