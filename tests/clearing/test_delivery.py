"""Scores of delivery, against arithmetic and a separately simulated provider."""

import json
from datetime import timedelta

import numpy as np
import pytest
from pydantic import ValidationError

import freqclear
from clearing import Award, FrequencyRecord, Market, MeterReadings, Outage, Performance
from clearing.delivery.band_chart import delivery_band
from clearing.delivery.scoring import score_meter
from tests.clearing.markets import GRID, MIDNIGHT, case, cleared
from tests.clearing.simulated_provider import delivered_share, droop
from tests.paths import CASES, shared

START_US = int(MIDNIGHT.timestamp()) * 10**6
CONTAINMENT = case("delivery/metered")["products"]["containment"]
LINEAR = {"curve": [{"deviation_hz": 0.5, "share": 1}]}
RELAY = {"trigger_deviation_hz": 0.3, "delay_s": 1, "delivery_time_s": 1}
EXPECTED = json.loads((CASES / "delivery.expected.json").read_text())["meters"]


def microseconds(time_s):
    return START_US + np.rint(np.asarray(time_s) * 1e6).astype(np.int64)


def ticks(until_s=60, step_s=0.05, first_s=0):
    return (first_s + np.arange(int((until_s - first_s) / step_s + 1e-9) + 1) * step_s).round(6)


def lines(*corners, time_s=None):
    """Times, and values on straight lines through (seconds, value) corners."""
    time_s = ticks() if time_s is None else time_s
    return time_s, np.interp(time_s, *zip(*corners, strict=True))


def pulses(*spans, height=1.0, time_s=None):
    time_s = ticks() if time_s is None else time_s
    return time_s, height * sum((start <= time_s) & (time_s < end) for start, end in spans)


def without(trace, start_s, end_s):
    """Leave out what lies between two times, which stay."""
    time_s, values = trace
    kept = (time_s <= start_s) | (time_s >= end_s)
    return time_s[kept], values[kept]


def meter(products, fall, delivered, mw=100, edges_s=(0, 60), **performance):
    """The arguments of `score_meter`. Each product has an award of `mw` in each period."""
    times = [(MIDNIGHT + timedelta(seconds=each)).isoformat() for each in edges_s]
    periods = [
        {"id": f"p{n}", "start": times[n - 1], "end": times[n], "losses_mw": {}}
        for n in range(1, len(times))
    ]
    products = products if isinstance(products, list) else [products]
    products = {f"product{n}": each for n, each in enumerate(products)}
    rules = {"performance": performance}
    terms = Market(grid=GRID, periods=periods, products=products, rules=rules)
    common = {"provider": "co", "kind": "response", "volume": 1000, "price": 1, "payment": 1}
    awards = [
        Award(offer=name, product=name, period=x["id"], reason="marginal", explanation="", **common)
        for x in periods
        for name in products
    ]
    record = fall and FrequencyRecord(microseconds(fall[0]), 50 - fall[1])
    baseline = delivered and np.sin(delivered[0]) * 30
    readings = delivered and MeterReadings(
        microseconds(delivered[0]), delivered[1] + baseline, baseline
    )
    return terms, awards, np.resize(mw, len(awards)).tolist(), record, readings


def error(*arguments, **more):
    return score_meter(*meter(*arguments, **more))[0].error


IDLE = lines((0, 0))
CALM = lines((0, 0))
FAULT = lines((10, 0), (11, 0.6), (40, 0.6), (50, 0))


# The shared cases, and the function that gives money


@pytest.fixture(scope="module")
def metered():
    market = Market(**case("delivery/metered"))
    record = freqclear.read_frequency(CASES / "delivery/frequency.csv.gz", market)
    return market, cleared(case("delivery/metered")), "battery-co", record


def case_readings(name, market):
    return freqclear.read_meter(CASES / f"delivery/{name}.csv.gz", market)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_shared_case(name, metered):
    report = freqclear.assess(*metered, case_readings(name, metered[0]))
    (row,) = report.assessments
    assert row.model_dump(include=EXPECTED[name]) == pytest.approx(EXPECTED[name], abs=1e-9)
    assert report.statement.total == 50 - row.deduction


