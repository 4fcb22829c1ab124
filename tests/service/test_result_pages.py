"""What the pages say of a result. Expected figures come from the arithmetic beside them."""

import csv
from datetime import date
from types import SimpleNamespace

import pytest

from clearing.documents.periods import Day
from clearing.documents.terms import Terms
from clearing.report.labels import service_label
from freqclear.console.charts import local_periods
from freqclear.console.formatting import period_hours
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
    assert page.text.count("the clearing price is 3 to 9,998 per MW and hour above") == 1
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


def test_a_fall_that_response_cannot_stop_never_turns(day):
    rows = Shown(day.operator, day.path).table("Frequency security")
    assert ["never turns" in row for row in rows[1:]] == [False, False, False, True]


def test_a_period_lists_every_price(day):
    rows = Shown(day.operator, f"{day.path}/period", id="p1").table("Prices")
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


def test_a_what_ifs_awards_show_the_offers_as_they_then_were(operator):
    auction = operator.auction(market(response("gone", 600, 2), response("raised", 600, 3)))
    what_if = ok(operator.post(f"{auction}/what-ifs?wait=100", json={}))["id"]
    ok(operator.put(f"{auction}/offers?provider=co", json=[response("raised", 600, 9)]))
    page = Shown(browsing(operator), f"{auction}/awards", clearing=what_if)
    assert [row[3] for row in page.table("Awards")[1:]] == ["2 per MW/h", "3 per MW/h"]
    assert "Offers accepted 2 of 2" in page.text


def test_a_period_that_is_only_reported_as_not_secure_is_red_too(operator, anyone):
    """The 1,000 MW that are required arrive over 10 s: 1,000 x 10 / 2 x 50 / (2 H) is 1 Hz."""
    periods = [period(1, inertia_mws=125_000), period(2, inertia_mws=250_000)]
    book = market(response("a", 1500, 10, None, product="slow"), periods=periods, security="report")
    need = {"id": "need", "products": ["slow"], "min_mw": 1000}
    terms = {"products": {"slow": {"delivery_time_s": 10}}, "requirements": [need]}
    auction = operator.auction(book, **terms)
    assert operator.clear(auction)["result"]["status"] == "cleared"
    page = Shown(anyone, auction)
    assert page.red_badges == ["cleared, not secure", "not secure"]
    assert "Not secure in 1 of 2 periods" in page.text
    assert "Shortfall" not in page.text
    assert "1 Hz past the limit of 0.8 Hz" in Shown(anyone, f"{auction}/period", id="p1").text
    assert "cleared, not secure" in Shown(anyone, "/").red_badges
    days = {"first": "2027-01-11", "last": "2027-01-11"}
    assert "not secure" in Shown(anyone, "/prices", **days).red_badges


def test_requirements_alone_show_zones_and_shortfalls_but_no_physics(operator, anyone):
    """The north gives all its 10 MW, and is 10 short. The other 90 come from the south, at 2."""
    offers = [
        response(zone, mw, price, None, product="A", zone=zone)
        for zone, mw, price in [("north", 10, 12), ("south", 100, 2), ("west", 100, 6)]
    ]
    requirements = [
        {"id": "all", "products": ["A"], "min_mw": 100},
        {"id": "local", "products": ["A"], "zones": ["north"], "min_mw": 20, "shortfall_price": 50},
    ]
    terms = {"products": {"A": {}}, "zones": ["north", "south", "west"], "currency": "EUR"}
    book = market(*offers, periods=[period(losses_mw={})])
    operator.clear(auction := operator.auction(book, requirements=requirements, **terms))
    whole, one = Shown(anyone, auction), Shown(anyone, f"{auction}/period", id="p1")
    header, row = whole.table("Periods")
    assert header[2:] == ["A, north EUR/MW/h", "A, south / west EUR/MW/h"]
    assert row[1:] == ["local: 10 MW short", "52", "2"]
    prices = [(name, text.split()[0]) for name, text in one.table("Prices")[1:4]]
    assert prices == [("north", "52"), ("south", "2"), ("west", "2")]
    for page in (whole, one):
        assert "local is 10 MW short of its minimum of 20 MW" in page.text
        assert [word for word in ("RoCoF", "nadir", "Inertia") if word in page.text] == []


