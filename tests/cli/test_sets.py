import io
import shlex
from pathlib import Path

import joint_sets
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from monte_carlo import SIGMAS
from numpy.testing import assert_allclose
from saved_files import assert_same_axes, lines_along, poles_of
from scipy.stats import vonmises_fisher

from numpyro_watson.cli import main
from numpyro_watson.cli.survey import angles_of, in_short
from numpyro_watson.io import read_orientations

MODES = poles_of(np.array([130.0, 225.0, 20.0]), np.array([85.0, 70.0, 15.0]))
PLAIN = "--shape round --no-background"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def around(rng, mode, size, spreads=(0.13, 0.13)):
    return mode + (rng.normal(size=(size, 2)) * spreads) @ np.linalg.svd([mode])[2][1:]


def sets_of(x, flags="", **other_columns):
    """The command's table of sets, for planes with these poles."""
    up = x * np.sign(x[:, 2:]) / np.linalg.norm(x, axis=1, keepdims=True)
    angles = np.degrees([np.arctan2(up[:, 0], up[:, 1]) % (2 * np.pi), np.arccos(up[:, 2])])
    table = {"dip direction": angles[0], "dip": angles[1], **other_columns}
    pd.DataFrame(table).to_csv("$planes^$.csv", index=False)
    main(["sets", "$planes^$.csv", "--csv", "sets.csv", *shlex.split(flags)])
    return pd.read_csv("sets.csv")


def degrees_between(a, b):
    return np.degrees(np.arccos(np.minimum(abs(np.sum(a * b, axis=-1)), 1)))


def assert_modes(sets, modes):
    """A 95% cone is 2.4 standard errors wide."""
    found = poles_of(sets["dip direction"].to_numpy(), sets["dip"].to_numpy())
    assert (degrees_between(found, modes) < SIGMAS / 2.4 * sets["95% cone"]).all()


def test_a_set_has_fishers_k_and_the_labels_keep_the_files_columns():
    x = vonmises_fisher(MODES[0], 60).rvs(200, np.random.default_rng(0))
    names = ["=cmd", "-12", *"a" * 198]
    sets = sets_of(x, PLAIN + " --labels l.csv --picture p.svg", set=names, count=[3] + [1] * 199)
    assert_modes(sets, MODES[:1])
    resultant = np.linalg.norm(x.sum(axis=0) + 2 * x[0])
    assert (sets["count"][0], sets["Fisher K"][0]) == (202, round(201 / (202 - resultant), 1))
    labels = pd.read_csv("l.csv")
    assert list(labels) == ["dip direction", "dip", "set", "count", "new set", "probability"]
    assert list(labels["set"][:3]) == ["'=cmd", "-12", "a"]
    words = ["<!-- N -->", "lower hemisphere", "equal-area", "n = 202", "set 1", "$planes^$"]
    assert [word for word in words if word not in Path("p.svg").read_text("utf-8")] == []


def test_terzaghi_weights_undo_a_boreholes_bias():
    rng = np.random.default_rng(0)
    modes = poles_of(np.array([0.0, 120.0]), np.array([10.0, 65.0]))
    x = np.concatenate(
        [around(rng, mode, size, 0.05) for mode, size in zip(modes, (200, 300), strict=True)]
    )
    is_met = rng.random(len(x)) < abs(x[:, 2]) / np.linalg.norm(x, axis=1)
    sets = sets_of(x[is_met], PLAIN + " --borehole 0 90")
    assert_modes(sets, modes[::-1])
    assert sets["count"][0] < sets["count"][1]
    # The steep set's weighted count has a variance of n (1 − c) / c, for a chance c of being met.
    error = np.sqrt(300 * 0.58 / 0.42) * 200 / 500**2
    assert abs(sets["share"][0] - 0.6) < SIGMAS * error
    unweighted = sets_of(x[is_met], PLAIN + " --borehole 0 90 --blind-zone 90")
    assert list(unweighted["count"]) == sorted(sets["count"], reverse=True)


def test_the_scale_of_weights_changes_nothing():
    rng = np.random.default_rng(0)
    x, weight = around(rng, MODES[0], 50), rng.integers(1, 5, 50)
    small, large = (sets_of(x, PLAIN, weight=weight * scale) for scale in (1e-3, 1000))
    pd.testing.assert_frame_equal(small, large)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spreads", "scattered", "shapes"),
    [((0.2, 0.07), 0, ["oval"] * 3), ((0.13, 0.13), 50, ["round"] * 3 + ["background"])],
)
def test_the_model_is_chosen(spreads, scattered, shapes, capsys):
    rng = np.random.default_rng(0)
    rows = [around(rng, m, size, spreads) for m, size in zip(MODES, (90, 65, 40), strict=True)]
    sets = sets_of(np.concatenate([*rows, rng.normal(size=(scattered, 3))]), "--picture p.pdf")
    assert list(sets["shape"]) == shapes
    assert_modes(sets[:3], MODES)
    assert f"Chosen: 3 sets, {shapes[0]}" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("limbs", ["even", "sinusoidal"])
