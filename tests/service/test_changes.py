"""The one comparison of terms that what-ifs, the history's page and edit conflicts all use."""

from freqclear.market.changes import find_differences, flatten


def losses(**mw_by_period):
    flat = {}
    for period, size_mw in mw_by_period.items():
        flat |= flatten({"losses_mw": {"unit": size_mw}}, period)
    return flat


def test_periods_that_change_alike_share_a_difference():
    before = losses(p1=900, p2=900, p3=900, p4=900) | flatten({"name": "Old"})
    after = losses(p1=1000, p2=900, p3=1200, p4=1000) | flatten({"currency": "GBP"})
    assert find_differences(before, after) == [
        ("losses_mw.unit", (900, 1000), ["p1", "p4"]),
        ("losses_mw.unit", (900, 1200), ["p3"]),
        ("name", ("Old", None), []),
        ("currency", (None, "GBP"), []),
    ]


def test_three_versions_differ_only_where_both_steps_change_a_value():
    shown = losses(theirs=1, yours=1, both=1, agreed=1, undone=1)
    stored = losses(theirs=2, yours=1, both=2, agreed=2, undone=2)
    sent = losses(theirs=2, yours=3, both=3, agreed=2, undone=1)
    assert find_differences(shown, stored, sent) == [
        ("losses_mw.unit", (1, 2, 3), ["both"]),
        ("losses_mw.unit", (1, 2, 1), ["undone"]),
    ]
