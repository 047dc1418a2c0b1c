"""Whoever follows a refusal's advice, in Python or pasted into a shell, ends at the right axes."""

import ast
import csv
import re
import subprocess

import numpy as np
import pytest
from saved_files import lines_along, pick, poles_of

from numpyro_watson.cli.parser import command_parser
from numpyro_watson.cli.running import read_surveys
from numpyro_watson.cli.terminal import as_flags
from numpyro_watson.io import read_orientations

FILES, MOST_QUESTIONS = 120, 5
ODD = [
    "$HOME",
    'a "b"',
    "50% of",
    "x&y",
    "it's",
    "-v",
    "a=b",
    "(α)",
    "c:\\t",
    "`id`",
    "p|q!",
    "^_^",
]
LETTERS = np.array(["N", "NE", "E", "SE", "S", "SW", "W", "NW", "N"])


def doubtful_table(rng):
    """Return columns as pairs (heading, cells), whether they have a header, and the right axes."""
    size = rng.integers(8, 25)
    direction, dip = rng.integers(0, 360, size), rng.integers(10, 85, size)
    direction[0], odd = 200, list(rng.permutation(ODD))
    meaning = pick(rng, ["dip direction", "strike", "trend"])
    bearing = (direction - 90 * (meaning == "strike")) % 360
    x = lines_along(direction, dip) if meaning == "trend" else poles_of(direction, dip)
    known = [meaning, "plunge" if meaning == "trend" else "dip"]
    headings = pick(rng, [known, known, ["azimuth", "dip"], odd[:2], [meaning, odd[0]], None])
    values, is_wanted, others = [bearing, dip], np.ones(size, bool), []
    if headings == known and meaning == "strike" and rng.random() < 0.7:
        values[0] = bearing % 180
        others += [(odd[2], pick(rng, [LETTERS[np.round(direction / 45).astype(int)], direction]))]
        others += [("sense", rng.choice(["N", "S"], size))] * (rng.random() < 0.5)
        values[0][0] += 180  # so that some strike breaks the rule
    elif rng.random() < 0.2:
        values = [np.radians(own).round(9) for own in values]
    elif rng.random() < 0.3:
        values[1], is_wanted[3] = (
            np.where(np.arange(size) == 3, pick(rng, ["99", "6o"]), dip),
            False,
        )
    if headings and rng.random() < 0.3:
        others += [("n", 1 + np.arange(size) % 3)]
    if headings and rng.random() < 0.3:
        frames = np.where(np.arange(size) % 4 == 1, odd[3], odd[4])
        others, is_wanted = [*others, ("tilt correction", frames)], is_wanted & (frames == odd[4])
    columns = list(zip(headings or "ab", values, strict=True))[:: pick(rng, [1, -1])]
    numbering = [("id", np.arange(size) + 1)] * (rng.random() < 0.5)
    return numbering + columns + others, headings is not None, x[is_wanted]


def in_posix_shell(text):
    words = subprocess.run(f"printf '%s\\0' {text}", shell=True, capture_output=True, check=True)
    return words.stdout.decode().split("\0")[:-1]


def in_cmd_exe(text):
    """By Microsoft's rules, for text with none of the characters that cmd.exe would act on."""
    assert not re.search(r"[%!\\]", text)
    assert not re.search(r"[&|<>^()']", re.sub('"[^"]*"', "", text))
    return [word.replace('"', "") for word in re.findall(r'(?:"[^"]*"|\S)+', text)]


def by_python(path, advice):
    pairs = (option.strip("`").split("=", 1) for option in advice)
    return read_orientations(path, **{name: ast.literal_eval(value) for name, value in pairs})


def by_command(path, advice):
    words = in_cmd_exe(pasted := " ".join(map(as_flags, advice)))
    assert not advice or words == in_posix_shell(pasted)
    return read_surveys(command_parser().parse_args(["sets", str(path), *words]))[""]


def readings(read, path, advice=(), depth=0):
    """The axes at the end of each way through the refusals. Each option is added to the last."""
    try:
        yield depth, read(path, advice).x
    except ValueError as error:
        for option in re.findall(r"`\w+=[^`]*`", str(error)) if depth < MOST_QUESTIONS else ():
            if option not in advice:
                yield from readings(read, path, (*advice, option), depth + 1)


@pytest.mark.parametrize("read", [by_python, by_command])
def test_following_the_advice_ends_in_the_right_axes(read, tmp_path):
    num_refused = 0
    for seed in range(FILES):
        columns, is_headed, x = doubtful_table(np.random.default_rng(seed))
        with (path := tmp_path / "table.csv").open("w", newline="", encoding="utf-8") as file:
            rows = zip(*([heading, *cells] for heading, cells in columns), strict=True)
            csv.writer(file).writerows(list(rows)[not is_headed :])
        depths = (
            depth
            for depth, found in readings(read, path)
            if found.shape == x.shape and np.allclose(abs(np.sum(found * x, axis=1)), 1, atol=1e-9)
        )
        depth = next(depths, None)
        assert depth is not None, (seed, path.read_text("utf-8"))
        num_refused += depth > 0
    assert num_refused > FILES / 2
