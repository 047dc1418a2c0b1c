"""Chooses the number of sets, their shape, and whether some rows belong to none."""

import os
import warnings
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_watson.cli.folds import as_folds, girdles
from numpyro_watson.cli.survey import MIN_ROWS_PER_SET, Survey
from numpyro_watson.fit.mixture import fit_mixture
from numpyro_watson.fit.results import MixtureFit
from numpyro_watson.fit.selection import select_mixture

_SHAPES: dict[str, dict[str, Any]] = {"round": {"kind": "bipolar"}, "oval": {"family": "bingham"}}
_CLOSE = 2.0  # a difference in BIC below this is odds of under 3 to 1


class Candidate(NamedTuple):
    shape: str
    background: bool
    fit: MixtureFit

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.fit.weights))

    @property
    def kind(self) -> str:
        return f"{self.shape}, {'with a' if self.background else 'no'} background"

    @property
    def rank(self) -> tuple[bool, float]:
        return bool(self.fit.degenerate), float(self.fit.bic)


class Choice(NamedTuple):
    best: Candidate | None  # None if the rows have no preferred orientation
    lines: list[str]  # that say what was chosen, and by how much


def choose_sets(survey: Survey, arguments: Namespace) -> Choice:
    shapes = [arguments.shape] if arguments.shape else ["round", "oval"][: survey.x.shape[1] - 1]
    backgrounds = [False, True] if arguments.background is None else [arguments.background]
    kinds = [(shape, background) for shape in shapes for background in backgrounds]
    key = jax.random.key(arguments.seed)
    least = (MIN_ROWS_PER_SET - 0.5) / survey.effective_size

    def options_for(shape: str, background: bool) -> dict[str, Any]:
        own = {"background": background, "sample_weight": survey.weight, "min_weight": least}
        return _SHAPES[shape] | own

    def fit_each_size(kind: tuple[str, bool]) -> list[Candidate]:
        sizes, options = survey.candidates, options_for(*kind)
        fits = select_mixture(key, survey.x, sizes, sampling_weights=True, **options).fits
        return [Candidate(*kind, jax.device_get(fit)) for fit in fits]

    # Each kind of model compiles a program of its own, and that can go on side by side. Only the
    # chosen fit's faults matter, and they are read from its flags.
    with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(os.cpu_count()) as pool:
        tried = [one for group in pool.map(fit_each_size, kinds) for one in group]
    best = min(tried, key=lambda candidate: candidate.rank)
    uniform = 2 * survey.effective_size * np.log(2 * np.pi * (survey.x.shape[1] - 1))
    lines = _comparison(tried, best, uniform)
    if uniform < best.fit.bic and not arguments.sets:
        return Choice(None, [*lines, "", "No sets: the rows show no preferred orientation."])

    lines += ["", *_margins(tried, best)]
    labels = as_folds(best.fit, survey.x, survey.weight) if "oval" in shapes else None
    if labels is not None and (size := int(labels.max()) + 1) in survey.candidates:
        with warnings.catch_warnings(action="ignore"):
            oval = options_for("oval", best.background)
            joined = jax.device_get(fit_mixture(key, survey.x, size, init=labels, **oval))
        if girdles(joined):
            lines.append(
                f"But {best.size - size + 1} of those run into one another along a great circle, "
                f"and are joined as one girdle. To keep them apart, pass --sets {best.size}."
            )
            best = Candidate("oval", best.background, joined)
    return Choice(best, lines + _cautions(best, survey))


def _comparison(tried: list[Candidate], best: Candidate, uniform: float) -> list[str]:
    least, lines = (
        min(float(best.fit.bic), uniform),
        [f"sets  {'model':24} {'BIC':>7} {'excess':>7}"],
    )
    for kind in dict.fromkeys(candidate.kind for candidate in tried):
        own = min((c for c in tried if c.kind == kind), key=lambda candidate: candidate.rank)
        score = float(own.fit.bic)
        figures = "degenerate" if own.fit.degenerate else f"{score:7.1f} {score - least:7.1f}"
        lines.append(f"{own.size:4}  {kind:24} {figures}")
    return [*lines, f"{0:4}  {'uniform':24} {uniform:7.1f} {uniform - least:7.1f}"]


def _margins(tried: list[Candidate], best: Candidate) -> list[str]:
    """How far behind is the best fit that differs in each of the three choices."""
    rivals = {
        "another number of sets": [c for c in tried if c.size != best.size],
        "oval sets" if best.shape == "round" else "round sets": [
            c for c in tried if c.shape != best.shape
        ],
        "no background" if best.background else "a background": [
            c for c in tried if c.background != best.background
        ],
    }
    lines = [f"Chosen: {best.size} set{'s' * (best.size != 1)}, {best.kind}."]
    for name, others in rivals.items():
        if others := [c for c in others if not c.fit.degenerate]:
            rival = min(others, key=lambda candidate: candidate.rank)
            gap = float(rival.fit.bic - best.fit.bic)
            if "number" in name:
                name = f"{rival.size} {rival.shape} set{'s' * (rival.size != 1)}"
            verdict = ", which is too close to call" * (gap < _CLOSE)
            lines.append(f"  With {name}, BIC is higher by {gap:.1f}{verdict}.")
    return lines


def _cautions(best: Candidate, survey: Survey) -> list[str]:
    sizes = survey.candidates
    could_be_more = (sizes[-1] + 1) * MIN_ROWS_PER_SET <= survey.effective_size
    cautions = {
        f"No more than {sizes[-1]} sets were tried; to try more, pass --sets.": could_be_more
        and best.size == sizes[-1] > sizes[0],
        f"Fewer sets were found than were asked for, since a set needs {MIN_ROWS_PER_SET} "
        "readings.": best.size < sizes[0],
        "A set's readings are all alike, or lie exactly on one great circle, so its kappa has no "
        "bound and it has no cone.": best.fit.degenerate,
        "The fit did not converge; try another --seed.": not best.fit.converged,
    }
    return [f"Warning: {text}" for text, holds in cautions.items() if holds]
