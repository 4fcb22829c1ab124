"""`freqclear simulate` and `freqclear fastest-ramp`."""

import csv
import json

import pytest
from typer.testing import CliRunner

from clearing import Market, clear
from freqclear.cli.main import main
from tests.paths import CASES, ROOT

PAPER = ROOT / "examples" / "simulation" / "paper-ramps.json"
MARKET = CASES / "small" / "paper-point.json"


def freqclear(*arguments, stdin=None):
    return CliRunner().invoke(main, list(map(str, arguments)), input=stdin)


@pytest.fixture(scope="module")
def result():
    return clear(Market.model_validate_json(MARKET.read_text())).model_dump_json()


def test_the_summary_of_a_scenario():
    done = freqclear("simulate", PAPER)
    assert "49.201 Hz, 0.799 Hz under nominal" in done.stdout
    assert "49.2 Hz, kept" in done.stdout
    assert "BROKEN" in freqclear("simulate", PAPER, "--loss-mw", 1810).stdout


def test_the_summary_names_what_is_broken_after_the_nadir():
    relay = {
        "kind": "product",
        "name": "x",
        "max_mw": 1200,
        "product": {"trigger_deviation_hz": 0.3},
    }
    scenario = {"loss_mw": 1000, "inertia_mws": 1e5, "damping_mw_per_hz": 200, "services": [relay]}
    done = freqclear("simulate", "-", stdin=json.dumps(scenario | {"max_deviation_hz": 0.8}))
    assert "Swings 1.000 Hz past nominal the other way" in done.stdout
    assert "49.2 Hz and 50.8 Hz, BROKEN by the overshoot" in done.stdout


def test_a_cleared_period_with_damping(result):
    done = freqclear("simulate", "-", "--damping-mw-per-hz", 150, "--json", stdin=result)
    run = json.loads(done.stdout)
    assert run["nadir_deviation_hz"] == pytest.approx(0.730, abs=5e-4)
    assert list(run["power_mw"]) == ["0 s + 3 s", "0.5 s + 5 s", "0 s + 10 s", "1 s + 8 s"]


def test_files_keep_names_as_text(tmp_path):
    scenario = json.loads(PAPER.read_text())
    scenario["services"][0]["name"] = r"=$\bad$<script>"
    outputs = [f"-o{tmp_path}/out.{suffix}" for suffix in ("csv", "png", "svg")]
    flags = ["--duration-s", 3, "--samples", 4, *outputs]
    assert freqclear("simulate", "-", *flags, stdin=json.dumps(scenario)).exit_code == 0

    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert rows[0][:4] == ["time_s", "frequency_hz", r"'=$\bad$<script>_mw", "FR2_mw"]
    assert [float(row[3]) for row in rows[1:]] == pytest.approx([0, 98, 196, 294])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "<script>" not in (tmp_path / "out.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "stdin", "message"),
    [
        ([PAPER, "--loss-mw", "nan"], None, "--loss-mw: "),
        ([PAPER, "-o", "out.gif"], None, "must end in"),
        ([PAPER, "--period", "p1"], None, "--period is for a result"),
        ([MARKET], None, "clear it first"),
        (["-"], '{"loss_mw": 1}', "inertia_mws: a value is required"),
        (["-"], "[]", "must be a JSON object"),
        (["-"], "{", "not valid JSON"),
    ],
)
def test_bad_input_exits_with_2(arguments, stdin, message):
    done = freqclear("simulate", *arguments, stdin=stdin)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr


def test_an_unknown_period_is_named(result):
    done = freqclear("simulate", "-", "--period", "p9", stdin=result)
    assert done.exit_code == 2
    assert "no period 'p9', only 'p1'" in done.stderr


def test_the_fastest_ramp():
    # Frequency falls at 0.25 Hz/s, and the controller is full at 0.5 Hz.
    controller = {"name": "unit", "max_mw": 0.001, "gain_mw_per_hz": 0.002}
    search = {"controller": controller, "loss_mw": [1000, 1000], "inertia_mws": [1e5, 1e5]}
    ramp = json.loads(freqclear("fastest-ramp", "-", "--json", stdin=json.dumps(search)).stdout)
    assert (ramp["delay_s"], ramp["delivery_time_s"]) == pytest.approx((0, 2), abs=0.01)
    assert "never stopped" in freqclear("fastest-ramp", "-", stdin=json.dumps(search)).stdout
