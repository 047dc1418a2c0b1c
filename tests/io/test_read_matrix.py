import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saved_files import short_name, workbook

from numpyro_watson.io import files, matrix, read_matrix

PLAIN = "gene,a,b,c\nzoë,1.5,-2,\nx2,0.25,4,1e-3\n"
TABS = PLAIN.replace(",", "\t")
VALUES = [[1.5, -2, np.nan], [0.25, 4, 1e-3]]
GEO = f'!Series_title\t"a "b"\n!series_matrix_table_begin\n{TABS}!series_matrix_table_end\n'


def read(content, **options):
    return read_matrix(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def beside(headings, cells, above=""):
    """The plain table with columns between the names and the values, and rows below the header."""
    header, *rows = [line.split("\t", 1) for line in TABS.splitlines()]
    lines = [f"{name}\t{cells}\t{values}\n" for name, values in rows]
    return f"{header[0]}\t{headings}\t{header[1]}\n{above}{''.join(lines)}"


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (PLAIN.encode("utf-8-sig"), []),
        (f"# {'遺伝子' * 200}\n{PLAIN}".encode("utf-16"), ["line 1"]),
        (PLAIN.encode("utf-32"), []),
        (PLAIN.replace("x2", '# as in,"the first\nx2'), ["line 3"]),
        (PLAIN.encode("cp1252"), ["Windows-1252"]),
        (gzip.compress(TABS.encode("utf-16"), mtime=0), []),
        (PLAIN.replace(",", ";").replace(".", ","), ["decimal marks"]),
        (PLAIN.replace("\n", "\r\n\r\n").replace(",", " , "), []),
        (PLAIN.replace("gene,", "").replace(",\n", ",NA\n"), ["one cell short"]),
        ("Spring cultures,,,\n,,,\n" + PLAIN + ",,,\nTotal,1,2,3\n", ["line 1", "'Total'"]),
        ("# exported\n" + PLAIN.replace("-2", "−2").replace("zoë", '"zoë"'), ["line 1"]),
        (PLAIN.replace("c\n", "c\ntissue,liver,liver,lung\n"), ["'tissue'"]),
        (PLAIN.replace("c\n", "c\n,-,mg,-\n"), ["'line 2'"]),
        (PLAIN.replace("c\n", "c\ntime,0,30,60\ngene,,,\n"), ["'time', 'gene'"]),
        ("".join(f",{line}\n" for line in [*PLAIN.split(), "Mean,1,2,3", "SD,1,1,1"]), ["'SD'"]),
        (",gene,a,b,c\n0,zoë,1.5,-2,\n1,x2,.25,4,.001", []),
        (beside("GWEIGHT", "1").replace("-2\t", "-2"), ["absent"]),
        (PLAIN + "__no_feature,9,9,9\n", ["'__no_feature'"]),
        (
            "# Program\n" + beside("Chr\tStart\tEnd\tStrand\tLength", "1;1\t5;9\t7;20\t+;+\t15"),
            ["'Chr', 'Start', 'End', 'Strand', 'Length'"],
        ),
        (beside("Entrez_Gene_Id\tgene length (bp)", "7157\t900"), ["'Entrez_Gene_Id', 'gene len"]),
        ("#1.2\n2\t3\n" + beside("Description", "17"), ["'Description'"]),
        ("#1.3\n2\t3\t1\t1\n" + beside("pr", "5", "dose\tna\t1\t2\t3\n"), ["'pr'", "'dose'"]),
        (beside("n\tGWEIGHT", "8\t1", "EWEIGHT\t\t\t1\t1\t1\n"), ["'n', 'GWEIGHT'", "'EWEIGHT'"]),
        (
            "GID\tUID\tGWEIGHT\ta\tb\tc\nAID\t\t\tA0X\tA1X\tA2X\nEWEIGHT\t\t\t1\t1\t1\n"
            "G0X\tzoë\t1\t1.5\t-2\t\nG1X\tx2\t1\t.25\t4\t.001",
            ["'GID', 'GWEIGHT'", "'AID', 'EWEIGHT'"],
        ),
        (GEO, ["lines 1 to 2, 6"]),
        (beside("note", '"seen twice:\n1\t2.5\t3\t4\t5\n""ok"", 7"'), ["'note'"]),
        (beside("note", f'"{"a" * 200_000}"').replace("\t", ","), ["'note'"]),
        (beside("note", '"' + "one; two; 3\n" * 20_000 + '"'), ["'note'"]),
        (workbook([["Title"], ["gene", *"abc"], ["zoë", 1.5, -2], ["x2", 0.25, 4, 1e-3]]), []),
    ],
    ids=short_name,
)
def test_each_format_gives_the_values_and_names_what_is_left_out(content, named):
    x, rows, columns, notes = read(content)
    assert_array_equal(x, VALUES)
    assert (rows, columns) == (["zoë", "x2"], ["a", "b", "c"])
    assert [name for name in named if name not in " ".join(notes)] == []


