"""The public names and signatures, which releases keep, and the direction of imports."""

import ast
import dataclasses
import doctest
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import numpyro_watson as nw
from numpyro_watson import estimators, io, plot

PACKAGE = Path(nw.__file__).parent
PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in [("", nw), ("estimators.", estimators), ("io.", io), ("plot.", plot)]
    for name in module.__all__
}
LAYERS = [
    "tracing",
    "geometry",
    "inputs",
    "special",
    "distributions",
    "runtime",
    "orientations",
    "tables",
    "linalg",
    "families",
    "em",
    "search",
    "fit",
    "sequences",
    "sets",
    "bayes",
    "saving",
    "public",
    "estimators",
    "plot",
    "io",
    "cli",
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(bare)))


def lines(name, value):
    """A function's signature, or a class's with the public members that this package gives it."""
    if not (inspect.isfunction(value) or inspect.isclass(value)) or value is nw.ConvergenceWarning:
        return [name]
    found = [name + signature(value)]
    for owner in getattr(value, "__mro__", ()):
        if owner.__module__.startswith("numpyro_watson"):
            for member, item in vars(owner).items():
                if isinstance(item, property) and not member.startswith("_"):
                    found.append(f"{name}.{member}")
                elif inspect.isfunction(item := inspect.unwrap(item)) and member[0] != "_":
                    found.append(f"{name}.{member}{signature(item)}")
    return found


def test_names_and_signatures_are_those_released():
    # A new name or a new optional argument goes in the file. Nothing in it may go or change.
    pinned = Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines()
    assert sorted(line for item in PUBLIC.items() for line in lines(*item)) == pinned


@pytest.mark.parametrize(
    ("estimator", "own"),
    [
        (
            estimators.WatsonMixture,
            "weights_ loc_ concentration_ axes_ background_weight_ lower_bound_ degenerate_",
        ),
        (estimators.DiametricalClustering, "cluster_centers_ labels_ inertia_"),
    ],
)
def test_fitted_attributes_are_those_released(estimator, own):
    fitted = estimator(2, init=[0, 0, 1, 1]).fit([[1, 0], [9, 1], [0, 1], [1, 9]])
    expected = {*own.split(), "n_features_in_", "n_iter_", "converged_", "result_"}
    assert {name for name in vars(fitted) if name.endswith("_")} == expected


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example(name):
    assert doctest.DocTestParser().get_examples(PUBLIC[name].__doc__)


def test_each_field_of_a_result_is_described():
    for result in filter(dataclasses.is_dataclass, PUBLIC.values()):
        assert [f.name for f in dataclasses.fields(result) if f.name not in result.__doc__] == []


def imports():
    """Each module's name, and the modules that it imports."""
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        found = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        found |= {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
        yield ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts), found


def test_imports_point_one_way():
    def rank(module):
        layer = module.split(".")[1]
        return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)

    graph = {m: {i for i in found if i.startswith("numpyro_watson.")} for m, found in imports()}
    assert [(m, i) for m, found in graph.items() for i in found if rank(i) > rank(m)] == []
    graphlib.TopologicalSorter(graph).prepare()  # raises at a cycle


def test_em_and_the_search_know_no_family():
    used = {i for m, found in imports() if m.split(".")[1] in ("em", "search") for i in found}
    shared = {f"numpyro_watson.families.{name}" for name in ("components", "seeding", "steps")}
    assert {i for i in used if ".families" in i} == shared


def test_only_a_familys_own_fronts_import_it():
    own = re.compile(r"numpyro_watson\.families\.(\w+)\.")
    users = {
        (m.split(".", 1)[1], f[1]) for m, found in imports() for i in found if (f := own.match(i))
    }
    assert {
        (module, family)
        for module, family in users
        if not module.startswith(
            (f"families.{family}.", "families.registry", "bayes.samplers.gibbs")
        )
    } == {("fit.single", "watson"), ("fit.single", "bingham")}


def test_the_special_functions_and_the_laws_stand_alone():
    helpers = {"geometry", "inputs.arrays", "inputs.checks", "tracing"}

    def is_inside(module):
        name = module.removeprefix("numpyro_watson.")
        return name in helpers or name.split(".")[0] in ("special", "distributions")

    used = {i for m, found in imports() if is_inside(m) for i in found if "numpyro_watson" in i}
    assert [module for module in used if not is_inside(module)] == []


def test_no_private_module_of_another_package_is_imported():
    assert [i for _, found in imports() for i in found if "._" in i] == []
