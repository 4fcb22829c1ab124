"""Ladders, cold starts, ramps each way and an initial state, worked by hand.

The unit `g` has 500 MW at 10 a MWh. The peaker asks 100, and so sets the price whenever it runs.
"""

import pytest
from pydantic import ValidationError

from clearing import Market, verify
from clearing.offers import unit_commitment
from tests.clearing import pglib
from tests.clearing.awkward_markets import with_real_plant
from tests.clearing.markets import cleared, demands, generator, market, over_time, owed, response
from tests.clearing.uneven import demands_in

approx = pytest.approx
PRICING = ["fixed_binary", "relaxed", "uniform"]
PEAKER = generator("peaker", 2000, 100, must_run=True, provider="other")
LADDER = [{"above_mw": 200, "price": 40}, {"above_mw": 400, "price": 150}]
COLD = {"start_cost": 100, "cold_starts": [{"off_h": 2, "cost": 300}, {"off_h": 4, "cost": 900}]}
ON = {"initially_on": True}


def with_unit(*demand_mw, calendar=None, **fields):
    unit = generator("g", 500, 10) | fields
    return market(unit, PEAKER, periods=calendar or demands(*demand_mw), mip_gap=0)


def prices(result):
    return [row.energy for row in result.prices]


@pytest.fixture(params=["matched", "counted"])
def warm_starts(request, monkeypatch):
    """Both ways to model them. The second is otherwise only for long markets."""
    if request.param == "counted":
        monkeypatch.setattr(unit_commitment, "_LONGEST_LISTED", 1)


@pytest.mark.parametrize("seed", range(9))
def test_the_cost_is_that_of_the_benchmarks_own_model(seed, warm_starts):
    instance = pglib.random_instance(seed, hours=6)
    result = cleared(pglib.converted(instance), pricing=PRICING[seed % 3])
    assert (result.status, result.cost) == ("cleared", approx(pglib.least_cost(instance)))


@pytest.mark.parametrize("seed", [*range(12), 88])  # In 88, SCIP finds no answer.
def test_an_awkward_market_of_real_plant_passes_the_audit(seed):
    assert cleared(with_real_plant(seed)).awards


def test_a_ladder_is_climbed_as_far_as_it_pays():
    result = cleared(with_unit(150, 300, 450, ladder=LADDER))
    assert (over_time(result, "g"), prices(result)) == ([150, 300, 400], approx([10, 40, 100]))
    assert over_time(result, "g", field="payment") == approx([1500, 12_000, 40_000])
    assert over_time(result, "g", field="reason") == ["marginal", "marginal", "held_back"]
    assert result.cost == approx(1500 + (2000 + 4000) + (2000 + 8000 + 5000))
    assert owed(result) == {}


def test_a_clusters_units_each_climb_their_own_ladder():
    result = cleared(with_unit(500, ladder=LADDER, units=2, no_load_cost=1))
    assert (result.cost, prices(result)) == (approx(400 * 10 + 100 * 40 + 2), approx([40]))


def test_steps_under_the_minimum_are_made_whole():
    # Its minimum costs 2,000 + 4,000 and the wind, which is curtailed, sets a price of 0.
    document = with_unit(350, min_mw=300, ladder=LADDER)
    document["offers"].append(generator("wind", 100, 0, must_run=True))
    result = cleared(document)
    assert (prices(result), owed(result)) == ([0], {"g": approx(6000)})
    assert prices(cleared(document, pricing="uniform")) == approx([6000 / 300])


@pytest.mark.parametrize(("off_h", "cost"), [(1, 100), (2, 300), (3, 300), (4, 900)])
def test_a_start_costs_more_after_longer_off(off_h, cost, warm_starts):
    again = cleared(with_unit(50, *[0] * off_h, 50, min_mw=1, **ON, **COLD))
    assert (again.cost, owed(again)) == (approx(1000 + cost), {"g": approx(cost)})
    first = cleared(with_unit(0, 50, min_mw=1, initial_h=off_h - 1, **COLD))
    assert (first.cost, owed(first)) == (approx(500 + cost), {"g": approx(cost)})


