import csv

import numpy as np
import pytest
import quickstart
import samples
from gene_table import read_genes
from matplotlib.image import imread
from numpy.testing import assert_array_equal
from table_reader import TableError

PLAIN = "gene,a,b,c\nzoë,1.5,-2,\nx2,0.25,4,1e-3\n"
VALUES = [[1.5, -2, np.nan], [0.25, 4, 1e-3]]


def read(tmp_path, content, **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_genes(path, **options)


@pytest.mark.slow
def test_the_default_run_finds_opposed_genes_and_draws_them(tmp_path, capsys):
    picture, labels = tmp_path / "genes.png", tmp_path / "genes.csv"
    quickstart.main(["--picture", str(picture), "--labels", str(labels)])
    assert "500 rows x 189 columns" in capsys.readouterr().out
    assert imread(picture).std() > 0.1
    table = quickstart.tissue_table()
    records = list(csv.DictReader(labels.read_text().splitlines()))
    correlation = np.corrcoef(table.values)
    for extreme in (correlation.argmin(), np.triu(correlation, 1).argmax()):
        i, j = np.unravel_index(extreme, correlation.shape)
        assert records[i]["group"] == records[j]["group"]
        assert float(records[i]["cosine"]) * float(records[j]["cosine"]) * correlation[i, j] > 0


@pytest.mark.slow
def test_a_users_table_with_gaps(tmp_path, capsys, monkeypatch):
    x, planted, _ = samples.mixture(8, [60.0, 60.0], (30, 20))
    x[3, 2] = x[40, 5] = np.nan
    lines = ["\t".join([f"g{i}", *map(str, row)]).replace("nan", "") for i, row in enumerate(x)]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.tsv").write_text("\n".join([*lines, "flat" + "\t2" * 8]))
    with pytest.warns(UserWarning, match="2, is the largest that was tried"):
        quickstart.main(["mine.tsv", "--no-header", "--groups", "1", "2", "--labels", "groups.csv"])
    output = capsys.readouterr().out
    assert "2 empty cells in 2 rows were set to their row's mean" in output
    assert "1 empty or flat rows were left out, starting with flat" in output
    assert_array_equal(np.loadtxt("groups.csv", delimiter=",", skiprows=1, usecols=1), planted + 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--log"], "zoë, b is -2"), (["--groups", "3"], "--groups must be from 1 to")],
)
def test_a_table_that_cannot_be_fitted_says_why(tmp_path, arguments, message):
    read(tmp_path, PLAIN)
    with pytest.raises(SystemExit, match=message):
        quickstart.main([str(tmp_path / "table.txt"), *arguments])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("\n", "\r\n\r\n").replace(",", " , "),
        PLAIN.replace("gene,", "").replace(",\n", ",NA\n"),
        "Spring cultures,,,\n,,,\n" + PLAIN + ",,,\n",
        "# exported\n" + PLAIN.replace("-2", "−2").replace("zoë", '"zoë"'),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    table = read(tmp_path, content)
    assert_array_equal(table.values, VALUES)
    assert (table.rows, table.columns) == (["zoë", "x2"], ["a", "b", "c"])


def test_names_headers_and_text_columns_are_told_from_data(tmp_path):
    assert read(tmp_path, "1,2\n3,4\n5,7\n").values.shape == (3, 2)
    assert read(tmp_path, "gene_id,0,7\n7157,1,2\n672,3,4\n").rows == ["7157", "672"]
    for heading in ("GeneID", "Geneid", "ID_REF", "entrez", "Entrez_Gene_Id", "Unnamed: 0"):
        assert read(tmp_path, f"{heading},a,b\n7157,1,2\n672,3,4\n").columns == ["a", "b"]
        assert read(tmp_path, f"g,{heading},a,b\nx,7157,1,2\ny,672,3,4\n").columns == ["a", "b"]
    table = read(tmp_path, "a,b,sex\n5,2,f\n3,4,m\n")
    assert_array_equal(table.values, [[5, 2], [3, 4]])
    assert "'sex'" in table.notes[-1]
    assert read(tmp_path, PLAIN.encode("cp1252"), encoding="cp1252").rows[0] == "zoë"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (PLAIN.replace("4", "four"), "line 3, 'b': 'four' is not a finite number"),
        (PLAIN + "x3,1\n", "line 4 has 2 cells"),
        (PLAIN.encode("cp1252"), "--encoding"),
        ("g\ta\tb\nx\t1,234\t5\n", "fraction or thousands"),
        ("a b\n1 2\n", "separate cells by"),
        ("g,a\nx,2\n", "fewer than two columns"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(TableError, match=message):
        read(tmp_path, content)
