"""Who pays. Inertia is vast unless a test says otherwise, so a loss of P MW needs P MW."""

from collections import Counter, defaultdict
from decimal import Decimal
from itertools import permutations
from random import Random

import pytest
from matplotlib import pyplot

from clearing import Market, Result, settlement, statement, verify
from clearing.settlement.charges import compute_charges, runway_shares
from freqclear.cli.terminal import print_result
from tests.clearing import awkward_markets
from tests.clearing.markets import (
    case,
    cleared,
    generator,
    inertia,
    market,
    offer,
    period,
    reduction,
    response,
    storage,
)
from tests.clearing.random_markets import random_market

LOSSES = {"nuclear": 1800, "link": 1400, "gas": 600}
PRODUCTS = {
    "low": {"delivery_time_s": 1},
    "high": {"delivery_time_s": 1, "direction": "down"},
    "either": {"delivery_time_s": 1, "direction": "both"},
    "droop": {"direction": "both", "curve": [{"deviation_hz": 0.2, "share": 1}]},
    "slow": {"delivery_time_s": 10},
    "reserve": {},
}


def hour(number=1, losses_mw=LOSSES, inertia_mws=9e6, **more):
    return period(number, inertia_mws=inertia_mws, **more) | {"losses_mw": losses_mw}


def sell(product, max_mw, price, **more):
    return offer("response", more.pop("id", product), price, product=product, max_mw=max_mw, **more)


def need(product, **bounds):
    return {"id": f"{product} {sorted(bounds)}", "products": [product], **bounds}


def book(*offers, requirements=(), periods=None, **rules):
    named = {each.get("product") for each in offers}
    return market(*offers, periods=periods or [hour()], **rules) | {
        "products": {name: PRODUCTS[name] for name in PRODUCTS.keys() & named},
        "requirements": list(requirements),
        "zones": ["north"],
    }


def charged(result, period_id="p1", field="amount"):
    return {row.loss: getattr(row, field) for row in result.charges if row.period == period_id}


def by_runway(cost):
    """600 MW is shared by three, the next 800 MW by two, and the last 400 MW is nuclear's."""
    return {"nuclear": cost * 10 / 18, "link": cost * 6 / 18, "gas": cost * 2 / 18}


def near(amounts):
    return pytest.approx(amounts, abs=0.02)


def shapley_values(sizes_mw):
    """The mean, over every order of arrival, of what each loss adds to the largest so far."""
    added, orders = [0.0] * len(sizes_mw), list(permutations(range(len(sizes_mw))))
    for order in orders:
        largest_mw = 0.0
        for at in order:
            added[at] += max(0.0, sizes_mw[at] - largest_mw) / len(orders)
            largest_mw = max(largest_mw, sizes_mw[at])
    return added


@pytest.mark.parametrize("pricing", ["fixed_binary", "relaxed", "uniform"])
def test_each_slice_of_mw_is_shared_by_the_losses_that_reach_it(pricing):
    result = cleared(case("delivery/runway"), pricing=pricing)
    assert charged(result) == {"nuclear": 10_000, "link": 6000, "gas": 2000}
    assert result.table("charges").groupby("loss")["loss_mw"].max().to_dict() == LOSSES
    pyplot.close(figure := result.plot("charges"))
    assert figure.axes[0].dataLim.ymax == 18_000


def test_the_terminal_shows_each_payers_total(capsys):
    print_result(cleared(book(sell("low", 3000, 10), periods=[hour(), hour(2)])), "")
    printed = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "nuclear loss of supply 1,800 20,000.00" in printed


def test_runway_is_the_shapley_value():
    for rng in map(Random, range(50)):
        sizes_mw = [rng.choice([0, 500, rng.uniform(1, 2000)]) for _ in range(rng.randint(1, 5))]
        shares = runway_shares(Counter(sizes_mw))
        shared_mw = [shares[mw] * max(sizes_mw) for mw in sizes_mw]
        assert shared_mw == pytest.approx(shapley_values(sizes_mw))


def test_losses_count_before_reductions_and_share_their_cost():
    """300 MW off nuclear is paid the price of response, of which 1,500 MW are then needed."""
    result = cleared(book(sell("low", 3000, 10), reduction("less", 300, 2, "nuclear")))
    assert charged(result) == by_runway(18_000)
    assert result.security[0].loss_mw == 1500


