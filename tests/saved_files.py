"""Writes known axes and matrices in the many forms in which people save them."""

import csv
import gzip
import io

import numpy as np
import openpyxl

from numpyro_watson.io import read_orientations

COMPASS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"]
HEADINGS = {
    "strike": ["strike", "Strike", "STRIKE", "str", "Strike (°)", "strike_deg"],
    "dip": ["dip", "Dip", "DIP", "dip angle", "Dip (deg)", "dip_deg", "True Dip"],
    "direction": ["dip direction", "DipDir", "dip_dir", "DD", "Dip Azimuth", "dipaz", "Dip dir."],
    "quadrant": ["dip quadrant", "Quad", "Dip_direction", "DipQuadrant", "dir"],
    "trend": ["trend", "Trend", "TRD", "trend (deg)", "azimuth", "bearing"],
    "plunge": ["plunge", "Plunge", "PLG", "plunge_deg"],
    "declination": ["dec", "Declination", "decl", "dir_dec"],
    "inclination": ["inc", "Inclination", "incl", "dir_inc"],
    "count": ["count", "Quantity", "freq", "weight"],
}
TITLES = ["North quarry", "# exported 2024-05-01", "Survey of 3 May, east wall", "Müller’s notes"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def read_text(content, **options):
    file = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    return read_orientations(file, **options)


def lines_along(trend, plunge):
    trend, plunge = np.radians(trend), np.radians(plunge)
    level = np.cos(plunge)
    return np.column_stack([level * np.sin(trend), level * np.cos(trend), -np.sin(plunge)])


def poles_of(direction, dip):
    """Across the strike and the line of steepest descent."""
    return np.cross(lines_along(direction - 90, 0 * dip), lines_along(direction, dip))


def assert_same_axes(found, expected, tolerance=1e-9):
    assert found.shape == np.shape(expected)
    apart = np.minimum(*(np.linalg.norm(found + s * np.array(expected), axis=1) for s in (1, -1)))
    assert apart.max() < tolerance


def field_table(rng):
    """Rows of cells with the header first, the axes, the weights, and the decimal mark."""
    size, decimal, sign = rng.integers(6, 30), pick(rng, "..,"), pick(rng, ["", "", "°", "º"])
    step, gap, case = pick(rng, [1, 0.5]), pick(rng, ["", " "]), pick(rng, [str.upper, str.lower])
    direction, dip = rng.integers(0, 360 / step, size) * step, rng.integers(5, 88, size) + step % 1

    def numbers(values, sign=sign):
        return [f"{value:g}{sign}".replace(".", decimal) for value in values]

    def bearings(values):
        values = values % 360
        off = numbers(90 - abs(90 - values % 180))
        ends = ["NS"[int(90 < v < 270)] + "EW"[int(v > 180)] for v in values]
        return [case(gap.join([end[0], text, end[1]])) for end, text in zip(ends, off, strict=True)]

    def joined(first, second, mark):
        return [a + mark + b for a, b in zip(first, second, strict=True)]

    def heading(name):
        return pick(rng, HEADINGS[name])

    letters = [case(COMPASS[round(value / 45) % 8]) for value in direction]
    either = pick(rng, [numbers, bearings])((direction + 90) % 180)
    is_up, x = rng.random(size) < 0.3, poles_of(direction, dip)
    trend, plunge = (direction + 180 * ~is_up) % 360, np.where(is_up, dip - 90, 90 - dip)
    given = [text if rng.random() < 0.6 else "NA" for text in numbers(direction)]
    strike, dips, lettered = (
        numbers((direction - 90) % 360),
        numbers(dip),
        joined(numbers(dip), letters, gap),
    )
    forms = [
        {heading("direction"): numbers(direction + 360 * is_up), heading("dip"): dips},
        {heading("direction"): bearings(direction), heading("dip"): dips},
        {heading("strike"): strike, heading("dip"): dips},
        {"strike (LHR)": numbers((direction + 90) % 360), heading("dip"): dips},
        {heading("strike"): either, heading("dip"): lettered},
        {heading("strike"): either, heading("dip"): dips, heading("quadrant"): letters},
        {heading("strike"): strike, heading("dip"): dips, heading("direction"): given},
        {heading("strike"): either, heading("dip"): dips, heading("direction"): numbers(direction)},
        {"strike/dip": joined(either, lettered, "/")},
        {"Dip/DipDir": joined(dips, numbers(direction), pick(rng, ["/", " / "]))},
        {heading("trend"): numbers(trend), heading("plunge"): numbers(plunge)},
        {heading("declination"): numbers(trend), heading("inclination"): numbers(plunge)},
        {n: [repr(v).replace(".", decimal) for v in x[:, j].tolist()] for j, n in enumerate("xyz")},
    ]
    columns, weight = pick(rng, forms), None
    if rng.random() < 0.3:
        weight = rng.integers(1, 9, size)
        columns[heading("count")] = numbers(weight, "")
    if rng.random() < 0.4:
        columns["station"] = [f"{pick(rng, ['A', 'Öl', 'st'])}{i}" for i in range(size)]
    if rng.random() < 0.3:
        columns["depth"] = numbers(rng.integers(0, 9000, size) / 10, "")
    order = [list(columns)[j] for j in rng.permutation(len(columns))]
    return [order, *map(list, zip(*(columns[h] for h in order), strict=True))], x, weight, decimal


def matrix_table(rng):
    """Rows of cells, the values, the rows' and the columns' names, and the decimal mark."""
    n, p, decimal = rng.integers(3, 30), rng.integers(2, 8), pick(rng, "..,")
    x = pick(rng, [rng.integers(0, 5000, (n, p)) * 1.0, rng.normal(size=(n, p)).round(5)])
    x[1:][rng.random((n - 1, p)) < pick(rng, [0, 0.1])] = np.nan
    names = [pick(rng, ["g", "zoë", "1007_s_at"]) + str(i) for i in range(n)]
    samples = [f"s{j}" for j in range(p)]
    text = [[f"{v:.9g}".replace(".", decimal).replace("nan", "NA") for v in row] for row in x]
    extra, below = {}, []
    corner = pick(rng, ["gene", "Geneid", "UID", "Name", "ID_REF", "probe_id"])
    if corner == "Geneid":
        place = ["Chr", "Start", "End", "Strand", "Length"]
        extra = dict(zip(place, ["7", "100", "900", "+", "801"], strict=True))
    elif corner == "UID":
        extra, below = {"NAME": "kinase", "GWEIGHT": "1"}, [["EWEIGHT", "NA", "NA", *["1"] * p]]
    elif corner == "Name":
        extra = {"Description": "na"}
    rows = [[name, *extra.values(), *row] for name, row in zip(names, text, strict=True)]
    return [[corner, *extra, *samples], *below, *rows], x, names, samples, decimal


def save(rng, rows, decimal):
    """The bytes of a file with these rows, in a random dialect, encoding and container."""
    titles = [pick(rng, TITLES) for _ in range(pick(rng, [0, 0, 1, 2]))]
    if rng.random() < 0.1:
        return workbook([[title] for title in titles] + [[]] + rows)
    separator = pick(rng, ["\t", ";", ",", "|", " ", "   "])
    end, text = pick(rng, ["\n", "\r\n", "\r"]), io.StringIO()
    text.writelines(title + end for title in titles)
    quoting = pick(rng, [csv.QUOTE_MINIMAL] * 3 + [csv.QUOTE_ALL])
    if separator == "," == decimal:
        quoting = csv.QUOTE_ALL
    for row in rows:
        if separator.startswith(" "):
            text.write(separator.join(row) + end)
        else:
            csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerow(row)
        text.write(end * (rng.random() < 0.05))
    encoding = pick(rng, ["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
    content = text.getvalue().encode(encoding)
    return gzip.compress(content, mtime=0) if rng.random() < 0.15 else content


def workbook(*sheets):
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    for i, rows in enumerate(sheets):
        sheet = book.create_sheet(f"sheet {i + 1}")
        for row in rows:
            sheet.append([int(cell) if str(cell).isdecimal() else cell for cell in row])
    book.save(file)
    return file.getvalue()


def short_name(value):
    """For a test's case. Packed bytes hold the time, and the workers must agree on the names."""
    return "bytes" if isinstance(value, bytes) else repr(value)[:30]
