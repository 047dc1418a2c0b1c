"""What the pictures share: reading rows and fits, naming clusters, and the compass dial."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes

from numpyro_watson.bayes.posterior import Posterior, typical_components
from numpyro_watson.bayes.sites import BACKGROUND
from numpyro_watson.families.components import Parameters, by_component, with_uniform
from numpyro_watson.families.family import Family
from numpyro_watson.families.registry import family_named
from numpyro_watson.fit.results import (
    BinghamFit,
    DiametricalFit,
    LawFit,
    WatsonFit,
    as_parameters,
    components_of,
)
from numpyro_watson.geometry import normalize_on_host
from numpyro_watson.inputs.arrays import real_array
from numpyro_watson.inputs.tables import check_table
from numpyro_watson.runtime.results import refuse_result
from numpyro_watson.sets.find import Sets

AnyFit = LawFit | DiametricalFit | Posterior | Sets
DIAL_REACH = 1.2  # room for the labels around a circle of radius one
CIRCLE = np.linspace(0, 2 * np.pi, 721)


def new_axes(ax: Axes | None, size: tuple[float, float] = (6, 4.5)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # which starts a backend

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def counted_rows(
    x: Any, sample_weight: Any, dim: int, picture: str = "the fit", name: str = "x"
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unit rows of positive weight, their weights, and which of the given rows they are."""
    x = real_array(name, x)
    if x.ndim == 1 and dim <= 3:
        converter = "from_angle" if dim == 2 else "from_strike_dip or from_trend_plunge"
        raise ValueError(f"{name} must have shape (rows, {dim}); convert angles with {converter}")
    table, given = check_table(x, sample_weight, name=name)
    if table.shape[1] != dim:
        raise ValueError(f"{name} has {table.shape[1]} columns, but {picture} needs {dim}")
    weight = np.ones(len(table)) if given is None else np.asarray(given, float)
    return normalize_on_host(np.asarray(table)[weight > 0]), weight[weight > 0], weight > 0


class Shown(NamedTuple):
    """A fit, as the pictures read it."""

    fit: AnyFit
    family: Family
    components: Parameters  # in float64, with no background. A diametrical fit's κ are NaN.

    @property
    def round(self) -> Parameters:
        laws = self.family.as_round(self.components)
        if not isinstance(self.fit, Sets) or self.components.axes is None:
            return laws
        is_girdle, (weights, loc, _, axes) = self.fit.is_girdle, self.components
        kappa = np.where(is_girdle, -1, 1) * abs(laws.kappa)
        return Parameters(weights, np.where(is_girdle[:, None], axes[:, -1], loc), kappa)

    @property
    def law(self) -> Parameters:
        """The components, and any background."""
        if isinstance(self.fit, DiametricalFit):
            raise ValueError("fit is a diametrical clustering, which has no density; fit a mixture")
        if isinstance(self.fit, LawFit):
            return _in_float64(as_parameters(self.fit))
        if isinstance(self.fit, Sets):
            return with_uniform(self.components, self.fit.background_weight or 0.0)
        if BACKGROUND in self.fit.samples:
            return with_uniform(self.components, self.fit.samples[BACKGROUND].mean())
        return self.components


