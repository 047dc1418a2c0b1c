import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saved_files import assert_same_axes, lines_along, poles_of, read_text, short_name, workbook

import numpyro_watson as nw
from numpyro_watson.io import read_orientations

# Two planes, 130/60 and 290/25 by dip direction. Their poles are 310/30 and 110/65.
POLES = poles_of(np.array([130.0, 290.0]), np.array([60.0, 25.0]))
PLAIN = "station,strike,dip\nA,40,60\nB,200,25\n"
VECTORS = "\n".join(",".join(map(repr, row)) for row in POLES.tolist())


def test_a_path_gives_the_librarys_own_frame(tmp_path, dtype, tol):
    (path := tmp_path / "joints.csv").write_text(PLAIN)
    x, sample_weight, table, notes = read_orientations(path)
    assert_allclose(x, nw.from_strike_dip([40, 200], [60, 25]), atol=tol(1e-6, 1e-15))
    assert (x.dtype, sample_weight) == (np.float64, None)
    assert table.to_dict("split") == {
        "index": [2, 3],
        "columns": ["station", "strike", "dip"],
        "data": [["A", "40", "60"], ["B", "200", "25"]],
    }
    assert "right-hand rule" in " ".join(notes)


@pytest.mark.parametrize(
    "content",
    [
        "strike,dip,dip quadrant\n40,60,SE\n20,25,NW",
        "sense,strike,dip,dip_card\nN,40,60,SE\nS,20,25,NW",
        "Rumbo;Buzamiento\nN40E;60SE\nN20E;25NO",
        "Direction;Pendage\n40;60\n200;25",
        "Direction du pendage;Pendage\n130;60\n290;25",
        "Streichen;Fallen\n40;60SO\n20;25NW",
        "Fallrichtung;Fallwinkel\n130;60\n290;25",
        "Planar Orientation Strike,Planar Orientation Dip\n40,60\n200,25",
        "Freq,dec,inc\n976,310,30\n976,110,65",
        "strike,dip,dip direction\n220,60,south-east\n20,25,w",
        "strike,dip,\n40,60,E\n20,25,W",
        "strike (RHR),dip,quad\n40,60,\n20,25,W",
        "strike,dip\nn 40 e,60 se\nS20°W,25°WNW",
        "strike,dip\nN40E,60\nS20W,25",
        "strike,dip\nN040,SE60\nN200,25",
        "strike dip\nN 40 E 60 SE\nN 20 E 25 NW",
        "# strike dip\n040 60SE\n020 25W",
        "left hand strike,dip\n220,60\n20,25",
        "dip,dip direction\n60,490\n25,-70",
        "dip  dip direction\n60   130\n25   290",
        "dip\t\tdipdir\n60\t130\n25\t\t\t290",
        "strike,dip,\n40,60,E\n20,25,W\n,,V",
        "site,strike,dip\nSD,40,60\nSD,200,25\n\nB,,\nMean plane,1,2\nStd Dev,3,4",
        ",site,strike,dip\n,A,40,60\n,B,200,25\n,Mean,1,2",
        "Site,Strike,Dip,\n,,Angle,Direction\nA,40,60,E\nB,20,25,W",
        '"strike" "dip"\n"1" 40 60\n"2" 200 25',
        "strike\tdip\tnote\n1\t40\t60\t\n2\t200\t25\t",
        "strike,dip\n(deg LHR),(deg)\n220,60\n20,25",
        "strike,dip\n(0-360),(0-90)\n------,---\n40,60\n200,25",
        "Strike (Left),Dip\n220,60\n20,25",
        "Direction of dip,Amount of dip\n130,60\n290,25",
        "Pole dip direction,Pole dip\n310,30\n110,65",
        "site_dec,site_inc\n310,30\n110,65",
        "Trend,Plunge,Plunge direction\n130,30,NW\n110,65,E",
        "Site Strike Dip Rock type\nA 40 60 granite\nB 200 25 gneiss",
        "strike,dip\nN. 40° E.,60° S.E.\nN. 20° E.,25° N.W.",
        "dip/direction\n60/130\n25 / 290",
        '"strike, dip"\n"N40E, 60SE"\n020/25/NW',
        "strike and dip\n040-60\n200-25",
        "strike,dip,dipdir\n40,60,\n,25,290",
        "strike,dip,dipdir\n40,60\n200,25,290",
        "strike,dip,direction\n40,60,130\n20,25,290",
        "strike,dip,wall\n40,60,N\n200,25,S",
        "strike,dip,trend,plunge\n40,60,310,30\n200,25,110,65",
        "strike,dip,trend,plunge\n40,60,130,60\n200,25,290,25",
        "x,y,z,DipDir,Dip\n500100,4100200,12,130,60\n500103,4100207,14,290,25",
        "depth,dip azimuth,dip\nm,deg,deg\n1,130,60\n2,290,25",
        f"dipdir (rad),dip (rad)\n{math.radians(130)},{math.pi / 3}\n"
        f"{math.radians(290)},{math.radians(25)}",
        "dipdir,dip\n130°00'00'',60 deg\n290,25",
        "trend,plunge\n130,-30\n110,65",
        "trend,plunge\n130,30NW\n110,65E",
        "D,I\n310,30\n290,−65",
        "nx,ny,nz\n" + VECTORS,
        "Strike and dip\nDate,2024,\n" + PLAIN + "Mean,120,42\nMeasured at dusk\n",
        PLAIN.replace("B,", "# B,1,2\n\nstation,strike,dip\nB,"),
        PLAIN.replace("A,", '"A, by the\ngate",'),
        PLAIN.replace("dip", "dip,note").replace("60", "60,a; b"),
        "sep=;\n" + PLAIN.replace(",", ";").replace("60", "60,0"),
        PLAIN.encode("utf-16-le"),
        "strike;dip\n40°;60°\n200°;25°\n".encode("cp1252"),
        "strike;dip;site\r\n40°;60°;é1\r\n200°;25°;é7\r\n\n",
        'strike,dip,note\n40,60,"wet, 2 m\nlike 110,35, or 3,4\n"\n200,25,dry',
        workbook([["Notes"]], [["Quarry"], [], ["strike", "dip"], [40, 60.0], [200, "25°"]]),
    ],
    ids=short_name,
)
def test_every_notation_gives_the_same_axes(content):
    assert_same_axes(read_text(content).x, POLES)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        ("130\t60\n290\t25", "columns=('dip direction'", {"columns": ("dip direction", "dip")}),
        ("Quarry\nA 60 130\nB 25 290", "no plane|no header", {"columns": (None, "dip", "dd")}),
        ("azimuth,dip\n130,60\n290,25", "'strike': 'azimuth'", {"columns": {"dd": "azimuth"}}),
        ("azimuth,dip\n40,60\n200,25", "more than one", {"columns": ("strike", "dip")}),
        ("a,b\n60,130\n25,290", "'a', 'b'", {"columns": {"dip": "a", "dip direction": "B"}}),
        ("strike,fall\n40,60\n200,25", "'fall' may be the dip", {"columns": {"dip": "fall"}}),
        ("strike,dip,dip\n40,1,60\n200,2,25", "two columns", {"columns": {"dip": "column 3"}}),
        ("strike,dip,dipdir\n40,60,130\n200,25,200", "line 3", {"columns": {"dipdir": None}}),
        ("strike,dip\n40,60\n20,25W", "line 2", {"columns": {"right-hand strike": "strike"}}),
        ("strike,dip,to\n40,60,E\n20,25,W", "'to' may say", {"columns": {"dip quadrant": "to"}}),
        ("strike,dip,k\n40,60,130\n20,25,290", "'k' may say", {"columns": {"dd": "k"}}),
        (
            "Left-hand rule\nstrike,dip\n220,60\n20,25",
            "line 1",
            {"columns": {"lhr strike": "strike"}},
        ),
        (
            "S0 dip,dd0,trend,plunge\n60,130,1,2\n25,290,1,2",
            "'S0 dip' may",
            {"columns": {"dip": "S0 dip", "dd": "dd0"}},
        ),
        (
            "x,y,z,a,b\n8,47,400,130,60\n8,46,9,290,25",
            "may give the orientations",
            {"columns": ["", "", "", "dd", "dip"]},
        ),
        ("Z-4,depth,dip,dd\n3,60,130\n4,25,290", "the header", {"columns": (None, "dip", "dd")}),
        (
            "40 60 1 5 n\n200 25 2 6 n",
            "no header",
            {"columns": ("strike", "dip", None, None, None)},
        ),
        ("attitude\n040/60\n200/25", "strike/dip", {"columns": {"strike/dip": "attitude"}}),
        ("dd,dip,n\n130,60,2\n290,25,2\n,,1", "'n' may count", {"columns": {"count": None}}),
        (
            "strike,dip,trend,plunge\n10,20,310,30\n30,40,110,65",
            "line 2: 'strike', 'dip' and 'trend', 'plunge' give different",
            {"columns": {"trend": "trend", "plunge": "plunge"}},
        ),
        (
            f"dd,dip\n{math.radians(130)},{math.pi / 3}\n{math.radians(290)},{math.radians(25)}",
            "unit='radians'",
            {"unit": "radians"},
        ),
        (
            workbook([["dd", "dip"], [1, 2], [3, 4]], [["dd", "dip"], [130, 60], [290, 25]]),
            "sheet='sheet 1'",
            {"sheet": "sheet 2"},
        ),
    ],
    ids=short_name,
)
def test_two_readings_are_refused_until_an_option_settles_them(content, message, options):
    with pytest.raises(ValueError, match=message.replace("(", r"\(")):
        read_text(content)
    assert_same_axes(read_text(content, **options).x, POLES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("strike,dip\n", "no rows of data below line 1"),
        (PLAIN.replace("strike,dip", "dip,strike"), "line 3: '200' in column 'dip' is outside"),
        (PLAIN.replace("200", "999"), "line 3: '999' in column 'strike' is outside"),
        (PLAIN.replace("200", "N95E"), "line 3: 'N95E' in column 'strike' is not a bearing"),
        (PLAIN.replace("200", "NE"), "line 3: 'NE' in column 'strike' is too rough"),
        (PLAIN.replace("60", "60NE"), "line 2: the letters in column 'dip' point along the strike"),
        (PLAIN.replace("station,", ""), "line 2 has 3 cells"),
        (PLAIN + "C,15\n", "line 4 has 2 cells"),
        (PLAIN.replace("A,", '",').replace("B,", '",'), "line 2 has a quotation mark"),
        ('strike,dip,note\n10,20,wet\n40,60,"\n200,25,"', "line 3 has a quotation mark"),
        ('strike dip\n10 20\n" 60\n\n200 "', "line 3 has a quotation mark"),
        ('strike,dip,note\n10,20,wet\n40,60,"\n200,25,dry', "line 3 has a quotation mark"),
        ('strike,dip,note\n40,60,"wet\n200,25,open by 2"', "line 2 has a quotation mark"),
        (PLAIN.replace("A,", '"A\n",').replace("200", "x"), "line 4: 'x'"),
        ("strike,dip\nN40E,60\nN20E,25", "line 2: nothing says to which side"),
        ("dipdir,dip\n130,60NW", "line 2: the letters in column 'dip' point away"),
        ("strike,dip\n10,\n20,", "column 'dip' is empty"),
        ("dipdir,dip\nSE,60", "compass letters alone"),
        ("40,60\nstrike,dip\n200,25", "line 1 looks like data"),
        ("dd,dip,count\n130,60,2\n290,25,", "line 3: '' in column 'count' is no count"),
        ("dd,dip,weight\n130,60,-2", "line 2: '-2' in column 'weight' is no weight"),
        ("dd,dip (%)\n130,60", "give no plane"),
        ("dd,dip\ndeg,%\n130,60", "give no plane"),
        ("strike,dip\n10,20\nLineations (trend/plunge)\n100,20", "line 3 may begin another"),
        ('site,strike,dip,type\nA,10,20,joint\n",30,40,"', "line 3 has 1 cells"),
        ("strike,dip,\n10,20,W\n30,40,NW\n50,80,O", "line 4: 'O'"),
        ("x,y,z\n0,0,0", "line 2: the vector is zero"),
        ("x,y,z\n500100,4100200,12\n500103,4100207,14", "places on a map"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read_text(content)


@pytest.mark.parametrize("columns", ["dip", ("dip", "slant"), {"dip": 2}, ("dip",), 3])
def test_faulty_columns_are_refused(columns):
    with pytest.raises(ValueError, match="columns"):
        read_text("130,60", columns=columns)


def test_a_mistyped_first_row_is_no_title():
    with pytest.raises(ValueError, match="line 2: '13o'"):
        read_text("Year,2024\n13o,60\n290,25", columns=("dip direction", "dip"))


def test_only_a_row_that_lacks_an_angle_is_left_out():
    found = read_text(
        "id,dd,dip,qty,note\na,130,60,3,\nb,,40,,x\nc,290,25,1,\nd,NA,0,2,\ne,10,90,0,"
    )
    assert_same_axes(found.x, [*POLES, [0, 0, 1], *lines_along([10], [0])])
    assert_array_equal(found.sample_weight, [3, 1, 2, 0])
    assert (found.has_counts, list(found.left_out["id"])) == (True, ["b"])
    assert "Left out, for lack of an angle: line 3." in found.notes
    assert "Columns not used: 'id', 'note'." in found.notes


def test_one_angle_is_a_line_in_the_plane():
    half = math.sqrt(3) / 2
    assert_allclose(read_text("azimuth,length\n30,7\nN30W,2").x, [[0.5, half], [-0.5, half]])
    assert_allclose(read_text("angle\n30,0\n120").x, [[half, 0.5], [-0.5, half]])
    assert_allclose(read_text("north,east,down\n0,3,4").x, [[0.6, 0, -0.8]])
    assert_allclose(read_text("trend (gon)\n100\n50").angles["azimuth"], [90, 45])
    assert_allclose(read_text("strike\n30°30'").angles["azimuth"], [30.5])


@pytest.mark.parametrize("heading", ["Orientation", "Direction (°)"])
def test_a_histogram_keeps_its_heights(heading):
    content = f"{heading},gel\n" + "".join(
        f"{bin},{(bin == 30) / 2}\n" for bin in range(-90, 90, 10)
    )
    columns = {"angle": heading, "weight": "gel"}
    with pytest.raises(ValueError, match="histogram") as refusal:
        read_text(content)
    assert f"as with `columns={columns!r}`" in str(refusal.value)
    x, weight, *_ = read_text(content, columns=columns)
    assert_allclose(weight @ x, [math.sqrt(3) / 4, 1 / 4])


def test_a_frequency_in_hertz_is_no_count():
    assert read_text("Freq,dec,inc\n976,310,30\n3904,110,65").sample_weight is None


@pytest.mark.parametrize(("stem", "length"), [("g", 1), ("g", 7), ("n", 1)])
def test_vectors_beside_their_places_are_the_first_offer(stem, length):
    rng = np.random.default_rng(0)
    places, x = rng.integers(10, 900, (8, 3)), rng.normal(size=(8, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    rows = [[*"XYZ", *(stem + axis for axis in "xyz")], *np.c_[places, length * x]]
    content = "\n".join(",".join(map(str, row)) for row in rows)
    wanted = {axis: stem + axis for axis in "xyz"}
    with pytest.raises(ValueError, match=f"as with `columns={wanted}`"):
        read_text(content)
    assert_same_axes(read_text(content, columns=wanted).x, x)


def test_a_vector_with_a_code_for_a_missing_value_is_a_bad_row():
    content = "x,y,z\n1,0,0\n-999,-999,-999\n0,1,0"
    with pytest.raises(ValueError, match=r"line 3: .* missing value.* `skip_bad_rows=True`"):
        read_text(content)
    assert_same_axes(read_text(content, skip_bad_rows=True).x, np.eye(3)[:2])


def test_a_reading_that_the_letters_contradict_is_not_offered():
    with pytest.raises(ValueError, match=r"as with `columns=\('strike', 'dip'\)`$"):
        read_text("N38E  61 SE\nN44E  58 SE\nN52W  70 NE")
