"""Formats that declare their layout, workbooks' hidden parts, and formats that are not read."""

import io
import json
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from saved_files import assert_same_axes, poles_of, read_text, short_name, workbook

from numpyro_watson.io import read_matrix
from numpyro_watson.io.workbook import _outline

POLES = poles_of(np.array([130.0, 290.0]), np.array([60.0, 25.0]))
SAMPLES, GENES = ["GC", "POS", "Length", "id"], ["Rep", "#12", 'a"b', "total"]
VALUES = np.arange(16.0).reshape(4, 4)


def tabbed(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_a_gct_file_is_what_its_second_line_declares(version):
    above = [["#batch", "na", 1, 1, 2, 2]] * (version == "1.3")
    counts = [4, 4, 1, 1] if above else [4, 4]
    rows = ([name, '5" end', *row] for name, row in zip(GENES, VALUES, strict=True))
    content = tabbed([f"#{version}"], counts, ["Name", "Description", *SAMPLES], *above, *rows)
    x, genes, samples, _ = read_matrix(io.StringIO(content))
    assert_array_equal(x, VALUES)
    assert (genes, samples) == (GENES, SAMPLES)


def test_a_wide_gct_file_may_have_many_rows_of_annotations():
    samples, values = [f"s{j}" for j in range(5000)], np.arange(10_000).reshape(2, -1)
    above = [[f"trait{i}", *["a"] * 5000] for i in range(45)]
    rows = ([name, *row] for name, row in zip("AB", values, strict=True))
    content = tabbed(["#1.3"], [2, 5000, 0, 45], ["id", *samples], *above, *rows)
    assert_array_equal(read_matrix(io.StringIO(content)).x, values)


def magic(*rows):
    headings = ["specimen", "dir_dec", "dir_inc", "result_quality", "method_codes", "vgp_lat"]
    return tabbed(["tab", "specimens"], headings, *rows)


def test_a_magic_table_gives_each_good_line_once():
    first, second = ["a", 310, 30, "g", "LP-DIR-T:DE-BFL"], ["b", 110, 65, "", "DE-BFP:DE-FM"]
    bad, plane = ["c", 5, 5, "b", "DE-BFL"], ["d", 7, 7, "g", "LP-DIR-AF:DE-BFP"]
    content = magic(first, ["a", "310.0", *first[2:], 44], bad, plane, second, ["e", *first[1:]])
    found = read_text(content)
    assert_same_axes(found.x, POLES[[0, 1, 0]])
    assert list(found.left_out.index) == [4, 5, 6]
    assert sum(note.startswith("Left out, as") for note in found.notes) == 3
    assert list(read_text(content, where={"result_quality": "b"}).table["specimen"]) == ["c"]
    assert "their poles" in " ".join(read_text(magic(plane)).notes)
    with pytest.raises(ValueError, match="every row is bad"):
        read_text(magic(bad))


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_number_typed_in_a_workbook_has_no_separator(decimal):
    content = workbook([["gene", "a", "b"], ["x", 1.234, "2,5"], ["y", 0.5, 1234]])
    x = read_matrix(io.BytesIO(content), decimal=decimal).x
    assert_array_equal(x, [[1.234, 2.5], [0.5, 1234]])


def test_full_width_numbers_are_read_and_names_are_left():
    assert_same_axes(read_text("strike,dip\nＮ４０Ｅ,６０．０ ＳＥ\n２００,25．0 W").x, POLES)
    rows = [["gene", "試料１", "b"], ["遺伝子２", "－１．５", "２"], ["y", "3", "4"]]
    for content in (tabbed(*rows).encode(), workbook(rows)):
        x, genes, samples, _ = read_matrix(io.BytesIO(content))
        assert_array_equal(x, [[-1.5, 2], [3, 4]])
        assert (genes[0], samples[0]) == ("遺伝子２", "試料１")


def test_a_geo_matrix_may_begin_with_null_probes():
    probes = [[f"p{i}", "null", "null"] for i in range(1200)] + [["Rep", 1, 2]]
    marks = [[f"!series_matrix_table_{end}"] for end in ("begin", "end")]
    top = ["!Series_title", '"5" of rain"'], marks[0], ['"ID_REF"', '"GC"', '"b"']
    x, genes, samples, _ = read_matrix(io.StringIO(tabbed(*top, *probes, marks[1])))
    assert (x.shape, genes[-1], samples, list(x[-1])) == ((1201, 2), "Rep", ["GC", "b"], [1, 2])


def test_a_magic_contribution_gives_its_sites_or_the_table_that_is_named():
    def table(name, *rows):
        return tabbed(["tab delimited", name], [name[:-1], "dir_dec", "dir_inc", "bed_dip"], *rows)

    sites = table("sites", ["total", 310, 30, 5], ["#2", 110, 65], ['a"', "", "", 7])
    content = ">>>>>>>>>>\n".join([table("samples", ["s", 310, 30, 1]), sites])
    assert_same_axes(read_text(content).x, POLES)
    assert_same_axes(read_text(content, sheet="samples").x, POLES[:1])
    with pytest.raises(ValueError, match="no table 'ages', only 'samples', 'sites'"):
        read_text(content, sheet="ages")


@pytest.mark.parametrize("indent", [None, 2])
def test_the_properties_of_geojson_are_a_table(indent):
    own = [{"strike": 40, "dip": 60}, None, {"name": "a,b", "dip": 25.0, "strike": "200"}]
    features = [{"type": "Feature", "geometry": None, "properties": p} for p in own]
    content = json.dumps({"type": "FeatureCollection", "features": features}, indent=indent)
    found = read_text(content)
    assert_same_axes(found.x, POLES)
    assert list(found.table.index) == [1, 3]
    with pytest.raises(ValueError, match="GeoJSON"):
        read_text(content[:-9])


def edited_workbook(edit, *sheets):
    book, file = openpyxl.load_workbook(io.BytesIO(workbook(*sheets))), io.BytesIO()
    edit(*book.worksheets)
    book.save(file)
    return file.getvalue()


def test_a_workbooks_hidden_and_merged_parts():
    def edit(hidden, sheet):
        hidden.sheet_state, sheet.row_dimensions[3].hidden = "hidden", True
        sheet.merge_cells("A2:A3")

    rows = [["site", "dd", "dip"], ["A", 130, 60], ["", 290, 25], ["B", 10, 10]]
    found = read_text(
        edited_workbook(edit, [["dd", "dip"], [1, 2], [3, 4]], rows), where={"site": "A"}
    )
    assert_same_axes(found.x, POLES)
    assert "Hidden or filtered rows are read too: line 3." in found.notes


def test_empty_cells_at_the_far_right_are_not_visited():
    def edit(sheet):
        sheet["XFD2"].number_format = "0.0"

    content = edited_workbook(edit, [["dd", "dip"], [130, 60], [290, 25]])
    assert_same_axes(read_text(content).x, POLES)
    assert _outline(openpyxl.load_workbook(io.BytesIO(content), read_only=True).active)[0] == 2


def strict_workbook():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("_rels/.rels", "http://purl.oclc.org/ooxml/officeDocument/relationships")
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x03\x7c\x05\x11" + bytes(60), "dbf table; export it as CSV"),
        (b"\xd0\xcf\x11\xe0" + bytes(60), r"\.xls.*save it as"),
        (b"^SERIES = GSE1\n!Series_title = a\n", "SOFT format; download the series matrix"),
        (strict_workbook(), "strict OOXML; save it as"),
        ("Süd,Höhe\n1,2\n".encode("cp850"), "encoding='cp850'"),
        ("Fläche,Größe\n1,2\n".encode("mac_roman"), "encoding='mac_roman'"),
    ],
    ids=short_name,
)
def test_a_file_that_is_not_read_is_named_with_its_remedy(content, message):
    with pytest.raises(ValueError, match=message):
        read_text(content)
