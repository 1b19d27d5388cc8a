"""Builds the manual as a site: make docs."""

import inspect
from typing import Any

project = html_title = "torchcpm"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "inherited-members": "Module,BaseEstimator"}
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def _is_borrowed(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Other libraries document what their own base classes provide."""
    function = getattr(member, "fget", getattr(member, "func", member))
    home = getattr(function, "__module__", None) or ""
    return skip or not home.startswith("torchcpm") or not inspect.getdoc(function)


def _without_internal_constructor(
    app: Any, what: str, name: str, member: Any, *others: Any
) -> tuple[str, None] | None:
    """Users get these from a function or a head, and never build one."""
    is_result = what == "class" and name.endswith(("Fit", "Fits", "Distribution"))
    return ("", None) if is_result and not name.endswith("EnsembleDistribution") else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _without_internal_constructor)
    app.connect("autodoc-skip-member", _is_borrowed)
