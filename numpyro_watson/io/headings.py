"""What the heading of a column of orientations means, and in what unit."""

import re
import unicodedata
from functools import lru_cache

STRIKES = ("strike", "right-hand strike", "left-hand strike")
PLANE_BEARINGS = (*STRIKES, "dip direction")
# The bearing and the slope that give a plane or a line.
PAIRS = (
    *((bearing, "dip") for bearing in PLANE_BEARINGS),
    ("trend", "plunge"),
    ("declination", "inclination"),
)
SLOPES = ("dip", "plunge", "inclination")
VECTORS = (("x", "y", "z"), ("east", "north", "up"), ("north", "east", "down"))
WEIGHTS = ("count", "weight")

# Each is matched against a heading's letters, in lower case, without the words of _IDLE.
_RIGHT, _LEFT = "(rhr?|right(hand(rule)?)?)", "(lhr?|left(hand(rule)?)?)"
_STRIKE, _AZIMUTH = "(strike|strk|str|stk)s?", "(azimuth|azim|azm|azi|az|bearing)s?"
_SPELLINGS = {
    "strike": f"{_STRIKE}({_AZIMUTH}|direction|dir)?",
    "right-hand strike": f"{_STRIKE}{_RIGHT}|{_RIGHT}{_STRIKE}",
    "left-hand strike": f"{_STRIKE}{_LEFT}|{_LEFT}{_STRIKE}",
    "dip direction": f"(dip|dp|d)(directions?|direc|direct|dirn?|dr|d|{_AZIMUTH})"
    f"|({_AZIMUTH}|direction)dip",
    "dip": "dips?|dp|dip(amount|magnitude|mag|ang)",
    "dip quadrant": "(dip|dp|d)?(quadrant|quad)|dq|dipq|dip(sense|side|letters?|octant|towards?)"
    "|(dip|dp)card(inal)?",
    "trend": f"trends?|trnd|trd|trn|tr|(plunge|trend)({_AZIMUTH}|direction|dir)|directionplunge",
    "plunge": "plunges?|plung|plun|plng|plg|pl",
    "declination": "(dir)?(declination|decl|dec)(geo|tc|is|g|s)?",
    "inclination": "(dir)?(inclination|incl|inc)(geo|tc|is|g|s)?",
    **{axis: f"(n|v|u|d|normal|vector|dir)?{axis}" for axis in "xyz"},
    **{side: side for side in ("east", "north", "up", "down")},
    "azimuth": f"{_AZIMUTH}|direction|dir",
    "angle": "angles?|theta|orientation",
    "count": "(counts?|cnt|quantity|qty|frequency|freq|multiplicity|occurrences|tally)n?"
    "|(n|no|num|number|count)(joints|fractures|planes|readings|measurements|poles|lines)",
    "weight": "(sampling|terzaghi)?(weights?|weighting|wt|wgt)(factor)?",
}
MEANINGS = tuple(_SPELLINGS)
UNITS = {
    "degrees": "deg|degs|degrees?|[°º˚]",
    "radians": "rad|rads|radians?",
    "gons": "gons?|grads?|gradians?",
}
_IDLE = re.compile(
    r"true?|of|in|angle|value|measured|corrected|plane|planar|joint|fracture|bed|bedding|fault"
    r"|foliation|cleavage|line|linear|lineation|pole|axis|magnetic|tn|frac|amount|site|specimen"
    r"|sample|average|mean|orientation|de|del|du|la|der|des|" + "|".join(UNITS.values())
)
_OF_LINES = {"line", "linear", "lineation", "pole", "axis"}
AS_LINES = {"dip": "plunge", **dict.fromkeys(PLANE_BEARINGS, "trend")}
# Spanish, French and German words, without their accents.
_IN_ENGLISH = {
    "strike": "rumbo|streichen|streich(richtung|winkel)",
    "dip": "buzamiento|buz|manteo|echado|pendage|(ein)?fall(en|s?winkel)",
    "dip direction": "(ein)?falls?(richtung|azimut)",
    "direction": "direccion|sentido|sens|richtung",
    "azimuth": "a[zc]imut",
    "trend": "(ab)?tauchrichtung",
    "plunge": "inmersion|cabeceo|plongement|abtauchen|(ab)?tauchwinkel",
    "declination": "declinacion|declinaison|deklination",
    "inclination": "inclinacion|inclinaison|inklination",
    "angle": "angulo|winkel",
    "count": "cantidad|frecuencia|anzahl|haufigkeit|effectif",
    "deg": "grados|degres",
}
_LONGEST = 60


