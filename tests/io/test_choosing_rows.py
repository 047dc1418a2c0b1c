"""`where`, `skip_bad_rows`, and the rows that may not be pooled."""

import numpy as np
import pytest
from saved_files import assert_same_axes, lines_along, poles_of, read_text

MIXED = "site,type,dd,dip\nA,Joint,130,60\nA,bedding,10,5\nB,joint,290,25\n100,vein,50,80"
STEREONET = "Type\tTrd/Strk\tPlg/Dip\nP\t40\t60\nL\t130\t59\nP\t200\t25"
POLES = poles_of(np.array([130.0, 290.0]), np.array([60.0, 25.0]))


@pytest.mark.parametrize(
    ("where", "lines"),
    [
        ({"type": "joint"}, [2, 4]),
        ({"TYPE": ["vein", "Bedding"]}, [3, 5]),
        ({"type": "joint", "site": "b"}, [4]),
        ({"site": 100.0}, [5]),
        ({}, [2, 3, 4, 5]),
    ],
)
def test_where_chooses_rows_and_keeps_the_others_apart(where, lines):
    found = read_text(MIXED, where=where)
    assert list(found.table.index) == lines
    assert sorted([*found.left_out.index, *lines]) == [2, 3, 4, 5]
    assert_same_axes(found.x, read_text(MIXED).x[np.array(lines) - 2])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"kind": "joint"}, "where names 'kind', but the columns are 'site'"),
        ({"type": ["joint", "fault"]}, "has 'fault' in 'type', which holds 'Joint'"),
        ({"type": "vein", "site": "A"}, "no row that is left has 'A'"),
        ({"type": []}, "no value"),
        ("type=joint", "must be a dict"),
    ],
)
def test_a_choice_of_nothing_is_refused(where, message):
    with pytest.raises(ValueError, match=message):
        read_text(MIXED, where=where)


def test_a_type_that_varies_is_noted_until_it_is_chosen():
    assert "Column 'type' varies" in " ".join(read_text(MIXED).notes)
    assert "varies" not in " ".join(read_text(MIXED, where={"type": "joint"}).notes)


def test_planes_and_lines_are_read_apart():
    for options in ({}, {"columns": (None, "strike", "dip")}, {"where": {"Type": ["P", "L"]}}):
        with pytest.raises(ValueError, match=r"planes and lines.*where=\{'Type': 'P'\}"):
            read_text(STEREONET, **options)
    assert_same_axes(read_text(STEREONET, where={"Type": "P"}).x, POLES)
    assert_same_axes(read_text(STEREONET, where={"Type": "L"}).x, lines_along([130], [59]))


@pytest.mark.parametrize(
    ("heading", "frames"), [("dir_tilt_correction", (0, 100)), ("f", ("in situ", "stratigraphic"))]
)
def test_two_frames_are_read_apart(heading, frames):
    content = "dec,inc,{}\n310,30,{}\n10,20,{}\n".format(heading, *frames)
    with pytest.raises(ValueError, match="several coordinate frames"):
        read_text(content)
    assert_same_axes(read_text(content, where={heading: frames[0]}).x, POLES[:1])


@pytest.mark.parametrize("bad", ["b,40,99,", "b,4o,20,", "b,40,20NE,", "b,40", "b,40,20,,7,1"])
def test_a_bad_row_is_refused_until_it_is_skipped_by_name(bad):
    content = f"id,strike,dip,note\na,40,60,\n{bad}\nc,200,25,\n"
    with pytest.raises(ValueError, match=r"line 3.*`skip_bad_rows=True`"):
        read_text(content)
    found = read_text(content, skip_bad_rows=True)
    assert_same_axes(found.x, POLES)
    assert list(found.left_out["id"]) == ["b"]
    assert "Skipped as bad: line 3." in " ".join(found.notes)


def test_every_skipped_row_is_named_and_a_bad_column_is_not_skipped():
    content = "dd,dip\n" + "130,60\n130,99\n" * 20
    note = next(n for n in read_text(content, skip_bad_rows=True).notes if "Skipped" in n)
    assert ", ".join(map(str, range(3, 42, 2))) in note
    for skip in (False, True):
        with pytest.raises(ValueError, match="columns are swapped") as refusal:
            read_text("dd,dip\n60,130\n25,290", skip_bad_rows=skip)
        assert "skip" not in str(refusal.value)


def test_a_row_whose_cells_have_moved_is_not_lost_to_where():
    with pytest.raises(ValueError, match="line 3 has 5 cells"):
        read_text(MIXED.replace("A,bedding", "A,west,joint"), where={"type": "joint"})