@pytest.mark.parametrize("separator", ",;\t ")
def test_rows_may_be_named_with_a_hash(separator):
    found = read("# runs\ngene,a,b\n#1,1.5,2\n#2,3,4\n#3,5,6\n".replace(",", separator))
    assert_array_equal(found.x, [[1.5, 2], [3, 4], [5, 6]])
    assert (found.rows, found.columns) == (["#1", "#2", "#3"], ["a", "b"])


@pytest.mark.parametrize("digits", [3, 13, 14, 17])
def test_every_decimal_is_rounded_correctly(digits):
    rng = np.random.default_rng(0)
    scales = 10.0 ** rng.integers(0, 3, (300, 4))
    cells = [[f"{v:.{digits}g}" for v in row] for row in rng.uniform(-9, 9, (300, 4)) * scales]
    cells[0][0], cells[5][1], cells[9][2], cells[-1][-1] = "", "NA", "-", ""
    exact = [[float(cell.strip("NA").rstrip("-") or "nan") for cell in row] for row in cells]
    assert_array_equal(read(grid("abcd", cells)).x, exact)


def test_names_and_headings_may_be_numbers():
    assert read("gene,a,b\nhh,1,2\nsd,3,4\nMAX,5,6").rows == ["hh", "sd", "MAX"]
    assert read("1,2\n3,4\n5,7\n").x.shape == (3, 2)
    assert read("# a b\n1 2\n3 4\n").columns == ["a", "b"]
    assert read("gene_id,0,7\n7157,1,2\n672,3,4\n").rows == ["7157", "672"]
    assert read(",0,1\n0,5,2\n1,3,4\n").columns == ["0", "1"]
    for heading in ("GeneID", "Geneid", "ID_REF", "entrez", "Entrez_Gene_Id", "Unnamed: 0"):
        assert read(f"{heading},a,b\n7157,1,2\n672,3,4\n").columns == ["a", "b"]


def test_drop_and_keep_settle_what_is_data():
    content = "gene,Length,a,b,c\ng1,9,1,2,3\ng2,8,4,5,x\ng3,7,6,7,8"
    found = read(content, drop=["c", "g3"], keep="Length")
    assert_array_equal(found.x, [[9, 1, 2], [8, 4, 5]])
    assert found.table.to_numpy().tolist() == [["g1", 9, 1, 2, "3"], ["g2", 8, 4, 5, "x"]]
    with pytest.raises(ValueError, match="drop names 'd', which is no column or row"):
        read(PLAIN, drop=["d"])


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        ("batch", np.linspace(0, 1, 9)),
        ("q", np.ones(9) / 2),
        ("q", np.arange(9)),
        ("q", 1e4 / np.arange(3, 12)),
    ],
)
def test_a_column_like_an_annotation_is_named(heading, values):
    x = np.column_stack([np.random.default_rng(0).normal(size=(9, 4)), values])
    file = io.StringIO()
    np.savetxt(file, x, header=f"a b c d {heading}")
    found = read(file.getvalue())
    assert_array_equal(found.x, x)
    assert [f": {heading!r}." in note for note in found.notes if "like an" in note] == [True]


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("g\ta\tb\nx\t1,234\t5\n", "'1,234' on line 2 may be a fraction", {"decimal": "."}, 1234),
        ("g\ta\tb\nx\t1,234\t5\n", "decimal=','", {"decimal": ","}, 1.234),
        ("g;a;b\nx;1.234\t;5,5\n", "has a comma, but '1.234'", {"decimal": ","}, 1234),
        ("TP53,7,2\nMYC,3,4\n", "header=False", {"header": False}, 7),
        ("TP53,7,2\nMYC,3,4\n", "line 1 may be data", {"header": True}, 3),
        ("0,1,2,3\n7,2,9,1\n3,4,1,1", "line 1 may be data", {"header": True}, 7),
        ("g,a,b\nx,ND,ND\ny,1,2", "'ND' is not", {"drop": ["x"]}, 1),
        ("g:a:b\nx:1:2", "separator=", {"separator": ":"}, 1),
        ("g,a,b\nŤ,1,2".encode("cp1250"), "not in cp1252", {"encoding": "cp1250"}, 1),
    ],
)
def test_two_readings_are_refused_until_an_option_settles_them(content, message, options, first):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options).x[0, 0] == first


