"""What the pages say of a result. Expected figures come from the arithmetic beside them."""

from datetime import date
from types import SimpleNamespace

import pytest

from clearing.documents.periods import Day
from clearing.documents.terms import Terms
from freqclear.console.charts import in_time_order
from freqclear.console.formats import hours
from freqclear.labels import service_label
from tests.clearing.markets import GRID, demands, generator, market, period, response, storage
from tests.harness.clients import ok, own
from tests.harness.pages import Shown, browsing

DASH = "\N{EN DASH}"


@pytest.fixture(scope="module")
def day(operator):
    """With inertia to spare, response is bought in order of price until it covers the loss.

    The price is 5, 5, 2, and then the shortfall price of 10,000, as 6,200 MW cannot cover 7,000.
    """
    periods = [period(n + 1, mw, 9e6) for n, mw in enumerate([1000, 1000, 200, 7000])]
    unwanted = [response(f"speed-{n:02}", 1, 20_000, n + 11) for n in range(60)]
    book = market(response("rival", 5000, 10), *unwanted, periods=periods)
    terms = {"time_zone": "Europe/Paris", "products": {"fast": {"delivery_time_s": 1}}}
    auction, provider = operator.auction(book, currency="EUR", **terms), operator.provider()
    offers = response("cheap", 300, 2, None, product="fast"), response("next", 900, 5, delay_s=0.5)
    ok(provider.post(f"{auction}/offers", json=list(map(own, offers))))
    operator.clear(auction)
    return SimpleNamespace(path=auction, operator=browsing(operator), provider=browsing(provider))


def test_awards_are_summed_up_by_offer_on_the_auctions_clock(day):
    page = Shown(day.provider, f"{day.path}/awards")
    price = "EUR/MW/h"
    assert [row[:6] for row in page.table("Awards")[1:4]] == [
        [
            "cheap fast",
            f"01:00{DASH}03:00, 04:00{DASH}05:00",
            "300 of 300 MW",
            f"2 {price}",
            f"5 to 10,000 {price}",
            f"{300 * (5 + 5 + 10_000):,}.00",
        ],
        ["", f"03:00{DASH}04:00", "200 of 300 MW", f"2 {price}", f"2 {price}", "400.00"],
        ["Total for this offer", "3,003,400.00", ""],
    ]
    assert page.text.count("3 per MW and hour above") == 1
    assert f"Total paid {3_003_400 + 700 * 5 * 2 + 900 * 10_000:,}.00" in page.text
    assert "Offers accepted 2 of 2" in page.text
    assert page.chart("Response awarded") == {
        "10 s ramp after 0.5 s": [700, 700, 0, 900, 900],
        "fast": [300, 300, 200, 300, 300],
    }
    assert "rival" not in page.markup


def test_a_provider_that_names_a_rival_sees_nothing_of_it(day):
    page = Shown(day.provider, f"{day.path}/awards", provider="co")
    assert "Total paid 0.00 EUR Offers accepted 0 of 0" in page.text
    assert "rival" not in page.markup


def test_an_offer_opens_into_its_periods(day):
    page = Shown(day.provider, Shown(day.provider, f"{day.path}/awards").link("next"))
    volumes = [row[2] for row in page.table("Awards")[1:]]
    assert volumes == [f"{mw} of 900 MW" for mw in (700, 700, 0, 900)]


def test_pages_of_offers_split_none_and_repeat_none(day):
    first = Shown(day.operator, f"{day.path}/awards", provider="co", show="losers")
    second = Shown(day.operator, first.link("Next page"))
    rows = first.table("Awards")[1:] + second.table("Awards")[1:]
    assert [row[0].split()[0] for row in rows] == ["rival", *(f"speed-{n:02}" for n in range(60))]
    assert {row[1] for row in rows[1:]} == {f"01:00{DASH}05:00"}
    assert second.link("Next page") is None