def read_fit(fit: Any, x: Any, dim: int | None = None, takes_complex: bool = False) -> Shown:
    """Check a result or a fitted estimator, for a picture in `dim` dimensions if that is given."""
    fitted, given = getattr(fit, "feature_names_in_", None), getattr(x, "columns", None)
    if fitted is not None and given is not None and list(fitted) != list(given):
        raise ValueError("x must have the columns that the estimator was fitted on, in their order")
    fit = getattr(fit, "result_", fit)
    if isinstance(fit, Posterior):
        parts = typical_components(fit)
    elif isinstance(fit, DiametricalFit):
        parts = Parameters(np.ones(len(fit.loc)), fit.loc, np.full(len(fit.loc), np.nan))
    elif isinstance(fit, Sets):
        parts = Parameters(fit.weights, fit.loc, fit.concentration, fit.axes)
    elif isinstance(fit, LawFit):
        parts = components_of(fit)
    else:
        refuse_result("fit must be a fit, a posterior or a fitted estimator", fit)
    family, components = family_named(fit.family), _in_float64(parts)
    if family.num_parts > 1 and not takes_complex:
        raise ValueError(
            f'a plot takes no fit of family="{fit.family}" if it shows coordinates, since those of '
            "a complex axis change with its phase; plot.quantiles takes one"
        )
    if components.loc.ndim != 2:
        raise ValueError("fit is a batch of fits; pick one, as with jax.tree.map")
    if dim not in (None, components.loc.shape[1]):
        raise ValueError(f"fit has axes in {components.loc.shape[1]} dimensions, not in {dim}")
    return Shown(fit, family.of(components.loc, components.kappa), components)


def _in_float64(parameters: Parameters) -> Parameters:
    return jax.tree.map(lambda leaf: np.asarray(leaf) * np.float64(1), parameters)


def predicted(fit: Any, rows: np.ndarray) -> np.ndarray:
    if isinstance(fit, WatsonFit | BinghamFit):
        return np.zeros(len(rows), int)
    return np.asarray(fit.predict(rows))


def cluster_names(names: Sequence[str] | None, components: Parameters) -> list[str]:
    """The given names, or the clusters' numbers."""
    size = len(components.kappa)
    if names is not None and len(names) != size:
        raise ValueError(f"names has {len(names)} entries, but the fit has {size} clusters")
    return [str(name) for name in (range(size) if names is None else names)]


def legend_entries(names: Sequence[str] | None, shown: Shown) -> list[str]:
    """Each cluster's name and κ. Of several, the first and the last free ones are shown."""
    _, family, components = shown

    def entry(name: str, kappa: np.ndarray) -> str:
        values = kappa[family.shown_concentrations]
        text = ", ".join(f"{float(f'{value:.3g}'):g}" for value in values).replace("-", "−")
        return as_label(name if np.isnan(kappa).any() else f"{name}: κ = {text}")

    return list(map(entry, cluster_names(names, components), by_component(components.kappa)))


def as_label(name: Any) -> str:
    """A legend passes over a label that starts with an underscore."""
    return " " * str(name).startswith("_") + str(name)


def draw_legend(ax: Axes, **place: Any) -> None:
    """Its entries are the user's own words, in which a dollar sign starts no formula."""
    for text in ax.legend(**place).get_texts():
        text.set_parse_math(False)


def point_style(cluster: int) -> dict[str, Any]:
    """Matplotlib's colours repeat after ten, so the marker changes then. The background is −1."""
    colour, marker = ("0.35", "+") if cluster < 0 else (f"C{cluster}", "os^vD"[cluster // 10 % 5])
    return {"color": colour, "marker": marker, "markersize": 3.5, "linestyle": "none"}


def on_page(angle: Any, radius: Any) -> tuple[Any, Any]:
    return radius * np.cos(angle), radius * np.sin(angle)


def draw_dial(ax: Axes, compass: bool, place: Callable[[Any, Any], Any] = on_page) -> None:
    """The unit circle, marked clockwise from north or anticlockwise from the x axis."""
    ax.plot(*place(CIRCLE, np.ones_like(CIRCLE)), color="black", linewidth=1, gid="dial")
    for degrees in range(0, 360, 30):
        angle = np.radians(90 - degrees if compass else degrees)
        text = "NESW"[degrees // 90] if compass and not degrees % 90 else f"{degrees}°"
        ax.plot(*place(np.full(2, angle), np.array([1, 1.025])), color="black", linewidth=1)
        ax.annotate(text, tuple(place(angle, 1.13)), ha="center", va="center", fontsize="small")
    if place is on_page:
        ax.set(xlim=(-DIAL_REACH, DIAL_REACH), ylim=(-DIAL_REACH, DIAL_REACH), aspect=1)
    ax.set_axis_off()
