"""The subcommand ``sets``: what it prints of the chosen fit, and the files that it writes."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from numpyro_watson.cli.conventions import angles_of, line_in_short, trend_and_plunge
from numpyro_watson.cli.folds import girdles
from numpyro_watson.cli.saving import Writer, table_writer, with_columns
from numpyro_watson.cli.set_models import Candidate, choose_sets
from numpyro_watson.cli.survey import Survey, kish
from numpyro_watson.cli.terminal import say
from numpyro_watson.fit.results import MixtureFit
from numpyro_watson.fit.uncertainty import uncertainty
from numpyro_watson.io import Orientations


def report_sets(survey: Survey, arguments: Namespace) -> dict[Path, Writer]:
    say(*_whole_table(survey))
    best, lines = choose_sets(survey, arguments)
    fit = None if best is None else best.fit
    sets = pd.DataFrame(columns=["set"]) if best is None else _table_of_sets(survey, best)
    say("", *lines)
    if fit is not None:
        say("", *_shown(sets), "", *_remarks(survey, fit, sets))

    writers = {}
    if arguments.csv:
        writers[arguments.csv] = table_writer(sets)
    if arguments.labels:
        writers[arguments.labels] = table_writer(_labelled(survey.found, fit, arguments.is_example))
    if arguments.picture:
        from numpyro_watson.cli.set_picture import picture_writer

        writers[arguments.picture] = picture_writer(survey, fit, arguments.table.name)
    return writers


def _whole_table(survey: Survey) -> list[str]:
    if survey.x.shape[1] == 2:
        return []
    weight = np.ones(len(survey.x)) if survey.weight is None else survey.weight
    values, axes = np.linalg.eigh((survey.x.T * weight) @ survey.x / weight.sum())
    pairs = (f"{abs(values[j]):.3f} at {line_in_short(axes[:, j])}" for j in (2, 1, 0))
    return [f"The orientation tensor's eigenvalues are {', '.join(pairs)} (trend/plunge)."]


def _table_of_sets(survey: Survey, best: Candidate) -> pd.DataFrame:
    x, fit, is_oval, normals = survey.x, best.fit, best.shape == "oval", girdles(best.fit)
    weight = np.ones(len(x)) if survey.weight is None else survey.weight
    with warnings.catch_warnings(action="ignore"):  # a missing cone is remarked on below
        errors: Any = jax.device_get(uncertainty(x, fit, sample_weight=survey.weight, robust=True))
    labels, records = np.asarray(fit.predict(x)), []
    for k in np.flatnonzero(fit.weights):
        own, axis, kappa = labels == k, np.asarray(fit.loc[k], float), abs(fit.concentration[k])
        is_girdle = k in normals
        record = {
            "set": k + 1,
            "shape": "girdle" if is_girdle else "oval" if is_oval else "round",
            "count": own.sum(),
            "share": _rounded(fit.weights[k], 3),
            **angles_of(axis, survey.found),
            "95% cone": _rounded(errors.cone_degrees[k]),
        }
        names = ["kappa along", "kappa across"] if is_oval else ["kappa"]
        error = errors.concentration_error[k]
        for name, value, se in zip(
            names, *(np.ravel(v)[is_oval:] for v in (kappa, error)), strict=True
        ):
            record |= {name: _rounded(value), f"{name} error": _rounded(se)}
        if x.shape[1] == 3:
            record["Fisher K"] = (
                np.nan if is_girdle else _rounded(fisher_k(x[own], weight[own], axis))
            )
        if is_girdle:
            trend, plunge = trend_and_plunge(normals[int(k)])
            trend = _rounded(_rounded(trend) % (360 if _rounded(plunge) else 180))
            record |= {"axis trend": trend, "axis plunge": _rounded(plunge)}
            record["axis 95% cone"] = _rounded(errors.normal_cone_degrees[k])
        records.append(record)
    if fit.background_weight is not None:
        share = _rounded(fit.background_weight, 3)
        records.append(
            {"set": 0, "shape": "background", "count": np.sum(labels < 0), "share": share}
        )
    return pd.DataFrame(records)


def _rounded(value: Any, digits: int = 1) -> float:
    return round(float(value), digits)


def fisher_k(x: np.ndarray, weight: np.ndarray, axis: np.ndarray) -> float:
    """(N − 1) / (N − R), for the length R of the sum of the rows, each turned towards `axis`."""
    if len(x) < 2:
        return np.nan
    mean_length = np.linalg.norm((weight * np.sign(x @ axis)) @ x) / weight.sum()
    return (1 - 1 / kish(weight)) / (1 - mean_length) if mean_length < 1 - 1e-12 else np.inf


def _shown(sets: pd.DataFrame) -> list[str]:
    """The standard errors stand beside their κ, and a girdle's axis is left for a sentence."""
    shown = sets[[name for name in sets if not name.startswith("axis")]].astype(object)
    shown["share"] = [f"{share:.0%}" for share in sets["share"]]
    for name in {"x", "y", "z"} & set(sets):
        shown[name] = [f"{part:.3f}" if part == part else "" for part in sets[name]]
    for name in [name for name in sets if name.endswith(" error")]:
        kappa = name.removesuffix(" error")
        pairs = zip(sets[kappa], shown.pop(name), strict=True)
        shown[kappa] = [f"{k:.1f} ± {se:.1f}" if se == se else k for k, se in pairs]
    cells = [list(shown), *([_text(value) for value in row] for row in shown.to_numpy())]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)).rstrip() for row in cells]