def test_a_girdle_is_one_fold(limbs, capsys):
    rng, axis = np.random.default_rng(0), lines_along([30], [20])[0]
    phase = rng.uniform(-1, 1, 400)
    turn = 1.2 * phase if limbs == "even" else np.arctan(1.5 * np.sin(np.pi * phase))
    x = np.column_stack([np.cos(turn), np.sin(turn)]) @ np.linalg.svd([axis])[2][1:]
    sets = sets_of(x + rng.normal(0, 0.1, x.shape), "--picture p.png")
    assert list(sets["shape"]) == ["girdle"]
    found = lines_along(sets["axis trend"], sets["axis plunge"])
    assert degrees_between(found, axis) < SIGMAS / 2.4 * sets["axis 95% cone"][0] < 3
    assert "The fold axis is" in capsys.readouterr().out


@pytest.mark.slow
def test_separate_sets_on_one_great_circle_and_no_sets_at_all():
    rng = np.random.default_rng(0)
    modes = lines_along(np.array([0, 60, 120]), np.zeros(3))
    assert len(sets_of(np.concatenate([around(rng, mode, 60) for mode in modes]))) == 3
    assert sets_of(rng.normal(size=(150, 3)), "--picture p.png --labels l.csv").empty
    assert not pd.read_csv("l.csv")["set"].any()


@pytest.mark.slow
def test_one_angle_gets_a_rose():
    azimuths = np.random.default_rng(0).normal(40, 8, 100)
    np.savetxt("lines.txt", azimuths, header="azimuth")
    main(shlex.split("sets lines.txt --no-background --sets 1 --csv s.csv --picture p.png"))
    doubled = np.angle(np.exp(2j * np.radians(azimuths)).mean(), deg=True)
    assert_allclose(pd.read_csv("s.csv")["azimuth"], doubled / 2, atol=0.06)
    assert imread("p.png").std() > 0.05


@pytest.mark.slow
def test_vertical_planes_get_a_rose_of_their_strikes():
    strikes = np.random.default_rng(0).normal(np.repeat([80, 160], [40, 30]), 8)
    sets = sets_of(poles_of(strikes + 90, np.full(70, 90.0)), "--picture p.svg")
    assert_modes(sets, poles_of(np.array([170.0, 70.0]), np.full(2, 90.0)))
    assert "rose of strikes" in Path("p.svg").read_text("utf-8")


def test_each_group_has_its_own_sets_and_net(capsys):
    rng, sizes = np.random.default_rng(0), (30, 20, 10)
    x = np.concatenate([around(rng, m, size, 0.08) for m, size in zip(MODES, sizes, strict=True)])
    kinds, sites = (
        ["joint"] * 30 + ["Bed"] * 18 + ["bed", "vein"] + ["Bed"] * 10,
        [*"A" * 50, *"B" * 10],
    )
    flags = "--by type --where site=A --labels l.csv --picture p.svg"
    sets = sets_of(x, flags, type=kinds, site=sites)
    assert (list(sets["type"].str.lower()), list(sets["count"])) == (["joint", "bed"], [30, 19])
    assert_modes(sets, MODES[:2])
    assert "This group has no result: a set needs 5 rows" in capsys.readouterr().out
    assert list(pd.read_csv("l.csv")["set"].fillna(-1)) == [1] * 49 + [-1] * 11
    assert Path("p.svg").read_text("utf-8").count("lower hemisphere") == 2


@pytest.mark.parametrize(
    ("content", "short"),
    [
        ("dip direction,dip\n290,25", "290/25"),
        ("strike,dip\n200,25", "200/25"),
        ("strike (LHR),dip\n20,25", "020/25"),
        ("strike,dip\nN20E,25NW", "N20E/25W"),
        ("strike,dip\nS20W,25", "S20W/25"),
        ("dec,inc\n290,-65", "110/65"),
        ("x,y,z\n0,3,4", "(0.00, -0.60, -0.80)"),
        ("azimuth\n200", "020"),
        ("angle\n-30", "150"),
    ],
)
def test_an_axis_is_given_back_in_the_files_convention(content, short):
    found = read_orientations(io.StringIO(content))
    assert in_short(found.x[0], found) == short
    again = pd.DataFrame([angles_of(-found.x[0], found)]).to_csv(index=False)
    assert_same_axes(read_orientations(io.StringIO(again)).x, found.x)


@pytest.mark.slow
def test_the_example_takes_the_commands_flags():
    joint_sets.main(
        shlex.split("--sets 2 3 4 --seed 1 --encoding ascii --labels l.csv --csv s.csv")
    )
    assert imread("joint_sets.png").std() > 0.05
    sets, labels = pd.read_csv("s.csv"), pd.read_csv("l.csv")
    truth = poles_of(np.array([130.0, 225.0, 20.0]), np.array([87.0, 62.0, 18.0]))  # as in the file
    assert_modes(sets.assign(**{"dip direction": sets["strike"] + 90}), truth)
    assert list(labels)[-2:] == ["set", "probability"]
    assert list(labels["set"].value_counts()) == list(sets["count"])


def test_the_example_refuses_what_the_command_does():
    rows = "".join(f"{40 + i},{60 + i * i},100,{i}\n" for i in range(5))
    Path("faults.csv").write_text("strike,dip,trend,plunge\n" + rows)
    with pytest.raises(SystemExit, match="give different axes"):
        joint_sets.main(["faults.csv", *PLAIN.split()])
