"""The subcommand ``cluster``: a mixture of bipolar Watson laws for a matrix's rows."""

import dataclasses
from argparse import Namespace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from numpyro_watson.cli.profiles import Profiles, fill_gaps
from numpyro_watson.cli.saving import Writer, csv_writer, table_writer, with_columns
from numpyro_watson.cli.terminal import printable, say
from numpyro_watson.fit.mixture import fit_mixture
from numpyro_watson.fit.results import MixtureFit
from numpyro_watson.fit.selection import select_mixture

_HEADINGS = ("group", "with", "against", "kappa", "mean |cos|", "closest rows")
_NAMED = 3  # rows on each side of a group


def report_groups(profiles: Profiles, arguments: Namespace) -> dict[Path, Writer]:
    x, sizes, key = profiles.x, profiles.candidates, jax.random.key(arguments.seed)
    selection = select_mixture(key, x, sizes, kind="bipolar")
    if len(sizes) > 1:
        scores = (
            f"{k}: {bic:.0f}" for k, bic in zip(sizes, selection.scores.tolist(), strict=True)
        )
        say(f"BIC by number of groups, lower is better: {', '.join(scores)}")
    elif not arguments.groups:
        say("The number of groups is the default. To let BIC choose, pass, say, --groups 4 8 12.")
    fit = selection.best
    if profiles.gappy is not None:  # the gaps' expected values have made the groups too tight
        groups_so_far, centre = np.asarray(fit.predict(x)), not arguments.no_centre
        x, draws, weight = fill_gaps(profiles.gappy, groups_so_far, centre, arguments.seed)
        fit = fit_mixture(key, draws, len(fit.loc), sample_weight=weight, kind="bipolar", init=fit)
        profiles = profiles._replace(x=x)
    fit = jax.device_get(fit)
    labels = np.asarray(fit.predict(x))
    cos = (x @ fit.loc.T)[np.arange(len(x)), labels]
    side = np.where(np.bincount(labels, np.sign(cos), len(fit.loc)) < 0, -1, 1)  # of most rows
    fit, cos = dataclasses.replace(fit, loc=fit.loc * side[:, None]), cos * side[labels]
    groups = _table_of_groups(profiles.rows, fit, labels, cos)

    state = "converged" if fit.converged else "stopped unconverged"
    say("", f"EM {state} after {fit.num_iter} iterations: log-likelihood {fit.log_likelihood:.1f}.")
    if fit.degenerate:
        say("A group has collapsed onto one profile; ask for fewer with --groups.")
    say("", "group  with  against    kappa  mean |cos|  closest rows, with (+) and against (-)")
    say(*("{:5} {:5} {:8} {:8.4g} {:11.2f}  {}".format(*group) for group in groups))

    writers = {}
    if arguments.csv:
        writers[arguments.csv] = csv_writer(_HEADINGS, groups)
    if arguments.labels:
        writers[arguments.labels] = table_writer(_labelled(profiles, labels, cos))
    if arguments.picture:
        title = arguments.table.name if arguments.table else arguments.title
        writers[arguments.picture] = _picture_writer(profiles, fit, title)
    return writers


def _table_of_groups(
    rows: list[str], fit: MixtureFit, labels: np.ndarray, cos: np.ndarray
) -> list[tuple]:
    groups = []
    for k, kappa in enumerate(fit.concentration.tolist()):
        members = np.flatnonzero(labels == k)
        ranked = members[np.argsort(-cos[members])]
        along, against = ranked[cos[ranked] >= 0], ranked[cos[ranked] < 0][::-1]
        names = [f"+{rows[i]}" for i in along[:_NAMED]] + [f"-{rows[i]}" for i in against[:_NAMED]]
        closeness = round(float(abs(cos[members]).mean()), 4) if members.size else np.nan
        closest = " ".join(names) or "no row belongs here"
        groups.append((k + 1, len(along), len(against), round(kappa, 4), closeness, closest))
    return groups


def _labelled(profiles: Profiles, labels: np.ndarray, cos: np.ndarray) -> pd.DataFrame:
    """A row that is empty or flat has no group."""
    index = profiles.table.index[profiles.is_used]
    group, cosine = pd.Series(labels + 1, index, object), pd.Series(cos.round(4), index)
    return with_columns(profiles.table, group=group, cosine=cosine)


def _picture_writer(profiles: Profiles, fit: MixtureFit, title: str) -> Writer:
    from matplotlib.figure import Figure

    from numpyro_watson import plot

    figure = Figure(figsize=(11, 8.5), layout="constrained")
    names = [f"group {k + 1}" for k in range(len(fit.weights))]
    columns = [printable(heading) for heading in profiles.columns]
    ax = plot.heat_map(profiles.x, fit, columns=columns, names=names, ax=figure.subplots())
    ax.set_title(printable(title), parse_math=False)
    return partial(figure.savefig, dpi=130)