def test_a_first_start_is_the_coldest_if_no_time_off_is_stated():
    assert cleared(with_unit(50, **COLD)).cost == approx(500 + 900)


def test_a_unit_runs_at_a_loss_to_stay_warm(warm_starts):
    # One more hour on costs 200, and cuts its next start from 900 to 300.
    result = cleared(with_unit(50, 0, 0, 0, 0, 50, no_load_cost=200, **ON, **COLD))
    assert result.cost == approx(1000 + 3 * 200 + 300)


def test_one_stop_warms_only_its_own_unit(warm_starts):
    pair = {"units": 2, "min_mw": 300, "initially_on": 1}
    assert cleared(with_unit(300, 0, 600, **pair, **COLD)).cost == approx(9000 + 100 + 900)


@pytest.mark.parametrize(
    ("fields", "demand_mw", "output_mw", "tighter", "words"),
    [
        (
            {"ramp_up_mw_per_h": 50, "initial_mw": 100, **ON},
            [400, 400, 20],
            [150, 200, 20],
            {"initial_mw": 99},
            "faster than its ramp",
        ),
        (
            {"ramp_mw_per_h": 500, "ramp_down_mw_per_h": 50, **ON},
            [400, 20, 400],
            [70, 20, 400],
            {"ramp_down_mw_per_h": 49},
            "faster than its ramp",
        ),
        ({"start_up_mw": 80}, [400, 400], [80, 400], {"start_up_mw": 79}, "after a start"),
        (
            {"shut_down_mw": 60},
            [400, 400, 0],
            [400, 60, 0],
            {"shut_down_mw": 59},
            "before a stop",
        ),
        (
            {"start_up_mw": 80, "shut_down_mw": 60},
            [400, 0],
            [60, 0],
            {"start_up_mw": 59},
            "after a start",
        ),
        (
            {"start_up_mw": 400, "ramp_up_mw_per_h": 50},
            [400],
            [20 + 50],
            {"ramp_up_mw_per_h": 49},
            "after a start",
        ),
        (
            {"min_down_h": 3, "initial_h": 1},
            [90, 90, 90],
            [0, 0, 90],
            {"initial_h": 0.9},
            "min_down_h",
        ),
        (
            {"min_up_h": 3, "initial_h": 1, "price": 200, **ON},
            [90, 90, 90],
            [20, 20, 0],
            {"initial_h": 0.9},
            "min_up_h",
        ),
        (
            {"shut_down_mw": 60, "initial_mw": 60, "price": 200, **ON},
            [90, 90],
            [0, 0],
            {"initial_mw": 61},
            "before a stop",
        ),
        (
            {"units": 3, "initially_on": 2, "initial_h": [0, 1, 0], "min_up_h": 2, "price": 200},
            [90, 90, 90],
            [40, 20, 0],
            {"initial_h": [0, 0.9, 0]},
            "min_up_h",
        ),
    ],
)
def test_a_limit_holds_and_verify_finds_it_broken(fields, demand_mw, output_mw, tighter, words):
    result = cleared(with_unit(*demand_mw, min_mw=20, **fields))
    assert over_time(result, "g") == output_mw
    problems = verify(with_unit(*demand_mw, min_mw=20, **fields | tighter), result)
    assert any(words in each for each in problems), problems


@pytest.mark.parametrize(
    "changed",
    [
        {"ladder": [LADDER[0] | {"above_mw": 199}, LADDER[1]]},
        {"cold_starts": [{"off_h": 1, "cost": 300}]},
        {"initial_h": 2},
    ],
)
def test_verify_finds_a_step_left_unpaid(changed):
    fields = {"ladder": LADDER, "initial_h": 1, **COLD}
    result = cleared(with_unit(450, **fields))
    assert any("cost" in each for each in verify(with_unit(450, **fields | changed), result))