def test_after_an_outage_only_what_stands_is_expected_and_paid(metered):
    full = case_readings("weak", metered[0])
    half = MeterReadings(full.time_us, (full.power_mw - 10) / 2, full.baseline_mw)
    outage = Outage(provider="battery-co", offer="site", periods=["p1"], available_mw=25)
    report = freqclear.assess(*metered, half, outages=[outage])
    assert [(x.error, x.deduction) for x in report.assessments] == [(0.05, 12.5)]
    assert report.statement.total == 12.5


def test_only_the_named_offers_are_behind_the_meter_and_failing_never_helps(metered):
    document = case("delivery/metered")
    (site,) = document["offers"]
    document["offers"] = [site | {"price": -100}, site | {"id": "other", "price": -100}]
    document["requirements"][0] |= {"min_mw": 100, "max_mw": 100}
    result, (market, _, provider, record) = cleared(document), metered
    weak = case_readings("weak", market)
    report = freqclear.assess(document, result, provider, record, weak, offers=["site"])
    assert [(x.offers, x.factor, x.deduction) for x in report.assessments] == [(["site"], 0.5, 25)]
    assert report.statement.total == -125


def test_assess_refuses_what_does_not_belong_together(metered):
    market, result, provider, record = metered
    readings, document = case_readings("idle", market), case("delivery/metered")
    later = [document["periods"][0] | {"end": "2027-01-10T23:01:00Z"}]
    for words, changed, name, offers in [
        ("does not assess", {"rules": {}}, provider, None),
        ("no provider 'nobody'", {}, "nobody", None),
        ("no offer 'sight'", {}, provider, ["sight"]),
        ("another market", {"periods": later}, provider, None),
    ]:
        with pytest.raises(ValueError, match=words):
            freqclear.assess(document | changed, result, name, record, readings, offers=offers)


def test_the_factor_falls_in_a_line_and_its_rule_is_checked():
    factors = map(Performance().factor, [0, 0.03, 0.04, 0.06, 0.07, 2])
    assert list(factors) == [1, 1, 0.75, 0.25, 0, 0]
    for rule in ({"tolerance": 0.07}, {"tolerance": 3, "failure": 7}, {"lasting_s": -1}):
        with pytest.raises(ValidationError):
            Performance(**rule)
    assert "performance" not in freqclear.Rules().model_dump_json()


# A provider that is as quick as its product


def random_product(rng):
    times = {"delay_s": [0, 0.3, 1.3], "delivery_time_s": [0, 0.5, 8], "lag_s": [0, 0, 0.7, 7]}
    product = {name: float(rng.choice(choices)) for name, choices in times.items()}
    product["direction"] = str(rng.choice(["up", "down", "both"]))
    if rng.random() < 0.3:
        return product | {"trigger_deviation_hz": rng.uniform(0.1, 0.5)}
    deviations_hz, shares = np.sort(rng.uniform(0.05, 0.6, 3)), np.sort(rng.random(3))
    curve = [{"deviation_hz": x, "share": y} for x, y in zip(deviations_hz, shares, strict=True)]
    return product | {"deadband_hz": 0.015, "curve": curve}


def quicker(product, rng):
    parts = {name: rng.choice([1, 1, rng.random(), 0]) for name in product if name.endswith("_s")}
    return product | {name: product[name] * part for name, part in parts.items()}


def simulated(products, mw, fall, read_s):
    shares = (delivered_share(each, *fall, read_s[-1] + 1) for each in products)
    # A meter reads the step that it is in.
    held = (share[np.searchsorted(steps_s, read_s - 1e-9)] for steps_s, share in shares)
    return read_s, sum(each_mw * share for each_mw, share in zip(mw, held, strict=True))


@pytest.mark.parametrize("seed", range(60))
def test_a_provider_as_quick_as_its_products_or_quicker_scores_1(seed):
    rng = np.random.default_rng(seed)
    products = [random_product(rng) for _ in range(rng.integers(1, 4))]
    mw = rng.uniform(1, 100, len(products))
    corners = zip(np.cumsum(rng.uniform(0.3, 4, 40)), rng.normal(0, 0.35, 40), strict=True)
    fall = lines(*corners, time_s=ticks(62, rng.choice([0.02, 0.05, 0.33, 1, 2])))
    read_s = ticks(61, rng.choice([0.02, 0.05, 0.1, 1, 2]), rng.integers(100) / 100)
    delivered = simulated([quicker(x, rng) for x in products], mw, fall, read_s)
    recorded = without(fall, 20, 27) if seed % 3 == 0 else fall
    scores = score_meter(*meter(products, recorded, delivered, mw, edges_s=(0, 13.7, 30, 60)))
    assert [(each.status, each.factor) for each in scores] == [("scored", 1)] * 3


