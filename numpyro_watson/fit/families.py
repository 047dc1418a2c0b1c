"""The values of `family`, and what the public fits need of each besides EM's own record."""

from collections.abc import Callable
from typing import Any, NamedTuple

from numpyro_watson.families.bingham.family import BinghamFamily
from numpyro_watson.families.family import Family
from numpyro_watson.families.watson.complex import ComplexWatsonFamily
from numpyro_watson.families.watson.concentration import KINDS
from numpyro_watson.families.watson.family import WatsonFamily
from numpyro_watson.fit.laws import AnyParameters, as_oval, as_round
from numpyro_watson.geometry import as_complex, as_real, canonical_sign
from numpyro_watson.inputs.checks import check_option
from numpyro_watson.runtime.host import to_host
from numpyro_watson.special.inverse import METHODS
from numpyro_watson.tables.sources import Source, open_complex_table, open_table


class Choices(NamedTuple):
    """The options that go to the family."""

    kind: str
    method: str
    shared_concentration: bool = False
    size: int = 1  # the most components


class Front(NamedTuple):
    open: Callable[..., Source]  # the user's table and weights
    family: Callable[[Source, Choices], Family]
    start: Callable[[AnyParameters], AnyParameters]  # from an earlier fit, of any family
    axes: Callable[[Any], dict[str, Any]]  # a result's `loc`, and any `axes`, from components
    rank: int = 1  # the table's columns for each of the user's


def front_for(family: Any, kind: Any, method: Any, allowed: tuple[str, ...] = ()) -> Front:
    check_option("family", family, allowed or tuple(_FRONTS))
    check_option("kind", kind, KINDS)
    check_option("method", method, METHODS)
    return _FRONTS[family]


def _bingham(source: Source, choices: Choices) -> Family:
    for option, usual in [("kind", "auto"), ("method", "exact")]:
        if getattr(choices, option) != usual:
            raise ValueError(
                f"{option}={getattr(choices, option)!r} is for Watson components; leave it out "
                'with family="bingham", whose components may take any shape'
            )
    return BinghamFamily.for_table(source, choices.size, choices.shared_concentration)


def _oval_axes(components: Any) -> dict[str, Any]:
    axes = canonical_sign(components.axes)
    return {"loc": axes[:, 0], "axes": axes}


def _complex_start(parameters: AnyParameters) -> AnyParameters:
    start = as_round(parameters)
    return start._replace(loc=as_real(to_host(start.loc)))


_FRONTS = {
    "watson": Front(
        open_table,
        lambda source, choices: WatsonFamily.for_table(source, *choices[:3]),
        as_round,
        lambda components: {"loc": components.loc},
    ),
    "bingham": Front(open_table, _bingham, as_oval, _oval_axes),
    "complex_watson": Front(
        open_complex_table,
        lambda source, choices: ComplexWatsonFamily.for_table(source, *choices[:3]),
        _complex_start,
        lambda components: {"loc": canonical_sign(as_complex(components.loc))},
        rank=2,
    ),
}
