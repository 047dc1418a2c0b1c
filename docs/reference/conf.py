"""Builds the API reference from the docstrings. docs/interface.md has the command."""

from typing import Any

from sphinx.application import Sphinx

import numpyro_watson

project = "numpyro-watson"
release = numpyro_watson.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False  # NumPyro's and scikit-learn's own manuals have those
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may name several
nitpicky = True
html_theme = "bizstyle"
html_show_copyright = False


def as_plain_text(app: Sphinx, what: str, name: str, _: Any, __: Any, lines: list[str]) -> None:
    """A bar is an absolute value, and a colon in a property's summary follows no type."""
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")) and "``" not in line:
            lines[i] = line.replace("|", r"\|")
    if what == "property" and lines:
        lines[0] = lines[0].replace(": ", ", ")


def in_the_package(app: Sphinx, env: Any, node: Any, content: Any) -> Any:
    """The docstrings of `plot` and `estimators` name the package's functions with no prefix."""
    target = f"numpyro_watson.{node['reftarget']}"
    domain = env.get_domain("py")
    return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, content)


def is_skipped(app: Sphinx, what: str, name: str, member: Any, skip: bool, _: Any) -> bool:
    """A named tuple's docstring has its fields, and scikit-learn's manual the methods it adds."""
    is_field = (member.__doc__ or "").startswith("Alias for field")
    return skip or is_field or name.endswith("_request")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", as_plain_text, priority=400)
    app.connect("missing-reference", in_the_package)
    app.connect("autodoc-skip-member", is_skipped)
