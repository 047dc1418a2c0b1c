"""The subcommand ``sets``: what it prints of the sets, and the files that it writes."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from numpyro_watson.cli.saving import Writer, table_writer, with_columns
from numpyro_watson.cli.survey import (
    Survey,
    analyse,
    angles_of,
    in_short,
    kish,
    line_in_short,
    trend_and_plunge,
)
from numpyro_watson.cli.terminal import as_flags, say
from numpyro_watson.io import Orientations
from numpyro_watson.sets.mixtures import MIN_ROWS_PER_SET


def report_sets(groups: Mapping[str, Any], arguments: Namespace) -> dict[Path, Writer]:
    """`groups` holds each group's orientations or fault. Without ``--by``, there is one group."""
    surveys, tables, title = {}, {}, arguments.table.name
    for name, found in groups.items():
        if arguments.by:
            say("", f"== {arguments.by}: {name}")
        try:
            if not isinstance(found, Orientations):
                raise found
            say(f"{len(found.x)} rows from {title}", *map(as_flags, found.notes))
            surveys[name] = analyse(found, arguments)
        except ValueError as error:
            if not arguments.by:
                raise
            say(f"This group has no result: {error}.")
            continue
        tables[name] = _report(surveys[name], arguments)
    if not surveys:
        raise ValueError("no group has a result, for the reasons above")

    writers = {}
    if arguments.csv:
        writers[arguments.csv] = table_writer(_joined(tables, arguments.by))
    if arguments.labels:
        writers[arguments.labels] = table_writer(_labelled([*surveys.values()]))
    if arguments.picture:
        from numpyro_watson.cli.set_picture import picture_writer

        panels = {
            f"{arguments.by}: {name}" if arguments.by else title: s for name, s in surveys.items()
        }
        writers[arguments.picture] = picture_writer(panels)
    return writers


def _report(survey: Survey, arguments: Namespace) -> pd.DataFrame:
    sets = survey.sets
    say(*_whole_table(survey), "")
    if not (size := len(sets.loc)):
        say("No sets: the rows show no preferred orientation.")
        return pd.DataFrame(columns=["set"])
    table, shape = _table_of_sets(survey), "round" if sets.axes is None else "oval"
    background = "no" if sets.background_weight is None else "with a"
    say(f"Chosen: {size} set{'s' * (size != 1)}, {shape}, {background} background.")
    if not sets.are_peaks:
        say("The density has another number of peaks, so these sets are a mixture's components.")
    if size < min(arguments.sets or [0]):
        say(f"Warning: fewer than were asked for, since a set needs {MIN_ROWS_PER_SET} readings.")
    say("", *_shown(table), "", *_remarks(survey, table))
    return table


def _joined(tables: dict[str, pd.DataFrame], by: str | None) -> pd.DataFrame:
    """One table, in which a first column names each row's group."""
    if not by:
        return next(iter(tables.values()))
    whole = pd.concat([table.astype(object) for table in tables.values()])
    names = [name for name, table in tables.items() for _ in range(len(table))]
    whole.insert(0, f"group's {by}" if by in whole else by, names)
    return whole


def _whole_table(survey: Survey) -> list[str]:
    if survey.is_flat:
        return []
    weight = np.ones(len(survey.x)) if survey.weight is None else survey.weight
    values, axes = np.linalg.eigh((survey.x.T * weight) @ survey.x / weight.sum())
    pairs = (f"{abs(values[j]):.3f} at {line_in_short(axes[:, j])}" for j in (2, 1, 0))
    return [f"The orientation tensor's eigenvalues are {', '.join(pairs)} (trend/plunge)."]


def _table_of_sets(survey: Survey) -> pd.DataFrame:
    x, sets, is_oval, records = survey.x, survey.sets, survey.sets.axes is not None, []
    weight = np.ones(len(x)) if survey.weight is None else survey.weight
    errors: Any = sets.errors
    for k, (axis, is_girdle) in enumerate(zip(sets.loc.astype(float), sets.is_girdle, strict=True)):
        own = sets.labels == k
        record = {
            "set": k + 1,
            "shape": "girdle" if is_girdle else "oval" if is_oval else "round",
            "count": own.sum(),
            "share": _rounded(sets.weights[k], 3),
            **angles_of(axis, survey.found),
            "95% cone": _rounded(sets.cone_degrees[k]),
        }
        names = ["kappa along", "kappa across"] if is_oval else ["kappa"]
        kappa, error = (
            np.ravel(v[k])[is_oval:] for v in (sets.concentration, errors.concentration_error)
        )
        for name, value, se in zip(names, abs(kappa), error, strict=True):
            record |= {name: _rounded(value), f"{name} error": _rounded(se)}
        if x.shape[1] == 3:
            own &= not (is_girdle or survey.is_flat)
            record["Fisher K"] = _rounded(fisher_k(x[own], weight[own], axis))
        if is_girdle and sets.axes is not None:
            trend, plunge = trend_and_plunge(sets.axes[k, -1])
            trend = _rounded(_rounded(trend) % (360 if _rounded(plunge) else 180))
            record |= {"axis trend": trend, "axis plunge": _rounded(plunge)}
            record["axis 95% cone"] = _rounded(errors.normal_cone_degrees[k])
        records.append(record)
    if sets.background_weight is not None:
        count, share = np.sum(sets.labels < 0), _rounded(sets.background_weight, 3)
        records.append({"set": 0, "shape": "background", "count": count, "share": share})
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


def _remarks(survey: Survey, table: pd.DataFrame) -> list[str]:
    lines, sets = [], survey.sets
    for k in np.flatnonzero(sets.is_girdle):
        assert sets.axes is not None
        cone, axis = table["axis 95% cone"][k], f"{line_in_short(sets.axes[k, -1])} (trend/plunge)"
        axis += f", with a 95% cone of {cone:.1f}°" * bool(cone == cone)
        if not survey.has_planes:
            finding = f"about the axis {axis}. If the rows are poles, that is the axis of a fold"
        elif len(sets.loc) == 1:
            finding = f"so the planes make a fold. The fold axis is {axis}"
        else:
            finding = f"so its planes fan about one line, as in a fold. That axis is {axis}"
        peaks = " and ".join(in_short(peak.astype(float), survey.found) for peak in sets.peaks[k])
        lines.append(
            f"Set {k + 1} is a girdle, {finding}. The table gives its mean orientation, and its "
            f"density peaks near {peaks}."
        )
    if survey.has_planes and not (lines or survey.is_flat) and len(sets.loc) == 2:
        meeting = line_in_short(np.cross(*sets.loc.astype(float)))
        lines.append(f"The two sets meet in the line {meeting} (trend/plunge).")
    if survey.weight is not None:
        lines.append("Shares are weighted, and counts are not.")
    units = "Cones are half-angles in degrees. They and the errors of kappa are sandwich estimates."
    return [*lines, units]


def _labelled(surveys: list[Survey]) -> pd.DataFrame:
    """Set 0 is the background. A row that was left out has no set."""
    labels, chances = [], []
    for found, *_, sets in surveys:
        labels.append(pd.Series(sets.predict(found.x) + 1, found.table.index, object))
        chances.append(pd.Series(sets.responsibilities(found.x).max(axis=1), found.table.index))
    added = {"set": pd.concat(labels), "probability": pd.concat(chances).round(3)}
    return with_columns(pd.concat([found.table, found.left_out]).sort_index(), **added)
