"""An edit reads only the offers that it touches, and judges as a check of the whole book would."""

import json
import random
from itertools import compress, product

import pytest

from clearing.documents.offers import offer_problems
from freqclear.access.callers import OPERATOR
from freqclear.db.database import Database, now
from freqclear.db.maintenance import migrate
from freqclear.errors import RequestError
from freqclear.market import providers, terms
from freqclear.market.auction_documents import ForecastChange
from freqclear.market.forecasts import apply_forecast_changes
from freqclear.market.offer_checks import Amendment, check_amendment
from freqclear.market.offer_input import read_json_offers
from freqclear.market.order_book import OFFER, OrderBook
from freqclear.market.qualification import Qualification
from freqclear.settings import Settings
from tests.clearing.markets import demands, generator, market, period, response

SETTINGS = Settings()
PERIODS = ["p1", "p2", "p3"]


@pytest.fixture
def connection(tmp_path):
    database = Database(f"sqlite:///{tmp_path}/db")
    migrate(database)
    with database.writing() as connection:
        providers.register_provider(connection, OPERATOR, providers.NewProvider(name="co"))
        yield connection
    database.engine.dispose()


def new_auction(connection, *offers):
    document = market(*offers, periods=[period(1), period(2), period(3)])
    return terms.create_auction(
        connection, OPERATOR, SETTINGS, *terms.read_new_auction(document, SETTINGS)
    )


def edit(connection, auction, old_id, new):
    """With no old id it adds an offer, and with no new offer it withdraws one."""
    submitted = read_json_offers([dict(new)] if new else [], None, SETTINGS)
    amendment = Amendment(submitted, "co", replaced_id=old_id)
    change = check_amendment(connection, OPERATOR, SETTINGS, auction, amendment, now())
    change.store(connection, OPERATOR)


def steps_of_sqlite(connection, work):
    steps, driver = [], connection.connection.driver_connection
    driver.set_progress_handler(lambda: steps.append(1), 1)
    work()
    driver.set_progress_handler(None, 1)
    return len(steps)


def test_an_edit_costs_no_more_in_a_large_book(connection):
    providers.qualify_provider(connection, OPERATOR, "co", Qualification(max_mw=1e6))
    parent = response("parent", 10, 1, min_mw=10)

    def child(n, max_mw=1, price=1):
        return response(f"c{n}", max_mw, price, parent="parent", exclusive_group=f"g{n // 2}")

    def cost(children):
        auction = new_auction(connection, parent, *map(child, range(children)))
        edits = [
            (None, child(children)),
            ("c0", child(0, price=2)),
            ("c2", child(2, max_mw=5)),
            ("parent", parent | {"price": 2, "min_mw": 5}),
            ("c4", None),
        ]
        return steps_of_sqlite(connection, lambda: [edit(connection, auction, *e) for e in edits])

    # Reading each offer even once would take several steps an offer.
    assert cost(2000) < cost(10) + 200


def could_win_mw(offers, period_id):
    """As the manual has it: a group counts as its largest offer, whichever way gives less."""
    offered = [each for each in offers if period_id in each.get("periods", PERIODS)]
    totals = [in_baskets_mw(offered)]
    for links in (("exclusive_group", "shared_capacity"), ("shared_capacity", "exclusive_group")):
        groups = {}
        for each in offered:
            group = next(((link, each[link]) for link in links if link in each), each["id"])
            groups[group] = max(groups.get(group, 0), each["max_mw"])
        totals.append(sum(groups.values()))
    return min(totals)


def in_baskets_mw(offered, parent=None):
    """What descends from one parent. An offer in an exclusive group counts with all below it."""
    groups, below = {}, [each for each in offered if each.get("parent") == parent]
    for each in below:
        size_mw, group = each["max_mw"], each["id"]
        if "exclusive_group" in each:
            size_mw += in_baskets_mw(offered, each["id"])
            group = "exclusive", each["exclusive_group"]
        else:
            below += [child for child in offered if child.get("parent") == each["id"]]
            group = ("shared", each["shared_capacity"]) if "shared_capacity" in each else group
        groups[group] = max(groups.get(group, 0), size_mw)
    return sum(groups.values())


def most_won_mw(offers, period_id):
    """By trying every set of winners. Those that share a capacity need not give their minimums."""
    offered = [each for each in offers if period_id in each.get("periods", PERIODS)]
    most_mw = 0
    for picks in product((False, True), repeat=len(offered)):
        won = {each["id"]: each for each in compress(offered, picks)}
        groups = [each["exclusive_group"] for each in won.values() if "exclusive_group" in each]
        has_parents = all(each.get("parent", id) in won for id, each in won.items())
        if has_parents and len(set(groups)) == len(groups):
            by_size = sorted(won.values(), key=lambda each: each["max_mw"])
            shares = {each.get("shared_capacity", each["id"]): each["max_mw"] for each in by_size}
            most_mw = max(most_mw, sum(shares.values()))
    return most_mw


