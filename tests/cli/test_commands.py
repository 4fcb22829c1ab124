import csv
import json
import os
import pty
import re
import subprocess
import sys
import tomllib
from contextlib import suppress

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from freqclear.cli.main import main
from freqclear.cli.terminal import print_result
from tests.clearing.markets import case, cleared, market, response
from tests.files.reading import SAMPLES
from tests.harness.processes import FREQCLEAR, run
from tests.paths import ROOT

MARKET = market(response("r", 2000, 3))


def test_json_is_alone_on_standard_output_and_a_shortfall_is_a_result():
    done = run("clear", "-", "--json", stdin=json.dumps(market(response("r", 600, 3))))
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["security"][0]["shortfall_mw"] == 400


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (json.dumps(market(response("r", -1, 3))), "offers[0].max_mw: offer 'r':"),
        ('{"grid": }', "not valid JSON at line 1"),
    ],
)
def test_bad_input_exits_with_2(text, words):
    done = run("clear", "-", stdin=text)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr


def test_a_rise_is_tabled_exported_and_simulated(tmp_path):
    def lines(*arguments, stdin=None):
        done = CliRunner().invoke(main, list(map(str, arguments)), input=stdin)
        assert done.exit_code == 0, done.output
        return [" ".join(line.split()) for line in done.stdout.splitlines()]

    document = case("controllers/over-frequency")
    (result := tmp_path / "result.json").write_text(cleared(document).model_dump_json())
    assert lines("simulate", result, "--direction", "down")[2:] == [
        "Peak 50.800 Hz, 0.800 Hz over nominal, at 8.00 s",
        "Limit 50.8 Hz, kept",
    ]
    (row,) = csv.DictReader(lines("export", result, "security"))
    assert (row["secure"], row["loss_mw"], row["rise.loss_mw"]) == ("true", "0.0", "1000.0")

    document["offers"][0]["max_mw"] = 600
    shown = "\n".join(lines("clear", "-", stdin=json.dumps(document)))
    assert "p1 rise 400 1,000 steady state not enough was offered" in shown
    assert "a-co a response slow p1 600" in shown
    assert "p1 1,000 125,000 600 0.2 inf inf steady state" in shown


def test_a_local_optimum_is_not_called_unproven(capsys):
    result = cleared(MARKET)
    result.solver.proven, result.solver.local = False, True
    print_result(result, "GBP")
    headline = capsys.readouterr().out.splitlines()[0]
    assert ("local optimum" in headline, "UNPROVEN" in headline) == (True, False)


def test_verify_exits_with_1_and_imports_no_solver(tmp_path):
    (tmp_path / "market.json").write_text(json.dumps(MARKET))
    tampered = cleared(MARKET).model_copy(update={"cost": 1.0})
    (tmp_path / "result.json").write_text(tampered.model_dump_json())
    done, imported = with_imports("verify", tmp_path / "market.json", tmp_path / "result.json")
    assert done.returncode == 1
    assert "error: cost is 1, but the awards cost 3000" in done.stderr
    assert not imported & {"cvxpy", "highspy", "pyscipopt"}


def test_help_imports_nothing_slow():
    done, imported = with_imports("--help")
    assert "Clear a market" in done.stdout
    assert "typer" in imported
    assert not imported & {"cvxpy", "numpy", "scipy", "sqlalchemy", "fastapi"}


@pytest.mark.parametrize("command", ["", *get_command(main).commands, "import pglib-uc"])
def test_help_has_a_short_flag(command):
    done = CliRunner().invoke(main, f"{command} -h")
    assert done.exit_code == 0
    assert "Usage" in done.stdout
    assert not re.search(r"<(bool|str|int|float|path|list)", done.stdout)


def test_version():
    release = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    done = CliRunner().invoke(main, "--version")
    assert (done.exit_code, done.stdout) == (0, f"freqclear {release}\n")


def with_imports(*arguments):
    command = [sys.executable, "-X", "importtime", FREQCLEAR, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    return done, {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_a_terminal_shows_the_stage(tmp_path):
    (tmp_path / "market.json").write_text(json.dumps(MARKET))
    screen, terminal = pty.openpty()
    command, shown = [FREQCLEAR, "clear", tmp_path / "market.json"], b""
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stderr=terminal, stdout=subprocess.DEVNULL, env=env):
        os.close(terminal)
        with suppress(OSError):  # How Linux says that the other end has closed.
            while more := os.read(screen, 4096):
                shown += more
    os.close(screen)
    assert b"reading" in shown
    assert b"gap 0.000%" in shown


@pytest.mark.slow
def test_the_demo_clears_over_http_and_touches_no_real_database(tmp_path):
    done = run("demo", "--once", "--port", 0, cwd=tmp_path, database_url="sqlite:///real.db")
    assert done.returncode == 0, done.stderr
    for words in ("Cleared: cost", "Awards", "Prices", "operator", "fc_", "http://127.0.0.1:"):
        assert words in done.stdout
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("command", [["merge"], ["clear", "--json"]])
def test_notices_about_files_go_to_standard_error(command):
    files = "long-day.json", "--forecasts", "48-rows.csv", "--offers", "czech.csv"
    flags = "--time-zone", "Europe/London", "--provider", "co"
    done = run(*command, *files, *flags, cwd=SAMPLES)
    assert done.returncode == 0
    assert json.loads(done.stdout)["currency" if command == ["merge"] else "awards"]
    uncovered, guessed = done.stderr.splitlines()
    assert uncovered.startswith("warning: 48-rows.csv: no row covers")
    assert uncovered.endswith("p49, p50")
    assert guessed.startswith("warning: czech.csv: the file is not UTF-8")


def test_one_refusal_names_every_bad_offer_in_the_market_and_its_files(tmp_path):
    offers = [
        response("bad", -1, 3),
        response("child", 1, 3, parent="bad"),
        response("orphan", 1, 3, parent="nobody"),
    ]
    offers[1]["provider"] = offers[0]["provider"]
    done = run("merge", "-", stdin=json.dumps(market(*offers)))
    assert re.findall(r"offers\[\d\]\.\w+", done.stderr) == ["offers[0].max_mw", "offers[2].parent"]

    header = "id,kind,max_mws,price,parent\n"
    (tmp_path / "a.csv").write_text(header + "a,inertia,1,x,\nb,inertia,1,1,nobody\n")
    (tmp_path / "b.csv").write_text(header + "c,inertia,1,1,a\nb,inertia,1,1,\n")
    files = "--offers", "a.csv", "--offers", "b.csv", "--provider", "co"
    done = run("merge", "-", *files, stdin=json.dumps(MARKET), cwd=tmp_path)
    assert done.returncode == 2
    assert re.findall(r"(\w\.csv): row (\d)", done.stderr) == [
        ("a.csv", "2"),
        ("a.csv", "3"),
        ("b.csv", "3"),
    ]
