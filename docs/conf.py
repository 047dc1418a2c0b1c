"""Builds the manual: sphinx-build -W docs build/html"""

import inspect
import re
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature
from sphinx.util.nodes import make_refnode

import numpyro_watson
from numpyro_watson.runtime.results import Unpacks

project = html_title = "numpyro-watson"
release = numpyro_watson.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "literal"
add_module_names = False
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False  # NumPyro's and scikit-learn's own manuals have those
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may name several

html_theme = "furo"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"  # browsers draw it themselves, so the site needs no network
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"

# Where a name with no prefix is looked for. The plots' names are common words, so need theirs.
MODULES = "numpyro_watson", "numpyro_watson.io", "numpyro_watson.estimators"


def as_plain_text(app: Sphinx, what: str, name: str, _: Any, __: Any, lines: list[str]) -> None:
    """A bar is an absolute value, and a colon in a property's summary follows no type."""
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")) and "``" not in line:
            lines[i] = line.replace("|", r"\|")
    if what == "property" and lines:
        lines[0] = lines[0].replace(": ", ", ")


def plain_signature(app: Sphinx, what: str, name: str, member: Any, *details: Any) -> Any:
    """Name a default that is a function. A result shows its fields, and not its ``__new__``."""
    text = details[1]
    if inspect.isclass(member) and issubclass(member, Unpacks):
        text = stringify_signature(inspect.signature(member), False, False)
    return text and (re.sub(r"<function (\w+)>", r"\1", text), None)


def is_skipped(app: Sphinx, what: str, name: str, member: Any, skip: bool, _: Any) -> bool:
    """A named tuple's docstring has its fields, and scikit-learn's manual the methods it adds."""
    is_field = (member.__doc__ or "").startswith("Alias for field")
    return skip or is_field or name.endswith("_request")


def mark_public_names(app: Sphinx, tree: nodes.document) -> None:
    """In a Markdown page, try each name in backticks as a link to the reference."""
    if app.env.doc2path(page := app.env.docname).suffix != ".md":
        return
    for code in list(tree.findall(nodes.literal)):
        if isinstance(code.parent, nodes.paragraph):
            name = code.astext().removeprefix("nw.").partition("(")[0]
            link = pending_xref(refdomain="", reftype="name", reftarget=name, refdoc=page)
            code.replace_self(link)
            link += code


def find_public_name(app: Sphinx, env: Any, node: Any, content: Any) -> Any:
    """Resolve a public name that lacks its module. Other text in backticks stays as it is."""
    for module in MODULES:
        target = f"{module}.{node['reftarget']}"
        if (found := env.domains["py"].objects.get(target)) and found.objtype != "module":
            page = node["refdoc"]
            return make_refnode(app.builder, page, found.docname, found.node_id, content, target)
    return content if node["reftype"] == "name" else None


def write_mathml(writer: Any, node: nodes.Element) -> None:
    formula = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    writer.body.append(formula)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-docstring", as_plain_text, priority=400)
    app.connect("autodoc-process-signature", plain_signature)
    app.connect("autodoc-skip-member", is_skipped)
    app.connect("doctree-read", mark_public_names)
    app.connect("missing-reference", find_public_name)