@pytest.mark.parametrize(
    "product",
    [
        CONTAINMENT,
        LINEAR | {"delay_s": 2, "delivery_time_s": 8},
        LINEAR | {"lag_s": 7, "deadband_hz": 0.1},
        RELAY | {"sustain_s": 30},
    ],
)
def test_the_real_frequency_of_9_august_2019(product):
    period = {"id": "p", "start": "2019-08-09T16:52:20+01:00", "end": "2019-08-09T16:54:00+01:00"}
    terms = Market(grid=GRID, time_zone="Europe/London", periods=[period | {"losses_mw": {}}])
    record = freqclear.read_frequency(shared("data/gb/frequency_2019-08-09.csv"), terms)
    assert (len(record), record.start, record.frequency_hz.min()) == (
        100,
        terms.periods[0].start,
        48.787,
    )
    fall = ticks(99, 1), 50 - record.frequency_hz

    def factor(mw=100, step_s=0.05, **times):
        delivered = simulated([product | times], [mw], fall, ticks(99, step_s))
        return score_meter(*meter(product, fall, delivered, edges_s=(0, 100)))[0].factor

    assert factor() == factor(step_s=1) == factor(delay_s=0) == 1
    assert factor(delay_s=0, delivery_time_s=0, lag_s=0) == 1
    assert factor(mw=95) == pytest.approx(0.5, abs=0.001)
    assert factor(delay_s=product.get("delay_s", 0) + 2.5) == factor(mw=0) == 0


@pytest.mark.parametrize("seed", range(12))
def test_through_one_event_the_band_is_the_products_response_and_what_was_asked(seed):
    """The definition, worked in steps of 10 ms, for a provider that is slow, weak or too strong."""
    rng = np.random.default_rng(seed)
    product = CONTAINMENT | {"delivery_time_s": rng.uniform(0, 4), "lag_s": seed % 3 / 2}
    fall = lines((5, 0), (rng.uniform(6, 9), 0.6), (30, 0.6), (rng.uniform(35, 50), 0))
    provider = product | {"delay_s": rng.uniform(0.3, 1)}
    time_s, delivered = delivered_share(provider, *fall, 60)
    delivered *= rng.uniform(0.9, 1.1)
    slowest = delivered_share(product, *fall, 60)[1]
    asked = [droop(product, np.interp(time_s - x, *fall)) for x in np.linspace(0, 0.5, 51)]
    low, high = np.min([slowest, *asked], axis=0), np.max([slowest, *asked], axis=0)
    outside = np.maximum(low - delivered, delivered - high).clip(0)
    expected = np.lib.stride_tricks.sliding_window_view(outside, 21).min(axis=1).max()
    # The provider's own steps put its response up to 10 ms early.
    assert error(product, fall, (time_s, 100 * delivered)) == pytest.approx(expected, abs=0.01)


# The rules, one at a time


def test_directions_and_several_products_add_up_behind_one_meter():
    fall = lines((0, 0.25), (29, 0.25), (31, -0.5))
    down, both = LINEAR | {"direction": "down"}, LINEAR | {"direction": "both"}
    share = 2 * fall[1]
    assert error(down, fall, (fall[0], 100 * share.clip(max=0))) == 0
    assert error(down, fall, (fall[0], -100 * share.clip(max=0))) == 2
    assert error(both, fall, (fall[0], 100 * share)) == 0
    assert error(both, fall, (fall[0], 100 * share.clip(min=0))) == 1
    # 30 MW up and 70 MW down, of which only the first is delivered
    assert error([LINEAR, down], fall, (fall[0], 30 * share.clip(min=0)), mw=[30, 70]) == 0.7


