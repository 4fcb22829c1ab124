"""The docs' commands run, their links lead somewhere, and their tables are the product's."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import openpyxl
import pytest

import freqclear
from clearing.documents.result import Reason
from freqclear.errors import STATUSES
from tests.docs.tables import PAGES, with_tables
from tests.harness.processes import OPERATOR_KEY, Api, environment, run
from tests.paths import ROOT

PROGRAMS = "python.md", "operator.md", "after-the-award.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def run_page(name, folder, **variables):
    (folder / "examples").symlink_to(ROOT / "examples")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", "".join(blocks(ROOT / "docs" / name, "sh"))],
        env=environment() | {"PATH": path, "no_proxy": "127.0.0.1"} | variables,
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_the_tutorial(tmp_path):
    with Api(tmp_path) as api:
        printed = run_page("tutorial.md", tmp_path, URL=api.ready().url, OPERATOR_KEY=OPERATOR_KEY)
    assert "north-fast,response,p1,100.0,12.0,4800.0,in_the_money" in printed
    assert "north-slow,response,p1,0.0,4.0,0.0,sibling_won" in printed
    assert "south-fast,response,p1,0.0,12.0,0.0,too_dear" in printed
    assert printed.endswith("28800.00\n")
    header, *lines = openpyxl.load_workbook(tmp_path / "statement.xlsx").active.values
    assert [line[header.index("amount")] for line in lines] == [100 * 12 * 4] * 6


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.slow
def test_the_page_on_results(tmp_path):
    with Api(tmp_path) as api:
        printed = run_page("results.md", tmp_path, URL=api.ready().url, OPERATOR_KEY=OPERATOR_KEY)
    compared, state, corrections, paid = printed.splitlines()
    assert ("'difference'" in compared, state, "eligible" in corrections) == (True, "done", True)
    assert float(paid) > 0
    assert "2027-01-" in (tmp_path / "january.csv").read_text()


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.slow
def test_the_page_on_market_power(api_on, tmp_path):
    run_page("market-power.md", tmp_path, URL=api_on("sqlite").url, OPERATOR_KEY=OPERATOR_KEY)
    rows = csv.DictReader((tmp_path / "power.csv").read_text("utf-8-sig").splitlines())
    # Against 1,800 MW, the others have 1,300 MW of response and 400 MW off the loss.
    assert {row["provider"] for row in rows if row["pivotal"] == "yes"} == {"gas-co"}
    awards = json.loads((tmp_path / "again.json").read_text())["awards"]
    assert [each["volume"] for each in awards if each["offer"] == "mine"] == [300]


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
@pytest.mark.slow
def test_the_guide_from_requirements_to_the_physics(api_on, tmp_path):
    run_page("requirements.md", tmp_path, URL=api_on("sqlite").url, OPERATOR_KEY=OPERATOR_KEY)
    security = csv.DictReader((tmp_path / "security.csv").read_text("utf-8-sig").splitlines())
    assert [row["secure"].lower() for row in security] == ["false", "true"]
    both, physics, duals = (
        json.loads((tmp_path / f"{name}.json").read_text()) for name in ("both", "physics", "duals")
    )
    # Each hour, 1,100 MW cost 6,000, and the condenser 1,250. A MW less saves the battery's 6.
    assert (both["cost"]["before"], both["cost"]["after"]) == (8 * 6000, 8 * 6000 + 4 * 1250)
    assert physics["cost"]["after"] == 8 * 6000 + 4 * (1250 - 6 * 58 - 6 * 100)
    assert both["total"]["after"] == pytest.approx(8 * 1100 * 9 + 4 * 1250)
    # Inertia is worth 9 x 1,042 / 150,000, which rounds up to 0.07.
    assert physics["total"]["after"] == pytest.approx(4 * (2042 * 9 + 25_000 * 0.07))
    assert (both["not_secure_before"], both["not_secure_after"]) == (["night"], [])
    assert duals["make_whole"]["after"] == pytest.approx(4 * 1250 + 8 * 200 * (9 - 6))


@pytest.mark.slow
def test_the_guide_to_committing_plant(tmp_path):
    assert "34,300" in run_page("commitment.md", tmp_path)
    monday, carried, tuesday, plain, secured = (
        json.loads((tmp_path / f"{name}.json").read_text())
        for name in ("monday-result", "tuesday", "tuesday-result", "plain", "secured")
    )
    assert [x["volume"] for x in monday["awards"] if x["offer"] == "coal"] == [0, 150, 270, 350]
    assert [row["energy"] for row in monday["prices"]] == [80, 80, 80, 45]
    assert monday["cost"] == 6 * (770 * 30 + 50 * 15 + 180 * 80) + 5000 == 234_500
    coal = carried["offers"][0]
    assert (coal["initially_on"], coal["initial_h"], coal["initial_mw"]) == (True, 18, 350)
    assert tuesday["cost"] == 24 * (300 * 30 + 50 * 45) == 270_000
    # Coal's cost in each hour, and then gas at its minimum with one start.
    assert plain["cost"] == pytest.approx(6000 + 7000 + 8500 + 7000)
    assert secured["cost"] == pytest.approx(5000 + 6000 + 7000 + 6000 + 4 * 2500 + 300)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("cli.md", "The result holds"),
        ("files.md", "north"),
        pytest.param("downloads.md", "inertia", marks=pytest.mark.slow),
        pytest.param("verification.md", "The result holds", marks=pytest.mark.slow),
    ],
)
def test_a_pages_commands(name, words, tmp_path):
    assert words in run_page(name, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_tables_links_and_python(page, monkeypatch):
    text = page.read_text()
    assert text == with_tables(text), "run python -m tests.docs.tables"
    for path, _, anchor in (x.partition("#") for x in re.findall(r"\]\((?!http)(.+?)\)", text)):
        target = page.parent / (path or page.name)
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in titles]
    monkeypatch.chdir(ROOT)
    for code in blocks(page, "python") if page.name not in PROGRAMS else ():
        exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_names_only_public_python_and_files_that_exist(page):
    text = page.read_text()
    for code in blocks(page, "python"):
        imports = re.findall(r"^(?:from|import) (?:clearing|freqclear).*", code, re.MULTILINE)
        assert set(imports) <= {"import freqclear"}
    if page.name != "CHANGELOG.md":
        names = re.findall(r"`freqclear\.(\w+)[`(]", text)
        assert set(names) - {"db", "client"} <= set(freqclear.__all__)
    folders = ROOT, ROOT / "clearing", ROOT / "app" / "freqclear"
    for path in re.findall(r"`([\w/]+/(?:\w+\.py)?)`", text):
        assert path.startswith(("/", "freqclear/")) or any((x / path).exists() for x in folders), (
            path
        )


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert set(re.findall(r"freqclear\.(\w+)", text)) == set(freqclear.__all__)


def test_the_models_page_shows_the_example_as_it_is():
    code = (ROOT / "examples" / "frequency_limits.py").read_text().partition("\n\n")[2]
    assert code in blocks(ROOT / "docs" / "model.md", "python")


def test_the_files_that_are_said_to_be_the_same_are():
    market = freqclear.Market.model_validate(
        {
            "currency": "GBP",
            "time_zone": "Europe/London",
            "grid": {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8},
            "products": {"fast": {"delivery_time_s": 1}},
            "periods": {"date": "2027-01-11", "time_zone": "Europe/London", "losses_mw": {}},
        }
    )
    for file in blocks(ROOT / "docs" / "file-times.md", "text"):
        periods = freqclear.read_forecasts(file.encode(), market)
        assert [period.inertia_mws for period in periods[:3]] == [140_000, 140_000, 0]
    for file in blocks(ROOT / "docs" / "file-formats.md", "text"):
        [offer] = freqclear.read_offers(file.encode(), market, provider="battery-co")
        assert (offer.id, offer.max_mw, offer.price) == ("north", 1.5, 12.5)


@pytest.fixture
def run_program(tmp_path, monkeypatch, capsys):
    """A page's Python blocks are one program. What they print is in its `text` blocks."""

    def run_on(name, url):
        (tmp_path / "examples").symlink_to(ROOT / "examples")
        monkeypatch.chdir(tmp_path)
        variables = {"URL": url, "OPERATOR_KEY": OPERATOR_KEY, "no_proxy": "127.0.0.1"}
        for variable, value in variables.items():
            monkeypatch.setenv(variable, value)
        page = ROOT / "docs" / name
        exec("".join(blocks(page, "python")), {})
        assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()

    return run_on


def test_the_python_guide(api_on, tmp_path, run_program):
    run_program("python.md", api_on("sqlite").url)
    assert (tmp_path / "prices.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_operators_guide(tmp_path, run_program):
    with Api(tmp_path) as api:
        run_program("operator.md", api.ready().url)
    assert openpyxl.load_workbook(tmp_path / "settlement.xlsx").active.max_row == 3
    audited = run("audit", "--save-checkpoint", "january.json", cwd=tmp_path)
    assert audited.returncode == 0, audited.stderr


@pytest.mark.slow
def test_the_guide_to_a_day_after_its_award(tmp_path, run_program):
    with Api(tmp_path) as api:
        run_program("after-the-award.md", api.ready().url)
    audited = run("audit", cwd=tmp_path)
    assert audited.returncode == 0, audited.stderr


@pytest.mark.parametrize(
    ("name", "codes"), [("documents.md", get_args(Reason)), ("api.md", STATUSES)]
)
def test_every_stable_code_is_listed(name, codes):
    text = (ROOT / "docs" / name).read_text()
    assert [code for code in codes if f"`{code}`" not in text] == []
