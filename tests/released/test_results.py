"""Result files that earlier releases saved still load and verify, and excuse no later result.

Each fixture holds a market and the result that `clear` gave for it in that release.
"""

import csv
import gzip
import json
from datetime import timedelta
from pathlib import Path

import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

from clearing import Market, Result, carry, clear, compare, statement, verify
from clearing.documents.upgrade import upgrade_result
from clearing.report.tables import RESULT_TABLES
from freqclear.cli.main import main
from tests.clearing.markets import over_time, period


def saved(release):
    path = Path(__file__).parent / f"result-{release}.json.gz"
    return json.loads(gzip.decompress(path.read_bytes())).values()


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_it_verifies_as_it_was_saved_and_once_saved_again(release):
    market, document = saved(release)
    result = Result.model_validate_json(json.dumps(document))
    again = Result.model_validate_json(result.model_dump_json())
    assert verify(market, document) == verify(market, result) == verify(market, again) == []
    assert result == again


def test_its_market_gives_back_the_times_products_and_levels():
    document, result = saved("0.1.0")
    market, result = Market(**document), Result(**result)
    whole = upgrade_result(market, result)
    assert {(row.start, row.end) for row in result.awards} == {(None, None)}
    assert over_time(whole, "s", field="start") == [each.start for each in market.periods]
    assert over_time(whole, "named", "response", "product") == ["fast"] * 3
    # From 20 MWh, two hours each of charging 72.2 MW at 90%, then giving 15 MW, then 60 MW.
    assert over_time(whole, "s", field="level_mwh") == pytest.approx([150, 120, 0], abs=1e-4)


def test_on_its_own_a_result_with_no_times_goes_by_its_periods():
    result = Result(**list(saved("0.1.0"))[1])
    assert list(result.table("volumes").index) == ["p1", "p2", "p3"]
    assert result.table("awards")["start"].isna().all()
    axes = result.plot("volumes").axes[-1]
    assert (axes.get_xlim(), axes.get_xlabel()) == ((0, 3), "periods, in order")
    pyplot.close(axes.figure)
    assert {line.start for line in statement("co", result.awards, []).lines} == {None}


@pytest.mark.parametrize("name", RESULT_TABLES)
def test_its_tables_invent_no_times(name):
    table = Result(**list(saved("0.1.0"))[1]).table(name).reset_index()
    assert table.filter(["start", "end"]).isna().all(axis=None)
    assert table.empty or "period" not in table or {"p1", "p2", "p3"} <= set(table["period"])


@pytest.mark.parametrize("name", ["prices", "dispatch", "security"])
def test_its_plots_count_periods(name):
    figure = Result(**list(saved("0.1.0"))[1]).plot(name, time_zone="Europe/Paris")
    pyplot.close(figure)
    assert (figure.axes[-1].get_xlim(), figure.axes[-1].get_xlabel()) == (
        (0, 3),
        "periods, in order",
    )


@pytest.mark.parametrize("name", [*RESULT_TABLES, "statement", "settlement"])
def test_its_exports_invent_no_times(name):
    _, result = saved("0.1.0")
    done = CliRunner().invoke(main, f"export - {name} --provider co", input=json.dumps(result))
    assert done.exit_code == 0
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert rows or not result.get(name)
    assert not any(row.get("start") or row.get("end") for row in rows)


def test_a_result_with_no_times_can_be_compared_and_carried():
    document, result = saved("0.1.0")
    market, result = Market(**document), Result(**result)
    assert compare(result, result).total.difference == 0
    start = market.periods[1].end
    times = {"start": start, "end": start + timedelta(hours=1)}
    following = carry(market, result, document | {"periods": [period(demand_mw=9) | times]})
    assert following.offers[-1].initial_mwh == pytest.approx(120, abs=1e-4)


@pytest.mark.parametrize(
    ("release", "part", "change", "words"),
    [
        ("0.1.0", "awards", {"product": "other"}, "its product is not the offer's"),
        ("0.1.0", "awards", {"level_mwh": 77}, "level_mwh is not what the awards leave"),
        ("0.2.0", "prices", {"end": "2030-01-01T00:00:00Z"}, "another start or end"),
        ("0.2.0", "security", {"late_deviation_hz": 9}, "late_deviation_hz is 9"),
    ],
)
def test_what_it_does_state_is_checked(release, part, change, words):
    market, result = saved(release)
    result[part] = [row | change for row in result[part]]
    assert words in "\n".join(verify(market, result))


@pytest.mark.parametrize(
    ("release", "part", "field", "words"),
    [
        ("0.1.0", "awards", "start", "another start or end"),
        ("0.1.0", "security", "start", "another start or end"),
        ("0.1.0", "awards", "product", "its product is not the offer's"),
        ("0.1.0", "awards", "level_mwh", "level_mwh is not what the awards leave"),
        ("0.2.0", "security", "late_deviation_hz", "late_deviation_hz is None"),
    ],
)
def test_a_new_result_may_not_leave_out_what_they_did(release, part, field, words):
    market, _ = saved(release)
    result = clear(market).model_dump()
    for row in result[part]:
        del row[field]
    assert words in "\n".join(verify(market, result))


def without(rows, *fields):
    return [row | dict.fromkeys(fields) for row in rows]


def test_a_new_result_does_not_pass_for_the_first_release_by_hiding_its_offered_prices():
    market, _ = saved("0.1.0")
    result = clear(market).model_dump()
    result["awards"] = without(result["awards"], "offered_price", "advice", "trip_price")
    assert verify(market, result) == []
    result["awards"] = without(result["awards"], "level_mwh")
    assert "level_mwh is not what the awards leave" in "\n".join(verify(market, result))


def test_a_result_that_states_one_swing_must_state_the_other():
    market, _ = saved("0.2.0")
    result = clear(market).model_dump()
    result["awards"] = without(result["awards"], "offered_price", "advice", "trip_price")
    result["security"] = without(result["security"], "overshoot_hz")
    assert "overshoot_hz is None" in "\n".join(verify(market, result))


def test_a_new_result_with_no_awards_must_have_its_times():
    market, _ = saved("0.1.0")
    market |= {"offers": []}
    result = clear(market).model_dump()
    assert (result["awards"], verify(market, result)) == ([], [])
    result["prices"] = without(result["prices"], "start", "end")
    assert "another start or end" in "\n".join(verify(market, result))
