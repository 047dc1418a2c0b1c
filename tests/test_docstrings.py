"""The docstrings' examples run.

A public name gives the package as its module, so doctest's own search would pass it over.
"""

import ast
import doctest
from importlib import import_module
from pathlib import Path

import pytest

import numpyro_watson as nw

ROOT = Path(nw.__file__).parents[1]


def docstrings():
    for path in sorted(ROOT.glob("numpyro_watson/**/*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            has_one = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
            if has_one and ">>>" in (text := ast.get_docstring(node) or ""):
                yield pytest.param(module, text, id=f"{module}.{getattr(node, 'name', '')}")


@pytest.mark.slow
@pytest.mark.parametrize(("module", "text"), list(docstrings()))
def test_an_example_prints_what_it_shows(module, text):
    names = dict(vars(import_module(module)))
    example = doctest.DocTestParser().get_doctest(text, names, module, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, attempted > 0) == (0, True)