def test_the_operator_sees_what_it_pays_beside_the_offered_cost(day, anyone):
    paid, cost = 2 * 1000 * 5 + 200 * 2 + 6200 * 10_000, 2 * 4100 + 400 + 55_100
    text = Shown(day.operator, day.path).text
    assert f"The operator pays {paid:,}.00" in text
    assert f"Offered cost {cost:,}.00" in text
    assert [x for x in (anyone, day.provider) if "operator pays" in Shown(x, day.path).text] == []


def test_the_table_of_periods_has_prices_and_a_red_shortfall(day, anyone):
    page = Shown(anyone, day.path)
    header, *rows = page.table("Periods")
    assert header[2] == "fast EUR/MW/h"
    assert [row[1:3] for row in rows] == [
        ["secure", "5"],
        ["secure", "5"],
        ["secure", "2"],
        ["800 MW short", "10,000"],
    ]
    assert page.red_badges == ["cleared, shortfall", "800 MW short"]
    assert "cleared, shortfall" in Shown(anyone, "/").red_badges
    assert "done, shortfall" in Shown(day.operator, f"{day.path}/run").red_badges


def test_a_period_lists_every_price(day, anyone):
    rows = Shown(anyone, f"{day.path}/period", id="p1").table("Prices")
    prices = {row[0]: row[1] for row in rows if len(row) == 2}
    speeds = [f"{n} s ramp" for n in (1, *range(10, 71))]
    assert {prices[name] for name in ("fast", "10 s ramp after 0.5 s", *speeds)} == {"5 EUR/MW/h"}


def test_dispatch_is_shown_to_those_who_may_see_it(operator, anyone):
    """The store charges from coal at 10, to displace gas at 50. Gas is made whole for its start."""
    plant = generator("coal", 100, 10), generator("gas", 100, 50, start_cost=7.005)
    auction = operator.auction(market(*plant, periods=demands(60, 150)))
    provider = operator.provider()
    ok(provider.post(f"{auction}/offers", json=own(storage("store", 20, 20))))
    operator.clear(auction)
    desk = browsing(operator)
    page = Shown(desk, auction)
    assert page.chart("Energy dispatch") == {
        "coal (co)": [80, 100, 100],
        "gas (co)": [0, 30, 30],
        f"store ({provider.name})": [0, 20, 20],
        "storage charging": [-20, 0, 0],
        "demand": [60, 150, 150],
    }
    assert ok(operator.get(f"{auction}/settlement"))["total"] == f"{60 * 10 + 150 * 50 + 7.01:.2f}"
    assert "The operator pays 8,107.01" in page.text
    assert "Make-whole payment 7.0" in Shown(desk, f"{auction}/awards").text

    def outputs(client):
        rows = Shown(client, f"{auction}/period", id="p1").table("Energy dispatch")
        return {row[0].split()[0]: row[2] for row in rows[1:]}

    assert outputs(desk) == {"coal": "80", "store": "-20", "gas": "0"}
    assert outputs(browsing(provider)) == {"store": "-20"}
    for path in (auction, f"{auction}/period?id=p1"):
        assert "coal" not in Shown(anyone, path).markup


def test_clock_times_tell_the_repeated_hour_apart():
    day = Day(date=date(2026, 10, 25), time_zone="Europe/London", losses_mw={})
    periods = in_time_order(Terms(grid=GRID, periods=day, time_zone="Europe/London"))
    assert hours([periods[2], periods[4], periods[49]], periods) == [
        f"01:00 UTC+01:00{DASH}01:30 UTC+01:00",
        f"01:00 UTC{DASH}01:30 UTC",
        f"23:30 UTC{DASH}24:00 UTC",
    ]


@pytest.mark.parametrize(
    ("name", "label"),
    [("0.5 s + 2 s", "2 s ramp after 0.5 s"), ("0 s + 0 s", "step"), ("a s + b s", "a s + b s")],
)
def test_the_simulators_names_are_put_in_words(name, label):
    assert service_label(name) == label
