"""The families, by name. To add one, write its `Family` subclass and list it in `FAMILIES`."""

from typing import Any

from numpyro_watson.families.angular.family import (
    AngularGaussianFamily,
    ComplexAngularGaussianFamily,
)
from numpyro_watson.families.bingham.family import BinghamFamily
from numpyro_watson.families.family import Family
from numpyro_watson.families.watson.family import ComplexWatsonFamily, WatsonFamily
from numpyro_watson.inputs.checks import check_option

FAMILIES: dict[str, type[Family]] = {
    "watson": WatsonFamily,
    "bingham": BinghamFamily,
    "complex_watson": ComplexWatsonFamily,
    "angular_gaussian": AngularGaussianFamily,
    "complex_angular_gaussian": ComplexAngularGaussianFamily,
}


def family_named(name: Any) -> type[Family]:
    check_option("family", name, FAMILIES)
    return FAMILIES[name]


def round_family(num_parts: int) -> str:
    """Return the name of the Watson family for real rows, or complex ones if `num_parts` is 2."""
    return "watson" if num_parts == 1 else "complex_watson"
