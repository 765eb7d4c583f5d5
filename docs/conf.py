from importlib.metadata import version as installed

project = "cem-fenicsx"
release = installed(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
napoleon_use_ivar = True


def _plain_bars(app, what, name, obj, options, lines):
    """In the formulas of docstrings a bar is a modulus, not a substitution."""
    lines[:] = [line if line.lstrip().startswith(":type") else line.replace("|", r"\|") for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _plain_bars, priority=100)
