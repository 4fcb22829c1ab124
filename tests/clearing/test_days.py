"""A delivery day's periods, on the days that the clocks change."""

import pytest

from clearing.documents.periods import Day

SPRING, AUTUMN = "2027-03-28", "2027-10-31"


def periods(date, **fields):
    return Day(date=date, time_zone="Europe/London", losses_mw={}, **fields).periods()


@pytest.mark.parametrize(
    ("date", "count", "start"),
    [
        (SPRING, 46, "2027-03-27T23:00:00+00:00"),
        ("2027-03-29", 48, "2027-03-28T23:00:00+01:00"),
        (AUTUMN, 50, "2027-10-30T23:00:00+01:00"),
    ],
)
def test_a_day_may_start_the_evening_before(date, count, start):
    day = periods(date, starts_at="23:00")
    assert [each.hours for each in day] == [0.5] * count
    assert (day[0].start.isoformat(), f"{day[-1].end:%F %R}") == (start, f"{date} 23:00")


def test_a_day_may_start_in_the_morning():
    assert f"{periods('2027-01-11', starts_at='04:00')[0].start:%F %R}" == "2027-01-11 04:00"


@pytest.mark.parametrize(("date", "first_h"), [(SPRING, 3), (AUTUMN, 5)])
def test_blocks_can_follow_the_wall_clock(date, first_h):
    day = periods(date, starts_at="23:00", length_minutes=240, wall_clock=True)
    assert [each.start.hour for each in day] == [23, 3, 7, 11, 15, 19]
    assert [each.hours for each in day] == [first_h, 4, 4, 4, 4, 4]


def test_on_the_wall_clock_an_id_keeps_its_time_of_day():
    day = periods(SPRING, wall_clock=True)
    starts = [(each.id, f"{each.start:%R}") for each in day[:3]]
    assert starts == [("p1", "00:00"), ("p2", "00:30"), ("p5", "02:00")]
    assert [each.hours for each in day] == [0.5] * 46


@pytest.mark.parametrize("time", ["24:00", "23:00Z", 2300, "late"])
def test_a_start_that_is_no_time_of_day_is_refused(time):
    with pytest.raises(ValueError, match="time of day"):
        periods(SPRING, starts_at=time)
