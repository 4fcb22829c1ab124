"""What docs/trust.md says of the trips on networks and of 9 August 2019."""

import json
import runpy

import pytest

from tests.paths import ROOT, shared

trust = runpy.run_path(str(ROOT / "examples" / "simulation" / "trust.py"))
PAGE = ROOT / "docs" / "trust.md"


def assert_on_the_page(printed):
    assert printed
    assert set(printed.splitlines()) <= set(PAGE.read_text().splitlines())


def test_one_bus_is_near_a_network_once_it_has_the_true_loss(capsys):
    trips = trust["trips"](shared("data/andes/trips.json"))
    by_power = [trip for trip in trips if trip.loads == "power"]
    assert (len(trips), len(by_power)) == (14, 5)
    assert max(abs(trip.error_at_true_loss) for trip in by_power) < 0.035
    assert all(trip.error > 0 for trip in trips if trip not in by_power)
    trust["print_trips"](trips)
    assert_on_the_page(capsys.readouterr().out)


def test_2019_is_near_the_record_only_with_the_response_that_arrived(capsys):
    event = json.loads(shared("data/gb/event_2019-08-09.json").read_text())
    traces = trust["august_2019"](event, shared("data/gb/frequency_2019-08-09.csv"))
    assert trust["arrived_share"](event) == 1090 / 1307
    assert traces["recorded"].min() == 48.787
    assert traces["83% of each service"].min() == pytest.approx(48.787, abs=0.05)
    assert traces["all that was held"].min() > 49.1
    trust["print_august"](traces)
    assert_on_the_page(capsys.readouterr().out)
