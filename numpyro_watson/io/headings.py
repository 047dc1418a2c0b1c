"""What the heading of a column of orientations means, and in what unit."""

import re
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
_RIGHT, _LEFT = "(rhr?|righthand(rule)?)", "(lhr?|lefthand(rule)?)"
_STRIKE, _AZIMUTH = "(strike|strk|str|stk)s?", "(azimuth|azim|azm|azi|az|bearing)s?"
_SPELLINGS = {
    "strike": f"{_STRIKE}({_AZIMUTH}|direction|dir)?",
    "right-hand strike": f"{_STRIKE}{_RIGHT}|{_RIGHT}{_STRIKE}",
    "left-hand strike": f"{_STRIKE}{_LEFT}|{_LEFT}{_STRIKE}",
    "dip direction": f"(dip|dp|d)(directions?|direc|direct|dirn?|dr|d|{_AZIMUTH})|{_AZIMUTH}dip",
    "dip": "dips?|dp|dip(amount|magnitude|mag|ang)",
    "dip quadrant": "(dip|dp|d)?(quadrant|quad)|dq|dipq|dip(sense|side|letters?|octant|towards?)",
    "trend": f"trends?|trnd|trd|trn|tr|(plunge|trend)({_AZIMUTH}|direction|dir)",
    "plunge": "plunges?|plung|plun|plng|plg|pl",
    "declination": "(dir)?(declination|decl|dec)(geo|tc|is|g|s)?",
    "inclination": "(dir)?(inclination|incl|inc)(geo|tc|is|g|s)?",
    **{axis: f"(n|v|u|d|normal|vector|dir)?{axis}" for axis in "xyz"},
    **{side: side for side in ("east", "north", "up", "down")},
    "azimuth": f"{_AZIMUTH}|direction|dir",
    "angle": "angles?|theta|orientation",
    "count": "counts?|quantity|qty|frequency|freq|multiplicity",
    "weight": "(sample|sampling|terzaghi)?(weights?|weighting|wt|wgt)",
}
MEANINGS = tuple(_SPELLINGS)
UNITS = {
    "degrees": "deg|degs|degrees?|[°º˚]",
    "radians": "rad|rads|radians?",
    "gons": "gons?|grads?|gradians?",
}
_IDLE = re.compile(
    r"true?|of|in|angle|value|measured|corrected|plane|planar|joint|fracture|bed|bedding|fault"
    r"|foliation|cleavage|line|linear|lineation|pole|axis|" + "|".join(UNITS.values())
)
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
        return single
    cuts = range(3, len(letters) - 2)
    return next(filter(None, (_as_pair(letters[:i], letters[i:]) for i in cuts)), None)


def unit_of(text: str) -> str | None:
    words = _words(text[:_LONGEST])
    found = (
        unit for unit, spelling in UNITS.items() for word in words if re.fullmatch(spelling, word)
    )
    return next(found, None)


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    # A range such as "(0-360)" says nothing, but the digit of "dip 2" tells two columns apart.
    return re.findall(r"[°º˚%]|[^\W\d_º]+", spaced)


def _letters(heading: str) -> str:
    words = [word for word in _words(heading) if word != "and"]
    telling = [word for word in words if not _IDLE.fullmatch(word)]
    letters = "".join(telling or [word for word in words if word == "angle"])
    return re.sub(r"(?<=.{3})(deg|degrees|angle)$", "", letters)


def _single(letters: str) -> str | None:
    return next((name for name, form in _SPELLINGS.items() if re.fullmatch(form, letters)), None)


def _as_pair(left: str, right: str) -> str | None:
    first, second = _single(left), _single(right)
    if (first, right) in (("dip", "direction"), ("dip", "dir")):
        second = "dip direction"
    if (first, second) == ("azimuth", "plunge"):
        first = "trend"
    if first == "strike" and (rule := re.fullmatch(f"dip({_RIGHT}|{_LEFT})", right)):
        first, second = _single(left + rule[1]), "dip"
    is_vague = {first, second} == {"azimuth", "dip"}  # which is refused later, with its options
    if (first, second) in PAIRS or (second, first) in PAIRS or is_vague:
        return f"{first}/{second}"
    return None