def test_losses_of_demand_pay_for_the_rise_and_for_their_own_reduction():
    rise = hour(demand_losses_mw={"export": 1000, "smelter": 400})
    offers = sell("low", 3000, 10), sell("high", 3000, 3), reduction("less", 100, 1, "export")
    result = cleared(book(*offers, periods=[rise]))
    assert charged(result) == by_runway(18_000) | {"export": 2400, "smelter": 600}
    assert charged(result, field="direction")["export"] == "down"


@pytest.mark.parametrize("product", ["either", "droop"])
def test_a_good_that_serves_both_directions_is_split_by_its_worth_to_each(product):
    """Its 500 MW replace response at 10 and at 3, so 3 / 13 of its price is the rise's."""
    offers = sell("low", 3000, 10), sell("high", 3000, 3), sell(product, 500, 1)
    result = cleared(book(*offers, periods=[hour(demand_losses_mw={"export": 1000})]))
    assert charged(result) == pytest.approx(by_runway(18_000) | {"export": 3000}, rel=2e-3)


def test_inertia_is_paid_for_by_the_direction_whose_rocof_needs_it():
    """1,000 MW at 1 Hz/s needs 25,000 MW.s, which is more than the fall does."""
    tight = hour(losses_mw={"gas": 600}, inertia_mws=0, demand_losses_mw={"export": 1000})
    offers = sell("low", 3000, 10), sell("high", 3000, 3), inertia("spin", 1e5, 2)
    assert charged(cleared(book(*offers, periods=[tight]))) == {"gas": 6000, "export": 53_000}


@pytest.mark.parametrize(
    ("offers", "requirements", "to_losses", "to_operator"),
    [
        pytest.param([], [need("low", min_mw=1000)], 18_000, None, id="it does not bind"),
        pytest.param([], [need("low", min_mw=1800)], 18_000, None, id="it is what the loss needs"),
        pytest.param([], [need("low", min_mw=2700)], 18_000, 9000, id="it buys 900 MW more"),
        pytest.param(
            [sell("reserve", 900, 4)], [need("reserve", min_mw=500)], 18_000, 2000, id="a reserve"
        ),
        pytest.param(
            [sell("low", 900, 15, id="far", zone="north")],
            [need("low", min_mw=500, zones=["north"])],
            18_000,
            2500,
            id="a zone's premium",
        ),
        pytest.param(
            [sell("slow", 2000, 4)],
            [need("slow", max_mw=800)],
            1000 * 10 + 800 * 4,
            None,
            id="a maximum lowers a price",
        ),
        pytest.param(
            [sell("slow", 2000, 4)],
            [need("low", min_mw=1000), need("slow", min_mw=1000)],
            800 * 10 + 1000 * 4,
            200 * 10,
            id="the dearest is spare",
        ),
        pytest.param(
            [sell("reserve", 900, -4)], [need("reserve", max_mw=500)], 18_000, -2000, id="negative"
        ),
    ],
)
def test_the_operator_pays_for_what_only_a_requirement_bought(
    offers, requirements, to_losses, to_operator
):
    result = cleared(book(sell("low", 3000, 10), *offers, requirements=requirements))
    own = {None: to_operator} if to_operator else {}
    assert charged(result) == near(by_runway(to_losses) | own)


def test_a_loss_needs_as_much_of_a_required_good_as_its_nadir_or_rocof_does():
    """A ramp of R MW over 10 s lets P^2 x 10 / (2 R) go missing, and 0.032 H is allowed."""
    one = [hour(losses_mw={"gas": 1000}, inertia_mws=78_125)]
    slow = book(sell("slow", 5000, 1), requirements=[need("slow", min_mw=3000)], periods=one)
    assert charged(cleared(slow)) == near({"gas": 2000, None: 1000})
    spinning = book(
        response("step", 1000, 0, 0),
        inertia("spin", 1e5, 1),
        requirements=[{"id": "floor", "kind": "inertia", "min_mws": 30_000}],
        periods=[hour(losses_mw={"gas": 1000}, inertia_mws=5000)],
    )
    assert charged(cleared(spinning)) == near({"gas": 20_000, None: 10_000})


