"""The commands as a user types them, on synthetic files."""

import json

import matplotlib.image
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxnet as jn
from jaxnet._cli import main
from tests.support import REGULAR


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"=${u}^,=${v}^,{u}\n" for u, v in zip(REGULAR.source, REGULAR.target, strict=True))
    (tmp_path / "$net^$.csv").write_text("source,target,weight\n" + rows)
    return tmp_path


def run(line, status=0):
    result = CliRunner().invoke(main, line.replace("NET", "$net^$.csv").split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.stderr if status else result.stdout


def has_picture(path):
    return matplotlib.image.imread(path).std() > 0.05


@pytest.mark.optimised
def test_solve():
    found = json.loads(
        run("solve NET --model tasep --density 0.4 --json --plot a.png --segments s.csv --junctions j.tsv")
    )
    assert (found["regime"], found["density"], found["current"]) == (
        "LD-HD",
        pytest.approx(0.4),
        pytest.approx(3 / 16),
    )
    assert pd.read_csv("s.csv").source[0] == "'=$0^"
    np.testing.assert_allclose(pd.read_csv("j.tsv", sep="\t").density, 0.75)
    assert has_picture("a.png")


def test_open_network_from_a_neuron(folder):
    (folder / "cell.swc").write_text("1 1 0 0 0 5 -1\n2 2 0 9 0 1 1\n")
    assert json.loads(run("solve cell.swc --entry soma=0.2 --exit 0.6 --json"))["current"] == pytest.approx(
        0.16
    )
    assert "junction '2' can never leave" in run("solve cell.swc --entry soma=0.2", 1)


def test_a_motor_s_ends_act_at_free_ends_and_its_cautions_are_shown(folder):
    (folder / "cell.swc").write_text("1 1 0 0 0 5 -1\n2 2 0 9 0 1 1\n")
    line = "solve cell.swc --concentration 2nM --length-unit 1um --json --motor "
    rates = "kip2 --set attachment=0 --set detachment=0 --set speed=0.08 --set entry=1 --set end=8"
    assert json.loads(run(line + rates))["density"] == pytest.approx(0.2)
    for motor, caution in [("kip3", "tips do not release it"), ("kip2", "speed measured in vivo")]:
        assert caution in CliRunner().invoke(main, (line + motor).split()).stderr


def test_traced_filaments_with_crossings(folder):
    (folder / "lines.csv").write_text("id,x (um),y (um)\n1,0,0\n1,4,0\n2,1,2\n2,1,-1\n")
    line = "lines.csv --polarity 0,-2 --switch 0.3 --detach 0.1 --entry 0=1e-6 --exit 1 "
    assert json.loads(run("solve " + line + "--json --plot a.png --segments s.csv"))["links"] == 4
    table = pd.read_csv("s.csv")
    np.testing.assert_allclose(table.current[table.filament == 1] / 1e-6, [0, 0.3], atol=1e-4)
    assert has_picture("a.png")
    assert "--orient is for a list of segments" in run("solve " + line + "--orient both", 1)
    assert "--reach is for traced filaments" in run("solve NET --density 0.4 --reach 1", 1)


def test_evolve():
    line = "evolve NET --density 0.6 --omega 0.5 --sites 20 --time 20 --frames 2 --json -o t.csv --plot a.png"
    found = json.loads(run(line + " --animation a.gif"))
    np.testing.assert_allclose(found["density"], 0.6 * -np.expm1(-np.array([0, 0.5, 1])), atol=1e-3)
    assert pd.read_csv("t.csv").shape == (180, 6)
    assert has_picture("a.png")
    assert has_picture("a.gif")


def test_boundaries():
    assert json.loads(run("boundaries NET --json"))["all_hd_above"]["value"] == pytest.approx(0.75)


def test_sweep():
    assert "3 of 3 points" in run("sweep NET --density 0.1:0.9:3 -o t.csv --plot a.png")
    assert pd.read_csv("t.csv").regime.tolist() == ["LD", "LD-HD", "HD"]
    assert has_picture("a.png")


@pytest.mark.optimised
def test_simulate():
    found = json.loads(
        run("simulate NET --density 0.1 --sites 10 --time 4000 --json --segments s.csv --plot a.png")
    )
    assert has_picture("a.png")
    # Junctions are three times as full as segments, which leaves those a density of 62/660.
    assert found["current"] == pytest.approx(62 / 660 * (1 - 62 / 660), abs=0.005)
    assert len(pd.read_csv("s.csv").density_error) == 60


@pytest.mark.optimised
def test_fit_is_saved_and_used_on_a_network(folder):
    concentration = np.array([0.5, 1, 2, 4, 8])
    speed = 0.4 / (1 + concentration / 2)
    columns = {"concentration (pM)": 1000 * concentration, "velocity (nm/s)": 1000 * speed, "velocity err": 5}
    pd.DataFrame(columns | {"lifetime_s": 10.0, "lifetime_err_s": 0.5}).to_excel("m.xlsx", index=False)
    assert "µm/s" in run("fit m.xlsx --save motor.json --plot a.png")
    assert json.loads(run("fit m.xlsx m.xlsx --json"))["dof"] == 17
    saved = json.loads((folder / "motor.json").read_text())
    assert saved["motor"] == pytest.approx({"speed": 0.4, "attachment": 0.05, "detachment": 0.1}, rel=1e-5)
    assert saved["format_version"] == 1
    found = json.loads(run("solve NET --motor motor.json --concentration 2nM --length-unit 2000nm --json"))
    assert found["parameters"] == pytest.approx({"density": 0.5, "omega": 0.5}, rel=1e-4)
    assert has_picture("a.png")


def test_fit_of_a_profile_with_the_plus_end_on_the_right():
    motor, x = (
        jn.Motor.preset("kip2").replace(entry=0.5, attachment=1e-3, end=0.6),
        np.arange(-0.3, 0.7, 0.03),
    )
    clean = jn.observables.intensity(motor, x, 1.0, 0.4, blur=0.07, scale=900, background=100)
    noisy = np.asarray(clean)[:, None] + np.random.default_rng(0).normal(0, 4, (len(x), 6))
    noisy[-3:, 0] = np.nan
    pd.DataFrame(noisy, index=pd.Index(1000 * x, name="x (nm)")).add_prefix("cell").to_csv(
        "p.csv", na_rep="NaN"
    )
    line = "fit p.csv --motor kip2 --length 0.4um --plus-end right --blur 70nm"
    line += " --concentration 1nM --no-align --starts 1 --set attachment=0.001 --json"
    found = json.loads(run(line))
    for name, truth in {"entry": 0.5, "end": 0.6, "plus_end": 0.4}.items():
        assert found["params"][name] == pytest.approx(truth, abs=4 * found["stderr"][name])
        assert found["stderr"][name] < truth / 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve missing.csv --density 0.4", "no file missing.csv"),
        ("solve NET --model lk --density 0.4", "needs --omega"),
        ("solve NET --model tasep --density 0.4 --q 0.1", "--q does not apply"),
        ("solve NET --density nan", "`density` must be"),
        ("solve NET --density 0.4 --segments NET", "would overwrite"),
        ("solve NET --density 0.4 --plot nowhere/a.png", "create the folder"),
        ("solve NET --motor kinesin-1 --concentration 1 --length-unit 1um", "--set attachment="),
        ("solve NET --motor kip3 --concentration 1 --length-unit 1inch", "unknown unit 'inch'"),
        ("evolve NET --density 0.4 --time 1 --path =$0^,=$1^ --plot a.png --mark-crossings", "drop one"),
        ("sweep NET --density 0:1", "FROM:TO:N"),
    ],
)
def test_messages(line, message):
    assert message in run(line, 1)
