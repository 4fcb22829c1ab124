"""A few days of `python -m tests.year`, over an outage and a change of the clocks."""

from datetime import date

import pytest

from tests.harness.servers import new_database
from tests.year import live_through


@pytest.mark.slow
def test_each_day_has_one_result_through_restarts_and_a_clock_change(tmp_path):
    with new_database("postgresql", tmp_path) as url:
        found = live_through(tmp_path, url, date(2027, 10, 28), 4, date(2027, 10, 31))
    assert found.startswith("4 days gave 4 results: 3 with 48, 1 with 50 half-hours.")
