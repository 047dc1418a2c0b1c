import joint_sets
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose
from samples import sine
from table_reader import TableError

import numpyro_watson as nw

PLAIN = "station,strike,dip\nA,10.5,80\n2,200,35\nB,,40\nB,360,90\nC,15,0\nC,20,77\n"
ANGLES = [[10.5, 80], [200, 35], [360, 90], [15, 0], [20, 77]]


def read(tmp_path, content):
    path = tmp_path / "joints.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return joint_sets.read_angles(path)


@pytest.mark.slow
def test_the_simulated_sets_are_found(tmp_path, capsys):
    picture, labels = tmp_path / "sets.png", tmp_path / "sets.csv"
    joint_sets.main(["--picture", str(picture), "--labels", str(labels)])
    assert imread(picture).std() > 0.05
    lines = capsys.readouterr().out.splitlines()
    sets = np.array([line.split()[2:] for line in lines if line.startswith("set ")], float)
    truth = nw.from_strike_dip([40, 135, 290], [87, 62, 18])  # as in the file's first line
    assert np.all(np.degrees(sine(nw.from_strike_dip(*sets[:, 1:3].T), truth)) < 2 * sets[:, 3])
    assert list(pd.read_csv(labels)["set"].value_counts()) == list(sets[:, 0])


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", ";").replace(".", ","),
        "North quarry,,\n,,\n" + PLAIN.replace("\n", "\r\n\r\n"),
        PLAIN.replace("strike,dip", "Strike (deg),DIP °"),
        PLAIN.replace("A,", "# A,1,2\nA,") + "Mean,120,50\nSD,3,3\n",
        "".join(f"{line},{'a; b' if i else 'note'}\n" for i, line in enumerate(PLAIN.split())),
        "".join(f"{line},{'' if i else 'dipdir'}\n" for i, line in enumerate(PLAIN.split())),
        "# strike,dip\n10.5,80\n200,35\n,40\n360,90\n15,0\n20,77\n",
        PLAIN.replace("A,", '"A, by the\ngate",'),
    ],
)
def test_field_tables_as_spreadsheets_save_them(tmp_path, content):
    angles, convention, notes = read(tmp_path, content)
    assert_allclose(angles, ANGLES)
    assert convention.to_axes is nw.from_strike_dip
    assert "1 rows lack an angle" in notes[-1]


def test_the_headings_choose_the_convention(tmp_path):
    assert read(tmp_path, PLAIN.replace("strike", "Dip_Dir"))[1].to_axes is nw.from_dip_direction
    lines = PLAIN.replace("strike,dip", "trend,plunge")
    assert read(tmp_path, lines)[1].to_axes is nw.from_trend_plunge


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("strike,dip", "dip,strike"), "line 3: a dip of 200 is not from 0 to 90"),
        (PLAIN.replace("200", "N20E"), "line 3, 'strike': 'N20E' is not a finite number"),
        (PLAIN.replace("strike", "azimuth"), "there must be dip direction and dip, or"),
        (PLAIN.replace("station,", ""), "line 2 has 3 cells"),
        (PLAIN.replace("B,", '",'), "line 4 has a quotation mark"),
        (PLAIN.replace("A,", '"A\n",').replace("200", "x"), "line 4, 'strike'"),
        (PLAIN.replace("station", "dip"), "two columns are headed"),
        (PLAIN.replace("station", "dip direction"), "'A' is not a finite number"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(TableError, match=message):
        read(tmp_path, content)