def test_a_product_starts_settled_and_a_lag_follows_its_exponential():
    assert error(LINEAR | {"delivery_time_s": 10}, lines((0, 0.5)), lines((0, 0), (10, 100))) > 0.9
    step = lines((10, 0), (10.000001, 0.5), time_s=np.sort([*ticks(), 10.000001]))
    # An idle provider is out by 1 - exp(-t / lag). The last lasting error starts at 13.75 s.
    found = error(LINEAR | {"lag_s": 5}, step, IDLE, edges_s=(0, 14))
    assert found == pytest.approx(1 - np.exp(-3.75 / 5), abs=1e-6)


def test_the_band_holds_a_provider_between_the_quickest_and_the_slowest():
    # After a dip of 1 s, nothing is asked, and the product's own response is only 0.1.
    dip, peak = pulses((10, 11), height=0.5), lines((10, 0), (11, 50), (12, 0))
    assert error(LINEAR | {"delivery_time_s": 10}, dip, peak) == 0
    assert error(LINEAR | {"delivery_time_s": 10}, dip, pulses((10, 60), height=50)) == 0.5
    # The whole dip lies inside a delay of 3 s.
    assert error(LINEAR | {"delay_s": 3}, dip, pulses((11.5, 12.5), height=100)) == 0
    # A lag of 1 s gets further than one of 7 s, and so has more to give back.
    quick = simulated([LINEAR | {"lag_s": 1}], [100], dip, ticks())
    assert error(LINEAR | {"lag_s": 7}, dip, quick) == 0


def test_an_error_counts_once_it_lasts():
    assert error(LINEAR, CALM, pulses((20, 20.2), height=50)) == 0
    assert error(LINEAR, CALM, pulses((20, 20.25), height=50)) == 0.5
    assert error(LINEAR, CALM, pulses((20, 20.25), height=50), lasting_s=1) == 0
    assert error(LINEAR, CALM, pulses((20, 20.05), height=50), lasting_s=0) == 0.5
    assert error(LINEAR, CALM, pulses((59.9, 61), height=50)) == 0


def test_sparse_or_chosen_readings_hide_nothing():
    assert error(LINEAR, CALM, pulses((20, 21), height=50, time_s=ticks(60, 2))) == 0.5
    dip = pulses((20.3, 21.5), height=0.5)
    assert error(LINEAR, dip, without(IDLE, 20, 22)) == 1
    # A provider that is 1 s late keeps one reading in 2 s through the fault's slopes.
    fall = lines((10, 0), (20, 0.5), (30, 0.5), (40, 0))
    time_s, late = lines((11, 0), (21, 100), (31, 100), (41, 0))
    is_kept = (time_s <= 10) | (time_s >= 42) | (time_s % 2 == 0)
    assert error(LINEAR, fall, (time_s[is_kept], late[is_kept])) == 0.1
    honest = FAULT[0], (200 * FAULT[1]).clip(max=100)
    assert error(LINEAR, FAULT, without(honest, 9.5, 11.5)) == 0


def test_a_gap_of_over_2_s_is_an_error_of_1_in_its_own_period():
    def errors(start_s, end_s):
        arguments = meter(LINEAR, CALM, without(IDLE, start_s, end_s), edges_s=(0, 20, 40, 60))
        return [(each.status, each.error) for each in score_meter(*arguments)]

    good, bad = ("scored", 0), ("scored", 1)
    assert errors(5, 7) == errors(-1, 2) == errors(58, 99) == [good] * 3
    assert errors(5, 7.05) == errors(-1, 2.05) == errors(15, 20.05) == [bad, good, good]
    assert errors(57.9, 99) == [good, good, bad]
    assert errors(19.95, 40) == [good, ("no_readings", 1), good]
    assert (errors(19, 21), errors(18.1, 21.9)) == ([good] * 3, [good, bad, good])
    only_later = meter(LINEAR, CALM, without(IDLE, 18.1, 21.9), mw=[0, 100], edges_s=(0, 20, 40))
    assert [each.error for each in score_meter(*only_later)] == [0]