@lru_cache(4096)
def meaning_of(heading: str) -> str | None:
    """One of MEANINGS, or two with a slash between for a cell that holds both angles."""
    if len(heading) > _LONGEST:
        return None
    sides = re.split(r"[/\\→]|->", heading)
    if len(sides) == 2 and (pair := _as_pair(*map(_letters, sides))):
        return pair
    letters = _letters(heading)
    if single := _single(letters):
        is_of_line = single not in STRIKES and _OF_LINES & set(words_of(heading))
        return AS_LINES.get(single, single) if is_of_line else single
    cuts = range(3, len(letters) - 2)
    return next(filter(None, (_as_pair(letters[:i], letters[i:]) for i in cuts)), None)


def dual_meanings(heading: str) -> dict[str, str]:
    """For a heading such as "Trd/Strk", its meanings in the rows of "planes" and of "lines"."""
    sides = [str(meaning_of(side)) for side in heading.split("/")[:3]]
    pairs = [own for own in (sides, sides[::-1]) if own[1:] == [AS_LINES.get(own[0])]]
    return dict(zip(("planes", "lines"), pairs[0], strict=True)) if pairs else {}


def unit_of(text: str) -> str | None:
    words = words_of(text[:_LONGEST])
    found = (
        unit for unit, spelling in UNITS.items() for word in words if re.fullmatch(spelling, word)
    )
    return next(found, None)


def words_of(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    spaced = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", spaced))
    for english, spelling in _IN_ENGLISH.items():
        spaced = re.sub(rf"(?<![a-z])({spelling})(?![a-z])", english, spaced)
    return re.findall(r"[°º˚%]|[^\W\d_º]+", spaced)


def hint_in(heading: str) -> str | None:
    """The meaning of the heading's last or first words, as in "K1dec" or "dip of S0"."""
    words = words_of(heading[:_LONGEST])
    ends = [words[i:] for i in range(len(words))] + [words[:-i] for i in range(1, len(words))]
    return next(filter(None, (meaning_of(" ".join(end)) for end in ends)), None)


def _letters(heading: str) -> str:
    words = [word for word in words_of(heading) if word != "and"]
    telling = [word for word in words if not _IDLE.fullmatch(word)]
    letters = "".join(telling or [word for word in words if word in ("angle", "orientation")][-1:])
    return re.sub(r"(?<=.{3})(deg|degrees|angle)$", "", letters)


def _single(letters: str) -> str | None:
    return next((name for name, form in _SPELLINGS.items() if re.fullmatch(form, letters)), None)


def _as_pair(left: str, right: str) -> str | None:
    first, second = _single(left), _single(right)
    if (first, right) in (("dip", "direction"), ("dip", "dir")):
        second = "dip direction"
    if second == "dip" and left in ("direction", "dir"):
        first = "dip direction"
    if (first, second) == ("azimuth", "plunge"):
        first = "trend"
    if first == "strike" and (rule := re.fullmatch(f"dip({_RIGHT}|{_LEFT})", right)):
        first, second = _single(left + rule[1]), "dip"
    is_vague = {first, second} == {"azimuth", "dip"}  # which is refused later, with its options
    if (first, second) in PAIRS or (second, first) in PAIRS or is_vague:
        return f"{first}/{second}"
    return None