def _text(value: Any) -> str:
    return "" if value != value else f"{value:.1f}" if isinstance(value, float) else str(value)


def _remarks(survey: Survey, fit: MixtureFit, sets: pd.DataFrame) -> list[str]:
    lines, is_alone = [], np.count_nonzero(fit.weights) == 1
    for k, normal in girdles(fit).items():
        cone = sets["axis 95% cone"][k]
        axis = f"{line_in_short(normal)} (trend/plunge)"
        axis += f", with a 95% cone of {cone:.1f}°" * bool(cone == cone)
        if not survey.has_planes:
            finding = f"about the axis {axis}. If the rows are poles, that is the axis of a fold"
        elif is_alone:
            finding = f"so the planes make a fold. The fold axis is {axis}"
        else:
            finding = f"so its planes fan about one line, as in a fold. That axis is {axis}"
        lines.append(f"Set {k + 1} is a girdle, {finding}. The table gives its mean orientation.")
    if survey.has_planes and not lines and (sets["set"] > 0).sum() == 2:
        meeting = line_in_short(np.cross(*np.asarray(fit.loc[:2], float)))
        lines.append(f"The two sets meet in the line {meeting} (trend/plunge).")
    if not fit.degenerate and sets["95% cone"][sets["set"] > 0].isna().any():
        lines.append(
            "Warning: the fit is at no clear maximum, so it has no cones; try fewer --sets."
        )
    if survey.weight is not None:
        lines.append("Shares are weighted, and counts are not.")
    return [
        *lines,
        "Cones are half-angles in degrees. They and the errors of kappa are sandwich estimates.",
    ]


def _labelled(found: Orientations, fit: MixtureFit | None, is_example: bool) -> pd.DataFrame:
    """Set 0 is the background. A row that lacks an angle has no set."""
    index, labels, chance = found.table.index, np.zeros(len(found.x), int), np.ones(len(found.x))
    if fit is not None:
        labels = np.asarray(fit.predict(found.x)) + 1
        chance = np.asarray(fit.responsibilities(found.x), float).max(axis=1).round(3)
    added = {"set": pd.Series(labels, index, object), "probability": pd.Series(chance, index)}
    if is_example:  # whose file was released with these columns
        return with_columns(found.angles, **added).reset_index()
    return with_columns(pd.concat([found.table, found.left_out]).sort_index(), **added)
