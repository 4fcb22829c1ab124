import gzip
import json

import pytest
from typer.testing import CliRunner

from freqclear.cli.main import main
from tests.clearing.markets import case, cleared
from tests.harness.processes import run
from tests.paths import CASES

FOLDER = CASES / "delivery"


@pytest.fixture
def command(tmp_path):
    def arguments(metering, *more, document=None):
        document = document or case("delivery/metered")
        (tmp_path / "market.json").write_text(json.dumps(document))
        (tmp_path / "result.json").write_text(cleared(document).model_dump_json())
        files = "--frequency", FOLDER / "frequency.csv.gz", "--metering", metering
        documents = tmp_path / "market.json", tmp_path / "result.json"
        return list(map(str, ["assess", *documents, *files, "--provider", "battery-co", *more]))

    return arguments


def test_json_is_alone_on_standard_output(command):
    done = run(*command(FOLDER / "gap.csv.gz", "--json"))
    document = json.loads(done.stdout)
    assert list(document) == ["assessments"]
    (row,) = document["assessments"]
    expected = {"provider": "battery-co", "period": "p1", "error": 1, "factor": 0, "deduction": 50}
    assert row.items() >= expected.items()
    assert "the longest is 10.05 s" in done.stderr


def test_each_file_takes_its_own_options_and_a_table_shows_make_whole(command, tmp_path):
    # A whole block of 50 MW meets a need for 40 MW, so its price is 0 and it is made whole.
    document = case("delivery/metered")
    document["offers"][0]["min_mw"], document["requirements"][0]["min_mw"] = 50, 40
    renamed = gzip.decompress((FOLDER / "weak.csv.gz").read_bytes()).replace(
        b"time,power_mw", b"When,Out"
    )
    (tmp_path / "meter.csv").write_bytes(renamed)
    options = "--column", "power_mw=Out", "--column", "metering:time=When"
    arguments = command(tmp_path / "meter.csv", *options, document=document)
    lines = CliRunner().invoke(main, arguments).stdout.splitlines()
    assert lines[4].split() == ["p1", "site", "0.05", "0.5", "0.00", "23:00:07.200"]
    assert lines[-1] == "Paid 25.00 GBP, after deductions of 25.00, of which 25.00 is make-whole."
    as_json = CliRunner().invoke(main, [*arguments, "--json"]).stdout
    assert json.loads(as_json)["make_whole_deduction"] == 25


def test_a_timed_ramp_has_no_score(command):
    document = case("delivery/metered") | {"products": {"containment": {"delivery_time_s": 1}}}
    done = CliRunner().invoke(main, command(FOLDER / "idle.csv.gz", "--json", document=document))
    assert json.loads(done.stdout) == {"assessments": []}
    assert "no droop or relay" in done.stderr


def test_bad_input_exits_with_2(command):
    for arguments, words in [
        (command(FOLDER / "frequency.csv.gz"), "frequency.csv.gz: row 1, column 'power_mw'"),
        (command(FOLDER / "idle.csv.gz", "--offer", "sight"), "has no offer 'sight'"),
    ]:
        done = CliRunner().invoke(main, arguments)
        assert (done.exit_code, done.stdout) == (2, "")
        assert words in done.stderr