def with_reserve(*demand_mw, spinning, **fields):
    """300 MW of reserve are required in the first period. The unit asks nothing, and a rival 7."""
    document = with_unit(*demand_mw, response={"product": "r", "max_mw": 500}, **fields)
    document["offers"].append(response("rival", 900, 7, None, product="r"))
    required = {"id": "r", "products": ["r"], "min_mw": 300, "periods": ["p1"]}
    return document | {"products": {"r": {"spinning": spinning}}, "requirements": [required]}


@pytest.mark.parametrize(
    "limit",
    [{"ramp_up_mw_per_h": 60, "initial_mw": 90, **ON}, {"start_up_mw": 150}, {"shut_down_mw": 150}],
)
def test_spinning_reserve_counts_as_output_against_each_limit(limit):
    spins, plain = (with_reserve(100, 0, spinning=x, min_mw=20, **limit) for x in (True, False))
    result = cleared(spins)
    assert over_time(result, "g", "response")[0] == 150 - 100
    assert over_time(result, "g", "response", "payment")[0] == approx(50 * 7)
    # One more MW of output takes a MW from its reserve.
    assert prices(result)[0] == approx(10 + 7)
    result = cleared(plain)
    assert over_time(result, "g", "response")[0] == 300
    assert any("ramp" in each for each in verify(spins, result))


@pytest.mark.parametrize("pricing", PRICING)
@pytest.mark.parametrize(
    ("forced", "output_mw"),
    [
        ({"min_up_h": 9, "initial_h": 0, "no_load_cost": 5e6}, [20, 20, 20]),
        ({"ramp_down_mw_per_h": 50, "initial_mw": 160, "no_load_cost": 5e6}, [110, 60, 20]),
        ({"ramp_down_mw_per_h": 0, "initial_mw": 160}, [160, 160, 160]),
        ({"shut_down_mw": 20, "initial_mw": 21, "no_load_cost": 5e6}, [20, 0, 0]),
        ({"min_up_h": 2, "initial_h": [0, 1], "units": 2}, [40, 20, 0]),
        (
            {"ramp_down_mw_per_h": 50, "initial_mw": [160, 20], "units": 2, "price": 10}
            | {"ladder": [{"above_mw": 5, "price": 9e4}]},
            [110, 60, 20],
        ),
        ({"must_run": True, "initially_on": False, "initial_h": 9, **COLD}, [20, 20, 20]),
    ],
)
def test_a_forced_state_is_at_the_providers_own_risk(forced, output_mw, pricing):
    document = with_unit(200, 200, 200, **{"min_mw": 20, "price": 9e4, **ON} | forced)
    result = cleared(document, pricing=pricing)
    assert over_time(result, "g") == output_mw
    assert (prices(result), owed(result)) == (approx([100] * 3), {})


def test_a_unit_that_holds_itself_on_through_a_gap_pays_for_its_own_idling():
    periods = demands_in({(0, 1): 200, (9, 10): 200})
    held = {"min_up_h": 5, "initial_h": 0, "no_load_cost": 1e6, "price": 200, **ON}
    result = cleared(with_unit(calendar=periods, **held))
    assert (result.cost, owed(result)) == (approx(5e6 + 400 * 100), {})


@pytest.mark.parametrize("forced", [{"must_run": True}, {"min_up_h": 2, "initial_h": 0, **ON}])
def test_a_unit_that_forces_all_of_demand_does_not_name_its_price(forced):
    unit, rival = generator("g", 200, 9e4, min_mw=200, **forced), generator("r", 99, 10, min_mw=9)
    assert prices(cleared(market(unit, rival, periods=demands(200)))) == [0]


