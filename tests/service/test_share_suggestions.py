"""A provider's record of delivery suggests its counted share."""

from datetime import timedelta

import pytest

import freqclear
from freqclear.market.after_delivery.share_suggestions import AssessedAward, suggest_from_record
from freqclear.market.providers import Provider
from tests.harness.clients import ok, refused
from tests.harness.forms import form_at
from tests.harness.pages import browsing, text_of
from tests.service.delivery import START, Day


def suggested(days, **limits):
    """Each day is its MWh that stood, and its factor."""
    record = [
        AssessedAward(f"a{n}", "p1", START + timedelta(days=n), "site", "dc", 1000, mwh, factor)
        for n, (mwh, factor) in enumerate(days)
    ]
    provider = Provider(name="co", qualification=limits, has_key=True)
    return suggest_from_record(provider, record).suggested_share


@pytest.mark.parametrize(
    ("days", "limits", "share"),
    [
        ([], {}, None),
        ([(0, 1)], {}, None),
        ([(100, 0.57)], {}, 0.57),  # 0.57 x 100 is just under 57 in floating point.
        ([(100, 0), (200, 1)], {}, 0.66),
        ([(1000, 0), *[(1, 1)] * 50], {}, 0.04),  # 50 / 1,050
        ([(100, 0), *[(0, 1)] * 50], {}, 0),
        ([*[(100, 1)] * 83, *[(100, 0.5)] * 7], {}, 0.5),
        ([(100, 1)] * 6, {"counted_share": 0.5}, 0.5),
        ([(100, 1)] * 7, {"counted_share": 0.5}, 1),
        ([(100, 1)] * 7, {"counted_share": 0.5, "max_mw": 30}, 0.5),  # It needs 720 MWh.
    ],
)
def test_the_suggestion_is_a_mean_by_mwh_that_is_hard_to_flatter(days, limits, share):
    assert suggested(days, **limits) == share


def test_a_closed_day_suggests_a_share_that_one_click_applies(operator):
    """The owner delivers 70 MW in one minute, and then nothing of the 50 MW that still stand."""
    day = Day(operator).recorded()
    name, owner = day.owner.name, day.owner
    path = f"/v1/providers/{name}"
    ok(operator.put(f"{path}/qualification", json={"max_mw": 99, "losses": None}))
    ok(day.outage(owner, "south", 0, "p2"))
    day.metered(owner, 70, None)
    assert ok(owner.get(f"{path}/suggested-share"))["suggested_share"] is None
    ok(day.close())
    with freqclear.Client(operator.url, owner.key) as client:
        suggestion = client.suggested_share(name)
    assert suggestion["suggested_share"] == 0.58  # 70 / 120
    (row,) = suggestion["auctions"]
    assert (row["held_mwh"], row["withdrawn_mwh"]) == pytest.approx((120 / 60, 20 / 60))
    refused(day.rival.get(f"{path}/suggested-share"), 404)

    page, button = f"/provider?name={name}", "Count its response at 0.58"
    own_page = text_of(browsing(owner).get(page).text)
    assert "Suggested share 0.58" in own_page
    assert button not in own_page
    browser = browsing(operator)
    stale = form_at(browser, page, button)
    before = ok(operator.put(f"{path}/qualification", json={"max_mw": 80, "losses": None}))
    assert stale.send().status_code == 412
    form_at(browser, page, button).send()
    after = ok(operator.get(path))["qualification"]
    assert after == before["qualification"] | {"counted_share": 0.58}