def test_the_operators_gaps_never_count_against_a_provider():
    slow = LINEAR | {"delay_s": 1, "delivery_time_s": 8}
    # The fault came and went inside the gap, and the provider is still ramping down after it.
    fall = pulses((12, 24), height=0.5)
    delivered = without(simulated([slow], [100], fall, ticks()), 13, 22)
    (score,) = score_meter(*meter(slow, without(fall, 10, 25), delivered))
    assert (score.error, score.gap_s, score.unrecorded_s) == (0, 0, 15)
    assert error(slow, without(fall, 10, 25), pulses((40, 45), height=50)) == 0.5
    assert error(slow, without(fall, 10, 25), without(IDLE, 13, 27.05)) == 1

    # The fault may also have begun in the gap, or tripped a relay there.
    late_fall = pulses((24.9, 60), height=0.5)
    assert (
        error(slow, without(late_fall, 10, 25), simulated([slow], [100], late_fall, ticks())) == 0
    )
    assert error(RELAY, without(CALM, 10, 25), pulses((15, 60), height=100)) == 0
    wander, brief = lines((0, 0.1)), LINEAR | {"sustain_s": 10}
    assert error(brief, without(wander, 30, 33), pulses((0, 10), height=20)) == 0

    barely = score_meter(*meter(LINEAR, without(CALM, 31, 99), None, edges_s=(0, 30, 60)))
    assert [(x.status, x.factor) for x in barely] == [("no_readings", 0), ("no_frequency", 1)]
    scores = score_meter(*meter(LINEAR, without(CALM, 25, 99), None, edges_s=(0, 30, 60)))
    assert [(x.status, x.factor, x.unrecorded_s) for x in scores] == [
        ("no_readings", 0, 5),
        ("no_frequency", 1, 30),
    ]
    assert [x.status for x in score_meter(*meter(LINEAR, None, IDLE))] == ["no_frequency"]


def test_a_relay_owes_its_power_while_frequency_is_past_its_trigger_and_may_stay_on():
    fall = pulses((10, 30), height=0.3)
    assert error(RELAY, fall, lines((11, 0), (12, 100))) == 0
    assert error(RELAY, fall, pulses((10, 30), height=100)) == 0
    assert error(RELAY, fall, pulses((10, 25), height=100)) == 1
    assert error(RELAY, fall, pulses((5, 30), height=100)) == 1
    assert error(RELAY, fall, lines((11.5, 0), (12.5, 100))) == pytest.approx(0.5, abs=1e-6)
    assert error(RELAY, pulses((10, 30), height=0.29), IDLE) == 0


def test_a_relay_that_stops_is_armed_again_once_frequency_is_half_way_back():
    relay = RELAY | {"sustain_s": 5}

    def after(recovered_hz, *spans):
        fall = lines(
            (9.95, 0), (10, 0.4), (25, 0.4), (26, recovered_hz), (39.95, recovered_hz), (40, 0.4)
        )
        return error(relay, fall, pulses(*spans, height=100))

    assert after(0.2, (11, 17)) == after(0.2, (10, 15)) == after(0.2, (11, 17), (41, 47)) == 0
    assert after(0.2, (11, 14)) == 1
    assert after(0.1, (11, 17)) == 1
    assert after(0.1, (11, 17), (41, 47)) == 0
    assert error(relay, pulses((10, 12), height=0.4), pulses((11, 17), height=100)) == 0
    assert error(relay, pulses((10, 12), height=0.4), pulses((11, 30), height=100)) == 1


def test_a_droop_may_stop_after_sustain_s_but_wander_does_not_use_it_up():
    brief = LINEAR | {"sustain_s": 10}
    fault = pulses((10, 60), height=0.5)
    assert error(brief, fault, pulses((10, 20), height=100)) == 0
    assert error(brief, fault, pulses((10, 60), height=100)) == 0
    assert error(brief, fault, pulses((10, 19), height=100)) == 1
    rise, both = pulses((10, 60), height=-0.5), brief | {"direction": "both"}
    assert error(both, rise, pulses((10, 20), height=-100)) == 0
    assert error(both, rise, pulses((10, 19), height=-100)) == 1
    late_fault = lines((29.95, 0.01), (30, 0.5))
    assert error(brief, late_fault, IDLE) == 1
    assert error(brief, late_fault, pulses((30, 40), height=100)) == 0.02  # the wander

    # A lasting droop is spent by energy: 600 s at full power is 1,200 s at half.
    long_s = ticks(1500, 1)
    for stop_s, expected in (1190, 0.5), (1200, 0):
        delivered = pulses((0, stop_s), height=50, time_s=long_s)
        half = lines((0, 0.25), time_s=long_s)
        assert error(LINEAR | {"sustain_s": 600}, half, delivered, edges_s=(0, 1500)) == expected