def test_held_mw_and_counted_shares_lessen_what_a_loss_needs_of_a_requirement():
    """Of 2,500 MW that count, 500 are held and 700 are spare. A MW that counts costs 10."""
    weak, held = sell("low", 9000, 5, counted_share=0.5), [hour(held_mw={"low": 500})]
    result = cleared(book(weak, requirements=[need("low", min_mw=2500)], periods=held))
    assert charged(result) == near(by_runway(13_000) | {None: 7000})


def test_with_no_limits_to_enforce_the_operator_pays_for_all():
    stated = book(sell("low", 3000, 10), requirements=[need("low", min_mw=2000)])
    assert charged(cleared(stated, security="report")) == by_runway(0) | {None: 20_000}
    assert charged(cleared(stated | {"periods": [hour(losses_mw={})]})) == {None: 20_000}


def test_a_shortfall_and_a_price_step_are_charged_as_they_are_paid():
    short = cleared(book(sell("low", 900, 10)), shortfall_price=1000)
    assert charged(short) == near(by_runway(900 * 1000))
    stepped = cleared(book(sell("low", 3000, 9.2)), price_step=1)
    assert charged(stepped) == by_runway(18_000)


def test_make_whole_at_a_price_of_zero_is_charged_where_it_was_lost():
    """The lump is all or nothing. In p2 it serves a rise too, which needs half as much of it."""
    periods = [hour(), hour(2, demand_losses_mw={"export": 900}), hour(3, {"gas": 0})]
    result = cleared(book(sell("either", 2000, 9, min_mw=2000), periods=periods), price_guard=None)
    assert {row.price for row in result.awards} == {0}
    assert charged(result) == charged(result, field="make_whole") == by_runway(18_000)
    assert charged(result, "p2") == near(by_runway(12_000) | {"export": 6000})
    assert charged(result, "p3") == {"gas": 0}


def test_each_credible_unit_is_a_loss_and_energy_is_left_out():
    """Two units of 900 MW, and 600 MW: 200 MW each of the first 600, and 150 each of the rest."""
    plant = [
        generator("pair", 900, 1, units=2, credible_loss=True, provider="big"),
        generator("small", 100, 50, min_mw=50, start_cost=700, credible_loss=False),
    ]
    busy = hour(losses_mw={"link": 600}, demand_mw=1850)
    result = cleared(book(sell("low", 3000, 10), *plant, periods=[busy]), price_guard=None)
    assert charged(result) == {"link": 2000, "pair": 7000}
    assert [(x.provider, x.units, x.loss_mw) for x in result.charges[1:]] == [("big", 2, 900)]
    assert "small" in {row.offer for row in result.make_whole}


def test_a_store_that_charges_is_a_loss_of_demand():
    store = storage(
        "pump", 800, 800, initial_mwh=0, final_mwh=800, credible_loss=True, efficiency=1
    )
    busy = hour(losses_mw={"link": 900}, demand_mw=0, demand_losses_mw={"export": 200})
    offers = sell("low", 3000, 10), sell("high", 3000, 3), generator("g", 800, 1), store
    result = cleared(book(*offers, periods=[busy]))
    assert charged(result) == {"link": 9000, "export": 300, "pump": 2100}


def paid_but_for_energy(document, result):
    """In whole cents, from the statements: by period, and under None as make-whole."""
    plant = {
        (x["provider"], x["id"])
        for x in document["offers"]
        if x["kind"] in ("generator", "renewable", "storage")
    }
    paid = Counter()
    for provider in {row.provider for row in result.awards}:
        for line in statement(provider, result.awards, result.make_whole).lines:
            if line.kind != "energy" and (line.period or (provider, line.offer) not in plant):
                paid[line.period] += line.amount
    return paid


