"""Small markets whose files were once misread, with the figures that arithmetic gives."""

import pytest

from clearing import Market, clear
from freqclear.files.errors import FileError
from freqclear.files.forecasts import read_forecasts
from freqclear.files.offers import read_offer_rows
from freqclear.files.options import ReadOptions
from tests.files.reading import SAMPLES


def merged(folder, name, holds, **options):
    folder = SAMPLES / "misread" / folder
    market = Market.model_validate_json((folder / "market.json").read_text())
    arguments = (folder / name).read_bytes(), market, ReadOptions(**options)
    if holds == "forecasts":
        return market.model_copy(update={"periods": read_forecasts(*arguments)})
    added = [offer for _, offer in read_offer_rows(*arguments)]
    return market.model_copy(update={"offers": market.offers + added})


@pytest.mark.parametrize(
    ("folder", "column", "cost"),
    [
        # A start costs 91 x 250, so gas gives all 200 MW.
        ("unit-per-mw", [], 200 * 80),
        # Steam rises from 100 MW by 180.
        (
            "unit-words",
            ["ramp_mw_per_h=Ramp MW/minute", "initial_mw=initial_mw"],
            280 * 10 + 20 * 80,
        ),
        pytest.param("hourly-offers", [], 24 * 10 * 5, marks=pytest.mark.slow),
    ],
)
def test_offers_clear_at_the_right_cost(folder, column, cost):
    assert clear(merged(folder, "offers.csv", "offers", column=column)).cost == pytest.approx(cost)


@pytest.mark.parametrize(
    ("folder", "column", "demands"),
    [
        # The day's first hour ends at midnight EST, which is the 25th row.
        ("header-zone", ["end=EST Hour End"], range(1024, 1048)),
        ("hour-ending", [], range(1000, 1023)),
        ("far-row", [], [1000] * 24),
    ],
)
def test_each_hour_gets_its_own_demand(folder, column, demands):
    periods = merged(folder, "forecasts.csv", "forecasts", column=column).periods
    assert [each.demand_mw for each in periods] == list(demands)


@pytest.mark.parametrize(
    ("name", "hours"), [("gigawatts.csv", range(24)), ("utc.csv", [18]), ("paris.csv", [16])]
)
def test_the_largest_loss_lands_in_its_hour_in_london(name, hours):
    losses = [each.losses_mw["nuclear"] for each in merged("titles", name, "forecasts").periods]
    assert losses == [1800 if hour in hours else 500 for hour in range(24)]


@pytest.mark.parametrize(
    ("name", "row", "max_mw", "price"),
    [("kilowatts.csv", 1, 0.5, 3.4), ("euros.csv", 1, 500, 3.4), ("comment.csv", 2, 0.5, 13.6)],
)
def test_euros_in_a_title_need_a_rate(name, row, max_mw, price):
    words = f"column 'price': row {row} says .* set the option exchange_rate to EUR=RATE"
    with pytest.raises(FileError, match=words):
        merged("titles", name, "offers")
    added = merged("titles", name, "offers", exchange_rate="EUR=0.85").offers[-1]
    assert (added.max_mw, added.price) == (max_mw, price)
