"""Public files, as their publishers saved them, load with the commands in docs/file-layouts.md."""

import csv
import json
import re
import shlex

import pytest

from tests.clearing.markets import market
from tests.harness.processes import run
from tests.paths import ROOT, shared

COMMANDS = re.findall(
    r"```text\n(.*?)```", (ROOT / "docs" / "file-layouts.md").read_text(), re.DOTALL
)


def documented(file, terms, folder):
    path = shared(f"data/{file}")
    (command,) = (each.replace("\\\n", "") for each in COMMANDS if path.name in each)
    (folder / "market.json").write_text(json.dumps(terms))
    done = run(*(path if x == path.name else x for x in shlex.split(command)[1:]), cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def rows_of(file, header, value):
    with shared(f"data/{file}").open(encoding="utf-8-sig") as text:
        return [row for row in csv.DictReader(text) if row[header] == value]


def terms_of(name):
    return json.loads(shared(f"cases/real/{name}.json").read_text()) | {"offers": []}


def test_a_day_of_dynamic_containment_bids(tmp_path):
    file = "neso/dynamic_containment_bids.csv"
    offers = documented(file, terms_of("gb-day"), tmp_path)["offers"]
    assert len(offers) > 25
    assert [(x["id"], x["max_mw"], x["price"], len(x["periods"])) for x in offers] == [
        (row["Response Unit"], float(row["Volume offered"]), float(row["Availability Fee"]), 48)
        for row in rows_of(file, "Delivery Start UTC", "2021-03-20T23:00:00Z")
        if row["Market Name"] == "DC LF"
    ]


@pytest.mark.parametrize(("date", "count"), [("2020-10-25", 50), ("2020-06-01", 48)])
def test_a_day_of_inertia(date, count, tmp_path):
    file = "neso/inertia_fy2020.csv"
    day = {"date": date, "time_zone": "Europe/London", "losses_mw": {}}
    periods = documented(file, market(periods=day), tmp_path)["periods"]
    assert len(periods) == count
    assert [each["inertia_mws"] for each in periods] == [
        1000 * float(row["Outturn Inertia"]) for row in rows_of(file, "Settlement Date", date)
    ]


def test_the_french_fcr_bids_clear_at_the_published_prices(tmp_path):
    result = documented("fcr/fcr_anonymous_2024-02-06.xlsx", terms_of("fcr-france"), tmp_path)
    prices = [4 * each["response"][0]["price"] for each in result["prices"]]
    assert prices == pytest.approx([4.14, 3.92, 6.20, 11.00, 3.48, 4.40])
