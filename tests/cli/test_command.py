"""What both subcommands share, and `cluster`."""

import csv
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import quickstart
import samples
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_watson as nw
from numpyro_watson.cli import main, saving

GENES = "gene,a,b,c\nzoë,1.5,-2,\nx2,0.25,4,1e-3\n"
FIVE = "azimuth,dip\n" + "".join(f"{130 + i},{60 + i * i}\n" for i in range(5))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("genes.csv").write_text(GENES, encoding="utf-8")
    Path("five.csv").write_text(FIVE)


def records(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8").splitlines()))


def in_new_process(*arguments, blocked=(), **environment):
    script = f"import sys, runpy; sys.modules.update(dict.fromkeys({blocked!r}))\n"
    script += "runpy.run_module('numpyro_watson', run_name='__main__')"
    own = {name: value for name, value in os.environ.items() if "CACHE" not in name} | environment
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=own)


def test_help_and_version_import_nothing_slow():
    slow = ("jax", "numpy", "pandas")
    assert in_new_process("--version", blocked=slow).stdout.split()[1] == nw.__version__
    assert "--scanline" in in_new_process("sets", "--help", blocked=slow).stdout


@pytest.mark.parametrize(
    ("blocked", "message"), [(("openpyxl",), "numpyro-watson[io]"), (("jax",), "--columns")]
)
def test_a_refusal_is_one_line_and_does_not_wait_for_jax(blocked, message):
    result = in_new_process("sets", "five.csv", blocked=blocked)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, message in line) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cluster genes.csv --log", "zoë, b is -2"),
        ("cluster genes.csv --groups 3", "--groups must be from 1 to"),
        ("cluster genes.csv --drop c", "pass --no-centre"),
        ("cluster absent.csv", "absent.csv: No such file"),
        ("cluster genes.csv --labels ./genes.csv", "TABLE and --labels must be different"),
        ("cluster genes.csv --csv link.csv", "TABLE and --csv must be different"),
        ("cluster genes.csv --csv a.csv --labels a.csv", "--csv and --labels must be different"),
        ("cluster genes.csv --labels nowhere/a.csv", "which does not exist"),
        ("cluster genes.csv --picture a.bmp", "must end in .png"),
        ("sets five.csv", '--columns "dip direction=azimuth" dip=dip'),
        ("sets five.csv --columns strike=azimuth --sets 2", "--sets must be from 1 to 1"),
        ("sets five.csv --columns strike,dip --scanline 10 100", "plunge from -90 to 90"),
        ("sets five.csv --columns strike dip --blind-zone 9", "needs --scanline"),
        ("sets five.csv --columns azimuth - --shape oval", "has one angle"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(arguments, message):
    os.link("genes.csv", "link.csv")
    with pytest.raises(SystemExit, match=message):
        main(shlex.split(arguments))
    assert sorted(os.listdir()) == ["five.csv", "genes.csv", "link.csv"]
    assert Path("genes.csv").read_text(encoding="utf-8") == GENES


def test_a_failure_in_writing_leaves_every_file_as_it_was():
    def fail(path):
        path.write_text("half")
        raise OSError("the disk is full")

    with pytest.raises(OSError, match="full"):
        saving.save_all({Path("genes.csv"): saving.csv_writer(["a"], []), Path("new.png"): fail})
    assert sorted(os.listdir()) == ["five.csv", "genes.csv"]
    assert Path("genes.csv").read_text(encoding="utf-8") == GENES


def test_a_file_that_cannot_be_replaced_is_named_and_the_others_are_put_back(monkeypatch):
    def replace(draft, target, real=Path.replace):
        if target.name == "five.csv":
            raise PermissionError(13, "Access is denied", str(draft))
        return real(draft, target)

    monkeypatch.setattr(Path, "replace", replace)
    writers = {Path(n): saving.csv_writer(["a"], []) for n in ("genes.csv", "new.csv", "five.csv")}
    with pytest.raises(OSError, match="close it if it is open") as failure:
        saving.save_all(writers)
    assert failure.value.filename == "five.csv"
    assert {p.name: p.read_text("utf-8") for p in Path().iterdir()} == {
        "five.csv": FIVE,
        "genes.csv": GENES,
    }


@pytest.mark.parametrize(("hidden", "rtol"), [(0.1, 0.05), (0.3, 0.2)])
@pytest.mark.parametrize("option", ["", "--no-centre"])
def test_gaps_leave_the_groups_as_tight_as_they_were(option, hidden, rtol):
    x = samples.mixture(12, (60.0, 30.0), (120, 80))[0]
    rng, found = np.random.default_rng(0), []
    x = x * rng.lognormal(size=(200, 1)) + (not option) * rng.normal(0, 100, (200, 1))
    for table in (x, np.where(rng.random(x.shape) < hidden, np.nan, x)):
        pd.DataFrame(table).add_prefix("t").add_prefix("g", axis=0).to_csv("t.csv")
        main(f"cluster t.csv --groups 2 --csv g.csv {option}".split())
        found.append(pd.read_csv("g.csv").kappa)
    assert_allclose(found[1], found[0], rtol=rtol)


def test_cluster_finds_planted_groups_and_keeps_the_users_text(capsys):
    x, planted, _ = samples.mixture(8, [60.0, 60.0], (30, 20))
    x = np.array(x, float)
    x[3, 2] = x[40, 5] = np.nan
    names = ["=1+1", "+a", "-b", "@c", *(f"g{i}" for i in range(4, len(x)))]
    header = ["gene", "Length", "=a", "$b^$", *"cdefgh"]
    rows = [[name, "900", *map(repr, row)] for name, row in zip(names, x.tolist(), strict=True)]
    lines = ["\t".join(row).replace("nan", "") for row in [header, *rows, ["flat", *"2" * 9]]]
    Path("$_^$.tsv").write_text("\n".join(lines))
    main(shlex.split("cluster $_^$.tsv --groups 2 --labels l.csv --csv g.csv --picture p.png"))
    output = capsys.readouterr().out
    assert "2 empty cells in 2 rows were estimated from the others" in output
    assert "1 empty or flat rows were left out: 'flat'" in output
    first, *labelled, flat = records("l.csv")
    assert first == ["gene", "Length", "'=a", *header[3:], "group", "cosine"]
    assert [row[0] for row in labelled[:5]] == ["'=1+1", "'+a", "'-b", "'@c", "g4"]
    assert_array_equal([[float(cell or "nan") for cell in row[2:-2]] for row in labelled], x)
    assert [int(row[-2]) for row in labelled] == list(planted + 1)
    assert flat[-2:] == ["", ""]
    assert [row[-1][0] for row in records("g.csv")[1:]] == ["'", "'"]
    assert imread("p.png").std() > 0.1


@pytest.mark.slow
@pytest.mark.release
def test_the_cache_serves_a_second_run_names_its_damage_and_can_be_turned_off(tmp_path):
    home = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path / "cache")}
    arguments = ["sets", "five.csv", "--columns", "dd,dip", "--shape", "round", "--no-background"]

    def kept(*more):
        result = in_new_process(*arguments, *more, **home)
        assert (result.returncode, "Warning" in result.stdout, result.stderr) == (0, False, "")
        return {path for path in tmp_path.glob("cache/**/jit_*")}

    assert not kept("--no-cache")
    entries = kept()
    assert set() != entries == kept()
    # A full disk cuts entries short.
    for entry in entries:
        os.truncate(entry, entry.stat().st_size // 2)
    result = in_new_process(*arguments, **home)
    assert (result.returncode, result.stdout.count("Warning"), result.stderr) == (0, 1, "")
    assert f"Delete {entry.parent}\n" in result.stdout


def test_no_name_starts_a_formula_however_a_spreadsheet_splits_the_file():
    names = ["x;=1+1;", "＝1+1", 'a; "@b', "a\t-b", "a\n+b", "\u3000＋1", "\t1"]
    harmless = ["+;-;+", "-1.5;-2e3", "a=b;c"]
    saving.csv_writer(harmless, [names])(path := Path("out.csv"))
    with path.open(encoding="utf-8", newline="") as file:
        unchanged, guarded = csv.reader(file)
    assert (unchanged, [name.replace("'", "") for name in guarded]) == (harmless, names)
    for name in guarded:
        assert not any(re.match(r'[\s"]*[=+@＝＋-]', part) for part in re.split("[;\t\n]", name))


def test_the_command_chooses_a_kind_of_value_and_reads_codes_as_missing():
    rows = [["gene", *(f"{kind} {s}" for kind in ("TPM", "reads") for s in "abc")]]
    rows += [[f"g{i}", 1.5 + i, -999 if i == 2 else 2, i * i, 4, 5, 6] for i in range(5)]
    Path("t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    arguments = ["cluster", "t.csv", "--no-cache", "--groups", "9"]  # too many, so it never fits
    for message, answer in [
        ('--select "TPM \\*"', ["--select", "TPM *"]),
        ("--missing-codes or --no-missing-codes", ["--missing-codes"]),
        ("from 1 to the number of rows, 5", []),
    ]:
        with pytest.raises(SystemExit, match=message):
            main(arguments)
        arguments += answer


@pytest.mark.slow
def test_the_quickstart_finds_opposed_genes(capsys):
    quickstart.main(["--labels", "groups.csv"])
    assert "500 rows x 189 columns" in capsys.readouterr().out
    assert imread("quickstart.png").std() > 0.1
    header, *rows = records("groups.csv")
    assert header == ["name", "group", "cosine"]
    correlation = np.corrcoef(quickstart.tissue_table().x)
    for extreme in (correlation.argmin(), np.triu(correlation, 1).argmax()):
        i, j = np.unravel_index(extreme, correlation.shape)
        assert rows[i][1] == rows[j][1]
        assert float(rows[i][2]) * float(rows[j][2]) * correlation[i, j] > 0


@pytest.mark.slow
def test_the_quickstarts_released_flags():
    x, planted, _ = samples.mixture(8, [60.0, 60.0], (30, 20))
    rows = [[f"é{j}", *map(repr, row)] for j, row in enumerate(np.exp(x.T).tolist())]
    Path("t.csv").write_text("\n".join(map(",".join, rows)), encoding="cp1250")
    flags = "--log --no-centre --transpose --no-header --encoding cp1250 --seed 3 --groups 2"
    quickstart.main(["t.csv", *flags.split(), "--picture", "p.svg", "--labels", "l.csv"])
    headings, *labelled = records("l.csv")
    assert [int(row[headings.index("group")]) for row in labelled] == list(planted + 1)