def random_offer(dice, id):
    links = {
        "periods": dice.sample(PERIODS, dice.randint(1, 2)),
        "parent": dice.choice("abcdefgh"),
        "exclusive_group": dice.choice("xy"),
        "shared_capacity": dice.choice("xy"),
    }
    chosen = {name: value for name, value in links.items() if dice.random() < 0.4}
    max_mw = dice.choice([0, 10, 20, 40])
    return response(id, max_mw, 1, min_mw=min(max_mw, dice.choice([0, 5, 5, 5])), **chosen)


def test_random_edits_are_judged_as_the_whole_book_would_be(connection):
    dice, auction, book, cap_mw = random.Random(1), new_auction(connection), {}, None
    outcomes = set()
    for step in range(1500):
        if step % 50 == 0:  # Caps come and go, at what the book could win now.
            most_mw = max(could_win_mw(book.values(), each) for each in PERIODS)
            cap_mw = None if step % 250 == 0 else max(most_mw, 50)
            providers.qualify_provider(connection, OPERATOR, "co", Qualification(max_mw=cap_mw))
        id = dice.choice("abcdefgh")
        new = None if id in book and dice.random() < 0.25 else random_offer(dice, id)
        after = {name: each for name, each in (book | {id: new}).items() if each}
        problems = offer_problems(auction.terms, list(map(OFFER.validate_python, after.values())))
        is_over = cap_mw and not problems
        is_over = is_over and any(could_win_mw(after.values(), p) > cap_mw for p in PERIODS)
        expected = "links" if problems else "cap" if is_over else "stored"
        try:
            edit(connection, auction, id if id in book else None, new)
            book, outcome = after, "stored"
        except RequestError as problem:
            outcome = "cap" if "qualified" in problem.detail else "links"
        assert outcome == expected, (step, book, id, new)
        if cap_mw and outcome == "stored":
            assert most_won_mw(book.values(), dice.choice(PERIODS)) <= cap_mw, (step, book)
        outcomes |= {outcome, *(each.message for each in problems)}
    assert {"links", "cap", "stored", "the offer would be its own ancestor"} <= outcomes
    assert {offer.id for offer in OrderBook.of(auction).read_offers(connection)} == book.keys()


def test_a_long_line_of_parents_is_counted_whole(connection):
    providers.qualify_provider(connection, OPERATOR, "co", Qualification(max_mw=50))
    line = [response(f"n{n}", 1, 1, min_mw=1, parent=f"n{n - 1}") for n in range(1, 50)]
    head = response("n0", 0, 1, exclusive_group="unit")
    auction = new_auction(connection, head, *line, response("all", 50, 1, exclusive_group="unit"))
    edit(connection, auction, "n49", line[-1] | {"max_mw": 2})
    with pytest.raises(RequestError, match="could win 51 MW"):
        edit(connection, auction, "n49", line[-1] | {"max_mw": 3})


def test_an_edit_sees_to_the_bottom_of_the_other_baskets_in_its_group(connection):
    providers.qualify_provider(connection, OPERATOR, "co", Qualification(max_mw=55))
    head, other = response("head", 0, 1, exclusive_group="g"), response("other", 50, 1)
    below = response("middle", 0, 1, parent="head"), response("leaf", 50, 1, parent="middle")
    auction = new_auction(
        connection, head, *below, other | {"exclusive_group": "g"}, response("loose", 5, 1)
    )
    edit(connection, auction, "other", None)
    with pytest.raises(RequestError, match="could win 105 MW"):
        edit(connection, auction, None, other)


def test_totals_that_were_stored_before_baskets_counted_let_nothing_past_the_cap(connection):
    providers.qualify_provider(connection, OPERATOR, "co", Qualification(max_mw=50))
    auction = new_auction(connection, response("a", 40, 1))
    totals = json.loads(connection.exec_driver_sql("SELECT totals FROM usage").scalar())
    older = {key: steps for key, steps in totals.items() if "baskets" not in key}
    connection.exec_driver_sql("UPDATE usage SET totals = ?", (json.dumps(older),))
    with pytest.raises(RequestError, match="could win 80 MW"):
        edit(connection, auction, None, response("b", 40, 1))


def test_an_offer_that_an_earlier_release_let_in_blocks_no_change_and_can_be_withdrawn(connection):
    document = market(
        generator("dear", 1, 1, no_load_cost=7), response("r", 1, 1), periods=demands(5)
    )
    auction = terms.create_auction(
        connection, OPERATOR, SETTINGS, *terms.read_new_auction(document, SETTINGS)
    )
    connection.exec_driver_sql("UPDATE offers SET document = replace(document, ':7.0', ':7e8')")
    assert offer_problems(auction.terms, OrderBook.of(auction).read_offers(connection))
    periods = apply_forecast_changes(auction.terms, [ForecastChange(demand_mw=6)])
    auction = terms.set_periods(connection, OPERATOR, SETTINGS, auction, periods)
    edit(connection, auction, "r", response("r", 2, 1))
    edit(connection, auction, "dear", None)
    assert [offer.max_mw for offer in OrderBook.of(auction).read_offers(connection)] == [2]
