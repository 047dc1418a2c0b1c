"""What the command prints, and the readers' arguments as its flags."""

import ast
import re
from typing import Any

# Double quotes are the only ones that POSIX shells and cmd.exe share, and even within those, these
# characters have a meaning to one or the other. So advice writes each as its code, as in {U+24}.
_UNSAFE = re.compile(r"""["$%!`\\^]|^-(?=.)|\{(?=U\+)""")
_ESCAPE = re.compile(r"\{U\+([0-9A-F]{1,5})\}")
_OPTIONS = (
    "columns|where|skip_bad_rows|unit|drop|keep|select|missing_codes|header|decimal|separator"
    "|encoding|sheet"
)


def say(*lines: str) -> None:
    print(*map(printable, lines), sep="\n", flush=True)


def printable(text: str) -> str:
    """On one line, with no codes that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def as_flags(message: str) -> str:
    """Rewrite each `name=value` that a reader suggests."""

    def rewrite(match: re.Match[str]) -> str:
        try:
            return _flag(match[1], ast.literal_eval(match[2]))
        except (ValueError, SyntaxError):  # the backticks were in the user's own text
            return match[0]

    return re.sub(rf"`({_OPTIONS})=([^`]*)`", rewrite, message)


def _flag(name: str, value: Any) -> str:
    flag = "--" + name.replace("_", "-")
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if name == "where":
        pairs = ((h, v) for h, own in value.items() for v in _as_list(own))
        return " ".join(f"{flag} {_quoted(f'{_escaped(h)}={_escaped(v)}')}" for h, v in pairs)
    if isinstance(value, dict):
        words = [f"{meaning}={_escaped(heading or '')}" for meaning, heading in value.items()]
    else:
        words = [_escaped(word or "-") for word in _as_list(value)]
    return " ".join([flag, *map(_quoted, words)])


def _as_list(value: Any) -> list:
    return list(value) if isinstance(value, list | tuple) else [value]


def _escaped(text: str) -> str:
    def code(character: str) -> str:
        return f"{{U+{ord(character):X}}}"

    text = _UNSAFE.sub(lambda match: code(match[0]), text)
    return "".join(c if c.isprintable() and c != "=" else code(c) for c in text)


def unescaped(text: str) -> str:
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)


def _quoted(word: str) -> str:
    # A bare word that ended in a point or a comma could not be told from the sentence about it.
    return word if re.fullmatch(r"[\w=/.-]*[\w=-]", word) else f'"{word}"'


def columns_from_flag(words: list[str] | None) -> Any:
    if words is None:
        return None
    if len(words) == 1 and words[0].count("=") != 1:
        words = [word.strip() for word in words[0].split(",")]
    if not any("=" in word for word in words):
        return [None if word in ("", "-") else word for word in words]
    if not all("=" in word for word in words):
        raise ValueError("--columns takes either meanings in order, or MEANING=HEADING throughout")
    return {
        meaning: unescaped(heading) or None for meaning, heading in (w.split("=", 1) for w in words)
    }


def where_from_flag(words: list[str] | None) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    for heading, sign, value in (word.partition("=") for word in words or ()):
        if not sign:
            raise ValueError(f"--where takes HEADING=VALUE, got {heading!r}")
        where.setdefault(unescaped(heading), []).append(unescaped(value))
    return where