def test_forced_output_beyond_demand_is_a_surplus_and_no_failure():
    result = cleared(with_unit(100, 100, ramp_down_mw_per_h=150, initial_mw=400, **ON))
    assert [row.surplus_mw for row in result.security] == [150, 0]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"ladder": LADDER[::-1]}, "above_mw must rise"),
        ({"ladder": [{"above_mw": 9, "price": 9}]}, "price must never fall"),
        ({"ladder": [{"above_mw": 500, "price": 20}]}, r"under max_mw \(500\)"),
        ({"ladder": [{"above_mw": 9, "price": 100_001}]}, "(?s)ladder.*price_limit"),
        ({"ladder": [{"above_mw": n, "price": 10} for n in range(1, 22)]}, "at most 20"),
        (COLD | {"start_cost": 301}, "cost must never fall"),
        ({"cold_starts": [{"off_h": 2, "cost": 1}] * 2}, "off_h must rise"),
        ({"cold_starts": [{"off_h": 2, "cost": 5e7 + 1}]}, "(?s)cold_starts.*price_limit"),
        ({"start_up_mw": 19}, r"start_up_mw \(19\) is under min_mw \(20\)"),
        ({"shut_down_mw": 19}, r"shut_down_mw \(19\) is under min_mw"),
        ({"initial_mw": 30}, "initially_on is required"),
        ({"initial_mw": 501, **ON}, r"initial_mw \(501\) must lie between"),
        ({"initial_h": [1, 2], "units": 3}, "each of the 3 units"),
        ({"initial_mw": [30], "units": 3, "initially_on": 2}, "each of the 2 units that are"),
        (
            {"must_run": True, "initially_on": False, "initial_h": 1, "min_down_h": 2},
            "past their min_down_h",
        ),
        ({"periods": ["p1"], "min_up_h": 2, "initial_h": 0.9, **ON}, "(?s)initial_h.*period 'p2'"),
        (
            {"periods": ["p1"], "ramp_mw_per_h": 50, "initial_mw": 101, **ON},
            "(?s)initial_mw.*period 'p2'",
        ),
    ],
)
def test_an_impossible_offer_is_refused_with_its_cause(fields, words):
    with pytest.raises(ValidationError, match=words):
        Market.model_validate(with_unit(100, 100, min_mw=20, **fields))


def test_a_unit_that_can_just_stop_for_a_period_that_it_leaves_out_does():
    unit = {"periods": ["p1"], "ramp_mw_per_h": 50, "min_up_h": 2, "initial_h": 1, **ON}
    assert over_time(cleared(with_unit(400, 400, initial_mw=100, **unit)), "g") == [50]


def test_a_unit_that_is_off_lends_no_response_to_one_of_the_same_price():
    def unit(id, response_price, **more):
        offered = {"max_mw": 100, "price": response_price, "delivery_time_s": 1}
        return generator(id, 100, 10, min_mw=50, response=offered, aggregate=True, **more)

    offers = unit("on", 5), unit("off", 0, no_load_cost=5000)
    result = cleared(market(*offers, periods=demands(60, loss_mw=30)))
    assert result.cost == approx(60 * 10 + 30 * 5)


def test_two_responses_share_one_units_room_beside_another_of_the_same_price():
    def offered(price):
        return [{"max_mw": 20, "price": price, "delivery_time_s": each} for each in (1, 2)]

    tight = generator("tight", 100, 10, min_mw=70, response=offered(1), aggregate=True)
    roomy = generator("roomy", 200, 10, min_mw=10, response=offered(4), aggregate=True)
    result = cleared(market(tight, roomy, periods=demands(100, loss_mw=40)))
    assert result.cost == approx(100 * 10 + 30 * 1 + 10 * 4)


@pytest.mark.parametrize("seed", [618, 950])
def test_a_slow_fall_with_many_decimals_is_a_surplus_and_no_contradiction(seed):
    assert any(row.surplus_mw for row in cleared(with_real_plant(seed)).security)
