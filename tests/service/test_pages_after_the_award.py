"""What the console's pages say once a result has outages, a top-up or readings."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from clearing.delivery.band_chart import DeliveryBand
from clearing.documents.periods import to_microseconds
from freqclear.console.band_charts import band_charts
from tests.harness.clients import ok, own
from tests.harness.pages import Shown, browsing
from tests.service.delivery import Day, assessed_market, frequency, meter, site
from tests.service.test_cover import fast, sell


@pytest.mark.slow
def test_a_result_says_that_it_is_as_cleared_to_those_who_may_know_why(operator, anyone):
    day = sell(operator)
    desk, awards = browsing(operator), f"{day.path}/awards"
    assert "as cleared" not in Shown(desk, day.path).text
    assert "selected>site<" in Shown(browsing(day.owner), f"{day.path}/outages").markup
    assert "selected>" not in Shown(desk, f"{day.path}/outages").markup

    ok(day.declare(413, "p2", "p3"))
    top_up = day.top_up(periods=["p3"])
    ok(day.rival.post(f"{top_up}/offers", json=[own(fast("more", 200, 60))]))
    operator.clear(top_up)

    outcomes = [row[1] for row in Shown(desk, day.path).table("Periods")[1:]]
    assert outcomes == ["secure", "secure now uncovered", "secure now covered"]
    assert "this period is uncovered" in Shown(desk, f"{day.path}/period", id="p2").text
    assert "as cleared" not in Shown(desk, f"{day.path}/period", id="p1").text
    assert [row[0][:2] for row in Shown(desk, f"{day.path}/cover").table("Cover")[1:]] == [
        "p2",
        "p3",
    ]
    assert "uncovered" not in Shown(desk, top_up).text  # It has only p3.

    for page in (day.path, awards):
        assert "as cleared, before outages and top-ups" in Shown(desk, page).text
        assert "as cleared, before your outages" in Shown(browsing(day.owner), page).text
        assert "before" not in Shown(browsing(day.rival), page).text
    assert "before" not in Shown(anyone, day.path).text

    assert "is now covered" not in Shown(desk, day.path).text
    ok(day.rival.post(f"{(second := day.top_up())}/offers", json=[own(fast("more", 200, 60))]))
    operator.clear(second)
    assert "is now covered" in Shown(desk, day.path).text


@pytest.mark.slow
def test_a_past_day_is_listed_until_it_is_closed_and_for_a_provider_until_it_uploads(operator):
    start, ramps = datetime(2001, 1, 1, tzinfo=UTC), operator.provider()
    day, to_come = Day(operator, start=start), Day(operator)
    unassessed = operator.auction(assessed_market(site("r", ramps.name, 10, "ramp"), start=start))
    operator.clear(unassessed)

    def is_listed(client, path=day.path):
        return f'{path.removeprefix("/v1")}/delivery"' in Shown(browsing(client), "/").markup

    assert [is_listed(each) for each in (operator, day.owner, day.rival)] == [True] * 3
    assert not any(
        (is_listed(operator, to_come.path), is_listed(ramps), is_listed(ramps, unassessed))
    )
    ok(day.put(operator, "frequency", frequency(start=start)))
    ok(day.put(day.owner, "metering", meter(70, 60, start=start)))
    assert [is_listed(each) for each in (operator, day.owner, day.rival)] == [True, False, True]

    faults = Shown(browsing(day.owner), f"{day.path}/delivery", faults="true").table("Scores")
    assert [row[1][:2] for row in faults[1:]] == ["p2"]
    ok(day.close())
    assert [is_listed(each) for each in (operator, day.rival)] == [False, False]


def test_the_band_is_drawn_against_the_clock_even_as_it_goes_back():
    start = datetime(2030, 10, 27, 1, tzinfo=ZoneInfo("Europe/London"))

    def ticks(from_s, to_s):
        time_us = to_microseconds(start) + 10**6 * np.array([from_s, to_s])
        return band_charts(DeliveryBand(time_us, *np.zeros((4, 2)), []), start)[0].x_names

    assert [name for _, name in ticks(0, 2.25 * 3600)] == ["01:00", "01:30"] * 2 + ["02:00"]
    assert ticks(61.5, 63.5) == [(62, "01:01:02"), (63, "01:01:03")]
