"""Two whole days of the European FCR auction give their published prices, country by country."""

import json
import re
import shlex

import openpyxl
import pytest

from tests.harness.clients import ok
from tests.harness.processes import run
from tests.paths import ROOT, shared

DAYS = "2023-10-24", "2024-02-06"
DOCUMENTED = "fcr_anonymous_2023-10-24.xlsx"
# Its publisher saves the workbook with no default style.
pytestmark = pytest.mark.filterwarnings("ignore:Workbook contains no default style")


def market_of(day):
    return json.loads(shared(f"cases/zonal/fcr-{day}.json").read_text())


def published(day):
    """Per MW and hour, by period and country."""
    expected = json.loads(shared("cases/zonal.expected.json").read_text())[f"fcr-{day}"]
    prices = {(p, zone): x for p, own in expected["zone_prices"].items() for zone, x in own.items()}
    assert len(prices) == 54
    return pytest.approx(prices, abs=1e-6)


def zone_prices(rows):
    return {
        (x["period"], zone): p["products"]["FCR"] for x in rows for zone, p in x["zones"].items()
    }


def documented_flags():
    """Those that follow the file's name in the manual's command."""
    manual = (ROOT / "docs" / "file-layouts.md").read_text().replace("\\\n", "")
    return shlex.split(re.search(rf"freqclear clear .* {DOCUMENTED} (.*)", manual)[1])


@pytest.mark.parametrize("day", [DAYS[0], pytest.param(DAYS[1], marks=pytest.mark.slow)])
def test_a_day_in_one_clearing(operator, anyone, day):
    auction = operator.auction(market_of(day))
    operator.clear(auction)
    assert zone_prices(anyone.items(f"{auction}/prices")) == published(day)


@pytest.mark.slow
def test_the_operators_workbook_loads_over_http_with_options_alone(operator, anyone):
    day, flags = DAYS[1], documented_flags()
    auction = operator.auction(market_of(day), offers=[])
    options = [(flag[2:], value) for flag, value in zip(flags[::2], flags[1::2], strict=True)]
    file = shared(f"data/fcr/fcr_anonymous_{day}.xlsx")
    ok(operator.post(f"{auction}/offers", params=options, content=file.read_bytes()))
    operator.clear(auction)
    prices = zone_prices(anyone.items(f"{auction}/prices"))
    assert prices == published(day)

    # The workbook itself says what each bid was paid for its four hours.
    _, *bids = openpyxl.load_workbook(file).active.values
    paid = {(f"p{int(row[3][7:9]) // 4 + 1}", row[7]): row[8] / 4 for row in bids}
    assert {key: prices[key] for key in paid} == pytest.approx(paid, abs=1e-6)


@pytest.mark.slow
def test_the_manuals_command_clears_the_operators_workbook(tmp_path):
    (tmp_path / "market.json").write_text(json.dumps(market_of(DAYS[0]) | {"offers": []}))
    file = shared(f"data/fcr/{DOCUMENTED}")
    done = run(
        "clear", "market.json", "--json", "--offers", file, *documented_flags(), cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert zone_prices(json.loads(done.stdout)["prices"]) == published(DAYS[0])