@pytest.mark.parametrize("seed", range(12))
def test_charges_are_the_shapley_value_of_what_is_paid(seed):
    rng, document = Random(seed), random_market(seed, periods=2, lumpy=0.4, linked=True)
    for each in document["periods"]:
        each["losses_mw"] |= {f"x{n}": rng.uniform(0, 900) for n in range(rng.randint(1, 3))}
    result = cleared(document, pricing=rng.choice(["fixed_binary", "relaxed", "uniform"]))
    total = sum(Decimal(str(row.amount)) for row in result.charges)
    assert total == settlement(result.awards, result.make_whole).total
    for each in document["periods"]:
        own, sizes_mw = charged(result, each["id"]), each["losses_mw"]
        per_mw = sum(own.values()) / max(sizes_mw.values())
        expected = [mw * per_mw for mw in shapley_values(list(sizes_mw.values()))]
        assert [own[name] for name in sizes_mw] == near(expected)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    "make", [awkward_markets.with_requirements, awkward_markets.with_real_plant]
)
def test_charges_add_up_to_the_statements_in_every_period(make, seed):
    result, found = cleared(document := make(seed)), defaultdict(Decimal)
    for row in result.charges:
        found[row.period] += Decimal(str(row.amount)) - Decimal(str(row.make_whole))
        found[None] += Decimal(str(row.make_whole))
    assert Counter(found) == paid_but_for_energy(document, result)


def test_a_make_whole_amount_far_under_a_cent_is_no_charge():
    lump = sell("low", 2000, 1e-200, min_mw=2000)
    result = cleared(book(lump), price_guard=None)
    assert result.make_whole
    assert charged(result) == by_runway(0)


@pytest.fixture(scope="module")
def mixed():
    offers = [sell("low", 3000, 10), sell("high", 3000, 3), sell("either", 500, 1)]
    document = book(
        *offers,
        sell("reserve", 900, 4),
        requirements=[need("reserve", min_mw=500)],
        periods=[hour(n, demand_losses_mw={"export": 1000}) for n in (1, 2)],
    )
    return document, cleared(document)


def move(rows, amount, source, target, field="amount"):
    for loss, change in ((source, -amount), (target, amount)):
        next(row for row in rows if row["loss"] == loss)[field] += change


@pytest.mark.parametrize(
    ("tamper", "words"),
    [
        (lambda rows: move(rows, 1, "gas", "link"), "'gas' is not its share by runway"),
        (lambda rows: move(rows, 5, "export", None), "losses of demand is not what the goods"),
        (lambda rows: rows[0].update(amount=2000.01), "add up to 46000.01, but 46000.00 is paid"),
        (lambda rows: rows[0].update(amount=2000.001), "not in whole cents"),
        (lambda rows: rows[0].update(loss_mw=1), "misstates the size"),
        (lambda rows: rows[4].update(make_whole=9.0), "9.00 of make-whole, but 0.00 is owed"),
        (lambda rows: rows[4].update(amount=0.0), "are 21000.00 without make-whole, but it pays"),
        (lambda rows: rows[0].update(end=rows[0]["start"]), "no period with its start and end"),
        (lambda rows: rows.append(rows[0] | {"amount": 0}), "'gas' should not be there"),
        (lambda rows: rows.pop(0), "loss 'gas' has no charge"),
        (lambda rows: rows.clear(), "loss 'gas' has no charge"),
    ],
)
def test_verify_finds_a_wrong_charge(mixed, tamper, words):
    document, result = mixed[0], mixed[1].model_dump()
    tamper(result["charges"])
    assert words in "\n".join(verify(document, result))


def test_verify_excuses_absent_charges_but_not_an_empty_list():
    result = cleared(document := market(response("r", 1000, 5)))
    assert "loss 'unit' has no charge" in verify(document, result.model_dump() | {"charges": []})[0]
    earlier = Result.model_validate(result.model_dump(exclude={"charges"}))
    assert earlier.charges == verify(document, earlier) == []
    assert verify(document, Result.model_validate_json(earlier.model_dump_json())) == []


def test_verify_finds_a_split_that_the_duals_do_not_bear_out(mixed):
    document, result = mixed[0], mixed[1].model_dump()
    result["prices"][0]["rise"]["products"]["either"] = 4
    assert "the rise's part of a price" in "\n".join(verify(document, result))


def test_a_result_from_before_charges_verifies_and_can_be_given_them(mixed):
    document, earlier = mixed[0], mixed[1].model_dump(exclude={"charges": True})
    earlier["prices"] = [row | {"rise": None} for row in earlier["prices"]]
    assert verify(document, earlier) == []
    result = Result(**earlier)
    result.charges = compute_charges(Market(**document), result)
    assert verify(document, result) == []
    # The fall was worth 18,000 and the rise 3,000, so a seventh of 500 x 13 goes to the rise.
    assert charged(result)["export"] == near(500 * 3 + 500 * 13 / 7)
