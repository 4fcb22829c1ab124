"""No command or download destroys an input or a person's work, or leaves half a file."""

import errno
import json
import os
import shutil
import subprocess
from pathlib import Path

import httpx
import openpyxl
import pytest
from typer.testing import CliRunner

from freqclear import Client
from freqclear.cli.main import main
from freqclear.files.saving import save
from tests.clearing.markets import cleared, market, response
from tests.harness.processes import FREQCLEAR, environment
from tests.paths import ROOT


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*arguments):
    return CliRunner().invoke(main, arguments)


def names():
    return sorted(path.name for path in Path().iterdir())


def type_into(file, row, column, text):
    if file.suffix == ".csv":
        rows = [line.split(",") for line in file.read_text().splitlines()]
        rows[row - 1][column - 1] = text
        file.write_text("\n".join(map(",".join, rows)))
    else:
        book = openpyxl.load_workbook(file)
        book.active.cell(row, column, text)
        book.save(file)
    return file.read_bytes()


@pytest.mark.parametrize("name", ["offers.csv", "offers.xlsx"])
def test_a_template_replaces_only_a_blank_one(name):
    assert [command("template", "-o", name).exit_code for _ in range(2)] == [0, 0]
    filled_in = type_into(Path(name), 2, 1, "mine")
    refused = command("template", "-o", name)
    assert (refused.exit_code, "--force" in refused.output) == (2, True)
    assert Path(name).read_bytes() == filled_in
    assert command("template", "-o", name, "--force").exit_code == 0
    assert (Path(name).read_bytes() != filled_in, names()) == (True, [name])


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_an_export_replaces_an_earlier_export_and_keeps_anything_else(suffix):
    file = Path(f"out{suffix}")
    for price in (3, 4):
        Path("r.json").write_text(cleared(market(response("r", 2000, price))).model_dump_json())
        assert command("export", "r.json", "awards", "-o", file.name).output == ""
    assert names() == [file.name, "r.json"]
    for number in (1, 2):
        work = type_into(file, 1, 2, f"my notes {number}")
        done = command("export", "r.json", "awards", "-o", file.name)
        assert (done.exit_code, f"now in out.{number}{suffix}" in done.output) == (0, True)
        assert Path(f"out.{number}{suffix}").read_bytes() == work != file.read_bytes()


def test_no_command_writes_over_its_own_input_by_any_name():
    scenario = Path(shutil.copy(ROOT / "examples/simulation/paper-ramps.json", "in.json"))
    before = scenario.read_bytes()
    Path("soft.json").symlink_to(scenario)
    Path("hard.json").hardlink_to(scenario)
    for output in ("in.json", "soft.json", "hard.json"):
        refused = command("simulate", "in.json", "-o", output)
        assert (refused.exit_code, "is an input" in refused.output) == (2, True)
    assert scenario.read_bytes() == before

    Path("market.json").write_text(work := json.dumps(market()))
    for _ in range(2):
        assert command("simulate", "in.json", "-o", "market.json").exit_code == 0
    assert Path("market.1.json").read_text() == work
    assert not Path("market.2.json").exists()


def test_a_download_keeps_offers_that_were_edited_since_the_last():
    table = b"id,price\r\nr,3\r\n"
    reply = httpx.Response(200, content=table, headers={"Content-Disposition": "attachment"})
    client = Client("https://grid.example", transport=httpx.MockTransport(lambda _: reply))
    for _ in range(2):
        file = client.download("a", "offers", "offers.csv")
    assert names() == ["offers.csv"]
    edited = type_into(file, 2, 2, "9")
    client.download("a", "offers", file)
    assert (file.read_bytes(), Path("offers.1.csv").read_bytes()) == (table, edited)


def test_a_failed_write_through_a_link_leaves_the_earlier_file(monkeypatch):
    def fill_the_disk(path, data):
        with path.open("wb") as file:
            file.write(data[:1])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (link := Path("link")).symlink_to(file := Path("file"))
    save(b"earlier", link)
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save(b"later", link)
    assert (file.read_bytes(), link.is_symlink(), names()) == (b"earlier", True, ["file", "link"])


def test_a_command_does_not_write_over_the_file_on_its_standard_input():
    scenario = Path(shutil.copy(ROOT / "examples/simulation/paper-ramps.json", "in.json"))
    with scenario.open() as stdin:
        line = FREQCLEAR, "simulate", "-", "-o", scenario
        done = subprocess.run(line, stdin=stdin, env=environment(), capture_output=True, text=True)
    assert (done.returncode, "is an input" in done.stderr) == (2, True)
