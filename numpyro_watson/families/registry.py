"""The families, by name. A new one is its own files, and its line here."""

from typing import Any

from numpyro_watson.families.bingham.family import BinghamFamily
from numpyro_watson.families.family import Family
from numpyro_watson.families.watson.family import ComplexWatsonFamily, WatsonFamily
from numpyro_watson.inputs.checks import check_option

FAMILIES: dict[str, type[Family]] = {
    "watson": WatsonFamily,
    "bingham": BinghamFamily,
    "complex_watson": ComplexWatsonFamily,
}


def family_named(name: Any) -> type[Family]:
    check_option("family", name, FAMILIES)
    return FAMILIES[name]


def round_family(rank: int) -> str:
    """The name of the Watson family for real rows, of `rank` 1, or for complex ones."""
    return "watson" if rank == 1 else "complex_watson"


def inferred_family(loc: Any, axes: Any) -> str:
    """For a result that names none: one built by hand, or pickled when there were these three."""
    is_complex = getattr(getattr(loc, "dtype", None), "kind", "") == "c"
    return round_family(1 + is_complex) if axes is None else "bingham"
