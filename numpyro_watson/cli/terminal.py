"""What the command prints, and the readers' arguments as its flags."""

import ast
import re
import shlex
from typing import Any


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

    names = "columns|unit|drop|keep|header|decimal|separator|encoding|sheet"
    return re.sub(rf"`({names})=([^`]*)`", rewrite, message)


def _flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no-{name}"
    if isinstance(value, dict):
        value = [f"{meaning}={heading or ''}" for meaning, heading in value.items()]
    words = (
        [str(word) or "-" for word in value] if isinstance(value, list | tuple) else [str(value)]
    )
    # Double quotes serve in Windows's shell too.
    quoted = [
        f'"{w}"' if re.fullmatch(r"[\w =/()°.;]*[ ;(][\w =/()°.;]*", w) else shlex.quote(w)
        for w in words
    ]
    return " ".join([f"--{name}", *quoted])


def columns_from_flag(words: list[str] | None) -> Any:
    if words is None:
        return None
    if len(words) == 1 and words[0].count("=") != 1:
        words = [word.strip() for word in words[0].split(",")]
    if not any("=" in word for word in words):
        return [None if word in ("", "-") else word for word in words]
    if not all("=" in word for word in words):
        raise ValueError("--columns takes either meanings in order, or MEANING=HEADING throughout")
    return {meaning: heading or None for meaning, heading in (w.split("=", 1) for w in words)}
