"""Tells the measurements of a matrix from the columns and rows that only describe them."""

import glob
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from numpyro_watson.io.messages import TableError, either, listed, option

_IDENTIFIER = re.compile(
    r"#|unnamed:_0(_1)?|otu|feature|hgnc|id_ref|(.*_)?(index|(gene|entrez|probe|probeset)+s?"
    r"|(gene|entrez|probe|probeset|row|transcript|feature|target|clone|tax|spot)*(id|name)s?)"
    r"|[gu]id|y?orf|(.*_)?symbol|description|accession|entrez\w*|rownames|row_(number|no|num)"
)
_ANNOTATION = re.compile(
    r"(gene_?|tx_?|chrom_?|transcript_?|exon_?|feature_?|cds_?|effective_?|eff_?)*"
    r"(chr|chrom|chromosome|seqnames|start|end|stop|strand|length|len|position|pos|biotype)"
    r"(_?(bp|kb|nt|pos|position))?|gweight|gorder|(percent_?|pct_?)?gc(_?(content|percent|pct))?"
    r"|p_?val(ue)?|q_?val(ue)?|p_?adj|adj_p_val|fdr|basemean|aveexpr|lfcse"
)
# These are often annotations, but may be measurements too.
_DOUBTFUL = re.compile(
    r"(.*_)?(size|start|end|mean|average|avg|median|total|sum|sd|std|variance|min|max|rank|order"
    r"|score|stat|batch|group|cluster|class|label|type|year|age|sex|no|number|transcript_count"
    r"|log_?2?_?(fc|fold_?change)|fold_?change|logcpm)"
    r"|.*(length|width|weight|exons|p_?val|padj).*|(.*_)?(tss|len)(_.*)?"
)
# Just below the header, a row so named describes the columns.
SAMPLE_TRAIT = re.compile(r"(?i)|units?|time|day|hour|dose|batch|rep|replicate|group|age|sex")
# Cluster 3.0's rows of weights and identifiers, and the tallies of HTSeq and STAR.
ANNOTATION_ROW = re.compile(
    r"(?i)eweight|eorder|__(no_feature|ambiguous|too_low_aqual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)
# Names such as "WT_1" and "KO_1" form a grid too, so only a known word shows kinds of value.
_KIND = (
    r"[fr]pkm|tpm|cpm|counts?|reads|intensity|ibaq|peptides|abundances?|signal|ratio"
    r"|norm(ali[sz]ed)?|sd|sem?|std(ev|err)?|p.?val(ue)?"
)
_KIND_BESIDE_SAMPLE = [
    re.compile(rf"(?i)(?P<before>(lfq.|unique.)?({_KIND})[\W_]+)(?P<sample>.+)(?P<after>)"),
    re.compile(rf"(?i)(?P<before>)(?P<sample>.+?)(?P<after>[\W_]+({_KIND})[)\]]?)"),
]
_MISSING_CODE = re.compile(r"-?9{2,}(\.(9+|25))?|-?1e\+(2|3)\d|-32768")
_ROWS_TO_JUDGE, _LEAST_ROWS = 2000, 5
_OTHER_SCALE = 30  # times the usual column's size


def is_identifier(heading: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(_plain(heading)))


def is_annotation(heading: str) -> bool:
    return is_identifier(heading) or bool(_ANNOTATION.fullmatch(_plain(heading)))


def check_one_kind(columns: list[str]) -> None:
    """Refuse columns that give each sample several kinds of value, such as a mean and its error."""
    samples, headings = defaultdict(list), set(columns)
    for found in (form.fullmatch(c[:200]) for form in _KIND_BESIDE_SAMPLE for c in columns):
        if found:
            samples[found["before"], found["after"]].append(found["sample"])
    for (before, _), names in ((kind, own) for kind, own in samples.items() if len(set(own)) > 1):
        parts = (c.rpartition(names[0]) if before else c.partition(names[0]) for c in columns)
        kinds = [(a, b) for a, own, b in parts if own and not (b if before else a)]
        kinds = [(a, b) for a, b in kinds if all(a + name + b in headings for name in names)]
        if len(kinds := list(dict.fromkeys(kinds))) > 1:
            patterns = [f"{glob.escape(a)}*{glob.escape(b)}" for a, b in kinds]
            offers = [[*map(glob.escape, names)] if own == "*" else own for own in patterns]
            raise TableError(
                f"each sample has {len(kinds)} kinds of value, which cannot be clustered together; "
                f"choose with {either('select', offers)}, or take all with {option(select='*')}"
            )


def missing_codes_in(x: np.ndarray) -> np.ndarray:
    """Return the values, such as −999, that seem to stand for a missing one.

    A code lies at one end of a column, and either recurs or is far from the other values. One that
    could well be a count or a percentage must do both.
    """
    codes = []
    for ends in (np.fmin.reduce(x), np.fmax.reduce(x)):
        for end in (e for e in np.unique(ends) if _MISSING_CODE.fullmatch(f"{e:.12g}")):
            own = x[:, ends == end]
            others = own[own != end]
            signs = np.sum(own == end) > 1, not (others / end > 1 / 3).any()
            codes += [end] * (any(signs) if end < -100 or end > 1e19 else all(signs))
    return np.unique(codes)


def note_doubtful_columns(
    x: np.ndarray, columns: Sequence[str], kept: Sequence[str], notes: list[str]
) -> None:
    """Name the columns that were read as measurements, but look like something else."""
    signs = {"by its heading": np.array([bool(_DOUBTFUL.fullmatch(_plain(c))) for c in columns])}
    if columns[0] in ("X", "V1") and len(np.unique(x[:, 0])) == len(x) and not (x[:, 0] % 1).any():
        signs["by its heading"][0] = True  # R's name for a column of identifiers that had none
    if len(x) >= _LEAST_ROWS:
        signs |= _signs_in_values(np.ma.masked_invalid(x[:: -(-len(x) // _ROWS_TO_JUDGE)]))
    is_new = ~np.isin(columns, kept)
    for sign, found in signs.items():
        is_rare = 2 * found.sum() <= len(columns) or (sign == "by its heading" and not found.all())
        if is_rare and (found := found & is_new).any():
            names = [columns[j] for j in np.flatnonzero(found).tolist()]
            notes.append(
                f"Read as data, but like an annotation {sign}: {listed(names)}. To leave a column "
                f"out, pass {option(drop=names[:1])}."
            )
            is_new &= ~found


def _signs_in_values(x: np.ma.MaskedArray) -> dict[str, np.ndarray]:
    is_whole, size = (x == x.round()).all(axis=0), np.ma.median(abs(x), axis=0)
    usual, has_zeros = np.ma.median(size), (x == 0).mean(axis=0) > 0.5
    signs = {
        "in being constant": x.max(axis=0) == x.min(axis=0),
        "in counting upwards": is_whole & (x[1:] > x[:-1]).all(axis=0),
        "in holding whole numbers": is_whole,
        "in its scale": (size / _OTHER_SCALE > usual) | (size < usual / _OTHER_SCALE) & ~has_zeros,
    }
    return {sign: np.ma.filled(found, False) for sign, found in signs.items()}


def _plain(heading: str) -> str:
    return re.sub(r"[\s_.()\[\]%-]+", "_", heading[:100].lower()).strip("_")