def test_a_timed_ramp_is_not_assessed_and_cannot_cover_for_a_droop():
    ramp, reserve, down = {"delivery_time_s": 1}, {}, LINEAR | {"direction": "down"}
    low = lines((0, 0.5))
    scores = score_meter(*meter([LINEAR, ramp, reserve], low, lines((0, 100))))
    assert [(x.offers, x.status, x.error, x.factor) for x in scores] == [
        (["product0"], "scored", 0, 1),
        (["product1", "product2"], "not_assessed", None, 1),
    ]
    assert error([LINEAR, ramp], low, lines((0, 90))) == 0.1
    assert error([LINEAR, ramp], low, lines((0, 110))) == 0.1
    # So slow a ramp might still be answering the low frequency of a moment before.
    slow = ramp | {"delay_s": 3000}
    assert error([down, slow], lines((0, 0.01), (1, 0.01), (2, -0.5)), IDLE) == 1


def test_each_period_expects_the_mw_that_stand_in_it():
    arguments = meter(LINEAR, lines((0, 0.5)), lines((0, 50)), [50, 0, 100], (0, 20, 40, 60))
    assert [(x.period, x.error) for x in score_meter(*arguments)] == [("p1", 0), ("p3", 0.5)]


# The chart, and storage


def test_thinning_for_a_chart_hides_no_excursion_or_gap():
    time_s = ticks(1800)
    noise = np.random.default_rng(1).normal(0, 0.5, len(time_s))
    delivered = pulses((700, 700.5), height=-20, time_s=time_s)[1] + noise
    delivered[20_000] = 80
    fall = without(lines((0, 0), (900, 0), (901, 0.25), (910, 0), time_s=time_s), 100, 110)
    arguments = meter(LINEAR, fall, without((time_s, delivered), 890, 920), edges_s=(0, 1800))
    band = delivery_band(*arguments, "p1", columns=100)
    assert len(band.time_us) < 800
    assert np.nanmax(band.delivered_mw) == pytest.approx(80)
    assert np.nanmin(band.delivered_mw) == pytest.approx(delivered.min())
    assert np.nanmax(band.high_mw) == pytest.approx(50)
    assert np.isnan(band.low_mw).any()
    assert np.isnan(band.delivered_mw).any()
    assert [
        ((x.start - MIDNIGHT).total_seconds(), (x.end - MIDNIGHT).total_seconds(), x.is_gap)
        for x in band.excursions
    ] == [(700, 700.45, False), (890, 920, True)]

    second = MIDNIGHT + timedelta(seconds=700), MIDNIGHT + timedelta(seconds=701)
    close = delivery_band(*arguments, "p1", between=second)
    assert close.time_us.tolist() == microseconds(ticks(700.95, first_s=700)).tolist()
    assert len(close.excursions) == 1
    assert delivery_band(*arguments, "p2") is None


def test_stored_readings_lose_nothing_and_are_small():
    rng = np.random.default_rng(1)
    time_us = microseconds(ticks(500))
    noisy = rng.normal(-10, 0.05, len(time_us))
    for times, power, most_bytes_each in [
        (time_us, noisy.round(3), 1.5),
        (time_us + rng.integers(0, 40_000, len(time_us)), noisy * 1e9, 12),
    ]:
        data = MeterReadings(times, power, np.full(len(times), -10)).to_bytes()
        read = MeterReadings.from_bytes(data)
        assert (read.time_us.tolist(), read.power_mw.tolist()) == (times.tolist(), power.tolist())
        assert set(read.baseline_mw) == {-10}
        assert len(data) < most_bytes_each * len(times)
    with pytest.raises(ValueError, match="damaged"):
        MeterReadings.from_bytes(data[:-5])
    for times, values in ([2, 1], [50, 50]), ([1, 2], [50, np.nan]), ([1, 2], [50]), ([], []):
        with pytest.raises(ValueError, match="must have"):
            FrequencyRecord(times, values)
