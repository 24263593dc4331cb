"""Sphinx's settings for the manual. CONTRIBUTING.md has the command that builds it."""

from importlib import import_module

import mcllh_root

project = "mcllh-root"
release = mcllh_root.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # so that the built pages fetch nothing
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
suppress_warnings = ["config.cache"]  # autosummary_context holds functions

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # which takes several names in one entry
napoleon_use_param = False
napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False

# Members of public classes that serve the rest of the package. They may change in any release, so the
# reference leaves them out. tests/test_docstrings.py asks for a full docstring of all others.
INTERNAL = {
    "Binning": "categories completed from_axes index is_categorical key of require_same wrapped",
    "Estimate": "fraction",
    "Events": "sort",
    "FitError": "observation",
    "FitResult": "profile pseudo_check",
    "Method": "can_subtract cell_form check_counts constant event_forms family kernel_options",
    "RegionYields": "spread",
    "Report": "nan_warning",
}


def public_members(kind):
    """Name the methods and properties that users may rely on."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("mcllh_root")]
    hidden = {name for base in ours for name in INTERNAL.get(base.__name__, "").split()}
    fields = {name for base in ours for name in base.__annotations__}
    members = {
        name: None
        for base in ours
        for name, x in vars(base).items()
        if hasattr(x, "__get__") and name[0] != "_"
    }
    return [name for name in members if name not in hidden | fields]


def _title(module, name):
    """Call a page as users call its subject: ``mc.plots.stack``, ``gen2`` or ``FitResult``."""
    if module in ("mcllh_root", "mcllh_root.distributions", "mcllh_root.plots", "mcllh_root.studies"):
        return f"{module.replace('mcllh_root', 'mc')}.{name}"
    return getattr(_named(module, name), "name", name) if module.endswith(".methods") else name


def _named(module, name):
    return getattr(import_module(module), name)


autosummary_context = {"title": _title, "public": lambda *path: public_members(_named(*path))}


def _link_short_names(app, doctree):
    """Let docstrings refer to `Dataset` and `mc.fit` from any module."""
    for node in doctree.findall(
        lambda node: node.tagname == "pending_xref" and node.get("refdomain") == "py"
    ):
        if node["reftarget"].startswith("mc."):
            node["reftarget"] = node["reftarget"].replace("mc", "mcllh_root", 1)
        elif node["reftarget"][:1].isupper():
            node["refspecific"] = True


def setup(app):
    """Add the hook."""
    app.connect("doctree-read", _link_short_names)