def test_clock_times_tell_the_repeated_hour_apart():
    day = Day(date=date(2026, 10, 25), time_zone="Europe/London", losses_mw={})
    periods = local_periods(Terms(grid=GRID, periods=day, time_zone="Europe/London"))
    assert period_hours([periods[2], periods[4], periods[49]], periods) == [
        f"01:00 BST{DASH}01:30 BST",
        f"01:00 GMT{DASH}01:30 GMT",
        f"23:30{DASH}24:00",
    ]


@pytest.mark.parametrize(
    ("name", "label"),
    [("0.5 s + 2 s", "2 s ramp after 0.5 s"), ("0 s + 0 s", "step"), ("a s + b s", "a s + b s")],
)
def test_the_simulators_names_are_put_in_words(name, label):
    assert service_label(name) == label


def test_a_period_with_no_loss_is_not_called_secure(operator, anyone):
    periods = [period(1, 1000, 9e6), period(2) | {"losses_mw": {}}, period(3, 0), period(4, 50)]
    (loss,) = periods[3]["losses_mw"]
    whole = {"id": "cut", "provider": "a-co", "kind": "loss_reduction", "loss": loss}
    whole |= {"periods": ["p4"], "max_mw": 50, "price": 0.01}
    auction = operator.auction(market(response("r", 2000, 3), whole, periods=periods))
    assert operator.clear(auction)["result"]["security"][3]["loss_mw"] == 0
    expected = ["secure", "no frequency limits", "no frequency limits", "secure"]
    page = Shown(anyone, auction)
    assert [row[1] for row in page.table("Periods")[1:]] == expected
    assert "Secure periods 2 of 4 No frequency limits 2 of 4" in page.text
    assert "no frequency limits" in page.table("Frequency security")[2][1]
    assert "it has no frequency limits" in Shown(anyone, f"{auction}/period", id="p2").text
    file = anyone.get(f"{auction}/security?format=csv").text
    assert [row["outcome"] for row in csv.DictReader(file.splitlines())] == expected

    without = {"periods": [{"id": "p1", "losses_mw": {loss: 0}}]}
    trial = ok(operator.post(f"{auction}/what-ifs?wait=100", json=without))
    compared = Shown(browsing(operator), f"/clearings/{trial['id']}")
    assert "Not secure after 0 of 4 periods, and 3 with no frequency limits" in compared.text
    own_page = Shown(browsing(operator), f"{auction}/period", id="p1", what_if=trial["id"])
    assert "it has no frequency limits" in own_page.text
    _, before, after = compared.table("Nadir by period")[1]
    assert ("limits" in before, "limits" in after) == (False, True)


def test_a_surplus_is_given_as_the_cause(operator, anyone):
    unit = generator("g", 80, 20, min_mw=50, must_run=True)
    auction = operator.auction(market(unit, periods=demands(43)))
    operator.clear(auction)
    page = Shown(anyone, auction)
    assert "Secure periods 0 of 1" in page.text
    assert page.red_badges == ["cleared, shortfall", "7 MW surplus"]
    assert "frequency would keep rising" in page.text


def test_a_replaced_results_period_says_so(operator, anyone):
    auction, seller = (
        operator.auction(market(periods=[period(inertia_mws=9e6)])),
        operator.provider(),
    )
    ok(seller.post(f"{auction}/offers", json=own(response("r", 2000, 3))))
    first = operator.clear(auction)["id"]
    smaller = {"periods": [{"losses_mw": {"unit": 700}}]}
    trial = ok(operator.post(f"{auction}/what-ifs?wait=100", json=smaller))["id"]
    mended = ok(
        operator.post(f"{auction}/corrections?wait=100", json=smaller | {"reason": "Less."})
    )
    for client in map(browsing, (operator, seller)):
        awards = Shown(client, f"{auction}/awards", clearing=first, by="period")
        page = Shown(client, awards.link(f"00:00{DASH}01:00"))
        assert "Replaced result for period p1" in page.text
        assert "Largest loss 1,000 MW" in page.text
        assert "What-if" not in page.text
        assert "Largest loss 700 MW" in Shown(client, page.link("See those that stand")).text
        stands = Shown(client, f"{auction}/period", id="p1", what_if=mended["id"])
        assert "<h2>Period p1" in stands.markup
    path = f"{auction.removeprefix('/v1')}/period?id=p1&what_if={trial}"
    assert "What-if for period p1" in Shown(browsing(operator), path).text
    assert [each.get(path).status_code for each in (browsing(seller), anyone)] == [404, 401]