def test_thousands_that_can_be_nothing_else_are_read():
    assert_array_equal(read('g,a,b\nx,"1,234.5","2,000"\ny,1 500,3').x, [[1234.5, 2000], [1500, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("4", "four"), "line 3, column 'b': 'four' is not a finite number"),
        (PLAIN.replace("4", "1_0"), "'1_0' is not a finite number"),
        (PLAIN.replace("4", "-inf"), "'-inf' is not a finite number"),
        (PLAIN + "x3,1\n", "line 4 has 2 cells"),
        ("g,a\nx,2\n", "fewer than two columns"),
        ("#1.2\n3\t3\n" + beside("Description", "na"), r"shape \(3, 3\), but it is \(2, 3\)"),
        (GEO.removesuffix("!series_matrix_table_end\n"), "cut short"),
        (gzip.compress(PLAIN.encode())[:-9], "damaged or cut short"),
        (workbook([["g", "a", "b"], ["x", 1, 2], ["y", 3, "=1+1"]]), "'=1\\+1' is not a finite"),
        (workbook([["g"]])[:-30], "damaged workbook"),
        (b"\xd0\xcf\x11\xe0", "save it as .xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (bytes(range(128)), "not text"),
        (PLAIN.replace("x2", "x\0"), "line 3 holds null characters"),
    ],
    ids=short_name,
)
def test_a_faulty_file_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_long_table_is_read_alike_in_every_block(monkeypatch):
    monkeypatch.setattr(matrix, "_BLOCK_CELLS", 500)
    x = np.random.default_rng(0).normal(size=(3000, 2))
    lines = ["gene,a,late,b", *(f"g{i},{a!r},,{b!r}" for i, (a, b) in enumerate(x.tolist()))]
    lines[2500] = lines[2500].replace(",,", ",kinase,")
    found = read("\n".join(lines))
    assert_array_equal(found.x, x)
    assert found.table["late"][2501] == "kinase"
    with pytest.raises(ValueError, match="line 3002, column 'b': 'x'"):
        read("\n".join([*lines, "g,1,,x"]))


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", content)
    return file.getvalue()


@pytest.mark.parametrize(
    ("limit", "pack", "end"),
    [
        ("MAX_BYTES", bytes, b"\n"),
        ("MAX_BYTES", gzip.compress, b"\n"),
        ("MAX_BYTES", zipped, b"\n"),
        ("MAX_LINES", gzip.compress, b"\n"),
        ("MAX_LINE_LENGTH", gzip.compress, b","),
    ],
)
def test_a_file_past_a_limit_is_refused_unread(tmp_path, monkeypatch, limit, pack, end):
    (path := tmp_path / "large").write_bytes(pack((b"1,2" + end) * 10**7))
    monkeypatch.setattr(files, limit, 3 * 10**7 if limit == "MAX_BYTES" else 7 * 10**6)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="over the limit of"):
            read_matrix(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7  # a quarter of the file
    finally:
        tracemalloc.stop()


def grid(headings, values):
    rows = ([f"g{i}", *row] for i, row in enumerate(values))
    return "\n".join("\t".join(map(str, row)) for row in [["gene", *headings], *rows])


@pytest.mark.parametrize(
    ("forms", "offer"),
    [
        (["{}_conf_lo", "{}_FPKM", "{}_conf_hi"], "*_FPKM"),
        (["Intensity {}", "LFQ intensity {}", "Peptides {}"], "LFQ intensity *"),
        (["{} [raw]", "{} [TPM]"], "* [[]TPM]"),
        (["{}.sd", "{}"], ["s1", "s11", "s2"]),
    ],
)
def test_several_kinds_of_value_for_each_sample_are_not_pooled(forms, offer):
    values = np.random.default_rng(0).uniform(1, 9, (4, 3 * len(forms)))
    content = grid([form.format(s) for s in ("s1", "s11", "s2") for form in forms], values)
    with pytest.raises(ValueError, match="kinds of value") as caught:
        read(content)
    assert f"`select={offer!r}`" in str(caught.value)
    assert_array_equal(read(content, select=offer).x, values[:, 1 :: len(forms)])
    assert_array_equal(read(content, select="*").x, values)
    with pytest.raises(ValueError, match="'x\\*', which matches none"):
        read(content, select="x*")


@pytest.mark.parametrize("form", ["{}_{}", "{}_{}_TPM", "counts {} {}", "{}_counts_{}"])
def test_replicates_of_conditions_are_one_kind_of_value(form):
    headings = [form.format(name, i) for name in ("WT", "KO") for i in (1, 2)]
    assert read(grid(headings, [[1.5, 2, 3, 1], [4, 1, 0, 2]])).columns == headings


@pytest.mark.parametrize("codes", [[-999], [-9999.0, -999.25], [9999, 9999], [-99, -99], [1e30]])
def test_a_code_for_a_missing_value_is_never_read_as_a_number_unasked(codes):
    values = np.random.default_rng(0).normal(size=(5, 3))
    values[1 : 1 + len(codes), 1] = codes
    with pytest.raises(ValueError, match=r"line 3 has .* `missing_codes=True`"):
        read(content := grid("abc", values))
    assert_array_equal(read(content, missing_codes=False).x, values)
    found = read(content, missing_codes=True)
    assert_array_equal(found.x, np.where(abs(values) > 50, np.nan, values))
    assert found.table["b"].isna().sum() == len(codes)


def test_nines_among_like_values_are_numbers():
    values = [[999, 99, -999], [2, 99, -700], [5, 80, 350]]
    assert_array_equal(read(grid("abc", values)).x, values)
