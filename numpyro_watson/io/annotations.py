"""Tells the measurements of a matrix from the columns and rows that only describe them."""

import re
from collections.abc import Sequence

import numpy as np

from numpyro_watson.io.messages import listed, option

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
_ROWS_TO_JUDGE, _LEAST_ROWS = 2000, 5
_OTHER_SCALE = 30  # times the usual column's size


def is_identifier(heading: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(_plain(heading)))


def is_annotation(heading: str) -> bool:
    return is_identifier(heading) or bool(_ANNOTATION.fullmatch(_plain(heading)))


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
